"""A temporary block's DEM as a lazy dataset."""

import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import dask.array as da
import numpy as np
from dask.delayed import Delayed

from pano_ops.arrays import Array, Window
from pano_ops.block.block import Block
from pano_ops.block.ground import Ground
from pano_ops.errors import InputError
from pano_ops.io.maps.dataset import grid_of
from pano_ops.io.maps.heights import LAYERS, as_dem, stack_layers
from pano_ops.mosaic.tiling import seal
from pano_ops.pipeline.dem.figures import Description, describe
from pano_ops.pipeline.dem.finish import BLOCK_CELLS, FinishedDem, find_small_clouds, list_cloud_blocks
from pano_ops.pipeline.dem.overview import HeightOverview, study_overview
from pano_ops.pipeline.dem.plan import TILE_CELLS, HeightPlan
from pano_ops.pipeline.dem.tiles import Tiles, order_tiles
from pano_ops.pipeline.mosaic.lazy import MOST_CHUNKS

if TYPE_CHECKING:
    import xarray as xr

_ORIGIN = "stereo"  # in a dataset's encoding, which outlasts cropping and computing


@dataclass
class _Study:
    """The task that studies the overview. Its result is kept for the DEM's figures, if it runs here."""

    plan: HeightPlan
    ground: Ground
    result: HeightOverview | None = None

    def run(self, tiles: Tiles) -> HeightOverview:
        self.result = study_overview(self.plan, self.ground, tiles)
        return self.result


def build_dataset(block: Block, plan: HeightPlan) -> "xr.Dataset":
    """Each chunk waits for the overview, and for the measured tiles around it."""
    ground, token = block.context.ground, uuid.uuid4().hex
    tiles = list(plan.window.blocks(TILE_CELLS, TILE_CELLS))
    if len(tiles) > MOST_CHUNKS:
        raise InputError(f"the DEM would have over {MOST_CHUNKS:,} tiles. Give a coarser res, or bounds.")
    tasks: dict[Any, Any] = {}

    def add_tiles(own: HeightPlan, name: str) -> dict[Window, Any]:
        orders = {(f"{name}-{token}", *tile.window[:2]): tile for tile in order_tiles(block, own)}
        tasks.update({key: (tile.measure,) for key, tile in orders.items()})
        return {tile.window: key for key, tile in orders.items()}

    measured, study = add_tiles(plan, "measured"), _Study(plan, ground)
    coarse = add_tiles(plan.coarser, "coarse") if plan.coarser else measured
    tasks[overview := f"overview-{token}"] = (study.run, _gather(coarse, plan.overview.reached, TILE_CELLS))
    clouds = {}
    for square in list_cloud_blocks(plan):
        clouds[square] = (f"clouds-{token}", *square[:2])
        around = _gather(measured, square.grown(TILE_CELLS), TILE_CELLS)
        tasks[clouds[square]] = (partial(find_small_clouds, plan, ground, square), around, overview)
    whole = Window.holding(tiles)

    def add_planes(name: str, read: Callable[..., Array], count: int, margin: int) -> list[Any]:
        for tile in tiles:
            near, (col, row, _, _) = tile.grown(margin), tile.moved(-whole.left, -whole.top)
            inputs = (_gather(measured, near, TILE_CELLS), overview, _gather(clouds, near, BLOCK_CELLS))
            finish = partial(_finish, read, tile, plan, ground)
            tasks[name, 0, row // TILE_CELLS, col // TILE_CELLS] = (finish, *inputs)
        planes = da.Array(
            seal(tasks), name, (count, TILE_CELLS, TILE_CELLS), np.float32, shape=(count, *whole.shape)
        )
        return list(planes[:, *plan.window.within(whole)])

    planes = add_planes(f"heights-{token}", FinishedDem.read, len(LAYERS), TILE_CELLS * plan.align)
    if ground.dem:
        planes += add_planes(f"difference-{token}", FinishedDem.read_difference, 1, TILE_CELLS)
    dataset = as_dem(plan.grid.part(plan.window), plan.choose_datum(plan.align), planes)
    dataset.encoding[_ORIGIN] = study, Delayed(overview, seal(tasks))
    return dataset


def describe_dataset(dem: "xr.Dataset") -> Description:
    """Describe a result of ``build_dataset``, whole or cropped."""
    if _ORIGIN not in getattr(dem, "encoding", ()):
        raise InputError(
            "this dataset does not say how it was measured. "
            "Give one from `dem`, which may be cropped or computed."
        )
    study, overview = dem.encoding[_ORIGIN]

    def sample(step: int) -> tuple[Array, HeightOverview]:
        return stack_layers(dem)[:, ::step, ::step].compute(), study.result or overview.compute()

    return describe(study.plan, grid_of(dem), sample)


def _gather(keys: dict[Window, Any], window: Window, side: int) -> tuple[Any, ...]:
    """Return a task that gives a lookup of the results in a window."""
    blocks = [block for block in window.blocks(side, side) if block in keys]
    return partial(_look_up, blocks), [keys[block] for block in blocks]


def _look_up(blocks: Sequence[Window], results: Sequence[Any]) -> Callable[[Window], Any]:
    return dict(zip(blocks, results, strict=True)).get


def _finish(read: Callable[[FinishedDem, Window], Array], tile: Window, *parts: Any) -> Array:
    planes = read(dem := FinishedDem(*parts), tile)
    # The dataset declared its datum before anything was measured.
    is_misdeclared = (
        dem.plan.align and not dem.overview.alignment and dem.plan.given_datum not in (None, dem.plan.datum)
    )
    if is_misdeclared and np.isfinite(planes).any():
        raise InputError(
            "the heights cannot be put in the given DEM's datum, since the two share no stable ground. "
            "Check unstable, or pass align=False."
        )
    return planes
