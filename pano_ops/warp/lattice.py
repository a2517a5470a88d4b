"""Cuts the output into cells, in each of which a quadratic stands in for the camera within a tolerance.

Cells are cut from a fixed tiling of the whole output, so no pixel depends on the size of Dask's tiles.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from typing import NamedTuple

import numpy as np

from pano_ops.arrays import Array, Floats, Window
from pano_ops.surfaces.terrain import DemTerrain
from pano_ops.warp import kernels
from pano_ops.warp.filters import WIDENS_ABOVE
from pano_ops.warp.view import View

ROOT_SIDE = 512
TOLERANCE_PX = 0.05

_SMALLEST_SIDE = 16
_LONGEST_SPAN_PX = 16_384  # float32 holds a thousandth of a pixel up to here
_MOST_RELIEF_CELLS = 2048**2
_SCALE_RANGE = 1.25  # within a cell, which gets one filter
_CELLS_AT_ONCE = 256

# Even samples fix the quadratic. The odd ones lie where a cubic departs most from it, and check it.
_SAMPLES = np.array([-1, -(3**-0.5), 0, 3**-0.5, 1])
_POWERS = _SAMPLES[:, None] ** np.arange(3)
_TO_TERMS = np.linalg.inv(_POWERS[::2])
_POWERS_3D, _TO_TERMS_3D = (np.kron(np.kron(one, one), one) for one in (_POWERS, _TO_TERMS))
_NO_RELIEF = np.zeros((2, 3, 3), np.float32), np.zeros((0, 0), np.float32)


class Lattice(NamedTuple):
    """A cell's polynomials in x, y and height, each of which runs from -1 to 1."""

    terms: Array
    xs: Array
    ys: Array
    to_cell: Array
    cells: Array
    has_voids: bool

    def reach(self) -> Window:
        """Holds every pixel of the lookup: no term can add more than its own size."""
        (col, *across), (row, *down) = self.terms.reshape(2, -1).tolist()
        cols, rows = sum(map(abs, across)), sum(map(abs, down))
        return Window(*map(math.floor, (col - cols, row - rows, col + cols + 1, row + rows + 1))).grown(1)


class _Ground(NamedTuple):
    """Heights under a cell. ``cells`` is None on a level surface; ``slip`` is the error in finding them."""

    low: float
    high: float
    cells: Array | None = None
    terms: Floats | None = None
    slip: float = 0.0
    has_voids: bool = False


@dataclass(frozen=True)
class Cell:
    """``terms`` is None where the camera must be asked for every pixel.

    ``scale`` is source pixels per output pixel, along the source's columns and rows.
    """

    view: View
    window: Window
    scale: tuple[float, float]
    terms: Floats | None
    ground: _Ground | None
    quality_terms: Callable[[], Floats]  # few cells are asked for these

    def lookup(self, level: int) -> tuple[Array, tuple[int, int]]:
        """Source (col, row) as float32 ``(2, height, width)`` in a level's pixels, and their origin."""
        if self.terms is None or self.ground is None:
            return self._exact_lookup(level)
        lattice, origin = self.lattice(level)
        lookup = np.empty((2, *self.window.shape), np.float32)
        kernels.fill_lookup(*lattice, lookup)
        return lookup, origin

    def lattice(self, level: int) -> tuple[Lattice, tuple[int, int]]:
        """What the compiled loops make the lookup from, and its origin. Only for a cell with ``terms``."""
        assert self.terms is not None and self.ground is not None
        terms = self.terms / 2**level
        origin = np.floor(terms[:, 0, 0, 0])
        terms[:, 0, 0, 0] -= origin
        to_cell, cells = _NO_RELIEF
        if self.ground.cells is not None and self.ground.terms is not None:
            middle, half = _middle_and_half(self.ground)
            to_cell = self.ground.terms.astype(np.float32)
            cells = (self.ground.cells - np.float32(middle)) / np.float32(half)
        lattice = Lattice(terms.astype(np.float32, "C"), *self._axes(), to_cell, cells, self.ground.has_voids)
        return lattice, (int(origin[0]), int(origin[1]))

    def quality(self) -> Array:
        xs, ys = self._axes()
        by_row = self.quality_terms().astype(np.float32)
        a, b, c = (by_row[0] + ys[:, None] * (by_row[1] + ys[:, None] * by_row[2])).T[..., None]
        return a + xs * (b + xs * c)

    def _axes(self) -> tuple[Array, Array]:
        height, width = self.window.shape
        return _centres(width), _centres(height)

    def _exact_lookup(self, level: int) -> tuple[Array, tuple[int, int]]:
        left, top, right, bottom = self.window
        cols, rows = np.meshgrid(np.arange(left, right) + 0.5, np.arange(top, bottom) + 0.5)
        pixels = self.view.look_up(cols, rows, self.view.surface.heights(cols, rows))
        pixels[~((pixels >= 0) & (pixels < self.view.size)).all(axis=-1)] = np.nan
        pixels /= 2**level
        origin = np.nan_to_num(np.floor(np.fmin.reduce(pixels, axis=(0, 1))))
        lookup = np.ascontiguousarray(np.moveaxis(pixels - origin, -1, 0), np.float32)
        return lookup, (int(origin[0]), int(origin[1]))


def cells_in(view: View, tile: Window, *, exact: bool) -> Iterator[Cell]:
    """The cells that touch a tile and may show the picture."""
    roots = tile.overlap(view.window).blocks(ROOT_SIDE, ROOT_SIDE)
    return cells_among(view, [root.overlap(view.window) for root in roots], tile, exact=exact)


def cells_among(view: View, pending: list[Window], tile: Window, *, exact: bool) -> Iterator[Cell]:
    """As ``cells_in``, for the parts of any windows."""
    while pending:
        # Large cells hold large patches of the DEM, so fewer of them are examined together.
        count = min(_CELLS_AT_ONCE, max(16 * ROOT_SIDE**2 // max(window.area for window in pending), 1))
        batch, pending = pending[-count:], pending[:-count]
        for window, cell in _examined(view, batch, exact):
            if cell:
                yield cell
            else:
                pending += [part for part in window.quarters() if part.overlap(tile).area]


def _examined(view: View, windows: list[Window], exact: bool) -> Iterator[tuple[Window, Cell | None]]:
    """Each window with its cell, or with None if it must be split. Empty windows are left out."""
    left, top, right, bottom = np.array(windows, float).T[..., None, None]
    share = (_SAMPLES + 1) / 2
    cols, rows = np.broadcast_arrays(left + share * (right - left), top + share[:, None] * (bottom - top))
    grounds = _grounds(view, cols, rows)
    middle, half = np.array([_middle_and_half(ground or _Ground(0, 0)) for ground in grounds]).T
    heights = middle[:, None] + half[:, None] * _SAMPLES
    pixels = view.look_up(cols[:, None], rows[:, None], heights[:, :, None, None])  # (cell, z, y, x, 2)

    flat_terms = _TO_TERMS_3D @ pixels[:, ::2, ::2, ::2].reshape(-1, 27, 2)
    residuals = (_POWERS_3D @ flat_terms).reshape(pixels.shape) - pixels
    terms = flat_terms.transpose(0, 2, 1).reshape(-1, 2, 3, 3, 3)
    errors = np.linalg.norm(residuals, axis=-1).max(axis=(1, 2, 3))
    parallaxes = np.linalg.norm(pixels[:, -1] - pixels[:, 0], axis=-1).max(axis=(1, 2))
    low, high = pixels.min(axis=(1, 2, 3)), pixels.max(axis=(1, 2, 3))
    slack = (0.1 * (high - low).max(axis=1) + 4 * errors)[:, None]
    off_picture = ((high + slack < 0) | (low - slack > view.size)).any(axis=1)
    scales, even = _scales(pixels[:, 2], cols, rows)
    qualities = cache(partial(_quality_terms, view, cols, rows, middle, pixels))
    # Half the tolerance is kept for the error between samples and for float32.
    allowed = TOLERANCE_PX / 2 * np.where(view.is_draft, np.maximum(scales.min(axis=1) / 2, 1), 1)

    for i, (window, ground) in enumerate(zip(windows, grounds, strict=True)):
        side = max(window.shape)
        if ground:
            # A blank cell is believed only once it is small against the footprint, which could hide in it.
            unseen = np.isnan(pixels[i]).all() and side <= max(view.window.shape) / 8
            if unseen or off_picture[i] or np.isnan(ground.low):
                continue
        close = ground is not None and errors[i] + ground.slip * parallaxes[i] <= allowed[i]
        compact = (high[i] - low[i]).max() <= _LONGEST_SPAN_PX
        if (close and compact and even[i]) or side <= _SMALLEST_SIDE:
            stand_in = terms[i] if close and compact and not exact else None
            quality = partial(lambda at: qualities()[at], i)
            yield window, Cell(view, window, (scales[i, 0], scales[i, 1]), stand_in, ground, quality)
        else:
            yield window, None


def _grounds(view: View, cols: Floats, rows: Floats) -> list[_Ground | None]:
    """None where the DEM's own grid bends or jumps within the cell, as at a pole."""
    relief = view.surface.relief
    if relief is None:
        level = np.nan_to_num(np.fmax.reduce(view.surface.heights(cols, rows), axis=(1, 2)))
        return [_Ground(height, height) for height in level]
    places = np.stack(relief.to_cell(cols, rows), axis=1)
    terms = _TO_TERMS @ places[..., ::2, ::2] @ _TO_TERMS.T
    slips = np.abs(_POWERS @ terms @ _POWERS.T - places).max(axis=(1, 2, 3))
    # The square terms bound how far the quadratic can bulge between samples.
    bulges = np.abs(terms[:, :, 2]).sum(axis=(1, 2)) + np.abs(terms[..., 2]).sum(axis=(1, 2))
    margins = 2 + np.floor(bulges / 4)[:, None]
    edges = np.floor([places.min(axis=(2, 3)) - margins, places.max(axis=(2, 3)) + 1 + margins])
    windows = {
        i: window
        for i in np.flatnonzero(slips < 0.25).tolist()
        if (window := Window(*map(int, edges[:, i].ravel().tolist()))).area <= _MOST_RELIEF_CELLS
    }
    grounds: list[_Ground | None] = [None] * len(places)
    patches = _patches(relief.terrain, list(windows.values()))
    for (i, window), cells in zip(windows.items(), patches, strict=True):
        terms[i, :, 0, 0] -= (window.left + 0.5, window.top + 0.5)
        low, high = float(cells.min()), float(cells.max())
        if has_voids := math.isnan(low):
            low, high = (float(extreme.reduce(cells, axis=None)) for extreme in (np.fmin, np.fmax))
        grounds[i] = _Ground(low, high, cells, terms[i], 2 * slips[i], has_voids)
    return grounds


def _patches(terrain: DemTerrain, windows: list[Window]) -> list[Array]:
    """Neighbours are read together."""
    whole = Window.holding(windows) if windows else None
    if whole is None or whole.area > min(2 * sum(window.area for window in windows), _MOST_RELIEF_CELLS):
        return [terrain.read(window) for window in windows]
    cells = terrain.read(whole)
    return [cells[window.within(whole)] for window in windows]


@lru_cache(maxsize=256)
def _centres(count: int) -> Array:
    return (2 * np.arange(count, dtype=np.float32) + 1) / count - 1


def _middle_and_half(ground: _Ground) -> tuple[float, float]:
    return (ground.low + ground.high) / 2, max((ground.high - ground.low) / 2, 1e-3)


def _scales(pixels: Floats, cols: Floats, rows: Floats) -> tuple[Floats, Array]:
    """Each cell's scale ``(n, 2)``, and whether one filter will do for all of it."""
    by_col = (np.diff(pixels, axis=2) / np.diff(cols, axis=2)[..., None])[:, 1:]
    by_row = (np.diff(pixels, axis=1) / np.diff(rows, axis=1)[..., None])[:, :, 1:]
    local = np.maximum(np.hypot(by_col, by_row), WIDENS_ABOVE)
    least, most = (np.nan_to_num(f.reduce(local, axis=(1, 2)), nan=1.0) for f in (np.fmin, np.fmax))
    # Across a seam of the picture the largest step is a jump, not a scale.
    return np.minimum((least + most) / 2, least * _SCALE_RANGE), (most <= least * _SCALE_RANGE).all(axis=1)


def _quality_terms(view: View, cols: Floats, rows: Floats, middle: Floats, pixels: Floats) -> list[Floats]:
    points = view.surface.to_world(cols[:, ::2, ::2], rows[:, ::2, ::2], middle[:, None, None])
    quality = view.quality(points, pixels[:, 2, ::2, ::2])
    worst = np.nan_to_num(np.fmin.reduce(quality, axis=(1, 2), keepdims=True))
    return list(_TO_TERMS @ np.where(np.isnan(quality), worst, quality) @ _TO_TERMS.T)
