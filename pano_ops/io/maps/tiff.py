"""The bytes of a Cloud-Optimized GeoTIFF: directories first, then tiles from the smallest overview up."""

import io
import struct
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import imagecodecs
import numpy as np
import rasterio
import tifffile
from isal import isal_zlib

from pano_ops.arrays import Array, Mask, Pixels, Window
from pano_ops.surfaces.grid import Grid
from pano_ops.warp.pyramid import Layout

TILE = 512
FRAMING_BYTES = 16  # around a tile and its mask
CLASSIC_BYTES = 2**32 - 1  # what 32-bit offsets can address

_Encode = Callable[[Any], Any]
# Higher levels cost several times the work and gain nothing on film grain.
CODECS: dict[str, tuple[int, _Encode]] = {
    "deflate": (8, lambda data: isal_zlib.compress(data, 1)),
    "zstd": (50000, lambda data: imagecodecs.zstd_encode(data, level=1)),
    "lzw": (5, lambda data: imagecodecs.lzw_encode(data.tobytes())),
    "none": (1, lambda data: data.tobytes()),
}

_SHORT, _LONG, _LONG8 = 3, 4, 16
_FORMATS = {2: "u1", _SHORT: "<u2", _LONG: "<u4", 12: "<f8", _LONG8: "<u8"}
_SUBFILE, _WIDTH, _HEIGHT, _BITS, _COMPRESSION = 254, 256, 257, 258, 259
_PHOTOMETRIC, _SAMPLES, _PLANAR = 262, 277, 284
_PREDICTOR, _TILE_WIDTH, _TILE_HEIGHT, _OFFSETS, _COUNTS = 317, 322, 323, 324, 325
_SAMPLE_TAGS = (_BITS, _PHOTOMETRIC, _SAMPLES, 338, 339, 42113)  # also extra samples, format and nodata
_GEO_TAGS = (33550, 33922, 34264, 34735, 34736, 34737, 42112)
# GDAL's note to readers. It promises each tile's size before it, and its last four bytes again after it.
_PROMISES = (
    "LAYOUT=IFDS_BEFORE_DATA\nBLOCK_ORDER=ROW_MAJOR\nBLOCK_LEADER=SIZE_AS_UINT4\n"
    "BLOCK_TRAILER=LAST_4_BYTES_REPEATED\nKNOWN_INCOMPATIBLE_EDITION=NO\n MASK_INTERLEAVED_WITH_IMAGERY=YES\n"
)
_GHOST = f"GDAL_STRUCTURAL_METADATA_SIZE={len(_PROMISES):06} bytes\n{_PROMISES}".encode()

_Tags = dict[int, tuple[int, Any]]  # the type and values of each tag


class Record(NamedTuple):
    """One tile and its mask as they lie in the file, and the compressed size of each."""

    data: bytes
    sizes: tuple[int, int]


@dataclass(frozen=True)
class Tiff:
    grid: Grid
    layout: Layout
    codec: str
    metadata: Mapping[str, str]
    is_labels: bool = False  # whose overviews must not be averaged

    def encode(self, pixels: Pixels | None) -> Record:
        """A tile, which may be cut short at the map's edges; None for an empty one."""
        if pixels is None:
            return self._empty
        values, valid = pixels
        return self._record(values, self._full_mask if valid is None else _encoded_mask(valid))

    def header(self, sizes: Sequence[Array]) -> bytes:
        """All that comes before the tiles. ``sizes`` is each level's ``(tile, 2)``, in row order."""
        for big in (False, True):
            start = len(self._header(sizes, 0, big))
            if big or start + sum(int(np.sum(level + 8)) for level in sizes) <= CLASSIC_BYTES:
                break
        return self._header(sizes, start, big)

    def _record(self, values: Array, mask: bytes) -> Record:
        bands, height, width = values.shape
        if (height, width) != (TILE, TILE):
            values = np.pad(values, ((0, 0), (0, TILE - height), (0, TILE - width)))
        samples = np.moveaxis(values, 0, -1)
        if self._predictor == 2:
            steps = np.empty((TILE, TILE, bands), values.dtype)
            steps[:, 0] = samples[:, 0]
            for band in range(bands):
                np.subtract(values[band, :, 1:], values[band, :, :-1], out=steps[:, 1:, band])
            samples = steps
        elif self._predictor == 3:
            samples = imagecodecs.floatpred_encode(np.ascontiguousarray(samples), axis=-2)
        tile = bytes(CODECS[self.codec][1](np.ascontiguousarray(samples)))
        parts = [piece for data in (tile, mask) for piece in (struct.pack("<I", len(data)), data, data[-4:])]
        return Record(b"".join(parts), (len(tile), len(mask)))

    @cached_property
    def _empty(self) -> Record:
        blank = np.nan if self.layout.dtype.kind == "f" else 0
        values = np.full((self.layout.bands, TILE, TILE), blank, self.layout.dtype)
        return self._record(values, _encoded_mask(np.zeros((TILE, TILE), bool)))

    @cached_property
    def _full_mask(self) -> bytes:
        return _encoded_mask(np.ones((TILE, TILE), bool))

    @property
    def _predictor(self) -> int:
        return 1 if self.codec == "none" else 3 if self.layout.dtype.kind == "f" else 2

    @cached_property
    def _tags_from_gdal(self) -> _Tags:
        """GDAL describes a one-pixel map, so that every CRS that it can write is ours too."""
        layout = self.layout
        profile = {"driver": "GTiff", "width": 1, "height": 1, "count": layout.bands, "dtype": layout.dtype}
        profile |= {"photometric": "RGB" if layout.is_rgb else "MINISBLACK", "alpha": "UNSPECIFIED"}
        profile |= {"nodata": np.nan if layout.dtype.kind == "f" else None, "endianness": "LITTLE"}
        with rasterio.MemoryFile() as memory:
            with memory.open(crs=self.grid.crs, transform=self.grid.transform, **profile) as dataset:
                dataset.update_tags(**self.metadata)
            data = memory.read()
        with tifffile.TiffFile(io.BytesIO(data)) as file:
            tags = file.pages.first.tags.values()
            return {
                tag.code: (tag.dtype, np.frombuffer(data, _FORMATS[tag.dtype], tag.count, tag.valueoffset))
                for tag in tags
                if tag.code in _SAMPLE_TAGS + _GEO_TAGS
            }

    def _directories(self, sizes: Sequence[Array], start: int, big: bool) -> Iterator[_Tags]:
        """The image, its mask, the overviews, and their masks."""
        offsets = {}
        for level in reversed(range(len(sizes))):
            framed = sizes[level].ravel().astype(np.int64) + 8
            offsets[level] = (start + np.cumsum(framed) - framed + 4).reshape(-1, 2)
            start += int(framed.sum())
        overviews = range(1, len(sizes))
        for level, is_mask in [(0, 0), (0, 1), *((i, 0) for i in overviews), *((i, 1) for i in overviews)]:
            window: Window = self.layout.window(level)
            longs = {_SUBFILE: (level > 0) + 4 * is_mask, _WIDTH: window.right, _HEIGHT: window.bottom}
            shorts = {_PLANAR: 1, _TILE_WIDTH: TILE, _TILE_HEIGHT: TILE}
            if is_mask:
                tags: _Tags = {}
                shorts |= {_BITS: 1, _SAMPLES: 1, _PHOTOMETRIC: 4, _COMPRESSION: CODECS["deflate"][0]}
            else:
                tags = {k: v for k, v in self._tags_from_gdal.items() if level == 0 or k in _SAMPLE_TAGS}
                shorts[_COMPRESSION] = CODECS[self.codec][0]
                shorts |= {_PREDICTOR: self._predictor} if self._predictor > 1 else {}
            tags |= {code: (_LONG, [value]) for code, value in longs.items()}
            tags |= {code: (_SHORT, [value]) for code, value in shorts.items()}
            tags[_OFFSETS] = (_LONG8 if big else _LONG, offsets[level][:, is_mask])
            tags[_COUNTS] = (_LONG, sizes[level][:, is_mask])
            yield dict(sorted(tags.items()))

    def _header(self, sizes: Sequence[Array], start: int, big: bool) -> bytes:
        word, tally = ("<Q", "<Q") if big else ("<I", "<H")
        width = struct.calcsize(word)
        out = bytearray(b"II+\0\x08\0\0\0" if big else b"II*\0")
        link = len(out)
        out += bytes(width) + _GHOST
        outside = []
        for tags in self._directories(sizes, start, big):
            out += bytes(len(out) % 2)
            struct.pack_into(word, out, link, len(out))
            out += struct.pack(tally, len(tags))
            for code, (kind, values) in tags.items():
                data = np.asarray(values).astype(_FORMATS[kind]).tobytes()
                out += struct.pack("<HH", code, kind) + struct.pack(word, len(values))
                if len(data) > width:
                    outside.append((code in (_OFFSETS, _COUNTS), len(out), data))
                out += data[:width].ljust(width, b"\0")
            link = len(out)
            out += bytes(width)
        # The long tile indexes go last, so that a reader's first request holds all the rest.
        for _, place, data in sorted(outside):
            out += bytes(len(out) % 2)
            struct.pack_into(word, out, place, len(out))
            out += data
        return bytes(out)


def _encoded_mask(valid: Mask) -> bytes:
    padding = [(0, TILE - side) for side in valid.shape]
    return bytes(CODECS["deflate"][1](np.packbits(np.pad(valid, padding))))
