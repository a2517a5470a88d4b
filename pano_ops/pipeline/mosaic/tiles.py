"""A job's tiles, which are warped one by one into its cache and read back as any window.

Only workers name tiles. They lie in a folder for each group, so that no listing grows with the map.
"""

from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pano_ops.arrays import Window
from pano_ops.block.block import Block
from pano_ops.block.cache import key_of
from pano_ops.errors import InputError
from pano_ops.mosaic.plan import TILE
from pano_ops.mosaic.seamlines import trace_sources
from pano_ops.mosaic.tile import Tile, blank
from pano_ops.pipeline.mosaic.blending import digest_field, load_field
from pano_ops.pipeline.mosaic.damage import Failure
from pano_ops.pipeline.mosaic.part import Part

GROUP = 8 * TILE
_GROUPS_TOGETHER, _TILES_TOGETHER = 8, 64


class Stock(NamedTuple):
    """What the cache holds of a group's tiles. ``missing`` has a bit for each, in their order."""

    tiles: int
    missing: int
    has_stale: bool


def save_tiles(block: Block, whole: Part, counts: Counter[str]) -> frozenset[Window]:
    """Warp the tiles that the cache lacks, and return the groups that hold stale ones."""
    stream, stocks, groups = block.executor.stream, {}, sum(1 for _ in whole.split(GROUP))
    for _, group, stock in stream(
        take_stock, whole.split(GROUP), groups, "Checking saved tiles", _GROUPS_TOGETHER
    ):
        if isinstance(stock, InputError):
            raise Failure(stock, parts=[group])
        stocks[group.window] = stock
        block.pieces.add(_key_folder(group))
    absent = (
        tile
        for group in whole.split(GROUP)
        if (missing := stocks[group.window].missing)
        for at, tile in enumerate(group.split(TILE))
        if missing >> at & 1
    )
    count, failures = sum(stock.missing.bit_count() for stock in stocks.values()), {}
    for _, tile, why in stream(_save_tile, absent, count, "Warping tiles", _TILES_TOGETHER):
        counts["tiles warped"] += not why
        if why:  # one for each set of frames is enough to find what is damaged
            failures[tuple(tile.frames)] = tile, why
    if failures:
        raise Failure(next(iter(failures.values()))[1], parts=[tile for tile, _ in failures.values()])
    total = sum(stock.tiles for stock in stocks.values())
    counts["tiles warped"] = min(counts["tiles warped"], total)
    counts["tiles reused"] = total - counts["tiles warped"]
    return frozenset(window for window, stock in stocks.items() if stock.has_stale)


def take_stock(group: Part) -> Stock:
    present, wanted = group.context.cache.names(_key_folder(group)), list_tiles(group)
    missing = sum(1 << at for at, key in enumerate(wanted) if key not in present)
    return Stock(len(wanted), missing, not present.issubset(wanted))


def remove_stale(block: Block, whole: Part, stale: Collection[Window]) -> None:
    block.executor.map(_remove_stale, [one for one in whole.split(GROUP) if one.window in stale], "Tidying")


def list_tiles(part: Part) -> list[str]:
    """Return the keys of a part's tiles."""
    return [_key_tile(tile) for tile in part.split(TILE)]


def join_tiles(tiles: list[Part], like: Part) -> Tile:
    """Return the pixels in the window of ``like``, from the saved tiles that it touches."""
    joined = blank(like.layout, like.window.shape, like.canvas.style.sources)
    for tile in tiles:
        if own := _load_tile(tile):
            if tile.window == like.window:
                return own
            shared = tile.window.overlap(like.window)
            for ours, theirs in zip(joined, own, strict=True):
                if ours is not None and theirs is not None:
                    ours[..., *shared.within(like.window)] = theirs[..., *shared.within(tile.window)]
    return joined


def load_seamlines(tile: Part) -> dict[int, Any]:
    """Return the polygon that each frame gave to a saved tile, by its number."""
    import shapely

    own = tile.context.cache.load_arrays(_key_tile(tile), "seamline")
    numbers = {f"seamline {at}": number for at, number in enumerate(tile.frames, 1)}
    return {number: shapely.from_wkb(own[name].tobytes()) for name, number in numbers.items() if name in own}


def _remove_stale(group: Part) -> None:
    group.context.cache.keep_only(list_tiles(group), _key_folder(group))


def _key_folder(part: Part) -> str:
    return key_of("tiles", part.canvas.key, part.window.left // GROUP, part.window.top // GROUP)


def _key_tile(tile: Part) -> str:
    frames = [
        (one.frame.key, one.window, one.field and digest_field(tile.context.cache, one.field, tile.window))
        for one in tile.frames.values()
    ]
    canvas, clip = tile.canvas, tile.canvas.clip
    edge = clip.key if clip and not clip.holds(tile.window) else None
    return f"{_key_folder(tile)}/{key_of('tile', canvas.key, canvas.style, tile.window, frames, edge)}"


def _save_tile(tile: Part) -> None:
    """A tile numbers its own frames, since the job's list may grow."""
    cache, frames = tile.context.cache, dict(enumerate(tile.frames.values(), 1))
    fields = [load_field(cache, placed.field) for placed in frames.values() if placed.field]
    canvas, has_sources = tile.canvas, tile.canvas.style.sources
    canvas = replace(canvas, style=replace(canvas.style, sources=has_sources or len(frames) > 1))
    values, valid, source = replace(tile, canvas=canvas, frames=frames).paint(fields)
    arrays = {
        "values": values,
        "valid": np.packbits(valid, axis=-1),
        "source": source if has_sources else None,
    }
    for at, shape in trace_sources(valid.view(np.uint8) if source is None else source, tile.window).items():
        arrays[f"seamline {at}"] = np.frombuffer(shape.wkb, np.uint8)
    cache.save_arrays(_key_tile(tile), arrays if valid.any() else {})


def _load_tile(tile: Part) -> Tile | None:
    if not (own := tile.context.cache.load_arrays(_key_tile(tile))):
        return None
    source = np.array((0, *tile.frames), np.uint16)[own["source"]] if "source" in own else None
    return Tile(own["values"], np.unpackbits(own["valid"], axis=-1).view(bool), source)
