"""Short commands from start to exit: ``pano --help``, and ``pano fit`` with no preset."""

import tempfile
from pathlib import Path

from benchmarks.sweeps import SWEEPS, write_control
from benchmarks.timing import PANO, Command, Goals, side_by_side

_RUNS = 5


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        commands: dict[str, Command] = {"--help": [PANO, "--help"]}
        for name, sweep in SWEEPS.items():
            points, size = write_control(Path(scratch, f"{name}.csv"), sweep), "{}x{}".format(*sweep.size)
            commands[f"fit, {name}"] = [
                PANO,
                "fit",
                points,
                "--size",
                size,
                "-o",
                Path(scratch, f"{name}.json"),
            ]
        goals = Goals()
        for name, cost in side_by_side(commands, _RUNS).items():
            goals.at_most(f"pano {name}, s", cost.seconds, 0.3 if name == "--help" else 2)
    goals.settle()


if __name__ == "__main__":
    main()
