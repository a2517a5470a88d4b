"""Writes Cloud-Optimized GeoTIFFs: rasterio lays each out, and its tiles are put into place.

Tiles are compressed by the threads that make them. The smallest overview comes first in the file and is
known last, so they wait in scratch files.
"""

import errno
import logging
import os
import struct
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from functools import cache
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np
import rasterio
import rasterio.shutil
import tifffile
from rasterio._err import CPLE_BaseError
from rasterio.errors import RasterioError

from pano_ops import progress
from pano_ops.arrays import Array, Pixels, Window
from pano_ops.io.maps.codecs import choose_layout, describe_codec, encode_mask, encode_tile
from pano_ops.io.maps.heap import Heap
from pano_ops.io.maps.levels import TILE, Level, count_tiles
from pano_ops.io.rasters.vrt import blank_text
from pano_ops.mosaic.tile import Tile, blank
from pano_ops.mosaic.tiling import Feed
from pano_ops.raster.pyramid import Layout
from pano_ops.surfaces.grid import Grid

log = logging.getLogger(__name__)

CLASSIC_BYTES = 2**32 - 1  # what 32-bit offsets can address
AUXILIARY = ".aux.xml"  # where GDAL keeps a CRS that GeoTIFF keys cannot hold

# GDAL visits every pixel of even an empty map, so it lays out a model with as many tiles of its least size.
_MODEL_TILE = 64
_SETTINGS = {
    "GDAL_PAM_ENABLED": "YES",
    "GDAL_TIFF_INTERNAL_MASK": "YES",
    "GDAL_TIFF_OVR_BLOCKSIZE": _MODEL_TILE,
}
_HEAD_BYTES, _LISTED_BYTES = 2**24, 64  # at the most: before the tiles, and more for each of them
_TIFF_TYPES = {4: tifffile.DATATYPE.LONG, 8: tifffile.DATATYPE.LONG8}
_FED = 0.95  # of the progress bar


class Layer(NamedTuple):
    """One GeoTIFF. Its ``path`` is in a scratch folder of its own."""

    path: Path
    layout: Layout
    codec: str
    metadata: Mapping[str, str]
    is_labels: bool = False  # whose overviews must not be averaged
    bands: slice = slice(None)  # of the feed's


def write_cogs(grid: Grid, layers: Sequence[Layer], feed: Feed, label: str) -> None:
    """Write the map and perhaps its sources, in one pass."""
    with ExitStack() as stack:
        files = [_Cog(layer, stack) for layer in layers]

        def put(window: Window, tile: Tile) -> None:
            is_whole = tile.valid.all()
            shows = is_whole or tile.valid.any()
            for layer, file in zip(layers, files, strict=True):
                values = np.asarray(tile.source)[None] if layer.is_labels else tile.values[layer.bands]
                file.level.add(window, Pixels(values, None if is_whole else tile.valid) if shows else None)

        feed(put, label, (0.0, _FED))
        for file in files:
            file.write(grid)
    progress.report(label, 1.0)


@cache
def needs_auxiliary(crs: str) -> bool:
    profile = {"driver": "GTiff", "width": 1, "height": 1, "count": 1, "dtype": "uint8"}
    with rasterio.Env(GDAL_PAM_ENABLED="YES"), rasterio.MemoryFile() as memory:
        memory.open(crs=crs, transform=rasterio.Affine.scale(2), **profile).close()
        with memory.open() as dataset:
            return len(dataset.files) > 1


class _Cog:
    """A tile's record is its pixels and then its mask, each framed as GDAL does for readers over HTTP."""

    def __init__(self, layer: Layer, stack: ExitStack) -> None:
        self._layer, self._counts = layer, count_tiles(layer.layout)
        self._layout = choose_layout(layer.layout, layer.codec)
        names = ["strips", *(f"level-{number}" for number in range(len(self._counts)))]
        strips, *self._heaps = (stack.enter_context(closing(Heap(layer.path.with_name(n)))) for n in names)
        # For each level and tile: the bytes of its pixels and its mask, and its place in a heap unless empty.
        self._records = [np.zeros((across * down, 5), np.int64) for across, down in self._counts]
        self._opaque = encode_mask(np.ones((TILE, TILE), bool), TILE)
        self._empty = self._encode(Pixels(*blank(layer.layout, (TILE, TILE), False)[:2]))
        self.level = Level(layer.layout, layer.is_labels, self._put, strips)

    def write(self, grid: Grid) -> None:
        lengths = np.concatenate(self._records[::-1])[:, :2]
        assert lengths.all(), "a tile was never given"
        framed = lengths + 8
        self._lay_out(grid, bool(framed.sum() + _HEAD_BYTES + _LISTED_BYTES * len(framed) > CLASSIC_BYTES))
        self._list_tiles(framed, lengths)
        with self._layer.path.open("ab") as file:
            for heap, records in zip(self._heaps[::-1], self._records[::-1], strict=True):
                for place in records[:, 2:].tolist():
                    file.write(heap.take(*place) if any(place) else self._empty[0])

    def _put(self, level: int, number: int, pixels: Pixels | None) -> None:
        record, *lengths = self._encode(pixels) if pixels else self._empty
        self._records[level][number] = *lengths, *(self._heaps[level].add(record) if pixels else (0, 0, 0))

    def _encode(self, pixels: Pixels) -> tuple[bytes, int, int]:
        tile = encode_tile(self._layer.codec, self._layout, pixels, TILE)
        mask = self._opaque if pixels.valid is None else encode_mask(pixels.valid, TILE)
        frames = (part for one in (tile, mask) for part in (struct.pack("<I", len(one)), one, one[-4:]))
        return b"".join(frames), len(tile), len(mask)

    def _lay_out(self, grid: Grid, is_big: bool) -> None:
        """Have rasterio write all but the tiles."""
        layer, path = self._layer, self._layer.path.absolute()
        views = [path.with_name(f"{number}.vrt") for number in range(len(self._counts))]
        for number, (across, down) in enumerate(self._counts):
            model = self._layout._replace(size=(across * _MODEL_TILE, down * _MODEL_TILE))
            text = blank_text(model, layer.metadata, *((None, []) if number else (grid, views[1:])))
            views[number].write_text(text, encoding="utf-8")
        options = describe_codec(layer.codec, self._layout) | {"bigtiff": "YES" if is_big else "NO"}
        options |= {"tiled": "YES", "blockxsize": _MODEL_TILE, "blockysize": _MODEL_TILE, "sparse_ok": "YES"}
        options |= {"interleave": "PIXEL", "alpha": "UNSPECIFIED", "copy_src_overviews": "YES"}
        try:
            with rasterio.Env(**_SETTINGS):
                rasterio.shutil.copy(views[0], path, driver="GTiff", **options)
            # rasterio raises nothing for what fails as a file is closed.
            if needs_auxiliary(grid.crs):
                ElementTree.parse(path.with_name(path.name + AUXILIARY))
            with tifffile.TiffFile(path) as file:
                tiles = sum(len(page.dataoffsets) for page in file.pages)
        except (
            CPLE_BaseError,
            RasterioError,
            ElementTree.ParseError,
            FileNotFoundError,
            ValueError,
        ) as error:
            log.debug("GDAL: %s", error)
            tiles = 0
        if tiles != 2 * sum(map(len, self._records)):
            # GDAL keeps the system's error to itself. Where we have just written, it is lack of room.
            raise OSError(errno.ENOSPC, "No space left on device")

    def _list_tiles(self, framed: Array, lengths: Array) -> None:
        """Give each level and its mask their true sizes, and list the tiles that will follow.

        Both arrays are ``(tile, pixels or mask)``, from the smallest level. The lists are written anew,
        since the model's have too few bits.
        """
        with tifffile.TiffFile(self._layer.path) as file:
            pages, form = [page.aspage() for page in file.pages], file.tiff
        counts, word = [len(own) for own in self._records], np.dtype(f"{form.byteorder}u{form.offsetsize}")
        with self._layer.path.open("r+b") as head:
            end = -(-head.seek(0, os.SEEK_END) // 8) * 8
            first = end + sum(4 * count * word.itemsize for count in counts if count > 1)
            offsets = first + framed.cumsum().reshape(-1, 2) - framed + 4
            for page in pages:
                level = counts.index(len(page.dataoffsets))
                own = slice(sum(counts[level + 1 :]), sum(counts[level:])), int(page.is_mask)
                height, width = self._layout.window(level).shape
                sizes = {"ImageWidth": width, "ImageLength": height, "TileWidth": TILE, "TileLength": TILE}
                for name, values in (
                    sizes | {"TileOffsets": offsets[own], "TileByteCounts": lengths[own]}
                ).items():
                    kind = word if name not in sizes else np.dtype(f"{form.byteorder}u4")
                    field = (listed := np.asarray(values, kind)).tobytes()
                    if listed.size > 1:
                        head.seek(end)
                        field, end = struct.pack(form.offsetformat, end), end + head.write(field)
                    head.seek(page.tags[name].offset + 2)
                    head.write(struct.pack(f"{form.byteorder}H", _TIFF_TYPES[kind.itemsize]))
                    head.write(
                        struct.pack(form.offsetformat, listed.size) + field.ljust(word.itemsize, b"\0")
                    )
            head.truncate(first)
