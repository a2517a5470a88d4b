"""What a mosaic leaves of marks, hot spots and a colour cast, on six simulated prints of real ground.

FOLDER is the reference data, with `tokyo` and `kanto` in it.
"""

import argparse
from itertools import product
from pathlib import Path

import numpy as np
import rasterio
import xarray as xr
from rasterio.windows import Window
from scipy.ndimage import uniform_filter

import pano_ops
from pano_ops.arrays import Array
from pano_ops.cameras import FrameCamera
from pano_ops.geodesy.frames import MapFrame
from pano_ops.simulate.prints import MARKS, add_cast, add_hot_spot, add_mark

_SIDE, _LEFTS, _TOPS = 600, (0, 215, 500), (0, 385)
_WIDTH, _HEIGHT = _LEFTS[-1] + _SIDE, _TOPS[-1] + _SIDE
_EAST, _NORTH, _UP_M = 500_000.0, 5_000_000.0, 2000.0
_MARKED_DN = 20  # from the ground; grain is 1.5


def read_ground(data: Path, seed: int) -> Array:
    """It is dimmed, so that no print saturates."""
    with rasterio.open(data / ("tokyo/1936.tif" if seed % 2 else "kanto/sentinel2_june.tif")) as file:
        col, row = np.random.default_rng(seed).integers(-200, 200, 2)
        window = Window(col + (file.width - _WIDTH) // 2, row + (file.height - _HEIGHT) // 2, _WIDTH, _HEIGHT)
        return np.asarray(20 + 0.55 * file.read(window=window), np.float32)


def map_prints(ground: Array, fault: str, random: np.random.Generator) -> tuple[Array, Array, int]:
    """Return the map, where prints overlap, and how many pixels are marked there in any one of them."""
    images, cameras, views, is_marked = [], [], np.zeros((_HEIGHT, _WIDTH)), np.zeros((_HEIGHT, _WIDTH), bool)
    for top, left in product(_TOPS, _LEFTS):
        picture = ground[:, *(place := np.s_[top : top + _SIDE, left : left + _SIDE])]
        if fault == "hot spots":
            picture = add_hot_spot(picture, random)
        elif fault == "cast" and (top, left) == (0, _LEFTS[1]):
            picture = add_cast(picture, random) * np.array([1.2, 1, 0.85])[:, None, None]
        picture = clean = picture * random.uniform(0.85, 1.15)
        for kind in MARKS if fault == "marks" else ():
            picture = add_mark(picture, kind, random)[0]
        views[place] += 1
        is_marked[place] |= np.abs(picture - clean).mean(axis=0) > _MARKED_DN
        picture = np.rint(picture + random.normal(0, 1.5, picture.shape[1:])).clip(0, 255)
        images.append(xr.DataArray(picture.astype(np.uint8), dims=("band", "y", "x")))
        cameras.append(_look_down(_EAST + left + _SIDE / 2, _NORTH - top - _SIDE / 2))
    bounds = (_EAST, _NORTH - _HEIGHT, _EAST + _WIDTH, _NORTH)
    mosaic = pano_ops.ortho(images, cameras, height=0, bounds=bounds, res=1).image.values
    return mosaic.astype(np.float32), views > 1, int((is_marked & (views > 1)).sum())


def _look_down(east_m: float, north_m: float) -> FrameCamera:
    return FrameCamera(
        frame=MapFrame(crs="EPSG:32633"),
        size=(_SIDE, _SIDE),
        east_m=east_m,
        north_m=north_m,
        up_m=_UP_M,
        focal_px=_UP_M,
        centre_col_px=_SIDE / 2,
        centre_row_px=_SIDE / 2,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    data = parser.parse_args().folder
    for fault, seed in product(("marks", "hot spots", "cast"), range(4)):
        ground = read_ground(data, seed)
        if fault == "cast":
            ground = ground * np.array([0.9, 1, 0.8], np.float32)[:, None, None]
        mosaic, is_shared, marked = map_prints(ground, fault, np.random.default_rng(seed))
        logs = np.log(uniform_filter(mosaic, (1, 40, 40)) / uniform_filter(ground, (1, 40, 40)))
        errors = np.abs(mosaic / np.exp(np.median(logs, axis=(1, 2), keepdims=True)) - ground).mean(axis=0)
        said = {
            "marks": f"{np.sum(is_shared & (errors > _MARKED_DN))} pixels left of {marked}",
            "hot spots": f"brightness uneven by {logs.mean(axis=0).std():.1%}",
            "cast": f"colour out by {np.sqrt(np.mean((logs - logs.mean(axis=0)) ** 2)):.1%}",
        }
        print(f"{fault:10}{said[fault]}")


if __name__ == "__main__":
    main()
