"""Times commands from start to exit, and holds the figures against their goals."""

import json
import os
import shlex
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

PANO = str(Path(sys.executable).with_name("pano"))

Command = Sequence[str | Path]

# A child starts with its parent's peak memory on record, so a small process stands in between.
_MEASURE = """
import resource, subprocess, sys
code = subprocess.call(sys.argv[1:], stdout=subprocess.DEVNULL)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(used.ru_maxrss, used.ru_utime + used.ru_stime)
sys.exit(code)
"""


def peer(environment: str, program: str) -> Path:
    """A peer's program, in the environment that ``make bench`` gives it."""
    prefix = Path(__file__).parents[1] / f".venv-{environment}"
    if not (prefix / "bin" / program).exists():
        sys.exit(f"{environment}'s {program} is not installed. Run `make bench`.")
    return prefix / "bin" / program


def gdal(program: str) -> list[str | Path]:
    """On two threads, with its own PROJ database."""
    path = peer("gdal", program)
    return ["env", f"PROJ_DATA={path.parents[1] / 'share/proj'}", "GDAL_NUM_THREADS=2", path]


def convert_to_cogs(images: Iterable[Path], folder: Path, *options: str) -> Command:
    """Return a command that makes the folder, and a deflate COG of each image in it."""
    convert = [*gdal("gdal_translate"), "-of", "COG", "-co", "COMPRESS=DEFLATE", "-co", "NUM_THREADS=2"]
    steps: list[Command] = [["mkdir", folder]]
    steps += [[*convert, *options, image, folder / image.name] for image in sorted(images)]
    return ["sh", "-c", " && ".join(shlex.join(map(str, step)) for step in steps)]


class Cost(NamedTuple):
    seconds: float
    peak_mb: float
    core_seconds: float

    def __str__(self) -> str:
        return f"{self.seconds:7.1f} s{self.peak_mb:6.0f} MB{self.core_seconds:7.1f} core-s"


class Goals:
    def __init__(self) -> None:
        self._missed = 0

    def at_least(self, label: str, value: float, least: float) -> None:
        self._note(label, value, f"at least {least:g}", value >= least)

    def at_most(self, label: str, value: float, most: float) -> None:
        self._note(label, value, f"at most {most:g}", value <= most)

    def near(self, label: str, ratio: float, factor: float) -> None:
        self._note(label, ratio, f"within a factor of {factor:g}", 1 / factor <= ratio <= factor)

    def settle(self) -> None:
        if self._missed:
            sys.exit(f"Goals missed: {self._missed}")

    def _note(self, label: str, value: float, goal: str, is_met: bool) -> None:
        print(f"{label:48}{value:9.4g}  ({goal}){'' if is_met else '  MISSED'}")
        self._missed += not is_met


def timed(command: Command) -> Cost:
    with tempfile.TemporaryFile("w+") as log:
        start = time.perf_counter()
        done = subprocess.run(
            [sys.executable, "-S", "-c", _MEASURE, *command], stdout=subprocess.PIPE, stderr=log, check=False
        )
        seconds = time.perf_counter() - start
        if done.returncode:
            log.seek(0)
            sys.exit(f"{os.fspath(command[0])} failed:\n{log.read()}")
    peak, core_seconds = map(float, done.stdout.split())
    return Cost(seconds, peak * (1 if sys.platform == "darwin" else 1024) / 1e6, core_seconds)


def copy_job(source: Path, folder: Path) -> Path:
    """Return the job file of a copy that can be written to."""
    shutil.copytree(source, folder, copy_function=shutil.copyfile).chmod(0o755)
    return folder / "job.yaml"


def estimate_seconds(job: Path) -> float:
    """Return what ``pano plan`` expects."""
    planned = subprocess.run([PANO, "plan", job, "--json"], capture_output=True, check=True)
    return float(json.loads(planned.stdout)["seconds"])


def side_by_side(
    commands: Mapping[str, Command], runs: int, outputs: Mapping[str, Path] | None = None
) -> dict[str, Cost]:
    """Each one's median time and highest memory. They take turns, so that a slow spell falls on all."""
    costs: dict[str, list[Cost]] = {name: [] for name in commands}
    for _ in range(runs):
        for name, command in commands.items():
            if outputs and outputs[name].is_dir():
                shutil.rmtree(outputs[name])
            elif outputs:
                outputs[name].unlink(missing_ok=True)
            os.sync()  # or one command pays for the last one's writing
            costs[name].append(timed(command))
    return {
        name: Cost(
            statistics.median(cost.seconds for cost in own),
            max(cost.peak_mb for cost in own),
            statistics.median(cost.core_seconds for cost in own),
        )
        for name, own in costs.items()
    }


def compare_workers(job: Path, runs: int, goals: Goals) -> None:
    """Time a job on one worker process and on two."""
    commands: dict[str, Command] = {
        workers: [PANO, "run", job, "--scheduler", "processes", "--workers", workers] for workers in "12"
    }
    one, two = side_by_side(commands, runs, dict.fromkeys(commands, job.parent / "out")).values()
    print(f"One worker    {one}\nTwo workers   {two}")
    goals.at_least("  two workers against one", one.seconds / two.seconds, 1.85)
