"""Writes a Cloud-Optimized GeoTIFF in one pass: each tile is compressed and halved while it is hot."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pano_ops.arrays import Array, Mask, Pixels, Window
from pano_ops.io import parallel
from pano_ops.io.maps.tiff import TILE, Tiff
from pano_ops.warp.filters import BOX, halved

_LEVELS_PER_TASK = 3
CHUNK = TILE << (_LEVELS_PER_TASK - 1)
_FAN = 2**_LEVELS_PER_TASK  # chunks a side that shrink into one


class _Stored(NamedTuple):
    """Where a tile waits for its turn. These sort into the file's order within a level."""

    top: int
    left: int
    part: Path
    offset: int
    sizes: tuple[int, int]


class _Encoded(NamedTuple):
    """A chunk's tiles by level, and what is left of its pixels for the levels above."""

    tiles: dict[int, list[_Stored]]
    values: Array
    valid: Mask


Chunks = Callable[[int, int], Any]  # a row and column of chunks, to the Dask task that gives it


class Layer(NamedTuple):
    tiff: Tiff
    values: Chunks
    valid: Chunks
    path: Path


def write_cogs(layers: Sequence[Layer], label: str) -> None:
    """In one pass, so that what they share is computed once. Each path is in a scratch folder of its own."""
    for layer, root in zip(layers, parallel.run([_encoding(*layer) for layer in layers], label), strict=True):
        _assemble(layer.tiff, [sorted(root.tiles[level]) for level in sorted(root.tiles)], layer.path)


def _encoding(tiff: Tiff, values: Chunks, valid: Chunks, path: Path) -> Any:
    """Overviews must come first in the file, so tiles wait in part files beside it."""
    folder = path.absolute().parent
    levels = 1 + ((max(tiff.grid.size) - 1) // TILE).bit_length()

    def tree(level: int, row: int, col: int) -> Any:
        job = (tiff, folder, range(level, min(level + _LEVELS_PER_TASK, levels)), (col * CHUNK, row * CHUNK))
        if level == 0:
            return parallel.task(_encode, *job, after=(values(row, col), valid(row, col)))
        below = tiff.layout.window(level - _LEVELS_PER_TASK)
        rows = range(row * _FAN, min((row + 1) * _FAN, -(-below.bottom // CHUNK)))
        cols = range(col * _FAN, min((col + 1) * _FAN, -(-below.right // CHUNK)))
        parts = [[tree(level - _LEVELS_PER_TASK, j, i) for i in cols] for j in rows]
        return parallel.task(_encode_joined, *job, after=[parts])

    return tree((levels - 1) // _LEVELS_PER_TASK * _LEVELS_PER_TASK, 0, 0)


def _encode(
    tiff: Tiff, folder: Path, levels: range, corner: tuple[int, int], values: Array, valid: Mask
) -> _Encoded:
    tiles: dict[int, list[_Stored]] = {}
    values = values.reshape(-1, *valid.shape)
    for step, level in enumerate(levels):
        left, top = corner[0] >> step, corner[1] >> step
        part, whole = folder / f"{level}-{top}-{left}", Window(0, 0, *valid.shape[::-1])
        shape = tuple((side + 1) // 2 for side in valid.shape)
        half = np.zeros((len(values), *shape), values.dtype), np.zeros(shape, bool)
        tiles[level] = []
        with part.open("wb") as file:
            for tile in whole.blocks(TILE, TILE):
                place = tile.within(whole)
                pixels = _as_pixels(values[:, *place], valid[place])
                record = tiff.encode(pixels)
                tiles[level].append(
                    _Stored(top + tile.top, left + tile.left, part, file.tell(), record.sizes)
                )
                file.write(record.data)
                if pixels:
                    smaller = _halved(pixels, tiff.is_labels)
                    place = Window(*(edge // 2 for edge in tile)).within(whole)
                    half[0][:, *place], half[1][place] = (
                        smaller.values,
                        True if smaller.valid is None else smaller.valid,
                    )
        values, valid = half
        if values.dtype.kind == "f":
            values[:, ~valid] = np.nan
    return _Encoded(tiles, values, valid)


def _as_pixels(values: Array, valid: Mask) -> Pixels | None:
    """None if none is valid. What follows is several times quicker on a contiguous copy."""
    valid = np.ascontiguousarray(valid)
    if valid.all():
        return Pixels(np.ascontiguousarray(values), None)
    return Pixels(np.ascontiguousarray(values), valid) if valid.any() else None


def _halved(pixels: Pixels, is_labels: bool) -> Pixels:
    if is_labels:
        return pixels.crop(slice(None, None, 2), slice(None, None, 2))
    values, valid = pixels
    padding = [(0, side % 2) for side in values.shape[1:]]
    if any(after for _, after in padding):
        values = np.pad(values, [(0, 0), *padding], "edge")
        valid = None if valid is None else np.pad(valid, padding, "edge")
    return halved(Pixels(values, valid), BOX)


def _encode_joined(
    tiff: Tiff, folder: Path, levels: range, corner: tuple[int, int], parts: list[list[_Encoded]]
) -> _Encoded:
    values = np.block([[part.values for part in row] for row in parts])
    valid = np.block([[part.valid for part in row] for row in parts])
    joined = _encode(tiff, folder, levels, corner, values, valid)
    for row in parts:
        for part in row:
            for level, tiles in part.tiles.items():
                joined.tiles.setdefault(level, []).extend(tiles)
    return joined


def _assemble(tiff: Tiff, levels: list[list[_Stored]], path: Path) -> None:
    """Parts are deleted as they are used up, so the disk needs little more than the finished size."""
    with path.open("wb") as file:
        file.write(tiff.header([np.array([tile.sizes for tile in tiles]) for tiles in levels]))
        for tiles in reversed(levels):
            last = {tile.part: tile for tile in tiles}
            for tile in tiles:
                with tile.part.open("rb") as part:
                    part.seek(tile.offset)
                    file.write(part.read(sum(tile.sizes) + 16))
                if last[tile.part] is tile:
                    tile.part.unlink()
