"""A frame and a reference as brightness on one grid, where they can be compared."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from affine import Affine

from pano_ops.arrays import Array, Floats, Window, stack, unit
from pano_ops.block.reference import UNKNOWN_ACCURACY_PX, Reference
from pano_ops.cameras import Camera
from pano_ops.errors import InputError
from pano_ops.geodesy import crs as crs_
from pano_ops.geodesy.frames import MapFrame
from pano_ops.raster.pyramid import Pyramid
from pano_ops.surfaces.grid import Grid
from pano_ops.surfaces.surface import MapSurface
from pano_ops.surfaces.terrain import FlatTerrain, Terrain
from pano_ops.warp.view import View

_SHARES = stack(np.linspace(0, 1, 9), np.linspace(0, 1, 9)[:, None])
_SHARPER = 1.2
_FEWEST_SHARED_PX = 25
_SAMPLE_PX = 20_000
_ALIKE = 0.5  # a correlation


def on_level(camera: Camera, pixels: Floats, level_m: float) -> Floats:
    """Where pixels meet level ground, in the camera's frame; NaN for the sky."""
    return camera.frame.on_level(*camera.pixel_to_ray(pixels), level_m)


def level_under(camera: Camera, terrain: Terrain) -> float:
    """The typical height of the ground in the picture; zero where none is known."""
    level = 0.0
    for _ in range(2):
        x, y, _ = camera.frame.to_crs(camera.frame.crs, on_level(camera, camera._within(_SHARES), level))
        heights = terrain.sample(camera.frame.crs, x, y)
        level = float(np.nanmedian(heights)) if np.isfinite(heights).any() else level
    return level


def ground_pixel_m(camera: Camera, level_m: float) -> float:
    """The median side of a pixel on the ground."""
    here, right, down = on_level(camera, camera._within(_SHARES) + np.eye(3, 2, -1)[:, None, None], level_m)
    return math.sqrt(np.median(np.linalg.norm(_seen(np.cross(right - here, down - here)), axis=1)))


def grid_along(camera: Camera, level_m: float, res_m: float) -> Grid:
    """Around the footprint, with its rows along the picture's longer side and north roughly up."""
    base = crs_.geographic(camera.frame.crs)
    points = on_level(camera, camera._within(_SHARES), level_m)
    lon, lat, _ = camera.frame.to_crs(base, np.median(_seen(points), axis=0))
    crs = crs_.local_projection(base, float(lon), float(lat))
    places = stack(*camera.frame.to_crs(crs, points)[:2])
    steps = np.diff(places, axis=1 if camera.size[0] >= camera.size[1] else 0)
    along = unit(_seen(steps).sum(axis=0))
    east, north = along if along[0] >= 0 else -along
    axes = Affine(east * res_m, north * res_m, 0, north * res_m, -east * res_m, 0)
    cols, rows = ~axes * tuple(_seen(places).T)
    return Grid(crs, axes, (0, 0)).part(Window.around(cols, rows, margin=1))


def sites_on(camera: Camera, level_m: float, grid: Grid, side: int, closest: float, most: int) -> Array:
    """Whole (col, row) of the grid for windows of a ``side``, spread over the picture out to its edges."""
    spans = np.ptp(camera._box, axis=0) * ground_pixel_m(camera, level_m) / grid.cell_m
    free = np.maximum(spans - side, 0)
    counts = np.floor(free / closest) + 1
    while counts.prod() > most:
        closest *= 1.03
        counts = np.floor(free / closest) + 1
    cols, rows = (
        0.5 + (np.linspace(-0.5, 0.5, int(count)) * length / span if count > 1 else np.zeros(1))
        for count, length, span in zip(counts, free, spans, strict=True)
    )
    points = _seen(on_level(camera, camera._within(stack(cols, rows[:, None])), level_m))
    return np.rint(stack(*grid.to_pixel(grid.crs, *camera.frame.to_crs(grid.crs, points)[:2]))).astype(int)


def rectified(
    pyramid: Pyramid,
    camera: Camera,
    terrain: Terrain,
    grid: Grid,
    window: Window,
    resampling: str = "bilinear",
) -> Array:
    """float32, and NaN where there is nothing. The window may reach past the grid."""
    from pano_ops.mosaic.tile import grey  # a fit to given points should not load Numba

    part = grid.part(window)
    surface = MapSurface(part, camera.frame, terrain.for_resolution(grid.cell_m))
    return grey(View(camera, pyramid.source.layout.size, surface, part.window, pyramid), resampling)


def reference_on(reference: Reference, grid: Grid, window: Window) -> Array:
    """As ``rectified``. The finest sheet is taken, and others are levelled to it and fill its holes."""
    plane = np.full(window.shape, np.nan, np.float32)
    for own, pyramid, _ in reference.sheets:
        if touches(own, grid, window):
            # The warp would read four times as many pixels, for a sharpness that a match does not need.
            step = grid.cell_m / cell_on(own, grid.part(window))
            level = max(math.floor(math.log2(step / _SHARPER)), 0)
            reduced = own.zoomed(2**level)
            camera = _MapCamera(frame=MapFrame(crs=grid.crs), size=reduced.size, grid=reduced)
            # Enlarged bilinearly, it would show edges along its own rows and columns.
            resampling = "cubic" if step < 0.9 else "bilinear"
            shown = rectified(pyramid.reduced(level), camera, FlatTerrain(0.0), grid, window, resampling)
            np.copyto(plane, _level(shown, plane), where=np.isnan(plane))
            if not np.isnan(plane).any():
                break
    return plane


def _level(added: Array, plane: Array) -> Array:
    """Return ``added`` with the brightness that ``plane`` has where both show ground.

    Otherwise each filled hole has a false edge. What scenes state cannot serve: Sentinel-2's values have
    carried 1000 more since 2022, and catalogues say wrongly at times whether that was taken off.
    """
    shared = np.flatnonzero(np.isfinite(added + plane))
    if shared.size < _FEWEST_SHARED_PX:
        return added
    pair = np.array([one.ravel()[shared[:: 1 + shared.size // _SAMPLE_PX]] for one in (added, plane)], float)
    spreads = np.ptp(np.percentile(pair, (10, 90), axis=1), axis=0)
    # Over water or snow the spreads are only noise.
    gain = spreads[1] / spreads[0] if spreads.all() and np.corrcoef(pair)[0, 1] > _ALIKE else 1.0
    return added * np.float32(gain) + np.float32(np.median(pair[1] - gain * pair[0]))


def accuracy_on(reference: Reference, grid: Grid) -> float:
    """Return that of the least accurate sheet near a grid, in metres at 95%."""
    return max(
        (
            UNKNOWN_ACCURACY_PX * cell_on(own, grid) if accuracy_m is None else accuracy_m
            for own, _, accuracy_m in reference.sheets
            if touches(own, grid, grid.window)
        ),
        default=0.0,
    )


def cell_on(sheet: Grid, grid: Grid) -> float:
    """The side of a sheet's pixel in metres of ground near a grid, whatever its projection does to scale."""
    cols, rows = np.divide(grid.size, 2)[:, None] + [(0, 1, 0), (0, 0, 1)]
    here, right, down = stack(*sheet.to_pixel(grid.crs, *grid.to_map(cols, rows)))
    pixels = abs(np.linalg.det([right - here, down - here]))
    return grid.cell_m / math.sqrt(pixels) if pixels > 0 else sheet.cell_m


def touches(sheet: Grid, grid: Grid, window: Window) -> bool:
    places = _SHARES[::2, ::2] * window.shape[::-1] + (window.left, window.top)
    cols, rows = sheet.to_pixel(grid.crs, *grid.to_map(places[..., 0], places[..., 1]))
    known = np.isfinite(cols + rows)
    return bool(known.any() and Window.around(cols[known], rows[known], 1).overlap(sheet.window).area)


@dataclass(frozen=True, kw_only=True)
class _MapCamera(Camera):
    """A georeferenced image as a camera that looks straight down, so that the one warp serves it too."""

    model: ClassVar[str] = "map"

    grid: Grid

    def _project(self, points: Floats) -> tuple[Floats, Floats]:
        return self.grid.to_pixel(self.frame.crs, *self.frame.to_crs(self.frame.crs, points)[:2])

    def _cast(self, col: Floats, row: Floats) -> tuple[Floats, Floats]:
        origins = self.frame.from_crs(self.grid.crs, *self.grid.to_map(col, row), 0.0)
        return origins, -self.frame.up(origins)

    def _viewpoint(self) -> None:
        return None


def _seen(values: Floats) -> Floats:
    """The finite vectors, as rows."""
    kept = values[np.isfinite(values).all(axis=-1)]
    if not len(kept):
        raise InputError("the camera sees no ground. Check its angles and height.")
    return kept
