"""Heights of the ground: one level, or a DEM read window by window."""

import math
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from pano_ops.arrays import Array, Floats, Mask, Window
from pano_ops.surfaces.grid import Grid

_DOWN, _ACROSS = np.array([[0, 0, 1, 1], [0, 1, 0, 1]])[..., None]
_BLOCK = 512


class HeightSource(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def grid(self) -> Grid: ...

    def heights(self, level: int, window: Window) -> Array:
        """Metres as float32, in cells ``2**level`` times the grid's; NaN in voids and off the edge."""


@dataclass(frozen=True)
class FlatTerrain:
    height_m: float

    cell_m = math.inf

    def sample(self, crs: str, x: Any, y: Any) -> Floats:
        return np.where(np.isfinite(x + y), self.height_m, np.nan)

    def height_range(self, crs: str, x: Floats, y: Floats) -> tuple[float, float] | None:
        return self.height_m, self.height_m

    def for_resolution(self, res_m: float) -> "FlatTerrain":
        return self


@dataclass(frozen=True)
class DemTerrain:
    source: HeightSource
    level: int = 0
    _ranges: dict[Window, tuple[float, float]] = field(default_factory=dict, compare=False, repr=False)

    @property
    def cell_m(self) -> float:
        return self.source.grid.cell_m * 2**self.level

    def for_resolution(self, res_m: float) -> "DemTerrain":
        """Averaged until its cells are at least a third of an output pixel, to bound each tile's window."""
        return DemTerrain(self.source, max(0, math.ceil(math.log2(res_m / 3 / self.source.grid.cell_m))))

    def to_cell(self, crs: str, x: Any, y: Any) -> tuple[Floats, Floats]:
        cols, rows = self.source.grid.to_pixel(crs, x, y)
        return cols / 2**self.level, rows / 2**self.level

    def read(self, window: Window) -> Array:
        return self.source.heights(self.level, window)

    def covers(self, crs: str, x: Any, y: Any) -> Mask:
        return self._holds(*self.to_cell(crs, x, y))

    def sample(self, crs: str, x: Any, y: Any) -> Floats:
        """Bilinear heights. A place has one exactly where its own cell has, so voids do not spread."""
        cols, rows = self.to_cell(crs, x, y)
        heights = np.full(cols.shape, np.nan)
        inside = np.flatnonzero(self._holds(cols, rows))
        cols, rows = cols.ravel()[inside], rows.ravel()[inside]
        block = (rows // _BLOCK) * 2**24 + cols // _BLOCK
        order = np.argsort(block, kind="stable")
        for group in np.split(order, np.flatnonzero(np.diff(block[order])) + 1) if inside.size else []:
            window = Window.around(cols[group], rows[group], margin=1)
            heights.ravel()[inside[group]] = _interpolate(
                self.read(window), cols[group] - window.left - 0.5, rows[group] - window.top - 0.5
            )
        return heights

    def height_range(self, crs: str, x: Floats, y: Floats) -> tuple[float, float] | None:
        """The lowest and highest ground in the box around some places; None if the DEM has none there."""
        cols, rows = self.to_cell(crs, x, y)
        finite = np.isfinite(cols + rows)
        if not finite.any():
            return None
        box = Window.around(cols[finite], rows[finite], margin=1).overlap(self._window)
        low, high = math.inf, -math.inf
        for block in box.blocks(_BLOCK, _BLOCK):
            if (part := block.overlap(box)) not in self._ranges:
                heights = self.read(part)
                lowest = float(np.fmin.reduce(heights, axis=None, initial=math.inf))
                self._ranges[part] = lowest, float(np.fmax.reduce(heights, axis=None, initial=-math.inf))
            low, high = min(low, self._ranges[part][0]), max(high, self._ranges[part][1])
        return (low, high) if low <= high else None

    def _holds(self, cols: Floats, rows: Floats) -> Mask:
        return (cols >= 0) & (cols <= self._window.right) & (rows >= 0) & (rows <= self._window.bottom)

    @property
    def _window(self) -> Window:
        return Window(0, 0, *(math.ceil(side / 2**self.level) for side in self.source.grid.size))


Terrain = FlatTerrain | DemTerrain


def _interpolate(heights: Array, x: Floats, y: Floats) -> Floats:
    col, row = np.floor(x).astype(int), np.floor(y).astype(int)
    right, down = x - col, y - row
    corners = heights[row + _DOWN, col + _ACROSS]
    shares = np.array([1 - down, down])[_DOWN[:, 0]] * np.array([1 - right, right])[_ACROSS[:, 0]]
    if (voids := np.isnan(corners)).any():
        corners[voids], shares[voids] = 0, 0
    total, weight = (shares * corners).sum(axis=0), shares.sum(axis=0)
    own = heights[row + (down >= 0.5), col + (right >= 0.5)]
    return total / np.where(np.isnan(own), np.nan, weight)
