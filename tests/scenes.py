"""Inputs with known truth. Geometry comes from the ray tracer, SciPy and PROJ, not from our cameras."""

import numpy as np
import rasterio
from pyproj import Transformer
from rasterio import Affine
from scipy.interpolate import RegularGridInterpolator

import pano_ops
from pano_ops.cameras import FrameCamera
from pano_ops.geodesy.frames import MapFrame
from pano_ops.simulate.shifts import patch_shifts

UTM = "EPSG:32633"
EAST, NORTH = 500_000.0, 5_000_000.0


def write_raster(path, values, driver="GTiff", **profile):
    values = values if values.ndim == 3 else values[None]
    count, height, width = values.shape
    with rasterio.open(path, "w", driver, width, height, count, dtype=values.dtype, **profile) as file:
        file.write(values)
    return path


def own_coordinates(size):
    """An image whose two bands are each pixel's col and row, so that its ortho shows the lookup."""
    return np.array(np.meshgrid(*(np.arange(side, dtype=np.float32) + 0.5 for side in size)))


def speckle(shape, dtype="uint8", seed=0):
    top = 1000 if np.dtype(dtype).kind == "f" else np.iinfo(dtype).max
    return np.random.default_rng(seed).uniform(0, top, shape).astype(dtype)


def looking_down(size, *, east=EAST, north=NORTH, **more):
    """One pixel is one metre at height zero."""
    values = {"up_m": 2000.0, "focal_px": 2000.0, "centre_col_px": size[0] / 2, "centre_row_px": size[1] / 2}
    return FrameCamera(frame=MapFrame(crs=UTM), size=size, east_m=east, north_m=north, **values | more)


def hills(lon, lat):
    return 1200 + 900 * np.sin(np.radians(lon) * 720) * np.cos(np.radians(lat) * 1100)


def sweep_rows(sweep, count, *, noise=0.0, height=hills, seed=0):
    """col, row, lon, lat, z, with columns spread evenly."""
    random = np.random.default_rng(seed)
    shares = np.column_stack(
        [(np.arange(count) + random.uniform(0, 1, count)) / count, random.uniform(0, 1, count)]
    )
    pixels = shares * sweep.size
    return np.column_stack([pixels + random.normal(0, noise, pixels.shape), *sweep.ground(*pixels.T, height)])


def write_points(path, rows, header="col,row,lon,lat,z"):
    lines = [f"{number}," + ",".join(f"{value:.10f}" for value in row) for number, row in enumerate(rows, 1)]
    path.write_text("\n".join([f"id,{header}", *lines]) + "\n")
    return path


def camera_of(sweep, folder, height=hills):
    points = write_points(folder / "exact.csv", sweep_rows(sweep, 60, height=height))
    return pano_ops.fit_camera(points, size=sweep.size, crs=sweep.crs).camera


def rmse(camera, rows, crs="EPSG:4326"):
    misses = pano_ops.project(camera, rows[:, 2:], crs=crs) - rows[:, :2]
    return np.sqrt(np.mean(np.sum(misses**2, axis=1)))


class Relief:
    """A north-up grid of heights, and the bilinear surface through its cell centres."""

    def __init__(self, crs, bounds, step, height):
        left, bottom, right, top = bounds
        xs, ys = np.arange(left + step / 2, right, step), np.arange(top - step / 2, bottom, -step)
        self.crs, self.transform = crs, Affine(step, 0, left, 0, -step, top)
        self.values = np.asarray(height(*np.meshgrid(xs, ys)), np.float32)
        self._surface = RegularGridInterpolator((ys, xs), self.values.astype(float), bounds_error=False)

    def at(self, x, y):
        return self._surface((y, x))

    def write(self, path, values=None, **profile):
        values = self.values if values is None else values
        return write_raster(path, values, **{"crs": self.crs, "transform": self.transform} | profile)


def ground_misses_px(mosaic, sweep, height):
    """For an ortho of ``own_coordinates``: how far each map pixel is from where its film's ray lands."""
    part = mosaic.isel(x=slice(None, None, 7), y=slice(None, None, 7)).compute()
    cols, rows = part.image.values.astype(float)
    inner = (
        part.valid.values
        & (np.minimum(cols, rows) > 8)
        & (cols < sweep.size[0] - 8)
        & (rows < sweep.size[1] - 8)
    )
    x, y = (axis[inner] for axis in np.meshgrid(part.x, part.y))
    to_centred = Transformer.from_pipeline("+proj=cart +R=1")
    places = Transformer.from_crs(part.spatial_ref.crs_wkt, sweep.crs, always_xy=True).transform(x, y)
    here, beside, wanted = (
        np.array(to_centred.transform(lon, lat, 0 * lon))
        for lon, lat, *_ in (
            sweep.ground(cols[inner], rows[inner], height),
            sweep.ground(cols[inner] + 1, rows[inner], height),
            places,
        )
    )
    return np.linalg.norm(here - wanted, axis=0) / np.linalg.norm(here - beside, axis=0)


def shifts_px(ours, theirs, patch=64):
    """Patch by patch between two GeoTIFFs of one CRS and resolution, whose grids may be offset."""
    with rasterio.open(ours) as made, rasterio.open(theirs) as truth:
        assert made.res == truth.res
        offset = np.array(~made.transform * (truth.bounds.left, truth.bounds.top))
        col, row = np.round(offset).astype(int)
        window = ((row, row + truth.height), (col, col + truth.width))
        values = made.read(window=window, boundless=True, masked=True)
        known = truth.read(masked=True)
    valid = ~np.ma.getmaskarray(values).any(axis=0) & ~np.ma.getmaskarray(known).any(axis=0)
    shifts = patch_shifts(known.data.mean(axis=0), values.data.mean(axis=0), valid, patch)
    return np.linalg.norm(shifts - (offset - (col, row)), axis=1)
