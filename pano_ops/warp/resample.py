"""The pixels of one cell."""

import numpy as np

from pano_ops.arrays import Array, Mask, Pixels, Window
from pano_ops.raster.pyramid import Pyramid
from pano_ops.warp import filters, kernels
from pano_ops.warp.lattice import Cell

_MOST_SOURCE_PIXELS = 2**24


def resample(cell: Cell, resampling: str) -> Pixels | None:
    """None if the cell shows nothing. Invalid pixels hold anything."""
    assert cell.view.pyramid
    shrinking = filters.shrinking(resampling, cell.scale)
    is_plain = resampling == "bilinear" and not any(shrinking.blur) and cell.terms is not None
    if is_plain and (pixels := _interior(cell, cell.view.pyramid, shrinking.level)):
        return pixels
    lookup, origin = cell.lookup(shrinking.level)
    return _through(lookup, origin, cell.view.pyramid, resampling, shrinking)


def _interior(cell: Cell, pyramid: Pyramid, level: int) -> Pixels | None:
    """The usual case, which needs no masks: the whole cell has heights, and lies on valid pixels."""
    (lattice, origin), layout = cell.lattice(level), pyramid.source.layout
    reach = lattice.reach().grown(1)
    window = reach.moved(*origin)
    if (
        lattice.has_voids
        or window.overlap(layout.window(level)) != window
        or reach.area > 4 * cell.window.area
    ):
        return None
    values, valid = pyramid.read(level, window)
    if valid is not None:
        return None
    out = np.empty((layout.bands, *cell.window.shape), layout.dtype)
    kernels.bilinear_in_strips(values, *lattice[:5], reach.left, reach.top, out)
    return Pixels(out, None)


def _through(
    lookup: Array, origin: tuple[int, int], pyramid: Pyramid, resampling: str, shrinking: filters.Shrinking
) -> Pixels | None:
    layout, (col, row) = pyramid.source.layout, origin
    width, height = (side / 2**shrinking.level for side in layout.size)
    picture = (np.float32(-col), np.float32(-row), np.float32(width - col), np.float32(height - row))
    inside: Mask = np.empty(lookup.shape[1:], bool)
    left, top, right, bottom = kernels.mark_inside(lookup, picture, inside)
    if right < left:
        return None
    across, down = (filters.table(resampling, blur) for blur in shrinking.blur)
    reach = Window(left, top, right + 1, bottom + 1).grown(max(across.shape[1], down.shape[1]) // 2)
    out = np.empty((layout.bands, *inside.shape), layout.dtype)
    if reach.area > _MOST_SOURCE_PIXELS and inside.size > 1:
        whole = Window(0, 0, inside.shape[1], inside.shape[0])
        for place in (part.within(whole) for part in whole.quarters()):
            if part := _through(lookup[:, *place].copy(), origin, pyramid, resampling, shrinking):
                out[:, *place], inside[place] = part.values, part.mask()
        return Pixels(out, inside)

    values, valid = pyramid.read(shrinking.level, reach.moved(col, row))
    where = (lookup, reach.left, reach.top, inside)
    if valid is not None:
        own = np.zeros((1, *inside.shape), bool)
        if valid.any():
            kernels.nearest(valid[None], *where, own)
        inside &= own[0]
        if not inside.any():
            return None
    if resampling == "nearest":
        kernels.nearest(values, *where, out)
    elif resampling == "bilinear" and valid is None and not any(shrinking.blur):
        kernels.bilinear(values, *where, out, 0)
    else:
        kernels.filtered(values, valid, *where, across, down, kernels.limits_of(layout.dtype), out)
    return Pixels(out, inside)
