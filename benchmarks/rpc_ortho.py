"""``pano ortho`` beside ``gdalwarp`` on one large RPC image: the same grid, resampling and codec."""

import argparse
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import rasterio

from benchmarks import rpc_scene
from benchmarks.timing import PANO, timed, typical
from pano_ops.simulate.shifts import patch_shifts

_LEAST_RATIO, _MOST_MB, _MOST_SHIFT_PX = 12, 1000, 0.1


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=16_384, help="a multiple of 1024")
    parser.add_argument("--runs", type=int, default=3)
    arguments = parser.parse_args()
    if not shutil.which("gdalwarp"):
        sys.exit("gdalwarp is not installed. On Debian: apt-get install gdal-bin")
    with tempfile.TemporaryDirectory() as scratch:
        image, dem, ours, theirs = (Path(scratch, f"{name}.tif") for name in ("image", "dem", "pano", "gdal"))
        rpc_scene.write_image(image, arguments.side)
        rpc_scene.write_dem(dem, arguments.side)
        res = str(rpc_scene.RES_M)
        pano: list[str | Path] = [PANO, "ortho", image, "--dem", dem, "--crs", rpc_scene.CRS, "--res", res]
        pano += ["--resampling", "bilinear", "--compress", "zstd", "-o", ours]
        first = timed(pano)
        with rasterio.open(ours) as made:
            bounds, megapixels = made.bounds, made.width * made.height / 1e6
        gdal: list[str | Path] = [
            "gdalwarp",
            "-rpc",
            "-to",
            f"RPC_DEM={dem}",
            "-multi",
            "-wo",
            "NUM_THREADS=2",
        ]
        gdal += ["-t_srs", rpc_scene.CRS, "-tr", res, res, "-te", *map(str, bounds), "-r", "bilinear"]
        for option in ("TILED=YES", "COMPRESS=ZSTD", "ZSTD_LEVEL=1", "PREDICTOR=2", "NUM_THREADS=2"):
            gdal += ["-co", option]
        costs = []
        for _ in range(arguments.runs):
            ours.unlink()
            theirs.unlink(missing_ok=True)
            costs.append((timed(pano), timed([*gdal, image, theirs])))
        own, peer = (typical(side) for side in zip(*costs, strict=True))
        shift, difference = _disagreement(ours, theirs)
        print(f"{arguments.side}² px to {megapixels:.0f} Mpx; medians of {arguments.runs} runs")
        for name, cost, path in (("pano ortho", own, ours), ("gdalwarp", peer, theirs)):
            print(
                f"{name:11}{cost.seconds:7.1f} s{cost.peak_mb:7.0f} MB; to {path.stat().st_size // 10**6} MB"
            )
    ratio = peer.seconds / own.seconds
    print(f"{ratio:.1f} times as fast; the first run, which may compile, took {first.seconds:.1f} s")
    print(f"The maps differ by at most {shift:.3f} px, and by {difference:.2f} grey levels on average")
    if ratio < _LEAST_RATIO or own.peak_mb > _MOST_MB or shift > _MOST_SHIFT_PX:
        sys.exit(f"Short of the goal: {_LEAST_RATIO} times, {_MOST_MB} MB and {_MOST_SHIFT_PX} px.")


def _disagreement(ours: Path, theirs: Path) -> tuple[float, float]:
    """In windows spread over the map."""
    shifts, differences = [], []
    with rasterio.open(ours) as first, rasterio.open(theirs) as second:
        for top in np.linspace(0, first.height - 256, 9, dtype=int):
            for left in np.linspace(0, first.width - 256, 9, dtype=int):
                window = ((top, top + 256), (left, left + 256))
                one, other = first.read(1, window=window), second.read(1, window=window)
                valid = (first.read_masks(1, window=window) > 0) & (other > 0)
                shifts.append(patch_shifts(one, other, valid, 128))
                differences.append(np.abs(one.astype(float) - other)[valid])
    return float(np.linalg.norm(np.concatenate(shifts), axis=1).max()), float(
        np.concatenate(differences).mean()
    )


if __name__ == "__main__":
    main()
