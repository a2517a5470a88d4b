"""Any raster that GDAL reads, window by window. Where the file says it lies on the map is not read here."""

import logging
import threading
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from cachetools import LRUCache, cached
from rasterio.enums import MaskFlags

from pano_ops.arrays import Array, Mask, Pixels, Window
from pano_ops.errors import InputError, error_context
from pano_ops.io.paths import PathLike, existing
from pano_ops.io.rasters.bands import Tones, declared, rgb_first, split_alpha, tones_of
from pano_ops.io.rasters.gdal import damaged, is_on_disk, opened, unwrap
from pano_ops.io.rasters.numbers import Numbers, select_bands
from pano_ops.raster.pyramid import Layout, checked

log = logging.getLogger(__name__)

_BLOCK_SIDE = 1024
# Looking a CRS up takes longer than reading a block. A sidecar may hold more than that, so it stays.
_NO_PLACE = {"GDAL_GEOREF_SOURCES": "PAM"}
_WHOLE_BYTES = 48 * 2**20
_WIDEST_STRIP = 8192
_STREAMED_DRIVERS = ("PNG", "JPEG", "GIF", "BIGGIF", "WEBP", "AAIGrid", "XYZ")
_SELF_CONTAINED_DRIVERS = ("GTiff", "PNG", "JPEG", "JP2OpenJPEG")


@dataclass(frozen=True)
class Raster:
    """The file is opened anew for each read, so this value travels between threads and processes.

    A ``streamed`` file is too large to hold, and decodes quickly only from top to bottom.
    One that ``is_raw`` lies uncompressed on a disk.
    ``indexes`` are the file's bands that hold data, and ``alphas`` those that hide pixels beyond its mask.
    ``fills`` are a catalogue's nodata for each of them, which hold beside the file's own.
    """

    path: Path
    layout: Layout
    streamed: bool
    indexes: tuple[int, ...]
    alphas: tuple[int, ...]
    tones: Tones
    nodata: float | None
    has_mask: bool
    is_plain_strips: bool
    needs_sidecars: bool
    is_raw: bool
    fills: tuple[float | None, ...] = ()

    @staticmethod
    def open(path: PathLike, nodata: float | None = None, *, zero_is_black: bool = True) -> "Raster":
        """Scans often declare 0 as nodata, which would punch holes in shadows; that must be asked for.

        Without ``zero_is_black`` the file is a DEM or a reference, and its values are not made into tones.
        """
        file = existing(path)
        with opened(file, **_NO_PLACE) as dataset:
            _require_one_picture(file, dataset)
            indexes, alphas = split_alpha(str(file), dataset)
            if not indexes:
                raise _no_picture(file)
            indexes, bands = rgb_first(indexes, declared(dataset, indexes))
            tones, bands = tones_of(dataset, bands, zero_is_black)
            is_looked_up = tones.palette is not None and len(indexes) == 1
            dtype = "uint8" if is_looked_up else dataset.dtypes[0]
            layout = checked(str(file), dataset.shape[::-1], len(bands), dtype, len(bands) == 3)
            layout = layout.meaning(bands)
            if nodata is None and not (zero_is_black and dataset.nodata == 0):
                nodata = dataset.nodata
            flags = dataset.mask_flag_enums[0]
            has_mask = MaskFlags.per_dataset in flags
            if MaskFlags.alpha in flags and dataset.count in indexes:
                has_mask, nodata = False, nodata or 0  # clear and black is empty, whichever the band is
            elif MaskFlags.alpha in flags:
                alphas = alphas[:-1]
            plain = dataset.driver == "GTiff" and dataset.compression is None and tones.palette is None
            plain = plain and dataset.block_shapes[0][1] == dataset.width and not has_mask
            if dataset.driver == "GTiff" and _is_cut_short(dataset, _State.of(file), plain):
                raise damaged(file)
            plain = plain and is_on_disk(file)  # elsewhere, part of a strip would be a request for each row
            is_raw = dataset.driver == "GTiff" and dataset.compression is None and is_on_disk(file)
            block = _best_block(dataset, layout, plain, is_raw)
            layout = layout._replace(block=block or layout.block)
            sidecars = has_mask or dataset.driver not in _SELF_CONTAINED_DRIVERS
            return Raster(
                file, layout, block is None, indexes, alphas, tones, nodata, has_mask, plain, sidecars, is_raw
            )

    def with_numbers(self, numbers: Numbers) -> "Raster":
        """Add what a catalogue says of the bands to what the file says."""
        if not numbers:
            return self
        stated, bands, tones = select_bands(numbers, self.indexes), self.layout.each_band(), self.tones
        with error_context(self.path):
            if tones.palette is None and not (tones.is_inverted or tones.is_stretched or tones.is_inks):
                bands = tuple(one.add_to(band) for one, band in zip(stated, bands, strict=True))
            elif any((one.scale, one.offset) != (1, 0) for one in stated):
                raise InputError(
                    "its catalogue scales its values, but they are a palette's, inks, inverted or under "
                    "8 bits. Save it as plain grey or RGB, or give the file without the catalogue."
                )
        fills = tuple(one.nodata for one in stated)
        is_known = set(fills) <= {None, self.nodata}
        return replace(self, layout=self.layout.meaning(bands), fills=() if is_known else fills)

    def without_gaps(self, values: Array, valid: Mask | None) -> Pixels:
        """Of stored values: a pixel is empty where all its bands hold nodata."""
        stated = [(band, fill) for band, fill in zip(values, self.fills, strict=False) if fill is not None]
        if stated:
            with np.errstate(over="ignore"):
                is_held = np.logical_or.reduce([band != fill for band, fill in stated])
            valid = is_held if valid is None else valid & is_held
        return Pixels.without_gaps(values, valid, self.nodata)

    @property
    def palette(self) -> Array | None:
        return self.tones.palette

    @property
    def name(self) -> str:
        return str(self.path)

    @property
    def may_have_gaps(self) -> bool:
        is_masked = self.has_mask or bool(self.alphas or self.fills) or self.tones.opaque is not None
        return is_masked or self.nodata is not None or self.layout.dtype.kind == "f"

    def read(self, level: int, window: Window) -> Pixels:
        # Direct reading takes only the wanted part of each strip, and a mapped file needs no call for each.
        is_direct = "YES" if self.is_plain_strips else "NO"
        settings = _NO_PLACE | {"GTIFF_DIRECT_IO": is_direct, "GTIFF_VIRTUAL_MEM_IO": is_direct}
        if not self.needs_sidecars:  # in object storage, each look for one is a request
            settings["GDAL_DISABLE_READDIR_ON_OPEN"] = "EMPTY_DIR"
        with opened(self.path, **settings) as dataset:
            return self._read(dataset, window)

    def stream(self, rows: int) -> Iterator[tuple[Window, Pixels]]:
        whole = self.layout.window(0)
        with opened(self.path, GDAL_CACHEMAX=32 * 2**20) as dataset:
            for band in whole.blocks(rows, whole.right):
                yield band.overlap(whole), self._read(dataset, band.overlap(whole))

    def _read(self, dataset: Any, window: Window) -> Pixels:
        where = ((window.top, window.bottom), (window.left, window.right))
        values = dataset.read(self.indexes, window=where)
        masks = [dataset.read(index, window=where) > 0 for index in self.alphas]
        if self.has_mask:
            masks.append(dataset.read_masks(self.indexes[0], window=where) > 0)
        if self.tones.opaque is not None:
            masks.append(self.tones.opaque.take(values[0], mode="clip"))
        pixels = self.without_gaps(values, np.logical_and.reduce(masks) if masks else None)
        shown = self.tones.shown(pixels.values)
        return pixels if shown is pixels.values else Pixels.without_gaps(shown, pixels.valid)


def _require_one_picture(file: Path, dataset: Any) -> None:
    if not dataset.count:
        raise _no_picture(file)
    if len(kinds := sorted(set(dataset.dtypes))) > 1:
        raise InputError(f"{file}: has bands of {' and '.join(kinds)}. Convert them all to one type.")
    checked(str(file), dataset.shape[::-1], 1, "complex64" if "complex" in kinds[0] else kinds[0], False)
    if dataset.driver == "GTiff" and (pages := len(dataset.subdatasets)) > 1:
        message = "%s: has %d pages, and only the first is read. If they are bands, save them as one page."
        log.warning(message, file, pages)


def _no_picture(file: Path) -> InputError:
    return InputError(f"{file}: holds no picture of its own. Export one layer as a TIFF.")


class _State(NamedTuple):
    """A member of an archive has no time, but holds its archive's version."""

    file: Path
    size: int
    changed: float | None

    @staticmethod
    def of(file: Path) -> "_State":
        status = unwrap(file).stat()
        return _State(file, status.st_size, getattr(status, "st_mtime", None))


# Asking for 10,000 strips takes a twentieth of a second, and a scan is opened often.
@cached(LRUCache(1024), lambda _, *state: state, threading.Lock())
def _is_cut_short(dataset: Any, state: _State, is_plain_strips: bool) -> bool:
    """Said before any work is done. Direct reading would not notice at all, so there every strip counts."""
    rows, cols = dataset.block_shapes[0]
    last_row, last_col = (dataset.height - 1) // rows, (dataset.width - 1) // cols
    for row in range(0 if is_plain_strips else last_row, last_row + 1):
        offset, size = (
            int(dataset.get_tag_item(f"BLOCK_{what}_{last_col}_{row}", "TIFF", bidx=dataset.count) or 0)
            for what in ("OFFSET", "SIZE")
        )
        if offset + size > state.size:
            return True
    return False


def _best_block(dataset: Any, layout: Layout, is_plain_strips: bool, is_raw: bool) -> tuple[int, int] | None:
    """Whole blocks of the file, a few megabytes together; None if it has none that are small."""
    (width, height), (rows, cols) = layout.size, dataset.block_shapes[0]
    pixel_bytes = layout.bands * layout.dtype.itemsize
    if dataset.driver in _STREAMED_DRIVERS or (cols == width and dataset.compression and rows == 1):
        # GDAL also shows one huge compressed strip as single rows, which can only be decoded in order.
        one_piece = dataset.driver != "GTiff" or not dataset.get_tag_item("BLOCK_OFFSET_0_1", "TIFF", bidx=1)
        if one_piece:
            return (height, width) if width * height * pixel_bytes <= _WHOLE_BYTES else None
    # Where there is nothing to decode or fetch, opening the file costs as much as reading a megabyte.
    side = 2 * _BLOCK_SIDE if is_raw and pixel_bytes <= 2 else _BLOCK_SIDE
    if is_plain_strips or dataset.driver == "VRT":
        return side, side
    if rows * cols * pixel_bytes > _WHOLE_BYTES or cols > _WIDEST_STRIP:
        return None
    cols *= max(side // cols, 1)
    return rows * max(side**2 // (rows * cols), 1), cols
