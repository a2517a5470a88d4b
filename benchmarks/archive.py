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
from benchmarks.timing import PANO, Cost, Goals, timed
from pano_ops.cameras import FrameCamera
from pano_ops.geodesy.frames import MapFrame

_CRS, _EAST, _NORTH = "EPSG:32633", 300_000.0, 5_000_000.0
_SIDE, _STEP_M = 4096, 3500.0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=100)
    many = parser.parse_args().frames
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        os.environ["PREFECT_HOME"] = str(folder / "prefect")
        jobs = {count: _write_archive(folder / str(count), count) for count in (2, many // 10, many, 10_000)}
        _run(jobs[2])  # makes Prefect's database, and may compile
        small, large = _run(jobs[many // 10]), _run(jobs[many])
        one, two = (_run(jobs[many], "--scheduler", "processes", "--workers", str(count)) for count in (1, 2))
        goals = Goals()
        goals.at_most("Ten times the frames: time", large.seconds / small.seconds, 11)
        goals.at_most("Ten times the frames: memory", large.peak_mb / small.peak_mb, 1.3)
        goals.at_least("Two workers against one", one.seconds / two.seconds, 1.7)
        goals.at_most("Planning 10,000 frames, s", timed([PANO, "plan", jobs[10_000]]).seconds, 60)
    goals.settle()


def _run(job: Path, *options: str) -> Cost:
    cost = timed([PANO, "run", job, *options])
    shutil.rmtree(job.parent / "out")
    print(f"{job.parent.name:>5} frames {' '.join(options):36}{cost}")
    return cost


def _write_archive(folder: Path, count: int) -> Path:
    """Links to one grainy scan, each with a camera of its own, on a square grid over hills."""
    warnings.simplefilter("ignore", NotGeoreferencedWarning)
    (folder / "scans").mkdir(parents=True)
    across = math.ceil(math.sqrt(count))
    grain = np.random.default_rng(0).normal(128, 8, (_SIDE, _SIDE)).astype(np.uint8)
    with rasterio.open(folder / "scan.tif", "w", "GTiff", _SIDE, _SIDE, 1, dtype="uint8", tiled=True) as scan:
        scan.write(grain, 1)
    cells = math.ceil((across + 2) * _STEP_M / 90)
    place = rasterio.Affine(90, 0, _EAST - _STEP_M, 0, -90, _NORTH + _STEP_M)
    waves = np.sin(np.arange(cells, dtype=np.float32) / 9)
    with rasterio.open(
        folder / "dem.tif", "w", "GTiff", cells, cells, 1, _CRS, place, "float32", tiled=True
    ) as dem:
        dem.write(100 * waves * waves[:, None], 1)
    for index in range(count):
        row, col = divmod(index, across)
        camera = FrameCamera(
            frame=MapFrame(crs=_CRS),
            size=(_SIDE, _SIDE),
            east_m=_EAST + col * _STEP_M,
            north_m=_NORTH - row * _STEP_M,
            up_m=8000.0,
            focal_px=8000.0,
            centre_col_px=_SIDE / 2,
            centre_row_px=_SIDE / 2,
        )
        os.link(folder / "scan.tif", folder / f"scans/{index:05}.tif")
        pano_ops.write_camera(camera, folder / f"scans/{index:05}.camera.json")
    job = {"frames": "scans/*.tif", "dem": "dem.tif", "output": {"res": 1, "sheet": 8192, "compress": "zstd"}}
    (folder / "job.yaml").write_text(json.dumps(job))
    return folder / "job.yaml"


if __name__ == "__main__":
    main()
