"""Cubic resampling where the lookup is nearly a shift, as it is for a scan that is slightly turned.

It gives what `kernels.filtered` does, several times sooner: neighbouring outputs read neighbouring pixels
for long runs, so the loop is vectorised. As there, callers pad the pixels they pass.
"""

from typing import Any

import numpy as np

from pano_ops.arrays import Array
from pano_ops.warp.kernels import compiled

_HALF, _ONE, _THREE_HALVES, _FIVE_HALVES = (np.float32(value) for value in (0.5, 1, 1.5, 2.5))


@compiled
def _catmull_rom(a: Any, b: Any, c: Any, d: Any, past: Any) -> Any:
    left = _ONE - past
    near = _ONE + past * past * (_THREE_HALVES * past - _FIVE_HALVES)
    far = _ONE + left * left * (_THREE_HALVES * left - _FIVE_HALVES)
    return near * b + far * c - _HALF * past * left * (left * a + past * d)


@compiled
def _run(a: Array, b: Array, c: Array, d: Array, right: Array, down: Array, out: Array) -> None:
    for i in range(len(out)):
        out[i] = _catmull_rom(
            _catmull_rom(a[i], a[i + 1], a[i + 2], a[i + 3], right[i]),
            _catmull_rom(b[i], b[i + 1], b[i + 2], b[i + 3], right[i]),
            _catmull_rom(c[i], c[i + 1], c[i + 2], c[i + 3], right[i]),
            _catmull_rom(d[i], d[i + 1], d[i + 2], d[i + 3], right[i]),
            down[i],
        )


@compiled
def cubic_in_runs(values: Array, lookup: Array, out: Array) -> None:
    stride, count = values.shape[2], lookup.shape[2]
    lag, right, down = np.empty(count, np.int32), np.empty(count, np.float32), np.empty(count, np.float32)
    for row in range(lookup.shape[1]):
        for col in range(count):
            x, y = lookup[0, row, col] - _HALF, lookup[1, row, col] - _HALF
            whole_x, whole_y = np.floor(x), np.floor(y)
            lag[col] = np.int32(whole_y) * np.int32(stride) + np.int32(whole_x) - np.int32(col)
            right[col], down[col] = x - whole_x, y - whole_y
        start = 0
        while start < count:
            stop = start + 1
            while stop < count and lag[np.uint64(stop)] == lag[np.uint64(start)]:
                stop += 1
            at = lag[start] + start - 1
            for band in range(len(values)):
                flat = values[band].reshape(-1)
                a, b, c, d = flat[at - stride :], flat[at:], flat[at + stride :], flat[at + 2 * stride :]
                _run(a, b, c, d, right[start:], down[start:], out[band, row, start:stop])
            start = stop
