"""Matches pictures by the directions of their edges, which outlast sensors, seasons and reversed contrast.

A field is complex: each gradient's angle is doubled, so that an edge and its negative are alike.
"""

import cv2
import numpy as np

from pano_ops.arrays import Array, Floats
from pano_ops.raster.grey import blurred
from pano_ops.robust import robust_sigma

_GRAIN_SIGMA = 0.6
_TREND_SIGMA = 8.0  # a direction that a whole district shares places nothing
_POOLING = 0.7
_LEAST_ROUNDNESS = 0.1  # of a peak; a lone straight edge slides along itself


def edge_directions(plane: Array, clear_percentile: float = 70) -> tuple[Array, Array]:
    """The field as two float32 channels, and one where it could be measured.

    An edge counts half at that percentile of them all. A lower one keeps the rims of clouds from ruling.
    """
    valid = np.isfinite(plane)
    level = np.where(valid, plane, np.float32(0))
    level /= np.abs(level).max() or np.float32(1)
    right, down = (cv2.Scharr(level, cv2.CV_32F, *axes) for axes in ((1, 0), (0, 1)))
    power = right * right + down * down
    inner = cv2.erode(valid.view(np.uint8), np.ones((5, 5), np.uint8)) * (power > 1e-9)
    edges = power[::3, ::3][inner[::3, ::3] > 0]
    # Every clear edge counts the same; grain on water and cloud counts less.
    weight = inner / (power + np.float32(np.percentile(edges, clear_percentile) if edges.size else np.inf))
    return cv2.merge([(right * right - down * down) * weight, 2 * right * down * weight]), inner.astype("f4")


def edge_field(plane: Array, finer: int = 1) -> Array:
    """complex64, and zero where the plane is NaN or flat. The plane's pixels are so many times ``finer``."""
    field, shown = (
        cv2.resize(one, None, fx=1 / finer, fy=1 / finer, interpolation=cv2.INTER_AREA)
        for one in (
            edge_directions(plane) if finer > 1 else edge_directions(blurred(plane, _GRAIN_SIGMA), 50)
        )
    )
    field = blurred(field, _POOLING)
    field = field - cv2.blur(field, (round(3 * _TREND_SIGMA) | 1,) * 2)
    return (field * shown[..., None]).view(np.complex64)[..., 0]


def matched_offset(template: Array, area: Array, least_sigmas: float) -> Floats | None:
    """The (col, row) of the template's middle from the area's; None unless a round peak stands out."""
    if not (template.any() and area.any()):
        return None
    scores = cv2.matchTemplate(_channels(area), _channels(template), cv2.TM_CCORR_NORMED)
    row, col = (int(index) for index in np.unravel_index(np.argmax(scores), scores.shape))
    if not 0 < min(row, col) <= max(row, col) < len(scores) - 1:
        return None
    near, middle = scores[row - 1 : row + 2, col - 1 : col + 2].astype(float), np.median(scores)
    if near[1, 1] - middle < least_sigmas * robust_sigma(scores - middle):
        return None
    slope = np.array([near[1, 2] - near[1, 0], near[2, 1] - near[0, 1]]) / 2
    twist = (near[0, 0] + near[2, 2] - near[0, 2] - near[2, 0]) / 4
    curve = -np.array([[np.diff(near[1], 2)[0], twist], [twist, np.diff(near[:, 1], 2)[0]]])
    weakest, strongest = np.linalg.eigvalsh(curve)
    if not weakest > _LEAST_ROUNDNESS * strongest:
        return None
    step = np.clip(np.linalg.solve(curve, slope), -1, 1)
    return np.array([col, row]) + step - len(scores) // 2


def _channels(field: Array) -> Array:
    return np.ascontiguousarray(field).view(np.float32).reshape(*field.shape, 2)
