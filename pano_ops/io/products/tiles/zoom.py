"""One zoom level of a service, tile by tile, as brightness."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any

import numpy as np
from scipy import ndimage

from pano_ops.arrays import Array, Mask, Window
from pano_ops.io.products.scene import grid_of
from pano_ops.io.products.tiles.driver import asking
from pano_ops.io.products.tiles.layer import Layer
from pano_ops.raster.grey import mean_of
from pano_ops.surfaces.grid import Grid

_TILES_PER_OPENING = 256  # GDAL holds what it has decoded until the dataset is closed
_BLANK_PX = 17
_RINGING_PX = 8  # JPEG's, beside a blank


@dataclass(frozen=True, eq=False)
class Zoom:
    layer: Layer
    number: int
    grid: Grid
    _idle: SimpleQueue[tuple[Any, int]] = field(default_factory=SimpleQueue, repr=False)

    @staticmethod
    def open(layer: Layer, number: int) -> "Zoom":
        dataset = layer.open(number)
        zoom = Zoom(layer, number, grid_of(dataset, layer.service, "Choose another tile matrix set."))
        zoom._idle.put((dataset, 0))
        return zoom

    def tiles_under(self, window: Window) -> Iterator[Window]:
        whole, side = self.grid.window, self.layer.tile_px
        return (tile.overlap(whole) for tile in window.overlap(whole).blocks(side, side))

    def read(self, tile: Window) -> Array | None:
        """NaN where it shows no ground, and None if it shows none at all."""
        if self._mark(tile).exists():
            return None
        with self._borrow() as dataset, asking(self.layer.service, self.number):
            *colours, alpha = dataset.read(window=((tile.top, tile.bottom), (tile.left, tile.right)))
        plane = mean_of(colours)
        is_ground = (alpha == 255) & ~_find_blanks(plane, alpha == 255)
        # One colour all over is a server's way to say that it has nothing.
        if not is_ground.any() or not np.ptp(plane[is_ground]):
            return None
        return np.where(is_ground, plane, np.float32(np.nan))

    def remember_holes(self, tiles: Iterable[Window]) -> None:
        """GDAL keeps only the tiles that it got, and would ask for the others on every run."""
        for mark in map(self._mark, tiles):
            mark.parent.mkdir(parents=True, exist_ok=True)
            mark.touch()

    def _mark(self, tile: Window) -> Path:
        side = self.layer.tile_px
        return self.layer.folder / "holes" / f"{self.number}-{tile.left // side}-{tile.top // side}"

    @contextmanager
    def _borrow(self) -> Iterator[Any]:
        """A dataset serves one thread at a time. They are kept, since opening a WMTS is a request."""
        try:
            dataset, count = self._idle.get_nowait()
        except Empty:
            dataset, count = self.layer.open(self.number), 0
        yield dataset
        if count < _TILES_PER_OPENING:
            self._idle.put((dataset, count + 1))


def _find_blanks(plane: Array, is_opaque: Mask) -> Mask:
    """JPEG has no alpha, so servers paint what they lack in pure white or black."""
    is_pure = is_opaque & ((plane <= 1) | (plane >= 254))
    if not is_pure.any():
        return is_pure
    return ndimage.maximum_filter(ndimage.minimum_filter(is_pure, _BLANK_PX), _BLANK_PX + 2 * _RINGING_PX)
