"""Cuts a map's windows into the tiles of each level as they arrive, in any order and on any thread.

A block of tiles is passed on, and halved into the next level, once its last pixel has come. So only strips
along the edge of the finished ground wait.
"""

import pickle
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any

import numpy as np

from pano_ops.arrays import Array, Mask, Pixels, Window
from pano_ops.io.maps.heap import Heap, Place
from pano_ops.mosaic.tile import blank
from pano_ops.raster.overviews import halve
from pano_ops.raster.pyramid import Layout

TILE = 512
_BLOCK = 2 * TILE  # four tiles are finished together, which halves the time spent in Python
MOST_WAITING_BYTES = 96 * 2**20  # in one level's memory; the strips of a very wide map wait on disk

TileSink = Callable[[int, int, Pixels | None], None]  # a level, a tile's number in it, and None if empty


@dataclass
class _Unfinished:
    """``missing`` counts pixels. Strips that show nothing are not kept."""

    missing: int
    strips: list[tuple[Window, Callable[[], Pixels]]] = field(default_factory=list)
    held_bytes: int = 0


def count_tiles(layout: Layout) -> list[tuple[int, int]]:
    """Return the tiles across and down each level, of which the last has one."""
    levels = 1 + ((max(layout.size) - 1) // TILE).bit_length()
    return [(-(-own.right // TILE), -(-own.bottom // TILE)) for own in map(layout.window, range(levels))]


class Level:
    """One level and, through it, all the smaller ones. Labels are picked for those, and not averaged."""

    def __init__(self, layout: Layout, is_labels: bool, sink: TileSink, heap: Heap, number: int = 0) -> None:
        self._layout, self._is_labels, self._sink, self._heap = layout, is_labels, sink, heap
        self._number, self._whole, self._across = (
            number,
            layout.window(number),
            count_tiles(layout)[number][0],
        )
        is_last = max(self._whole.shape) <= TILE
        self._next = None if is_last else Level(layout, is_labels, sink, heap, number + 1)
        self._unfinished: dict[Window, _Unfinished] = {}
        self._held_bytes, self._lock = 0, threading.Lock()

    def add(self, window: Window, pixels: Pixels | None) -> None:
        """Each pixel must come once. None shows nothing."""
        reach = window._replace(right=window.right + 1, bottom=window.bottom + 1).overlap(self._whole)
        for block in (one.overlap(self._whole) for one in reach.blocks(_BLOCK, _BLOCK)):
            # Halving also takes the row above and the column to the left.
            needed = block._replace(left=block.left - 1, top=block.top - 1).overlap(self._whole)
            shared = needed.overlap(window)
            strip = _cut(pixels, shared.within(window))
            if shared == needed:
                self._finish(block, needed, [(shared, strip)] if strip else [])
            elif done := self._keep(needed, shared, strip):
                self._finish(block, needed, [(place, load()) for place, load in done.strips])

    def _keep(self, needed: Window, place: Window, strip: Pixels | None) -> _Unfinished | None:
        """Return the block's strips once it has them all."""
        size, load = 0, None
        if strip and self._held_bytes > MOST_WAITING_BYTES:
            load = partial(_load, self._heap, self._heap.add(pickle.dumps(strip)))
        elif strip:
            copies = strip.values.copy(), None if strip.valid is None else strip.valid.copy()
            size, load = sum(one.nbytes for one in copies if one is not None), partial(Pixels, *copies)
        with self._lock:
            own = self._unfinished.setdefault(needed, _Unfinished(needed.area))
            own.strips += [(place, load)] if load else []
            own.missing, own.held_bytes = own.missing - place.area, own.held_bytes + size
            self._held_bytes += size - (0 if own.missing else own.held_bytes)
            return None if own.missing else self._unfinished.pop(needed)

    def _finish(self, block: Window, needed: Window, strips: list[tuple[Window, Pixels]]) -> None:
        half = Window(*(-(-edge // 2) for edge in block))
        around = Window(block.left - 1, block.top - 1, 2 * half.right, 2 * half.bottom)
        joined = self._join(around, needed, strips) if strips else None
        for tile in block.blocks(TILE, TILE):
            number = tile.top // TILE * self._across + tile.left // TILE
            self._sink(self._number, number, _cut(joined, tile.overlap(block).within(around)))
        if self._next:
            self._next.add(half, joined and self._halve(joined, half))

    def _join(self, around: Window, needed: Window, strips: list[tuple[Window, Pixels]]) -> Pixels:
        valid: Mask | None = None
        if sum(place.area for place, strip in strips if strip.valid is None) == needed.area:
            values = np.empty((self._layout.bands, *around.shape), self._layout.dtype)
            if around != needed:  # it passes the map's edge, where its share is none
                values[:, [0, -1]] = values[:, :, [0, -1]] = 0
        else:
            values, valid, _ = blank(self._layout, around.shape, False)
        for place, strip in strips:
            values[:, *place.within(around)] = strip.values
            if valid is not None:
                valid[place.within(around)] = True if strip.valid is None else strip.valid
        return Pixels(values, valid)

    def _halve(self, pixels: Pixels, half: Window) -> Pixels:
        values, valid = pixels
        if self._is_labels:
            return pixels.crop(slice(1, None, 2), slice(1, None, 2))
        out, kept, _ = blank(self._layout, half.shape, False)
        kind = np.result_type(values.dtype, np.float32)
        down = _shares(half.top, half.bottom, self._whole.bottom, kind)
        across = _shares(half.left, half.right, self._whole.right, kind)
        gaps = None if valid is None else valid.view(np.uint8)
        halve(values, gaps, down, across, values.dtype.kind != "f", out, kept)
        return Pixels(out, None if valid is None else kept)


def _cut(pixels: Pixels | None, place: tuple[slice, slice]) -> Pixels | None:
    """None if that part shows nothing; and without a mask if it has no gaps."""
    if pixels is None:
        return None
    values, valid = part = pixels.crop(*place)
    return Pixels(values, None) if valid is None or valid.all() else part if valid.any() else None


def _load(heap: Heap, place: Place) -> Pixels:
    return Pixels(*pickle.loads(heap.take(*place)))


@lru_cache(maxsize=2048)
def _shares(start: int, stop: int, count: int, kind: np.dtype[Any]) -> Array:
    """``(3, pixel)``: the shares in overview pixel ``j`` of ``2j - 1`` to ``2j + 1``, of ``count`` below.

    GDAL stretches an overview over the map's extent, so of an odd count each spans a little under two.
    """
    edges = np.arange(start, stop + 1) * (count % 2) / -(-count // 2)
    shares = np.array([edges[:-1], np.ones(stop - start), 1 - edges[1:]])
    return np.asarray(shares / shares.sum(axis=0), kind)
