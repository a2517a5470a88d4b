"""A service's picture of some ground as a pyramid, each level from the zoom that suits it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import shapely
from rasterio.enums import Resampling
from rasterio.warp import reproject

from pano_ops.arrays import Array, Pixels, Window
from pano_ops.geodesy import crs as crs_
from pano_ops.io.products.tiles.zoom import Zoom
from pano_ops.raster.pyramid import Layout
from pano_ops.surfaces.grid import Grid

_SAME_CELL = 1.01  # capabilities round their scales
_SAME_PLACE_PX = 0.02


@dataclass(frozen=True, eq=False)
class Picture:
    """``zooms`` run from coarse to fine. No tile is asked for outside ``outline``, which is in their CRS."""

    name: str
    layout: Layout
    grid: Grid
    zooms: Sequence[Zoom]
    outline: Any

    @staticmethod
    def of(zooms: Sequence[Zoom], outline: Any) -> "Picture":
        finest, layer = zooms[-1].grid, zooms[-1].layer
        levels = 1 + math.ceil(math.log2(zooms[0].grid.cell_m / finest.cell_m / _SAME_CELL))
        # From the corner of a coarsest tile, so that where zooms halve, each block of each level is one tile.
        left, top, right, bottom = window_around(finest, outline).overlap(finest.window)
        step = layer.tile_px << levels - 1
        grid = finest.part(Window(left // step * step, top // step * step, right, bottom))
        grid = replace(grid, scale=measure_scale(grid.crs, outline))
        layout = Layout(grid.size, 1, np.dtype(np.float32), False, levels, (layer.tile_px,) * 2)
        return Picture(str(layer.service), layout, grid, zooms, outline)

    def read(self, level: int, window: Window) -> Pixels:
        wanted = self.grid.zoomed(2**level).part(window)
        zoom = next(one for one in self.zooms if one.grid.transform.a <= wanted.transform.a * _SAME_CELL)
        cols, rows = zoom.grid.to_pixel(wanted.crs, *wanted.lattice(2))
        same = Window(0, 0, *wanted.size).moved(round(cols[0, 0]), round(rows[0, 0]))
        if np.abs(np.subtract(same, (cols.min(), rows.min(), cols.max(), rows.max()))).max() < _SAME_PLACE_PX:
            return Pixels.without_gaps(self._join_tiles(zoom, same)[None], None)
        # National matrix sets often step by 2.5 or by 1.25.
        under = Window.around(cols, rows, math.ceil(wanted.transform.a / zoom.grid.transform.a))
        plane = np.empty(window.shape, np.float32)
        reproject(
            self._join_tiles(zoom, under),
            plane,
            src_transform=zoom.grid.part(under).transform,
            dst_transform=wanted.transform,
            src_crs=wanted.crs,
            dst_crs=wanted.crs,
            src_nodata=np.nan,
            resampling=Resampling.bilinear,
        )
        return Pixels.without_gaps(plane[None], None)

    def _join_tiles(self, zoom: Zoom, window: Window) -> Array:
        plane = np.full(window.shape, np.nan, np.float32)
        for tile in zoom.tiles_under(window):
            if not self.outline.intersects(box_of(zoom.grid, tile)):
                continue
            if (values := zoom.read(tile)) is None:
                zoom.remember_holes([tile])
            else:
                shared = tile.overlap(window)
                plane[shared.within(window)] = values[shared.within(tile)]
        return plane


def window_around(grid: Grid, outline: Any) -> Window:
    cols, rows = ~grid.transform * tuple(np.reshape(outline.bounds, (2, 2)).T)
    return Window.around(cols, rows, margin=0)


def box_of(grid: Grid, window: Window) -> Any:
    return shapely.box(*grid.to_map(window.left, window.bottom), *grid.to_map(window.right, window.top))


def measure_scale(crs: str, outline: Any) -> float:
    """Metres of ground in one of the map, north from the middle. Web Mercator has 0.5 at 60 degrees."""
    base, (x, y) = crs_.geographic(crs), outline.centroid.coords[0]
    lon, lat = crs_.transform(crs, base, x, [y, y + 1 / crs_.metres_per_unit(crs)])
    return float(crs_.parse(base).get_geod().line_length(lon, lat))  # type: ignore[union-attr]
