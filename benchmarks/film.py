"""``pano ortho`` on full-size KH-4B and KH-9 scans. It needs 20 GB of temporary space."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import rasterio
import tifffile

from benchmarks.sweeps import SWEEPS, hills, write_control
from benchmarks.timing import PANO, Command, Goals, side_by_side, timed
from pano_ops.arrays import Size
from pano_ops.simulate.sweep import Sweep

_RES_M = {"kh4b": 2.3, "kh9": 1.0}  # about one map pixel for each pixel of the scan
_STRIP_ROWS = 64


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=3)
    runs = parser.parse_args().runs
    with tempfile.TemporaryDirectory() as scratch:
        maps = {name: Path(scratch, f"{name}.map.tif") for name in _RES_M}
        commands = {name: _prepared(Path(scratch), name, SWEEPS[name], maps[name]) for name in _RES_M}
        costs, goals, rates = side_by_side(commands, runs, maps), Goals(), []
        for name, cost in costs.items():
            with rasterio.open(maps[name]) as made:
                share = np.mean(made.read_masks(1, out_shape=(made.height // 32, made.width // 32)) > 0)
                shown = share * made.width * made.height
            width, height = SWEEPS[name].size
            rates.append(1e9 * cost.seconds / (width * height))
            print(
                f"{name:5}{width:7} x {height:5} to {shown / 1e6:5.0f} Mpx{cost}{rates[-1]:6.1f} ns a pixel"
            )
    goals.at_most("Slower over faster, for each pixel", max(rates) / min(rates), 1.2)
    goals.at_most("Memory, MB", max(cost.peak_mb for cost in costs.values()), 1500)
    goals.settle()


def _prepared(folder: Path, name: str, sweep: Sweep, output: Path) -> Command:
    scan, dem = folder / f"{name}.tif", folder / f"{name}.dem.tif"
    _write_scan(scan, sweep.size)
    _write_dem(dem, sweep)
    timed([PANO, "fit", write_control(folder / f"{name}.points.csv", sweep), "--image", scan])
    return [PANO, "ortho", scan, "--dem", dem, "--res", str(_RES_M[name]), "--compress", "zstd", "-o", output]


def _write_scan(path: Path, size: Size) -> None:
    """Grain in uncompressed strips, as the archive's scans come."""
    width, height = size
    grain = np.random.default_rng(0).normal(128, 6, width * (_STRIP_ROWS + 1)).astype(np.uint8)
    rows = (grain[row % _STRIP_ROWS * width + row :][:width].tobytes() for row in range(height))
    tifffile.imwrite(path, rows, shape=(height, width), dtype=np.uint8, rowsperstrip=1, bigtiff=True)


def _write_dem(path: Path, sweep: Sweep) -> None:
    lon, lat, _ = sweep.ground(np.linspace(0, sweep.size[0], 9), np.array([[0], [sweep.size[1]]]))
    step = 1 / 3600
    lons, lats = (
        np.arange(lon.min() - 0.1, lon.max() + 0.1, step),
        np.arange(lat.max() + 0.1, lat.min() - 0.1, -step),
    )
    place = rasterio.Affine(step, 0, lons[0] - step / 2, 0, -step, lats[0] + step / 2)
    with rasterio.open(
        path, "w", "GTiff", len(lons), len(lats), 1, "EPSG:4326", place, "float32", tiled=True
    ) as dem:
        dem.write(hills(lons, lats[:, None]).astype(np.float32), 1)


if __name__ == "__main__":
    main()
