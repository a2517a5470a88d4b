"""How ``pano run`` and ``pano plan`` grow with the archive and with the workers."""

import argparse
import json
import math
import os
import shutil
import tempfile
import warnings
from pathlib import Path

import numpy as np
import rasterio
from rasterio.errors import NotGeoreferencedWarning

import pano_ops
from benchmarks.timing import PANO, Command, Cost, Goals, compare_workers, side_by_side, timed
from pano_ops.cameras import FrameCamera
from pano_ops.geodesy.frames import MapFrame

_CRS, _EAST, _NORTH = "EPSG:32633", 300_000.0, 5_000_000.0
_PARTS = ("frames", "small", "workers", "plan")
_SMALL_SIDE = 512
_STEP = 0.85  # from one frame to the next, against their side


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=100)
    parser.add_argument("--side", type=int, default=8192, help="a CORONA frame has 13 times these pixels")
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("parts", nargs="*", default=_PARTS, help=", ".join(_PARTS))
    arguments = parser.parse_args()
    many, side = arguments.frames, arguments.side
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        os.environ["PREFECT_HOME"] = str(folder / "prefect")
        _run(write_archive(folder / "2", 2, side))  # makes Prefect's database, and may compile
        job, goals = write_archive(folder / str(many), many, side), Goals()
        if "frames" in arguments.parts:
            small, large = _run(write_archive(folder / "few", many // 10, side)), _run(job)
            goals.at_most("Ten times the frames: time", large.seconds / small.seconds, 11)
            goals.at_most("Ten times the frames: memory", large.peak_mb / small.peak_mb, 1.3)
        if "small" in arguments.parts:
            small, large = (_run(write_archive(folder / f"{n} small", n, _SMALL_SIDE)) for n in (200, 2000))
            goals.at_most("2,000 small frames over 200: time", large.seconds / small.seconds, 11)
            goals.at_most("  memory with its threads, MB", large.peak_mb, 1000)
        if "workers" in arguments.parts:
            compare_workers(job, arguments.runs, goals)
        if "plan" in arguments.parts:
            plan: Command = [PANO, "plan", write_archive(folder / "10000", 10_000, side)]
            goals.at_most(
                "Planning 10,000 frames, s", side_by_side({"": plan}, arguments.runs)[""].seconds, 18
            )
    goals.settle()


def _run(job: Path) -> Cost:
    cost = timed([PANO, "run", job])
    shutil.rmtree(job.parent / "out")
    print(f"{job.parent.name:>10} frames {cost}")
    return cost


def write_archive(folder: Path, count: int, side: int) -> Path:
    """Links to one grainy scan, each with a camera of its own, on a square grid over hills."""
    warnings.simplefilter("ignore", NotGeoreferencedWarning)
    (folder / "scans").mkdir(parents=True)
    across, step_m = math.ceil(math.sqrt(count)), _STEP * side
    grain = np.random.default_rng(0).normal(128, 8, (side, side)).astype(np.uint8)
    with rasterio.open(folder / "scan.tif", "w", "GTiff", side, side, 1, dtype="uint8", tiled=True) as scan:
        scan.write(grain, 1)
    cells = math.ceil((across + 2) * step_m / 90)
    place = rasterio.Affine(90, 0, _EAST - step_m, 0, -90, _NORTH + step_m)
    waves = np.sin(np.arange(cells, dtype=np.float32) / 9)
    with rasterio.open(
        folder / "dem.tif", "w", "GTiff", cells, cells, 1, _CRS, place, "float32", tiled=True
    ) as dem:
        dem.write(100 * waves * waves[:, None], 1)
    for index in range(count):
        row, col = divmod(index, across)
        camera = FrameCamera(
            frame=MapFrame(crs=_CRS),
            size=(side, side),
            east_m=_EAST + col * step_m,
            north_m=_NORTH - row * step_m,
            up_m=2.0 * side,
            focal_px=2.0 * side,
            centre_col_px=side / 2,
            centre_row_px=side / 2,
        )
        os.link(folder / "scan.tif", folder / f"scans/{index:05}.tif")
        pano_ops.write_camera(camera, folder / f"scans/{index:05}.camera.json")
    job = {"frames": "scans/*.tif", "dem": "dem.tif", "output": {"res": 1, "sheet": 8192, "compress": "zstd"}}
    (folder / "job.yaml").write_text(json.dumps(job))
    return folder / "job.yaml"


if __name__ == "__main__":
    main()
