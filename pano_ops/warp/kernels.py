"""The compiled loops. They check no bounds: callers pad the pixels they pass.

Coordinates are float32, relative to a nearby origin, with pixel edges at whole numbers.
"""

from typing import Any

import numpy as np

from pano_ops.arrays import Array
from pano_ops.raster.compiling import compiled
from pano_ops.warp.vectors import LANES, SIDE, bilinear_lanes, bilinear_one, block_sum

Box = tuple[np.float32, np.float32, np.float32, np.float32]  # left, top, right, bottom
Limits = tuple[bool, float, float]  # whether to round, and the lowest and highest value

_HALF, _ZERO = np.float32(0.5), np.float32(0)
# Unsigned indices spare Numba its test for negative ones.
_index = np.uint64
_STRIP_ROWS = 16


def limits_of(dtype: np.dtype[Any]) -> Limits:
    if dtype.kind == "f":
        return False, -np.inf, np.inf
    return True, float(np.iinfo(dtype).min), float(np.iinfo(dtype).max)


def rounded(dtype: np.dtype[Any], values: Array) -> Array:
    rounds, low, high = limits_of(dtype)
    return (np.clip(np.rint(values), low, high) if rounds else values).astype(dtype, copy=False)


@compiled
def interpolate(
    flat: Array, stride: int, at: Array, right: Array, down: Array, count: int, out: Array, place: int
) -> None:
    """Bilinear values, each from its top-left sample and two fractions, into the flat ``out[place:]``."""
    whole = count - count % LANES
    for i in range(0, whole, LANES):
        bilinear_lanes(flat, stride, at, right, down, i, out, place + i)
    for i in range(whole, count):
        bilinear_one(flat, stride, at, right, down, i, out, place + i)


@compiled
def interpolate_heights(
    terms: Array, xs: Array, ys: Array, cells: Array, has_voids: bool, out: Array
) -> None:
    """Bilinear heights. ``terms[axis, j, i]`` multiplies ``y**j * x**i`` and counts from cell centres."""
    flat, stride = cells.reshape(-1), cells.shape[1]
    count = len(xs)
    at, right, down = np.empty(count, np.uint32), np.empty(count, np.float32), np.empty(count, np.float32)
    line = np.empty((2, 3), np.float32)
    for row in range(len(ys)):
        y = ys[row]
        for axis in range(2):
            for i in range(3):
                line[axis, i] = terms[axis, 0, i] + y * (terms[axis, 1, i] + y * terms[axis, 2, i])
        u0, u1, u2, v0, v1, v2 = line[0, 0], line[0, 1], line[0, 2], line[1, 0], line[1, 1], line[1, 2]
        for col in range(count):
            x = xs[col]
            u, v = u0 + x * (u1 + x * u2), v0 + x * (v1 + x * v2)
            whole_u, whole_v = np.floor(u), np.floor(v)
            at[col] = np.int32(whole_v) * np.int32(stride) + np.int32(whole_u)
            right[col], down[col] = u - whole_u, v - whole_v
        interpolate(flat, stride, at, right, down, count, out, row * count)
        if has_voids:
            for col in range(count):
                if np.isnan(out[row, col]):
                    out[row, col] = _beside_void(flat, at[col], cells.shape[1], right[col], down[col])


@compiled
def _beside_void(flat: Array, first: int, stride: int, right: float, down: float) -> float:
    if np.isnan(flat[first + (down >= 0.5) * stride + (right >= 0.5)]):
        return np.nan
    total, weight = 0.0, 0.0
    for j in range(2):
        for i in range(2):
            corner = flat[first + j * stride + i]
            if not np.isnan(corner):
                share = (down if j else 1 - down) * (right if i else 1 - right)
                total, weight = total + share * corner, weight + share
    return total / weight


@compiled
def evaluate_lattice(terms: Array, xs: Array, ys: Array, zs: Array, out: Array) -> None:
    """``terms[axis, k, j, i]`` multiplies ``z**k * y**j * x**i``, where each pixel has its own z."""
    t = np.empty((3, 3), np.float32)
    for row in range(len(ys)):
        y = ys[row]
        for axis in range(2):
            for k in range(3):
                for i in range(3):
                    t[k, i] = terms[axis, k, 0, i] + y * (terms[axis, k, 1, i] + y * terms[axis, k, 2, i])
            a0, a1, a2, b0, b1, b2 = t[0, 0], t[0, 1], t[0, 2], t[1, 0], t[1, 1], t[1, 2]
            c0, c1, c2 = t[2, 0], t[2, 1], t[2, 2]
            for col in range(len(xs)):
                x, z = xs[col], zs[row, col]
                slope = b0 + x * (b1 + x * b2) + z * (c0 + x * (c1 + x * c2))
                out[axis, row, col] = a0 + x * (a1 + x * a2) + z * slope


@compiled
def fill_lookup(
    terms: Array, xs: Array, ys: Array, to_cell: Array, cells: Array, has_voids: bool, out: Array
) -> None:
    heights = np.zeros((len(ys), len(xs)), np.float32)
    if cells.size:
        interpolate_heights(to_cell, xs, ys, cells, has_voids, heights)
    evaluate_lattice(terms, xs, ys, heights, out)


@compiled
def bilinear_in_strips(
    values: Array,
    terms: Array,
    xs: Array,
    ys: Array,
    to_cell: Array,
    cells: Array,
    left: int,
    top: int,
    out: Array,
) -> None:
    """`fill_lookup` and `bilinear` for a cell that is all inside, a few rows at a time to stay in cache."""
    for start in range(0, len(ys), _STRIP_ROWS):
        strip = ys[start : start + _STRIP_ROWS]
        lookup = np.empty((2, len(strip), len(xs)), np.float32)
        fill_lookup(terms, xs, strip, to_cell, cells, False, lookup)
        bilinear(values, lookup, left, top, None, out, start)


@compiled
def mark_inside(lookup: Array, box: Box, inside: Array) -> tuple[int, int, int, int]:
    """Marks the coordinates within a box, and returns the first and last whole pixel they reach."""
    far = np.int32(2**30)
    left, top, right, bottom = far, far, np.int32(-far), np.int32(-far)
    cols, rows, marks = lookup[0].reshape(-1), lookup[1].reshape(-1), inside.reshape(-1)
    for i in range(len(cols)):
        x, y = cols[i], rows[i]
        seen = (x >= box[0]) & (y >= box[1]) & (x < box[2]) & (y < box[3])
        marks[i] = seen
        col, row = np.int32(np.floor(x if seen else _ZERO)), np.int32(np.floor(y if seen else _ZERO))
        left, top = min(left, col if seen else far), min(top, row if seen else far)
        right, bottom = (
            max(right, col if seen else np.int32(-far)),
            max(bottom, row if seen else np.int32(-far)),
        )
    return int(left), int(top), int(right), int(bottom)


@compiled
def nearest(values: Array, lookup: Array, left: int, top: int, inside: Array, out: Array) -> None:
    for band in range(len(values)):
        for row in range(inside.shape[0]):
            for col in range(inside.shape[1]):
                if inside[row, col]:
                    x, y = int(np.floor(lookup[0, row, col])), int(np.floor(lookup[1, row, col]))
                    out[band, row, col] = values[band, _index(y - top), _index(x - left)]


@compiled
def bilinear(
    values: Array, lookup: Array, left: int, top: int, inside: Array | None, out: Array, start: int
) -> None:
    """Into the rows of ``out`` from ``start``."""
    stride, count = values.shape[2], lookup.shape[2]
    at, right, down = np.empty(count, np.uint32), np.empty(count, np.float32), np.empty(count, np.float32)
    shift_x, shift_y = np.float32(left + 0.5), np.float32(top + 0.5)
    for row in range(lookup.shape[1]):
        for col in range(count):
            x, y = lookup[0, row, col] - shift_x, lookup[1, row, col] - shift_y
            if inside is not None:
                x, y = x if inside[row, col] else _ZERO, y if inside[row, col] else _ZERO
            whole_x, whole_y = np.floor(x), np.floor(y)
            at[col] = np.int32(whole_y) * np.int32(stride) + np.int32(whole_x)
            right[col], down[col] = x - whole_x, y - whole_y
        for band in range(len(values)):
            interpolate(values[band], stride, at, right, down, count, out[band], (start + row) * count)


@compiled
def filtered(
    values: Array,
    valid: Array | None,
    lookup: Array,
    left: int,
    top: int,
    inside: Array,
    across: Array,
    down: Array,
    limits: Limits,
    out: Array,
) -> None:
    """Any separable filter, as tables ``(phase, tap)``. Invalid pixels give their weight to the others."""
    stride, count, phases = values.shape[2], inside.shape[1], np.float32(len(across) - 1)
    taps_x, taps_y = across.shape[1], down.shape[1]
    at, phase_x, phase_y = np.empty(count, np.uint32), np.empty(count, np.uint32), np.empty(count, np.uint32)
    totals, weights = np.full(count, values[0, 0, 0] * _ZERO), np.ones(count, np.float32)
    shift_x, shift_y = np.float32(left + taps_x // 2 - 0.5), np.float32(top + taps_y // 2 - 0.5)
    for row in range(inside.shape[0]):
        for col in range(count):
            x = lookup[0, row, col] - shift_x if inside[row, col] else _ZERO
            y = lookup[1, row, col] - shift_y if inside[row, col] else _ZERO
            whole_x, whole_y = np.floor(x), np.floor(y)
            at[col] = np.int32(whole_y) * np.int32(stride) + np.int32(whole_x)
            phase_x[col] = np.int32((x - whole_x) * phases + _HALF) * np.int32(taps_x)
            phase_y[col] = np.int32((y - whole_y) * phases + _HALF) * np.int32(taps_y)
        if valid is not None:
            _weigh(valid.view(np.uint8), at, across, phase_x, down, phase_y, weights)
        for band in range(len(values)):
            _weigh(values[band], at, across, phase_x, down, phase_y, totals)
            if valid is not None:
                for col in range(count):
                    totals[col] = totals[col] / weights[col] if inside[row, col] else _ZERO
            for col in range(count):
                total = totals[col]
                out[band, row, col] = min(max(np.rint(total), limits[1]), limits[2]) if limits[0] else total


@compiled
def _weigh(
    plane: Array, at: Array, across: Array, phase_x: Array, down: Array, phase_y: Array, totals: Array
) -> None:
    stride = plane.shape[1]
    totals[:] = 0
    for j in range(0, down.shape[1], SIDE):
        for i in range(0, across.shape[1], SIDE):
            for col in range(len(at)):
                first = at[col] + j * stride + i
                totals[col] += block_sum(
                    plane, first, stride, across, phase_x[col] + i, down, phase_y[col] + j
                )
