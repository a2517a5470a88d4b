"""Matches patches that show the same ground at about the same scale and angle.

A patch is a square float32 plane with an odd side, and NaN where it is invalid. Offsets are (col, row)
from its middle pixel.
"""

import math

import cv2
import numpy as np
from scipy import fft, ndimage

from pano_ops.arrays import Array, Floats, Mask
from pano_ops.matching.least_squares import least_squares_match
from pano_ops.raster.grey import blurred

HALF_WINDOW = 10
SLACK_PX = 4  # how far `refined_offset` looks

_GRAIN_SIGMA = 0.6  # what is finer is aliased, and would pull matches towards whole pixels
_SHADING_SIGMA = 4.0
_LEAST_SHARED = (2 * HALF_WINDOW + 1) ** 2
_LEAST_VARIANCE = 1e-3  # of a window, where its whole patch has one
_LEAST_ROUGH_CORRELATION = 0.25
_LEAST_CORRELATION = 0.7
_MOST_RIVALRY = 0.8  # the second peak against the first
_LEAST_ROUNDNESS = 0.08  # the squared gradient across a window's weakest direction against its strongest
_MOST_SIGMA_PX = 0.2
_STRAIN_SIGMA = 0.02
_MOST_STRAIN = 0.4


def detail(patch: Array) -> Array:
    """Without grain and shading, which differ between exposures. The other functions take this."""
    valid = np.isfinite(patch)
    if valid.all():
        level = patch - patch.mean()
        band = blurred(level, _GRAIN_SIGMA) - blurred(level, _SHADING_SIGMA)
        return band / np.float32(cv2.meanStdDev(band)[1].item() or 1)
    if not valid.any():
        return patch
    weight = valid.astype(np.float32)
    level = np.where(valid, patch - patch[valid].mean(), np.float32(0))
    fine, broad = (
        blurred(level, sigma) / np.maximum(blurred(weight, sigma), 1e-6)
        for sigma in (_GRAIN_SIGMA, _SHADING_SIGMA)
    )
    spread = cv2.meanStdDev(band := fine - broad, mask=valid.view(np.uint8))[1].item()
    return np.where(valid, band / np.float32(spread or 1), np.float32(np.nan))


def rough_offset(template: Array, area: Array) -> Floats | None:
    """Where the template's middle lies in a larger patch, to a pixel; None unless one place stands out.

    Only what both show is compared, so the template may hang over the edge of a thin overlap.
    """
    is_whole = np.isfinite(template).all() and np.isfinite(area).all()
    correlation, shared = (_correlate_whole if is_whole else _correlate_shared)(template, area)
    # Chance correlates small areas better than large ones.
    peak = _lone_peak(correlation * np.sqrt(shared))
    if peak is None or correlation[peak] < _LEAST_ROUGH_CORRELATION:
        return None
    return np.array(peak[::-1], float) - len(correlation) // 2


def _correlate_whole(template: Array, area: Array) -> tuple[Array, Array]:
    """As ``_correlate_shared``, and several times as quick, for patches without gaps."""
    window, side = template.shape, len(area) - len(template) + 1
    mean, square = (cv2.blur(one, window, anchor=(0, 0))[:side, :side] for one in (area, area * area))
    level = template - template.mean()
    ours, theirs = np.mean(level * level), square - mean * mean
    scale = np.sqrt(np.where(np.minimum(ours, theirs) > _LEAST_VARIANCE, ours * theirs, np.inf))
    shared = np.full((1, 1), template.size, np.float32)
    return cv2.matchTemplate(area, level, cv2.TM_CCORR) / (scale * shared), shared


def _correlate_shared(template: Array, area: Array) -> tuple[Array, Array]:
    """Return the correlation at each offset, and the number of pixels that it rests on."""
    side = len(area) - len(template) + 1
    shape = (fft.next_fast_len(len(area), real=True),) * 2

    def spectra(patch: Array) -> Array:
        values = np.where(valid := np.isfinite(patch), patch, np.float32(0))
        return fft.rfft2(np.array([valid, values, values**2], np.float32), shape)

    products = spectra(template).conj()[[0, 1, 2, 0, 0, 1]] * spectra(area)[[0, 0, 0, 1, 2, 1]]
    shared, ours, our_squares, theirs, their_squares, cross = fft.irfft2(products, shape)[:, :side, :side]
    shared = np.maximum(shared, 1)
    our_spread, their_spread = our_squares - ours**2 / shared, their_squares - theirs**2 / shared
    usable = (shared >= _LEAST_SHARED) & (np.minimum(our_spread, their_spread) > _LEAST_VARIANCE * shared)
    scale = np.sqrt(np.where(usable, our_spread * their_spread, np.inf))
    return (cross - ours * theirs / shared) / scale, shared


def best_texture(template: Array, others: list[Array]) -> Floats | None:
    """The middle of a window that pins both axes, whole in the first other patch and most of the rest."""
    values, window = _fill_gaps(template), (2 * HALF_WINDOW + 1,) * 2
    down, right = np.gradient(values)
    xx, xy, yy = (cv2.blur(product, window) for product in (right * right, right * down, down * down))
    mean, half_gap = (xx + yy) / 2, np.hypot((xx - yy) / 2, xy)
    weakest, strongest = mean - half_gap, mean + half_gap
    whole = [_has_room(other) for other in others]
    usable = _has_room(template) & whole[0] & (weakest > _LEAST_ROUNDNESS * strongest + 1e-6)
    if not usable.any():
        return None
    witnesses = np.sum(whole, axis=0) * usable
    row, col = np.unravel_index(np.argmax(weakest * (witnesses == witnesses.max())), template.shape)
    return np.array([col, row], float) - len(template) // 2


def refined_offset(template: Array, other: Array, at: Floats) -> Floats | None:
    """Where the window ``at`` a place from `best_texture` lies in another patch; None if in doubt."""
    middle = len(template) // 2
    col, row = at.astype(int) + middle
    framed = _around(template, col, row, HALF_WINDOW + 1)
    window, filled = framed[1:-1, 1:-1], _fill_gaps(other)
    scores = cv2.matchTemplate(
        _around(filled, col, row, HALF_WINDOW + SLACK_PX), window, cv2.TM_CCOEFF_NORMED
    )
    if (peak := _lone_peak(scores)) is None:
        return None
    start = np.array([col + peak[1], row + peak[0]]) - SLACK_PX
    if (match := least_squares_match(framed, 1, filled, start, 0.003, strain_sigma=_STRAIN_SIGMA)) is None:
        return None
    is_sound = (
        match.correlation >= _LEAST_CORRELATION
        and math.sqrt(match.variances.sum()) <= _MOST_SIGMA_PX
        and np.abs(match.shift).max() <= 2
        and np.abs(match.strain).max() <= _MOST_STRAIN
        and np.isfinite(ndimage.map_coordinates(other, match.places, order=1, cval=np.nan)).all()
    )
    return start + match.shift - middle if is_sound else None


def _lone_peak(scores: Array) -> tuple[int, int] | None:
    """Row and column of the highest score, unless it is at the edge or has a rival."""
    row, col = (int(index) for index in np.unravel_index(np.argmax(scores), scores.shape))
    if not (0 < min(row, col) <= max(row, col) < len(scores) - 1 and scores[row, col] > 0):
        return None
    rivals = np.where(scores == cv2.dilate(scores, np.ones((3, 3), np.uint8)), scores, 0)
    rivals[max(row - 2, 0) : row + 3, max(col - 2, 0) : col + 3] = 0
    return (row, col) if rivals.max() < _MOST_RIVALRY * scores[row, col] else None


def _has_room(patch: Array) -> Mask:
    """Where a window is whole, with a rim for slopes and interpolation."""
    room = cv2.erode(np.isfinite(patch).view(np.uint8), np.ones((2 * HALF_WINDOW + 5,) * 2, np.uint8)) > 0
    edge = HALF_WINDOW + SLACK_PX
    room[:edge] = room[-edge:] = room[:, :edge] = room[:, -edge:] = False
    return room


def _fill_gaps(patch: Array) -> Array:
    return np.where(np.isnan(patch), np.float32(0), patch)


def _around(patch: Array, col: int, row: int, reach: int) -> Array:
    return patch[row - reach : row + reach + 1, col - reach : col + reach + 1]
