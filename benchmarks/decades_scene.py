"""Survey frames cut from a real old mosaic, through simulated cameras, hills, borders and cloud."""

import cmath
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
import rasterio
import tifffile
from pyproj import Transformer
from rasterio.vrt import WarpedVRT
from scipy.ndimage import distance_transform_edt
from scipy.spatial.transform import Rotation

from pano_ops.arrays import Floats
from pano_ops.simulate.country import Layer, noise
from pano_ops.simulate.survey_box import FOCAL_MM, Box, Exposure
from pano_ops.simulate.survey_film import Film

CRS = "EPSG:32654"
SIDES_M = (2800, 4500, 6900)
MISPLACED = 0.03  # of a side, at the median

_SCAN_M = 4.0  # the mosaic's own pixel
_INDEX_OFF, _SCALE_OFF = 0.15, 0.05
_DEM_M = 150.0
_DEM_BOX = (320e3, 3990e3, 900, 600)  # left, top, columns and rows: all the land of both references
_DECOY_BOX = ((345e3, 3972e3), (425e3, 3985e3))  # north of the mosaic, and clear of it by any search


class Case(NamedTuple):
    """``truth`` is rows of col, row, longitude, latitude and height. A decoy's index names other ground."""

    name: str
    scan: Path
    metadata: Path
    reference: Path
    dem: Path
    truth: Floats
    side_m: float
    is_decoy: bool = False


def read_mosaic(path: Path) -> Layer:
    with rasterio.open(path) as file, WarpedVRT(file, crs=CRS, resampling=2) as utm:
        return Layer(utm.read(1), utm.bounds.left, utm.bounds.top, utm.res[0], CRS)


def write_hills(path: Path) -> Layer:
    left, top, cols, rows = _DEM_BOX
    random = np.random.default_rng(0)
    hills = sum(m * noise((rows, cols), km * 1000 / _DEM_M, random) for km, m in ((5, 45), (1.2, 12)))
    (layer := Layer(np.asarray(220 + hills, np.float32), left, top, _DEM_M, CRS)).write(path)
    return layer


def write_case(folder: Path, mosaic: Layer, hills: Layer, side_m: float, reference: Path, seed: int) -> Case:
    """At any heading. A third are tilted by some 4 degrees, and a third have a quarter under cloud."""
    random, name = np.random.default_rng(seed), f"F{seed:03}"
    room_m = distance_transform_edt(np.pad(mosaic.values[::25, ::25] > 0, 1))[1:-1, 1:-1] * 25 * mosaic.res
    row, col = random.choice(np.argwhere(room_m > 0.72 * side_m)) * 25 * mosaic.res
    middle = complex(mosaic.left + col, mosaic.top - row)
    kind = random.integers(3)
    tilt = cmath.rect(
        random.uniform(3, 5) if kind == 1 else random.uniform(0, 2), random.uniform(0, math.tau)
    )
    attitude = Rotation.from_euler("XYZ", (tilt.real, tilt.imag, random.uniform(0, 360)), degrees=True)
    film = Film(px_per_mm=side_m / _SCAN_M / 230, marks=str(random.choice(["cross", "dot", "wedge", "none"])))
    own = Exposure(film, *_degrees(middle), 220 + side_m / 230 * FOCAL_MM, attitude)
    scan = Box({name: own}, _clouded(mosaic, middle, side_m, random) if kind == 2 else mosaic, hills)
    tifffile.imwrite(folder / f"{name}.tif", scan.scan(name, random))
    steps = np.linspace(-100, 100, 8)
    x, y = own.on_level(CRS, film.to_scan(steps + 1j * steps[:, None]).ravel(), 220.0)
    pixels = own.pixels_of(CRS, np.column_stack([x, y, z := hills.at(x, y)]))
    truth = np.column_stack([pixels.real, pixels.imag, *_degrees(x + 1j * y), z])
    case = Case(name, folder / f"{name}.tif", Path(), reference, folder / "dem.tif", truth, side_m)
    return _indexed(case, middle + cmath.rect(_INDEX_OFF * side_m, random.uniform(0, math.tau)), random)


def write_decoy(case: Case, reference: Path, seed: int) -> Case:
    random = np.random.default_rng([seed, 1])
    decoy = case._replace(name=f"decoy{seed:03}", reference=reference, is_decoy=True)
    return _indexed(decoy, complex(*random.uniform(*_DECOY_BOX)), random)


def _indexed(case: Case, place: complex, random: np.random.Generator) -> Case:
    scale = case.side_m / 0.23 * (1 + random.choice([-1, 1]) * _SCALE_OFF)
    index, (lon, lat) = case.scan.with_name(f"{case.name}.csv"), _degrees(place)
    index.write_text(f"image,lon,lat,scale\n{case.scan.stem},{lon:.5f},{lat:.5f},1:{scale:.0f}\n")
    return case._replace(metadata=index)


def _clouded(mosaic: Layer, middle: complex, side_m: float, random: np.random.Generator) -> Layer:
    half = round(side_m / mosaic.res)
    col, row = round((middle.real - mosaic.left) / mosaic.res), round((mosaic.top - middle.imag) / mosaic.res)
    values = mosaic.values.copy()
    part = values[max(row - half, 0) : row + half, max(col - half, 0) : col + half]
    field = sum(share * noise(part.shape, share * half / 3, random) for share in (1, 0.3, 0.1))
    cover = np.clip((field - np.quantile(field, 0.75)) * 5 + 1, 0, 1)
    part[:] = part * (1 - cover) + np.clip(200 + 15 * field, 0, 255) * cover
    return mosaic._replace(values=values)


def _degrees(places: "complex | np.ndarray") -> tuple[float, float]:
    lon, lat = Transformer.from_crs(CRS, "EPSG:4326", always_xy=True).transform(places.real, places.imag)
    return lon, lat
