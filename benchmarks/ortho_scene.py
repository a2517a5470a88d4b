"""A grainy image, the hilly DEM under it, and three cameras that each put it on the same ground."""

import json
import math
from pathlib import Path

import numpy as np
import rasterio
from rasterio.rpc import RPC
from scipy.ndimage import gaussian_filter, zoom

import pano_ops
from pano_ops.arrays import Array
from pano_ops.cameras import PanoramicCamera
from pano_ops.geodesy.frames import TangentFrame

CRS = "EPSG:32633"
RES_M = 1.0

_LON, _LAT = 15.0, 45.0
_METRES_PER_DEGREE = (78_847.0, 111_132.0)
_TURN_RAD = math.radians(10.5)
_LEAN = 0.3  # metres sideways for each metre of height
_MIDDLE_M, _RELIEF_M = 900.0, 600.0
_GRAIN_DN = 6.0
_MIDDLE_IN_CRS = (500_000, 4_982_950)
_FOCAL_SIDES = 2.0


def write_image(path: Path, side: int) -> None:
    random = np.random.default_rng(1)
    profile = {"driver": "GTiff", "width": side, "height": side, "count": 1, "dtype": "uint8", "tiled": True}
    patch = 128 + 25 * _smooth(random, 1024, 3) + 25 * _smooth(random, 1024, 40)
    with rasterio.open(path, "w", **profile, blockxsize=512, blockysize=512, rpcs=_rpcs(side)) as image:
        for top in range(0, side, 1024):
            rows = np.tile(patch, (1, side // 1024))
            rows += _GRAIN_DN * random.standard_normal(rows.shape, np.float32)
            image.write(np.clip(rows, 1, 255).astype(np.uint8), 1, window=((top, top + 1024), (0, side)))


def write_dem(path: Path, side: int) -> None:
    """One arc-second cells in longitude and latitude, as SRTM and Copernicus come."""
    random, cells = np.random.default_rng(2), math.ceil(side * RES_M * 2.2 / 30 / 4) * 4 + 200
    hills = zoom(_smooth(random, cells // 4, 8), 4, order=3) + 0.05 * _smooth(random, cells, 4)
    heights = (_MIDDLE_M + _RELIEF_M * hills / np.abs(hills).max()).astype(np.float32)
    step = 1 / 3600
    transform = rasterio.Affine(step, 0, _LON - cells * step / 2, 0, -step, _LAT + cells * step / 2)
    profile = {"driver": "GTiff", "width": cells, "height": cells, "count": 1, "dtype": "float32"}
    with rasterio.open(path, "w", **profile, crs="EPSG:4326", transform=transform, tiled=True) as dem:
        dem.write(heights, 1)


def write_frame_camera(image: Path, side: int) -> tuple[Path, Path]:
    """As orthority's two files, which both sides read."""
    interior, poses = image.with_name("interior.yaml"), image.with_name("poses.csv")
    lens = {
        "type": "pinhole",
        "im_size": [side, side],
        "focal_len": _FOCAL_SIDES * side,
        "sensor_size": [side, side],
    }
    interior.write_text(json.dumps({"camera": lens}))
    pose = (*_MIDDLE_IN_CRS, _flying_height_m(side), 0.5, -0.4, math.degrees(_TURN_RAD))
    poses.write_text(f"filename,x,y,z,omega,phi,kappa\n{image.name},{','.join(map(str, pose))}\n")
    return interior, poses


def write_panoramic_camera(image: Path, side: int) -> Path:
    camera = PanoramicCamera(
        frame=TangentFrame(crs="EPSG:4326", lon_deg=_LON, lat_deg=_LAT),
        size=(side, side),
        east_m=0.0,
        north_m=0.0,
        up_m=_flying_height_m(side),
        heading_rad=_TURN_RAD,
        travel_m=100.0,
        nod_rate=0.002,
        focal_px=_FOCAL_SIDES * side,
        centre_col_px=side / 2,
        centre_row_px=side / 2,
    )
    return pano_ops.write_camera(camera, image.with_name("panoramic.json"))


def _flying_height_m(side: int) -> float:
    return _MIDDLE_M + _FOCAL_SIDES * side * RES_M


def _smooth(random: np.random.Generator, side: int, sigma: float) -> Array:
    field = gaussian_filter(random.standard_normal((side, side), np.float32), sigma, mode="wrap")
    return field / field.std()


def _rpcs(side: int) -> RPC:
    """A turned, leaning view, with second- and third-order terms of the size that real ones have."""
    cos, sin, half_m = math.cos(_TURN_RAD), math.sin(_TURN_RAD), side * RES_M / 2
    lean = _LEAN * _RELIEF_M / half_m
    random = np.random.default_rng(3)

    def terms(*first: float) -> list[float]:
        return [*first, *random.normal(0, 3e-4, 6), *random.normal(0, 2e-5, 10)]

    return RPC(
        samp_off=side / 2,
        samp_scale=side / 2,
        line_off=side / 2,
        line_scale=side / 2,
        long_off=_LON,
        long_scale=half_m / _METRES_PER_DEGREE[0],
        lat_off=_LAT,
        lat_scale=half_m / _METRES_PER_DEGREE[1],
        height_off=_MIDDLE_M,
        height_scale=_RELIEF_M,
        samp_num_coeff=terms(0, cos, sin, lean),
        line_num_coeff=terms(0, sin, -cos, lean / 3),
        samp_den_coeff=terms(1, 1e-3, -1e-3, 2e-4),
        line_den_coeff=terms(1, -5e-4, 1e-3, 2e-4),
    )
