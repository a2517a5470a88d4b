"""Writes a Cloud-Optimized GeoTIFF in one pass: each tile is compressed and halved while it is hot."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pano_ops.arrays import Array, Mask, Pixels, Window
from pano_ops.io import parallel
from pano_ops.io.maps.tiff import FRAMING_BYTES, TILE, Tiff
from pano_ops.warp.overview_kernels import count_valid, halve_partial, halve_whole
from pano_ops.warp.tile import Tile, blank

_LEVELS_PER_TASK = 3
CHUNK = TILE << (_LEVELS_PER_TASK - 1)
_FAN = 2**_LEVELS_PER_TASK  # chunks a side that shrink into one


class _Stored(NamedTuple):
    """Where a tile waits for its turn. These sort into the file's order within a level."""

    top: int
    left: int
    part: Path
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
    values, valid = np.ascontiguousarray(values.reshape(-1, *valid.shape)), np.ascontiguousarray(valid)
    for step, level in enumerate(levels):
        left, top = corner[0] >> step, corner[1] >> step
        part, whole = folder / f"{level}-{top}-{left}", Window(0, 0, *valid.shape[::-1])
        counts = np.zeros([-(-side // TILE) for side in valid.shape], np.int64)
        count_valid(valid.view(np.uint8), TILE, counts)
        half = blank(tiff.layout, (-(-whole.bottom // 2), -(-whole.right // 2)), False)
        records, tiles[level] = [], []
        for tile, count in zip(whole.blocks(TILE, TILE), counts.ravel().tolist(), strict=True):
            place, is_whole = tile.within(whole), count == tile.area
            pixels = Pixels(values[:, *place], None if is_whole else valid[place]) if count else None
            record = tiff.encode(pixels)
            tiles[level].append(_Stored(top + tile.top, left + tile.left, part, record.sizes))
            records.append(record.data)
            if count and not tiff.is_labels:
                _halve(values, None if is_whole else valid, tile, half)
        with part.open("wb") as file:
            file.writelines(records)
        values, valid = (values[:, ::2, ::2].copy(), valid[::2, ::2].copy()) if tiff.is_labels else half[:2]
    return _Encoded(tiles, values, valid)


def _halve(values: Array, valid: Mask | None, tile: Window, half: Tile) -> None:
    square = (tile.top, tile.left, TILE, values.dtype.kind != "f")
    if valid is None:
        halve_whole(values, *square, half.values)
        half.valid[tile.top // 2 : tile.bottom // 2, tile.left // 2 : tile.right // 2] = True
    else:
        halve_partial(values, valid, *square, half.values, half.valid)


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
    header = tiff.header([np.array([tile.sizes for tile in tiles]) for tiles in levels])
    path.write_bytes(header)
    moves: dict[Path, list[tuple[int, int]]] = {}
    offset = len(header)
    for tiles in reversed(levels):
        # A part holds its rows of tiles one after another.
        for (part, _), row in groupby(tiles, lambda tile: (tile.part, tile.top)):
            length = sum(sum(tile.sizes) + FRAMING_BYTES for tile in row)
            moves.setdefault(part, []).append((offset, length))
            offset += length
    parallel.each(partial(_move, path), moves.items())


def _move(path: Path, move: tuple[Path, list[tuple[int, int]]]) -> None:
    part, places = move
    with part.open("rb") as source, path.open("r+b") as file:
        for offset, length in places:
            file.seek(offset)
            file.write(source.read(length))
    part.unlink()
