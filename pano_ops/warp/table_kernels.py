"""The compiled loops of the fixed warp.

A table holds each pixel's top-left source sample and fractions, in the order of its runs.
"""

import numpy as np

from pano_ops.arrays import Array, Size
from pano_ops.raster.compiling import compiled
from pano_ops.warp.kernels import Limits, interpolate
from pano_ops.warp.vectors import SIDE, block_sum, prefetch

_STEPS = 128  # fractions run from 0 to this, inclusive
_PATCH_ROWS, _PATCH_COLS = 64, 128
# Nothing in the order of a view's reads tells the processor what comes next, so it is told.
_AHEAD_PX, _AHEAD_EVERY, _AHEAD_RUNS = 1024, 8, 4
_index, _NEXT = np.uint64, np.uint64(1)
_UNIT = np.float32(1 / _STEPS)


@compiled
def place(own: Array, origin: tuple[int, int], size: Size, left: int, top: int, lookup: Array) -> None:
    """Copies a cell's lookup into the whole one, where it lies within the picture."""
    for row in range(own.shape[1]):
        for col in range(own.shape[2]):
            x, y = own[0, row, col] + origin[0], own[1, row, col] + origin[1]
            if 0 <= x < size[0] and 0 <= y < size[1]:
                lookup[0, top + row, left + col], lookup[1, top + row, left + col] = x, y


@compiled
def tabulate(
    lookup: Array,
    rungs: Array,
    step: tuple[int, int],
    centre: tuple[float, float],
    source: Size,
    rows: tuple[int, int],
    places: Array,
    fractions: Array,
    own_rungs: Array,
) -> None:
    """Some rows of the table of a plane that may be subsampled. Unseen samples get the rung -1."""
    last_row, last_col = rungs.shape[0] - 1, rungs.shape[1] - 1
    per_step = (1 / step[0], 1 / step[1])
    for row in range(rows[0], rows[1]):
        y = min(centre[1] - 0.5 + step[1] * row, last_row)
        upper, lower = int(y), int(np.ceil(y))
        for col in range(own_rungs.shape[1]):
            x = min(centre[0] - 0.5 + step[0] * col, last_col)
            left, right = int(x), int(np.ceil(x))
            own_rungs[row, col] = rung = rungs[upper, left]
            if np.isnan(lookup[0, upper, left]) and np.isnan(lookup[0, lower, right]):
                own_rungs[row, col] = -1
                continue
            halvings = max(rung - 1, 0) // 2
            shrink = 1 / (1 << halvings)
            for axis in range(2):
                a, b = lookup[axis, upper, left], lookup[axis, upper, right]
                c, d = lookup[axis, lower, left], lookup[axis, lower, right]
                high, low = a + (x - left) * (b - a), c + (x - left) * (d - c)
                at = high + (y - upper) * (low - high)
                if np.isnan(at):
                    at = d if np.isnan(a) else a
                length = source[axis] >> halvings
                at = ((at - centre[axis]) * per_step[axis] + 0.5) * shrink - 0.5
                at = min(max(at, 0.0), length - 1.0)
                whole = max(min(int(at), length - 2), 0)
                places[row, col, axis], fractions[row, col, axis] = whole, int((at - whole) * _STEPS + 0.5)


@compiled
def runs_of(rungs: Array) -> Array:
    """Stretches of seen pixels on one rung, as rows of (row, first col, end col, rung).

    They come patch by patch. A whole row of the view would sweep over more of the frame than a cache holds.
    """
    height, width = rungs.shape
    found = []
    for top in range(0, height, _PATCH_ROWS):
        for left in range(0, width, _PATCH_COLS):
            right = min(left + _PATCH_COLS, width)
            for row in range(top, min(top + _PATCH_ROWS, height)):
                start = left
                for col in range(left + 1, right + 1):
                    if col == right or rungs[row, col] != rungs[row, start]:
                        if rungs[row, start] >= 0:
                            found.append((row, start, col, np.int64(rungs[row, start])))
                        start = col
    runs = np.empty((len(found), 4), np.int32)
    for at, run in enumerate(found):
        for part in range(4):
            runs[at, part] = run[part]
    return runs


@compiled
def mark(runs: Array, out: Array) -> None:
    for run in range(len(runs)):
        out[runs[run, 0], runs[run, 1] : runs[run, 2]] = 1


@compiled
def along(runs: Array, pairs: Array) -> Array:
    """The pairs of a plane ``(row, col, 2)``, flat and in the order of the runs."""
    flat, done = pairs.reshape(-1), 0
    out = np.empty(2 * np.sum(runs[:, 2] - runs[:, 1]), pairs.dtype)
    for run in range(len(runs)):
        first = 2 * (runs[run, 0] * pairs.shape[1] + runs[run, 1])
        for i in range(2 * (runs[run, 2] - runs[run, 1])):
            out[_index(done + i)] = flat[_index(first + i)]
        done += 2 * (runs[run, 2] - runs[run, 1])
    return out


@compiled
def nearest(
    source: Array, stride: int, runs: Array, places: Array, fractions: Array, out: Array, out_stride: int
) -> None:
    at = 0
    for run in range(len(runs)):
        for col in range(runs[run, 1], runs[run, 2]):
            x = places[at] + (2 * fractions[at] >= _STEPS)
            y = places[at + 1] + (2 * fractions[at + 1] >= _STEPS)
            out[runs[run, 0] * out_stride + col] = source[_index(y * stride + x)]
            at += 2


@compiled
def bilinear(
    source: Array, stride: int, runs: Array, places: Array, fractions: Array, out: Array, out_stride: int
) -> None:
    firsts, done, total = np.empty(_PATCH_COLS, np.uint32), 0, len(places) // 2
    right, down = np.empty(_PATCH_COLS, np.float32), np.empty(_PATCH_COLS, np.float32)
    for run in range(len(runs)):
        count = runs[run, 2] - runs[run, 1]
        for i in range(count):
            pair = _index(2 * (done + i))
            firsts[i] = np.uint32(places[pair + _NEXT]) * np.uint32(stride) + places[pair]
            right[i], down[i] = (
                np.float32(fractions[pair]) * _UNIT,
                np.float32(fractions[pair + _NEXT]) * _UNIT,
            )
        for i in range(
            done + _AHEAD_PX + run % _AHEAD_EVERY, min(done + _AHEAD_PX + count, total), _AHEAD_EVERY
        ):
            prefetch(source, _index(places[_index(2 * i + 1)] * stride + places[_index(2 * i)]))
        later = min(run + _AHEAD_RUNS, len(runs) - 1)
        for col in range(runs[later, 1], runs[later, 2] + 63, 64):
            prefetch(out, _index(runs[later, 0] * out_stride + col))
        interpolate(source, stride, firsts, right, down, count, out, runs[run, 0] * out_stride + runs[run, 1])
        done += count


@compiled
def cubic(
    source: Array,
    stride: int,
    runs: Array,
    places: Array,
    fractions: Array,
    out: Array,
    out_stride: int,
    shape: tuple[int, int],
    weights: Array,
    limits: Limits,
) -> None:
    phases, at = (len(weights) - 1) // _STEPS, 0
    for run in range(len(runs)):
        for col in range(runs[run, 1], runs[run, 2]):
            x, y = int(places[at]), int(places[at + 1])
            across, down = _index(fractions[at] * phases), _index(fractions[at + 1] * phases)
            at += 2
            if 1 <= x < shape[1] - 2 and 1 <= y < shape[0] - 2:
                first, taps = _index((y - 1) * stride + x - 1), _index(SIDE)
                total = block_sum(source, first, _index(stride), weights, across * taps, weights, down * taps)
            else:
                total = _at_edge(source, stride, shape, x, y, weights[across], weights[down])
            value = min(max(np.rint(total), limits[1]), limits[2]) if limits[0] else total
            out[runs[run, 0] * out_stride + col] = value


@compiled
def _at_edge(
    source: Array, stride: int, shape: tuple[int, int], x: int, y: int, across: Array, down: Array
) -> float:
    total = 0.0
    for j in range(SIDE):
        start = min(max(y + j - 1, 0), shape[0] - 1) * stride
        for i in range(SIDE):
            total += down[j] * across[i] * source[start + min(max(x + i - 1, 0), shape[1] - 1)]
    return total


@compiled
def blur(plane: Array, stride: int, line: Array, rounding: np.float32, out: Array) -> None:
    """Weights 1, 2, 1 both ways. ``line`` is two longer than a row, and of a type that holds the sums."""
    height, width = out.shape
    sums = line[1:]
    for row in range(height):
        above, own = plane[max(row - 1, 0) * stride :], plane[row * stride :]
        below = plane[min(row + 1, height - 1) * stride :]
        for col in range(width):
            sums[col] = above[col] + 2 * own[col] + below[col]
        line[0], line[width + 1] = line[1], line[width]
        for col in range(width):
            total = line.dtype.type(line[col] + 2 * line[col + 1] + line[col + 2])
            out[row, col] = np.float32(total) * np.float32(1 / 16) + rounding
