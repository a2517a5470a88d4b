"""Cubic resampling of a picture that is only moved and slightly turned, as a scanned piece is.

Neighbouring pixels then read neighbouring samples for long runs, which the processor takes many at a time.
"""

import numpy as np

from pano_ops.arrays import Array
from pano_ops.raster.compiling import compiled
from pano_ops.warp.kernels import Limits

_TOGETHER = 8
_index = np.uint64
_ONE, _HALF = np.float32(1), np.float32(0.5)


@compiled
def cubic_in_runs(
    plane: Array, by_col: Array, by_row: Array, tone: Array, limits: Limits, out: Array
) -> None:
    """Each coordinate is ``by_col[axis, 0] + by_row[axis, 0] + by_col[axis, 1] * by_row[axis, 1]``.

    ``tone`` is a gain and an offset, in the type of the sums. The caller pads ``plane`` by two pixels.
    """
    flat, stride, count = plane.reshape(-1), plane.shape[1], out.shape[1]
    lag, line = np.empty(count, np.int32), np.empty(count + _TOGETHER, tone.dtype)
    right, down = np.zeros(count + _TOGETHER, np.float32), np.zeros(count + _TOGETHER, np.float32)
    xs, x_steps, ys, y_steps = by_col[0, 0], by_col[0, 1], by_col[1, 0], by_col[1, 1]
    lowest, highest = tone.dtype.type(limits[1]), tone.dtype.type(limits[2])
    gain, offset = tone[0], tone[1]
    for row in range(out.shape[0]):
        x0, x_step = by_row[0, 0, row] - _HALF, by_row[0, 1, row]
        y0, y_step = by_row[1, 0, row] - _HALF, by_row[1, 1, row]
        for col in range(count):
            x, y = xs[col] + x0 + x_steps[col] * x_step, ys[col] + y0 + y_steps[col] * y_step
            whole_x, whole_y = np.floor(x), np.floor(y)
            lag[col] = np.int32(whole_y - _ONE) * np.int32(stride) + np.int32(whole_x - _ONE) - np.int32(col)
            right[col], down[col] = x - whole_x, y - whole_y
        start = 0
        while start < count:
            stop = start + 1
            while stop < count and lag[_index(stop)] == lag[_index(start)]:
                stop += 1
            # A remainder would go one pixel at a time, so the run goes on, and the next one writes over that.
            past = min(stop + (start - stop) % _TOGETHER, len(flat) - lag[start] - 3 * stride - 3)
            first = lag[start]
            for col in range(_index(start), _index(past)):
                across, (a, b, c, d) = _weights(right[col]), _weights(down[col])
                total = a * _weighed(flat, _index(first) + col, across)
                total += b * _weighed(flat, _index(first + stride) + col, across)
                total += c * _weighed(flat, _index(first + 2 * stride) + col, across)
                line[col] = total + d * _weighed(flat, _index(first + 3 * stride) + col, across)
            start = stop
        result = out[row]
        if limits[0]:
            for col in range(count):
                result[col] = min(max(np.rint(line[col] * gain + offset), lowest), highest)
        else:
            for col in range(count):
                result[col] = line[col] * gain + offset


@compiled
def _weights(t: np.float32) -> tuple[np.float32, np.float32, np.float32, np.float32]:
    """Catmull and Rom's."""
    rest = _ONE - t
    bend = -_HALF * t * rest
    first, last = bend * rest, bend * t
    return first, rest + last - first - first, t + first - last - last, last


@compiled
def _weighed(flat: Array, at: np.uint64, weights: tuple[np.float32, ...]) -> np.float32:
    near = weights[0] * flat[at] + weights[1] * flat[at + _index(1)]
    return near + weights[2] * flat[at + _index(2)] + weights[3] * flat[at + _index(3)]
