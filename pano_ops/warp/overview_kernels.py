"""The compiled loops for a map's overviews. A last odd row or column counts twice."""

import numpy as np

from pano_ops.arrays import Array
from pano_ops.warp.kernels import compiled

_QUARTER = np.float32(0.25)


@compiled
def count_valid(valid: Array, side: int, counts: Array) -> None:
    """Adds each square's number of valid pixels to ``counts``. ``valid`` holds bytes."""
    for row in range(valid.shape[0]):
        for square in range(counts.shape[1]):
            run, total = valid[row, square * side : (square + 1) * side], np.uint16(0)
            for col in range(len(run)):
                total = np.uint16(total + run[col])
            counts[row // side, square] += total


@compiled
def halve_whole(values: Array, top: int, left: int, side: int, rounds: bool, out: Array) -> None:
    """Means of four, in a square that is all valid. Ties round to even, so levels do not brighten."""
    for band in range(len(values)):
        for row in range(top, top + side, 2):
            upper, lower = values[band, row, left:], values[band, row + 1, left:]
            line = out[band, row // 2, left // 2 :]
            for col in range(side // 2):
                first, second = np.uint64(2 * col), np.uint64(2 * col + 1)
                mean = _QUARTER * upper[first] + _QUARTER * lower[first]
                mean += _QUARTER * upper[second] + _QUARTER * lower[second]
                line[col] = np.rint(mean) if rounds else mean


@compiled
def halve_partial(
    values: Array, valid: Array, top: int, left: int, side: int, rounds: bool, out: Array, kept: Array
) -> None:
    """Means of what is valid, in a square that may pass the edge. Other pixels of ``out`` are left alone."""
    height, width = valid.shape
    for band in range(len(values)):
        for row in range(top, min(top + side, height), 2):
            for col in range(left, min(left + side, width), 2):
                total, count = 0.0, 0
                for j in (np.uint64(row), np.uint64(min(row + 1, height - 1))):
                    for i in (np.uint64(col), np.uint64(min(col + 1, width - 1))):
                        if valid[j, i]:
                            total, count = total + values[band, j, i], count + 1
                if count:
                    out[band, row // 2, col // 2] = np.rint(total / count) if rounds else total / count
                    kept[row // 2, col // 2] = True
