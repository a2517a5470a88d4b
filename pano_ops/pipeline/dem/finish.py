"""From measured tiles to the DEM: clouds are taken out, and what is left is aligned to the given DEM."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numcodecs import Zstd

from pano_ops.arrays import Array, Window
from pano_ops.block.ground import Ground
from pano_ops.errors import InputError
from pano_ops.pipeline.dem.overview import HeightOverview, open_given, sample_given
from pano_ops.pipeline.dem.plan import TILE_CELLS, HeightPlan
from pano_ops.pipeline.dem.tiles import Tiles, heights_on, join_tiles
from pano_ops.spelling import Setting
from pano_ops.stereo import gaps
from pano_ops.stereo.clouds import find_clouds
from pano_ops.stereo.shifting import shift_layers
from pano_ops.surfaces.terrain import Terrain

BLOCK_CELLS = 4 * TILE_CELLS

_CODEC = Zstd(level=1)


def list_cloud_blocks(plan: HeightPlan) -> list[Window]:
    """There are none where the overview is the DEM itself."""
    return list(plan.reached.blocks(BLOCK_CELLS, BLOCK_CELLS)) if plan.coarser else []


def find_small_clouds(
    plan: HeightPlan, ground: Ground, block: Window, tiles: Tiles, overview: HeightOverview
) -> bytes:
    """Return the packed doubt of one block, for clouds that an overview is too coarse to show; or nothing."""
    wider = block.grown(TILE_CELLS).overlap(plan.reached)
    if np.isnan(heights := join_tiles(tiles, wider)[0]).all():
        return b""
    grid = plan.grid.part(wider)
    given = sample_given(open_given(plan, ground), grid, overview.alignment)
    doubt = np.zeros(block.grown(TILE_CELLS).shape, np.float16)
    doubt[wider.within(block.grown(TILE_CELLS))] = find_clouds(
        heights, given, grid.cell_m, plan.cell_px, is_part=True
    )
    doubt = doubt[block.within(block.grown(TILE_CELLS))]
    return bytes(_CODEC.encode(doubt.tobytes())) if doubt.any() else b""


@dataclass(frozen=True)
class FinishedDem:
    """Reads any window of the plan's grid. ``small_clouds`` gives ``find_small_clouds`` of a block."""

    plan: HeightPlan
    ground: Ground
    tiles: Tiles
    overview: HeightOverview
    small_clouds: Callable[[Window], bytes | None]

    def read(self, window: Window) -> Array:
        return self.read_aligned(window) if self.plan.align else self.read_cleared(window)

    def read_with_difference(self, window: Window) -> Array:
        aligned = self.read_aligned(window)
        layers = aligned if self.plan.align else self.read_cleared(window)
        return np.concatenate([layers, self._subtract_given(aligned[0], window)])

    def read_difference(self, window: Window) -> Array:
        """Return the aligned heights less the given DEM's, as one plane. It is NaN without an alignment."""
        return self._subtract_given(self.read_aligned(window)[0], window)

    def read_filled(self, window: Window) -> Array:
        """In a gap the given DEM is moved to the cameras and meets the rim: a step would tear the map."""
        wider = window.grown(gaps.REACH)
        heights, grid = self.read_cleared(wider)[0], self.plan.grid.part(wider)
        if self._given:
            given = sample_given(self._given, grid, self.overview.alignment)
        else:
            given = heights_on(self.ground.terrain(None), grid)
        filled = np.where(np.isnan(heights), given + gaps.spread_into_gaps(heights - given), heights)
        return np.asarray(filled[None, *window.within(wider)])

    def read_cleared(self, window: Window) -> Array:
        """Return the layers without clouds, where the cameras put them."""
        layers = join_tiles(self.tiles, window)
        doubt = self._read_overview(window)
        for block in window.blocks(BLOCK_CELLS, BLOCK_CELLS):
            if packed := self.small_clouds(block):
                own, shared = np.frombuffer(_CODEC.decode(packed), np.float16), block.overlap(window)
                part = doubt[shared.within(window)]
                np.maximum(part, own.reshape(block.shape)[shared.within(block)], out=part)
        layers[1] = np.hypot(layers[1], doubt)
        layers[:, np.isinf(doubt)] = np.nan
        return layers

    def read_aligned(self, window: Window) -> Array:
        """Return the layers in register with the given DEM. This reads up to a tile past the window."""
        if (alignment := self.overview.alignment) is None:
            return self.read_cleared(window)
        grid, shift = self.plan.grid, alignment.shift
        cols, rows = shift.x / grid.transform.a, shift.y / grid.transform.e
        if max(abs(cols), abs(rows)) > TILE_CELLS - 2:
            raise InputError(
                f"the cameras put the ground {np.hypot(cols, rows) * grid.cell_m:.0f} m from where the given "
                "DEM has it, which is too many cells to move. "
                f"Fit them again, or give a coarser {Setting('stereo.res')}."
            )
        source = window.moved(round(cols), round(rows)).grown(1)
        layers = shift_layers(self.read_cleared(source), cols - round(cols), rows - round(rows))
        across, down = np.arange(window.left, window.right), np.arange(window.top, window.bottom)[:, None]
        layers[0] -= alignment.rise_at(*grid.to_map(across + cols + 0.5, down + rows + 0.5))
        return layers

    @cached_property
    def _given(self) -> Terrain | None:
        return open_given(self.plan, self.ground)

    def _subtract_given(self, heights: Array, window: Window) -> Array:
        difference = np.full(window.shape, np.nan, np.float32)
        if self.overview.alignment and (given := self._given):
            rows, cols = np.nonzero(known := np.isfinite(heights))
            x, y = self.plan.grid.to_map(cols + window.left + 0.5, rows + window.top + 0.5)
            difference[known] = heights[known] - given.sample(self.plan.grid.crs, x, y)
        return difference[None]

    def _read_overview(self, window: Window) -> Array:
        """Both grids are north-up in one CRS, so their rows and columns correspond."""
        doubt, relation = self.overview.doubt, ~self.overview.grid.transform * self.plan.grid.transform
        cols = np.floor(relation.a * (np.arange(window.left, window.right) + 0.5) + relation.c).astype(int)
        rows = np.floor(relation.e * (np.arange(window.top, window.bottom) + 0.5) + relation.f).astype(int)
        doubt = doubt[np.ix_(rows.clip(0, len(doubt) - 1), cols.clip(0, doubt.shape[1] - 1))]
        # What may be a tower is outlined better by the finer cells.
        return np.where(np.isinf(doubt) | (self.plan.coarser is None), doubt, np.float32(0))
