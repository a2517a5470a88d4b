"""The compiled loops of blending."""

import numpy as np

from pano_ops.arrays import Array
from pano_ops.raster.compiling import compiled
from pano_ops.warp.kernels import Limits


@compiled
def accumulate(
    values: Array,
    weights: Array,
    there: tuple[int, int],
    here: tuple[int, int, int, int],
    sums: Array,
    total: Array,
) -> None:
    """Adds a cell from its row and column ``there``, into the tile's rows and columns ``here``.

    A grey cell goes into every band.
    """
    top, bottom, left, right = here
    for row in range(bottom - top):
        shares, line = weights[there[0] + row, there[1] :], total[top + row, left:right]
        for band in range(len(sums)):
            given, summed = (
                values[band % len(values), there[0] + row, there[1] :],
                sums[band, top + row, left:right],
            )
            for col in range(len(line)):
                summed[col] += given[col] * shares[col] if shares[col] > 0 else np.float32(0)
        for col in range(len(line)):
            line[col] += shares[col]


@compiled
def apply_gains(values: Array, gains: Array, like: Array, limits: Limits, out: Array) -> None:
    """The products have the type of ``like``. One band of values, or of gains, serves them all."""
    low, high = like.dtype.type(limits[1]), like.dtype.type(limits[2])
    for band in range(len(out)):
        for row in range(out.shape[1]):
            given, factors, line = (
                values[band % len(values), row],
                gains[band % len(gains), row],
                out[band, row],
            )
            for col in range(len(line)):
                product = like.dtype.type(given[col]) * factors[col]
                line[col] = min(max(np.rint(product), low), high) if limits[0] else product


@compiled
def divide(sums: Array, total: Array, limits: Limits, out: Array) -> None:
    for band in range(len(sums)):
        for row in range(total.shape[0]):
            for col in range(total.shape[1]):
                if total[row, col] > 0:
                    mean = sums[band, row, col] / total[row, col]
                    out[band, row, col] = min(max(np.rint(mean), limits[1]), limits[2]) if limits[0] else mean
