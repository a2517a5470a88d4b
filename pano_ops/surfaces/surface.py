"""What the warp needs of a surface, and the surface of a map."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from pano_ops.arrays import Array, Floats, Window
from pano_ops.geodesy.frames import WorldFrame
from pano_ops.surfaces.grid import Grid
from pano_ops.surfaces.terrain import DemTerrain, Terrain


class Relief(Protocol):
    """Heights that vary from pixel to pixel, held in cells of their own."""

    def to_cell(self, cols: Floats, rows: Floats) -> tuple[Floats, Floats]: ...

    def read(self, window: Window) -> Array: ...


class Surface(Protocol):
    """Maps output pixels to points in a camera's frame. ``to_world`` must be smooth almost everywhere."""

    @property
    def relief(self) -> Relief | None: ...

    def heights(self, cols: Floats, rows: Floats) -> Floats: ...

    def to_world(self, cols: Floats, rows: Floats, heights: Any) -> Floats: ...

    def facing(self, points: Floats, directions: Floats) -> Floats:
        """The cosine between each ray and the surface's downward normal: 1 is the best view."""


@dataclass(frozen=True)
class MapSurface:
    grid: Grid
    frame: WorldFrame
    terrain: Terrain

    @property
    def relief(self) -> Relief | None:
        return _DemRelief(self.grid, self.terrain) if isinstance(self.terrain, DemTerrain) else None

    def heights(self, cols: Floats, rows: Floats) -> Floats:
        return self.terrain.sample(self.grid.crs, *self.grid.to_map(cols, rows))

    def to_world(self, cols: Floats, rows: Floats, heights: Any) -> Floats:
        return self.frame.from_crs(self.grid.crs, *self.grid.to_map(cols, rows), heights)

    def facing(self, points: Floats, directions: Floats) -> Floats:
        return -np.sum(self.frame.up(points) * directions, axis=-1)


@dataclass(frozen=True)
class _DemRelief:
    grid: Grid
    terrain: DemTerrain

    def to_cell(self, cols: Floats, rows: Floats) -> tuple[Floats, Floats]:
        return self.terrain.to_cell(self.grid.crs, *self.grid.to_map(cols, rows))

    def read(self, window: Window) -> Array:
        return self.terrain.read(window)
