"""The compiled loops of the fixed warp. A table holds each pixel's top-left source sample and fractions."""

import numpy as np

from pano_ops.arrays import Array, Size
from pano_ops.warp.kernels import Limits, between, compiled, fetch_corners

_STEPS = 128  # fractions run from 0 to this, inclusive
_index = np.uint64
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
    places: Array,
    fractions: Array,
    own_rungs: Array,
) -> None:
    """The table of a plane that may be subsampled. Unseen samples get the rung -1."""
    last_row, last_col = rungs.shape[0] - 1, rungs.shape[1] - 1
    for row in range(own_rungs.shape[0]):
        y = min(centre[1] - 0.5 + step[1] * row, last_row)
        upper, lower = int(y), int(np.ceil(y))
        for col in range(own_rungs.shape[1]):
            x = min(centre[0] - 0.5 + step[0] * col, last_col)
            left, right = int(x), int(np.ceil(x))
            own_rungs[row, col] = rung = rungs[upper, left]
            halvings = max(rung - 1, 0) // 2
            for axis in range(2):
                a, b = lookup[axis, upper, left], lookup[axis, upper, right]
                c, d = lookup[axis, lower, left], lookup[axis, lower, right]
                high, low = a + (x - left) * (b - a), c + (x - left) * (d - c)
                at = high + (y - upper) * (low - high)
                if np.isnan(at):
                    at = d if np.isnan(a) else a
                if np.isnan(at):
                    own_rungs[row, col] = -1
                    break
                length = source[axis] >> halvings
                at = ((at - centre[axis]) / step[axis] + 0.5) / (1 << halvings) - 0.5
                at = min(max(at, 0.0), length - 1.0)
                whole = max(min(int(at), length - 2), 0)
                places[row, col, axis], fractions[row, col, axis] = whole, int((at - whole) * _STEPS + 0.5)


@compiled
def runs_of(rungs: Array) -> Array:
    """Stretches of seen pixels on one rung, as rows of (row, first col, end col, rung)."""
    found = []
    for row in range(rungs.shape[0]):
        start = 0
        for col in range(1, rungs.shape[1] + 1):
            if col == rungs.shape[1] or rungs[row, col] != rungs[row, start]:
                if rungs[row, start] >= 0:
                    found.append((row, start, col, np.int64(rungs[row, start])))
                start = col
    runs = np.empty((len(found), 4), np.int64)
    for at, run in enumerate(found):
        for part in range(4):
            runs[at, part] = run[part]
    return runs


@compiled
def nearest(
    source: Array, stride: int, runs: Array, places: Array, fractions: Array, out: Array, out_stride: int
) -> None:
    for run in range(len(runs)):
        row = runs[run, 0]
        for col in range(runs[run, 1], runs[run, 2]):
            x = places[row, col, 0] + (2 * fractions[row, col, 0] >= _STEPS)
            y = places[row, col, 1] + (2 * fractions[row, col, 1] >= _STEPS)
            out[row * out_stride + col] = source[_index(y * stride + x)]


@compiled
def bilinear(
    source: Array,
    stride: int,
    runs: Array,
    places: Array,
    fractions: Array,
    out: Array,
    out_stride: int,
    rounding: np.float32,
) -> None:
    width = places.shape[1]
    firsts, above, below = (
        np.empty(width, np.uint32),
        np.empty(2 * width, source.dtype),
        np.empty(2 * width, source.dtype),
    )
    for run in range(len(runs)):
        row, start, end = runs[run, 0], runs[run, 1], runs[run, 2]
        at, parts = places[row, start:end].reshape(-1), fractions[row, start:end].reshape(-1)
        line = out[row * out_stride + start : row * out_stride + end]
        for i in range(len(line)):
            firsts[i] = np.uint32(at[2 * i + 1]) * np.uint32(stride) + at[2 * i]
        fetch_corners(source, _index(stride), firsts[: len(line)], above, below)
        for i in range(len(line)):
            right, down = np.float32(parts[2 * i]) * _UNIT, np.float32(parts[2 * i + 1]) * _UNIT
            line[i] = between(above, below, _index(2 * i), right, down) + rounding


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
    phases = (len(weights) - 1) // _STEPS
    for run in range(len(runs)):
        row = runs[run, 0]
        for col in range(runs[run, 1], runs[run, 2]):
            x, y = int(places[row, col, 0]), int(places[row, col, 1])
            across, down = _index(fractions[row, col, 0] * phases), _index(fractions[row, col, 1] * phases)
            total = np.float32(0)
            for j in range(4):
                start, line = min(max(y + j - 1, 0), shape[0] - 1) * stride, np.float32(0)
                for i in range(4):
                    line += weights[across, i] * source[_index(start + min(max(x + i - 1, 0), shape[1] - 1))]
                total += weights[down, j] * line
            out[row * out_stride + col] = (
                min(max(np.rint(total), limits[1]), limits[2]) if limits[0] else total
            )
