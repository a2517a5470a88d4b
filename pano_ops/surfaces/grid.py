"""A map grid: where pixels lie, without the pixels."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from affine import Affine

from pano_ops.arrays import Floats, Size, Window, wrapped
from pano_ops.geodesy import crs as crs_

Bounds = tuple[float, float, float, float]  # left, bottom, right, top


@dataclass(frozen=True)
class Grid:
    """``scale`` is the metres of ground in one of the CRS, where ``cell_m`` must allow for that."""

    crs: str
    transform: Affine
    size: Size
    scale: float = field(default=1.0, repr=False)  # saved work is keyed by the repr

    @staticmethod
    def covering(crs: str, bounds: Bounds, res: float, *, snap: bool) -> "Grid":
        """North-up; with ``snap`` its edges are multiples of ``res``, so that separate maps line up."""
        left, bottom, right, top = bounds
        if snap:
            left, top = math.floor(left / res) * res, math.ceil(top / res) * res
        width, height = (max(math.ceil(span / res - 1e-6), 1) for span in (right - left, top - bottom))
        return Grid(crs, Affine(res, 0, left, 0, -res, top), (width, height))

    @property
    def window(self) -> Window:
        return Window(0, 0, *self.size)

    @property
    def cell_m(self) -> float:
        return math.hypot(self.transform.b, self.transform.e) * crs_.metres_per_unit(self.crs) * self.scale

    def part(self, window: Window) -> "Grid":
        """The window may reach past the grid."""
        moved = self.transform * Affine.translation(window.left, window.top)
        return replace(self, transform=moved, size=window.shape[::-1])

    def zoomed(self, factor: float) -> "Grid":
        """From the same corner, with cells so many times as wide."""
        width, height = (math.ceil(side / factor - 1e-9) for side in self.size)
        return replace(self, transform=self.transform * Affine.scale(factor), size=(width, height))

    def to_map(self, cols: Any, rows: Any) -> tuple[Floats, Floats]:
        return _applied(self.transform, cols, rows)

    def to_pixel(self, crs: str, x: Any, y: Any) -> tuple[Floats, Floats]:
        x, y = crs_.transform(crs, self.crs, x, y)
        if crs_.is_geographic(self.crs):
            x = wrapped(x, self.to_map(self.size[0] / 2, self.size[1] / 2)[0], crs_.full_turn(self.crs))
        return _applied(~self.transform, x, y)

    def lattice(self, count: int = 33) -> tuple[Floats, Floats]:
        """Map coordinates spread over the grid, edges included."""
        return self.to_map(
            *np.meshgrid(np.linspace(0, self.size[0], count), np.linspace(0, self.size[1], count))
        )


def extent(crs: str, x: Floats, y: Floats) -> Bounds:
    """The box around finite points. Across the date line its right side lies past 180."""
    finite = np.isfinite(x) & np.isfinite(y)
    x, y = x[finite], y[finite]
    if crs_.is_geographic(crs):
        turn = crs_.full_turn(crs)
        ring = np.sort(x % turn)
        start = ring[(np.argmax(np.diff(ring, append=ring[0] + turn)) + 1) % ring.size]
        left = float(wrapped(start, 0.0, turn))
        x = left + (ring - start) % turn
    return float(x.min()), float(y.min()), float(x.max()), float(y.max())


def describe_extent(crs: str, x: Floats, y: Floats) -> str:
    base = crs_.geographic(crs)
    lon, lat = crs_.transform(crs, base, x, y)
    if not np.isfinite(lon + lat).any():
        return "no place on the map"
    west, south, east, north = extent(base, lon, lat)
    return f"longitude {west:.3f} to {east:.3f}, latitude {south:.3f} to {north:.3f}"


def _applied(t: Affine, x: Any, y: Any) -> tuple[Floats, Floats]:
    return t.a * x + t.b * y + t.c, t.d * x + t.e * y + t.f
