"""Brightness planes: making, shrinking and sampling them."""

from collections.abc import Sequence

import numpy as np

from pano_ops.arrays import Array, Floats
from pano_ops.errors import InputError


def brightness(picture: Array) -> Array:
    """The float32 mean of the colour bands. Alpha is ignored, and what is not finite is darkest."""
    if picture.ndim != 3 or not picture.size:
        raise InputError(f"a picture of shape {picture.shape} cannot be searched. Pass (band, row, col).")
    with np.errstate(invalid="ignore", over="ignore"):
        plane = mean_of(list(picture[: 3 if len(picture) >= 3 else 1]))
    finite = np.isfinite(plane)
    if not finite.all():
        plane[~finite] = plane[finite].min() if finite.any() else 0
    return np.ascontiguousarray(plane)


def mean_of(planes: Sequence[Array]) -> Array:
    """As float32. NumPy's own mean takes ten times as long over so short an axis."""
    total = planes[0].astype(np.float32)
    for plane in planes[1:]:
        total += plane
    return total if len(planes) == 1 else total / np.float32(len(planes))


def resized(plane: Array, col_scale: float, row_scale: float) -> tuple[Array, Floats]:
    """A scaled copy, and the exact factors that take its (col, row) back to the original's."""
    import cv2

    height, width = plane.shape
    size = max(round(width * col_scale), 1), max(round(height * row_scale), 1)
    method = cv2.INTER_AREA if max(col_scale, row_scale) <= 1 else cv2.INTER_LINEAR
    return cv2.resize(plane, size, interpolation=method), np.array([width / size[0], height / size[1]])


def shrunk(plane: Array, longest: float) -> tuple[Array, Floats]:
    scale = min(1.0, longest / max(plane.shape))
    return resized(plane, scale, scale)


def blurred(plane: Array, sigma: float) -> Array:
    import cv2

    return cv2.GaussianBlur(plane, (0, 0), sigma, borderType=cv2.BORDER_REPLICATE)


def sampled(plane: Array, pixels: Floats) -> Floats:
    """Bilinear values at ``(..., 2)`` pixels; NaN off the picture. OpenCV would round to 1/32 px."""
    from scipy.ndimage import map_coordinates

    indices = [pixels[..., 1] - 0.5, pixels[..., 0] - 0.5]
    return map_coordinates(plane, indices, output=np.float64, order=1, cval=np.nan)
