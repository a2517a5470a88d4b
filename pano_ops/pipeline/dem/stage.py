"""The dem stage: tiles are measured into the cache and then joined, so a stopped run carries on."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import NamedTuple

from pano_ops.arrays import Array, Window
from pano_ops.block.block import Block
from pano_ops.block.cache import Cache, key_of
from pano_ops.block.context import Context, key_of_ground
from pano_ops.block.ground import Ground
from pano_ops.io.cameras.own import camera_to_dict
from pano_ops.io.rasters.sidecars import input_fingerprint
from pano_ops.pipeline.dem.figures import Description
from pano_ops.pipeline.dem.files import write_files
from pano_ops.pipeline.dem.finish import FinishedDem, find_small_clouds, list_cloud_blocks
from pano_ops.pipeline.dem.output import DemOutput
from pano_ops.pipeline.dem.overview import study_overview
from pano_ops.pipeline.dem.plan import HeightPlan, plan_dem
from pano_ops.pipeline.dem.tiles import HeightTile, order_tiles
from pano_ops.pipeline.ingest.repair import run_with_repair
from pano_ops.pipeline.mosaic.damage import find_lost
from pano_ops.runtime.retries import retry
from pano_ops.runtime.threads import map_threads
from pano_ops.settings.maps import MapSettings, StereoSettings

log = logging.getLogger(__name__)


class MadeDem(NamedTuple):
    key: str
    description: Description
    counts: Mapping[str, int]


def dem(block: Block, area: MapSettings, stereo: StereoSettings, output: DemOutput) -> MadeDem:
    """Measure and write the DEM. A job's ground is then that DEM, with the given one in its gaps."""
    plan, context = plan_dem(block, area, stereo), block.context
    if not context.is_stored:
        with _resuming(block, output) as own:
            return _make_dem(own, plan, output)
    scans = [block.scans[frame.name] for frame in block.oriented]
    made = run_with_repair(context, scans, partial(_make_dem, block, plan, output))
    log.info("The DEM is %s", output.path)
    measured = Ground(str(output.filled), None, "camera", None, context.ground.dem_accuracy)
    block.context = replace(context, ground=measured, ground_key=made.key)
    block.oriented = [replace(frame, key=key_of("frame", frame.key, made.key)) for frame in block.oriented]
    return made


@contextmanager
def _resuming(block: Block, output: DemOutput) -> Iterator[Block]:
    """Lend a temporary block a cache beside its DEM, which stays until that is written."""
    context = replace(block.context, cache=(cache := Cache(output.path.with_suffix(".partial"))))
    shared = (context.identity, key_of_ground(context.ground))
    frames = [
        replace(one, key=key_of("frame", shared, input_fingerprint(one.image), camera_to_dict(one.camera)))
        for one in block.oriented
    ]
    yield replace(block, context=context, oriented=frames)
    cache.keep_only(())
    with suppress(OSError):
        cache.folder.rmdir()


def _make_dem(block: Block, plan: HeightPlan, output: DemOutput) -> MadeDem:
    cache, executor = block.context.cache, block.executor
    fine, coarse = order_tiles(block, plan), order_tiles(block, plan.coarser) if plan.coarser else []
    wanted, missing = {tile.key: tile for tile in [*fine, *coarse]}, []
    asked = (plan.align, plan.unstable and input_fingerprint(plan.unstable), output.compress)
    key = key_of("dem", list(wanted), plan.window, plan.whole, [one.key for one in block.oriented], asked)
    made, held = key_of("made", key), retry(cache.load, key, Description)
    if not (held and retry(cache.is_made, made, *output.list_files(held.has_difference))):
        saved = retry(cache.names).intersection(wanted)
        sound = saved - find_lost(block, sorted(saved))
        missing = [tile for own, tile in wanted.items() if own not in sound]
        executor.map(_save_tile, missing, "Measuring heights")
        tiles, overview = (_Saved.of(cache, own) for own in (fine, coarse or fine))
        write = partial(_write, block.context, plan, tiles, overview)
        held = retry(cache.save, key, Description, executor.call(write, output, "Writing the DEM"))
        retry(cache.mark_made, made, *output.list_files(held.has_difference))
    block.pieces.update([key, made, *wanted])
    counts = {"height tiles measured": len(missing), "height tiles reused": len(wanted) - len(missing)}
    return MadeDem(key, held, counts)


def _save_tile(tile: HeightTile) -> None:
    tile.context.cache.save_arrays(tile.key, {"values": tile.measure()})


@dataclass(frozen=True)
class _Saved:
    cache: Cache
    keys: Mapping[Window, str]

    @staticmethod
    def of(cache: Cache, tiles: Sequence[HeightTile]) -> "_Saved":
        return _Saved(cache, {tile.window: tile.key for tile in tiles})

    def read(self, tile: Window) -> Array | None:
        return _load_arrays(self.cache, self.keys[tile]).get("values") if tile in self.keys else None


_load_arrays = lru_cache(maxsize=128)(Cache.load_arrays)


def _write(
    context: Context, plan: HeightPlan, tiles: _Saved, coarse: _Saved, output: DemOutput
) -> Description:
    overview = study_overview(plan, ground := context.ground, coarse.read)
    squares = list_cloud_blocks(plan)
    find = partial(find_small_clouds, plan, ground, tiles=tiles.read, overview=overview)
    clouds = dict(zip(squares, map_threads(find, squares), strict=True))
    return write_files(context, FinishedDem(plan, ground, tiles.read, overview, clouds.get), output)
