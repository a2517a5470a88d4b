"""The compiled loops. They check no bounds: callers pad the pixels they pass.

Coordinates are float32, relative to a nearby origin, with pixel edges at whole numbers.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from pano_ops.arrays import Array

Function = TypeVar("Function", bound=Callable[..., Any])
Box = tuple[np.float32, np.float32, np.float32, np.float32]  # left, top, right, bottom
Limits = tuple[bool, float, float]  # whether to round, and the lowest and highest value

_HALF, _ONE, _ZERO = np.float32(0.5), np.float32(1), np.float32(0)
# Unsigned indices spare Numba its test for negative ones.
_index = np.uint64
_NEXT = np.uint64(1)


def compiled(function: Function) -> Function:
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))  # type: ignore[call-overload]
    except RuntimeError:  # no folder to keep the machine code in
        return cast(Function, numba.njit(**options)(function))  # type: ignore[call-overload]


def limits_of(dtype: np.dtype[Any]) -> Limits:
    if dtype.kind == "f":
        return False, -np.inf, np.inf
    return True, float(np.iinfo(dtype).min), float(np.iinfo(dtype).max)


@compiled
def interpolate_heights(
    terms: Array, xs: Array, ys: Array, cells: Array, has_voids: bool, out: Array
) -> None:
    """Bilinear heights. ``terms[axis, j, i]`` multiplies ``y**j * x**i`` and counts from cell centres."""
    flat, stride = cells.reshape(-1), _index(cells.shape[1])
    count = len(xs)
    at, right, down = np.empty(count, np.int32), np.empty(count, np.float32), np.empty(count, np.float32)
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
        for col in range(count):
            first = _index(at[col])
            a, b = flat[first], flat[first + _NEXT]
            c, d = flat[first + stride], flat[first + stride + _NEXT]
            upper, lower = a + right[col] * (b - a), c + right[col] * (d - c)
            out[row, col] = upper + down[col] * (lower - upper)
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
    values: Array, lookup: Array, left: int, top: int, inside: Array, rounds: bool, out: Array
) -> None:
    stride, count = _index(values.shape[2]), inside.shape[1]
    at, right, down = np.empty(count, np.int32), np.empty(count, np.float32), np.empty(count, np.float32)
    corners = np.empty((4, count), values.dtype)
    shift_x, shift_y = np.float32(left + 0.5), np.float32(top + 0.5)
    for row in range(inside.shape[0]):
        # Three passes, so that only the fetching of corners is left unvectorised.
        for col in range(count):
            x = lookup[0, row, col] - shift_x if inside[row, col] else _ZERO
            y = lookup[1, row, col] - shift_y if inside[row, col] else _ZERO
            whole_x, whole_y = np.floor(x), np.floor(y)
            at[col] = np.int32(whole_y) * np.int32(stride) + np.int32(whole_x)
            right[col], down[col] = x - whole_x, y - whole_y
        for band in range(len(values)):
            flat = values[band].reshape(-1)
            for col in range(count):
                first = _index(at[col])
                corners[0, col], corners[1, col] = flat[first], flat[first + _NEXT]
                corners[2, col], corners[3, col] = flat[first + stride], flat[first + stride + _NEXT]
            for col in range(count):
                a, b = corners[0, col] * _ONE, corners[1, col] * _ONE
                c, d = corners[2, col] * _ONE, corners[3, col] * _ONE
                upper, lower = a + right[col] * (b - a), c + right[col] * (d - c)
                value = upper + down[col] * (lower - upper)
                out[band, row, col] = np.rint(value) if rounds else value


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
    phases, taps_x, taps_y = np.float32(len(across) - 1), _index(across.shape[1]), _index(down.shape[1])
    for row in range(inside.shape[0]):
        for col in range(inside.shape[1]):
            if not inside[row, col]:
                continue
            x, y = lookup[0, row, col] - _HALF, lookup[1, row, col] - _HALF
            whole_x, whole_y = np.floor(x), np.floor(y)
            phase_x, phase_y = _index((x - whole_x) * phases + _HALF), _index((y - whole_y) * phases + _HALF)
            first_x = _index(int(whole_x) - left + 1 - across.shape[1] // 2)
            first_y = _index(int(whole_y) - top + 1 - down.shape[1] // 2)
            for band in range(len(values)):
                total, weight = values[0, 0, 0] * _ZERO, _ZERO
                for j in range(taps_y):
                    line, line_weight = values[0, 0, 0] * _ZERO, _ZERO
                    for i in range(taps_x):
                        line += across[phase_x, i] * values[band, first_y + j, first_x + i]
                        if valid is not None:
                            line_weight += across[phase_x, i] * valid[first_y + j, first_x + i]
                    total += down[phase_y, j] * line
                    weight += down[phase_y, j] * line_weight
                if valid is not None:
                    total /= weight
                out[band, row, col] = min(max(np.rint(total), limits[1]), limits[2]) if limits[0] else total


@compiled
def decimate(values: Array, taps: tuple[np.float32, ...], rounds: bool, out: Array) -> None:
    """Filter both ways and keep every second pixel. Ties round to even, so levels do not brighten."""
    line = np.full(values.shape[2], values[0, 0, 0] * _ZERO)
    for band in range(len(values)):
        for row in range(out.shape[1]):
            for col in range(len(line)):
                total = taps[0] * values[band, 2 * row, col]
                for j in range(1, len(taps)):
                    total += taps[j] * values[band, 2 * row + j, col]
                line[col] = total
            for col in range(out.shape[2]):
                total = taps[0] * line[_index(2 * col)]
                for i in range(1, len(taps)):
                    total += taps[i] * line[_index(2 * col + i)]
                out[band, row, col] = np.rint(total) if rounds else total
