"""``pano run`` on a full-size KH-4B frame, from its four pieces to a map with no points, beside GDAL's copy.

GDAL only turns the pieces into four Cloud-Optimized GeoTIFFs, which is the least that anyone does with them.
"""

import argparse
import json
import os
import shutil
import tempfile
from pathlib import Path

import cv2
import numpy as np
import rasterio
from pyproj import Transformer

from benchmarks.timing import PANO, Command, Goals, convert_to_cogs, estimate_seconds, side_by_side, timed
from pano_ops.arrays import Array, Floats, Window
from pano_ops.io.cameras.own import read_fit
from pano_ops.simulate.delivery import write_pieces
from pano_ops.simulate.shifts import patch_shifts
from pano_ops.simulate.sweep import Sweep

_ID, _CRS = "DS1105-0000DF001", "EPSG:32640"
_SWEEP = Sweep(size=(110_000, 7900), sweep_deg=72.37, altitude_m=160_000.0, crab_deg=1.0)
_TO_MAP = Transformer.from_crs("EPSG:4326", _CRS, always_xy=True)
_GROUND = rasterio.Affine(10, 0, 360_000, 0, -10, 4_500_000)  # the pixels of Sentinel-2
_GROUND_SHAPE = (6144, 28_672)
_LATTICE_PX = 64


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--keep", type=Path, help="a folder in which to keep the inputs for next time")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.keep or Path(scratch)
        os.environ["PREFECT_HOME"] = str(folder / "prefect")
        if not (folder / "job.yaml").exists():
            _write_inputs(folder)
        pieces, estimate_s = list(folder.glob(f"{_ID}_?.tif")), estimate_seconds(folder / "job.yaml")
        commands: dict[str, Command] = {
            "pano run": [PANO, "run", folder / "job.yaml"],
            "gdal_translate": convert_to_cogs(pieces, folder / "cogs"),
        }
        timed(commands["pano run"])  # makes Prefect's database, and may compile
        costs = side_by_side(
            commands, arguments.runs, {"pano run": folder / "out", "gdal_translate": folder / "cogs"}
        )
        shutil.rmtree(folder / "cogs")
        costs["  at level 1"] = timed(convert_to_cogs(pieces, folder / "cogs", "-co", "LEVEL=1"))
        cost = costs["pano run"]
        print(f"The verdict is {read_fit(folder / f'out/frames/{_ID}.camera.json')['verdict']}")
        for name, own in costs.items():
            print(f"{name:16}{own}")
        for part in (f"{_ID}_?.tif", "out/frames/**/*", "out/work/**/*", "out/mosaic.tif"):
            print(f"{part:24}{sum(file.stat().st_size for file in folder.glob(part)) / 1e6:6.0f} MB")
        goals = Goals()
        goals.at_most("Our time over GDAL's", cost.seconds / costs["gdal_translate"].seconds, 1)
        goals.near("pano plan's estimate over the time", estimate_s / cost.seconds, 2)
        goals.at_most("Memory, MB", cost.peak_mb, 2000)
        goals.at_most("95th percentile of patch shifts, m", _from_truth_m(folder), 1)
    goals.settle()


def _hills(x: Floats, y: Floats) -> Floats:
    return 900 + 500 * np.sin(x / 4100) * np.cos(y / 2900) + 120 * np.sin(x / 900 + y / 1300)


def _write_inputs(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(0)
    ground = np.full(_GROUND_SHAPE, 128, np.int16)
    for side in (2, 8, 32, 256):
        coarse = rng.integers(-35, 36, np.floor_divide(_GROUND_SHAPE, side), np.int16)
        ground += cv2.resize(coarse, _GROUND_SHAPE[::-1], interpolation=cv2.INTER_CUBIC).astype(
            np.int16, copy=False
        )
    truth = np.clip(ground, 20, 235).astype(np.uint8)
    _write(folder / "reference.tif", truth, _GROUND)
    cells = _GROUND * rasterio.Affine.scale(3)
    x, y = cells * np.meshgrid(*(np.arange(side // 3) + 0.5 for side in _GROUND_SHAPE[::-1]))
    _write(folder / "dem.tif", _hills(x, y).astype(np.float32), cells)

    cols, rows = (np.arange(0.0, side + _LATTICE_PX, _LATTICE_PX) for side in _SWEEP.size)
    lon, lat, _ = _SWEEP.ground(cols, rows[:, None], lambda *place: _hills(*_TO_MAP.transform(*place)))
    lattice = np.array(~_GROUND * _TO_MAP.transform(lon, lat)) - 0.5

    def exposed(window: Window) -> Array:
        across, columns = _between(window.left, window.right)
        down, lines = _between(window.top, window.bottom)
        near = lattice[:, lines, columns]
        left, top = near.min(axis=(1, 2)).astype(int) - 3
        places = down @ (near - np.array([left, top])[:, None, None]).astype(np.float32) @ across.T
        return cv2.remap(truth[top:, left:], places[0], places[1], cv2.INTER_LINEAR)

    write_pieces(exposed, _SWEEP.size, folder, _ID, rng, wander_px=100)
    corners = [[lon[at] + 0.12, lat[at] - 0.06] for at in ((0, 0), (0, -1), (-1, -1), (-1, 0))]
    job = {"frames": [{"pieces": f"{_ID}_?.tif", "corners": corners}], "reference": "reference.tif"}
    (folder / "job.yaml").write_text(json.dumps(job | {"dem": "dem.tif", "output": {"res": 2}}))


def _between(start: int, stop: int) -> tuple[Array, slice]:
    """Linear weights ``(pixel, node)`` on the lattice, and which nodes they are for."""
    places = (np.arange(start, stop) + 0.5) / _LATTICE_PX
    nodes = slice(int(places[0]), int(places[-1]) + 2)
    weights = np.maximum(1 - np.abs(places[:, None] - np.arange(nodes.start, nodes.stop)), 0)
    return weights.astype(np.float32), nodes


def _write(path: Path, values: Array, transform: rasterio.Affine) -> None:
    height, width = values.shape
    with rasterio.open(
        path, "w", "GTiff", width, height, 1, _CRS, transform, values.dtype, tiled=True
    ) as file:
        file.write(values, 1)


def _from_truth_m(folder: Path) -> float:
    shifts = []
    with rasterio.open(folder / "out/mosaic.tif") as made, rasterio.open(folder / "reference.tif") as truth:
        left, bottom, right, top = (round(edge, -1) for edge in made.bounds)
        for x in np.arange(left + 10, right - 1000, 5000):
            for y in np.arange(bottom + 10, top - 1000, 3000):
                box = (x, y, x + 640, y + 640)
                ours = made.read(1, window=made.window(*box), masked=True).reshape(64, 5, 64, 5)
                valid = np.asarray(ours.count(axis=(1, 3)) == 25)
                theirs = truth.read(1, window=truth.window(*box))
                shifts.append(patch_shifts(theirs, ours.data.mean(axis=(1, 3)), valid))
    return 10 * float(np.percentile(np.linalg.norm(np.concatenate(shifts), axis=1), 95))


if __name__ == "__main__":
    main()
