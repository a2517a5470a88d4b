"""``pano fit`` from start to exit, with no preset: on simulated sweeps, or on a folder of point files."""

import argparse
import re
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.timing import PANO, timed, typical
from pano_ops.simulate.sweep import Sweep

_MOST_SECONDS = 3.0
_SWEEPS = {
    "kh4b": Sweep(size=(106_400, 7900)),
    "kh4a": Sweep(size=(106_400, 7900), fmc="sine", altitude_m=200_000),
    "kh9": Sweep(size=(342_000, 21_800), sweep_deg=90, tilt_deg=10),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, help="holds files named NAME_WxH.points.csv")
    folder = parser.parse_args().folder
    slowest = 0.0
    with tempfile.TemporaryDirectory() as scratch:
        for points in sorted((folder or _simulated(Path(scratch))).glob("*.points.csv")):
            size = re.findall(r"\d+x\d+", points.name)[-1]
            command: list[str | Path] = [PANO, "fit", points, "--size", size, "--overwrite"]
            cost = typical([timed([*command, "-o", Path(scratch, "camera.json")]) for _ in range(3)])
            print(f"{points.name:42}{cost.seconds:6.2f} s{cost.peak_mb:6.0f} MB")
            slowest = max(slowest, cost.seconds)
    if slowest > _MOST_SECONDS:
        sys.exit(f"Short of the goal of {_MOST_SECONDS:g} s.")


def _simulated(folder: Path) -> Path:
    random = np.random.default_rng(1)
    for name, sweep in _SWEEPS.items():
        pixels = random.uniform(0, 1, (40, 2)) * sweep.size
        ground = sweep.ground(
            pixels[:, 0], pixels[:, 1], lambda lon, lat: 1500 + 900 * np.sin(20 * lon) * np.cos(30 * lat)
        )
        rows = np.column_stack([pixels + random.normal(0, 0.5, pixels.shape), *ground])
        path = folder / f"{name}_{sweep.size[0]}x{sweep.size[1]}.points.csv"
        np.savetxt(path, rows, "%.9f", ",", header="col,row,lon,lat,z", comments="")
    return folder


if __name__ == "__main__":
    main()
