"""``pano run`` on survey scans of real size, from their index to a full mosaic, beside GDAL's copy."""

import argparse
import shutil
import tempfile
from collections.abc import Iterable
from pathlib import Path

import cv2
import numpy as np
import tifffile

from benchmarks.timing import (
    PANO,
    Command,
    Goals,
    compare_workers,
    convert_to_cogs,
    estimate_seconds,
    side_by_side,
)
from pano_ops.simulate.survey_box import write_box
from pano_ops.simulate.survey_film import Film

_FILM = Film(px_per_mm=4.75)
_ENLARGED = 8  # to 26 microns, and 101 Mpx
_GRAIN_DN = 4.0
_SHAPES = {6: (2, 3), 20: (4, 5)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scans", type=int, nargs="+", choices=list(_SHAPES), default=list(_SHAPES))
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--keep", type=Path, help="a folder in which to keep the inputs for next time")
    arguments = parser.parse_args()
    goals = Goals()
    for count in arguments.scans:
        with tempfile.TemporaryDirectory() as scratch:
            _compare((arguments.keep or Path(scratch)) / str(count), count, arguments.runs, goals)
    goals.settle()


def _compare(folder: Path, count: int, runs: int, goals: Goals) -> None:
    if not (job := folder / "job.yaml").exists():
        write_scans(folder, count)
    out, cogs = folder / "out", folder / "cogs"
    ours: Command = [PANO, "run", job]
    estimate_s = estimate_seconds(job)
    commands = {"gdal_translate": convert_to_cogs(folder.glob("scans/*.tif"), cogs), "pano run": ours}
    theirs, cost = side_by_side(commands, runs, {"gdal_translate": cogs, "pano run": out}).values()
    print(f"{count} scans; medians of {runs} runs\npano run      {cost}\ngdal_translate{theirs}")
    goals.at_most("  our time over GDAL's", cost.seconds / theirs.seconds, 2)
    goals.at_most(
        "  out/ over the map", _count_bytes(out.rglob("*")) / _count_bytes(out.glob("mosaic.*[ft]")), 3
    )
    goals.at_most("  memory, MB", cost.peak_mb, 2000)
    goals.near("  pano plan's estimate over the time", estimate_s / cost.seconds, 2)
    if count == max(_SHAPES):
        compare_workers(job, runs, goals)
    shutil.rmtree(out)
    shutil.rmtree(cogs)


def _count_bytes(paths: Iterable[Path]) -> int:
    return sum(path.stat().st_size for path in paths if path.is_file())


def write_scans(folder: Path, count: int) -> None:
    """Trace small scans, enlarge them and add grain. They are saved in plain strips, as scanners do."""
    write_box(folder, *_SHAPES[count], film=_FILM)
    cv2.setRNGSeed(0)
    for path in sorted(folder.glob("scans/*.tif")):
        scan = cv2.resize(
            tifffile.imread(path), None, fx=_ENLARGED, fy=_ENLARGED, interpolation=cv2.INTER_CUBIC
        )
        grain = cv2.randn(np.empty(scan.shape, np.int16), np.zeros(1), np.full(1, _GRAIN_DN))
        tifffile.imwrite(path, cv2.add(scan, grain, dtype=cv2.CV_8U), rowsperstrip=8)


if __name__ == "__main__":
    main()
