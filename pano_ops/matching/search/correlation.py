"""Correlates a whole template with a search area, at every place, turn and scale."""

import cmath
import math
from typing import NamedTuple

import cv2
import numpy as np
from scipy import fft

from pano_ops.arrays import Array, Floats, Window

_STEP_CELLS = 1.2  # how far the template's typical cell moves from one turn or scale to the next
_LEAST_OVERLAP = 0.2  # of the most that the template shares with the area anywhere
_TOGETHER = 150_000  # cells in a batch, which then stays in the processor's cache


class Peak(NamedTuple):
    """The template's middle lies at a ``place`` of the area, turned and enlarged by ``zoom``."""

    sigmas: float
    place: complex
    zoom: complex


def steps_for(shape: tuple[int, ...], turn_rad: float, zoom: float) -> tuple[Floats, Floats]:
    """The turns and scales to try."""
    step = _STEP_CELLS / math.sqrt((shape[0] ** 2 + shape[1] ** 2) / 12)
    turns, scales = (
        np.linspace(-limit, limit, 2 * (2 * round(limit / step) + 1) + 1)[1::2]
        for limit in (turn_rad, math.log(zoom))
    )
    return turns, np.exp(scales)


def find_peaks(template: Array, area: Array, within: Window, turns: Floats, scales: Floats) -> list[Peak]:
    """The best place for each turn and scale, with the template's middle ``within`` a window of the area."""
    if not (template.any() and area.any()):
        return []
    height, width = template.shape[:2]
    cos, sin = np.abs(np.cos(turns)), np.abs(np.sin(turns))
    size = math.ceil(np.max(width * cos + height * sin)), math.ceil(np.max(width * sin + height * cos))
    turned = np.array([_turned(template, turn, size) for turn in turns])
    # Only the template's corners wrap around, and only at the very edge of the window.
    shape = tuple(
        fft.next_fast_len(max(math.ceil(side / scales.min() + 0.8 * own), own), real=True)
        for side, own in zip(within.shape, size[::-1], strict=True)
    )
    spectra = fft.rfft2(turned, shape).conj()
    energy = fft.rfft2(np.square(turned).sum(axis=1).mean(axis=0), shape).conj()
    together, peaks = max(_TOGETHER // math.prod(shape), 1), []
    for scale in scales.tolist():
        first = complex(*within[:2]) - scale * complex(*size) / 2
        rows, cols = (math.ceil(side / scale) for side in within.shape)
        matrix = np.array(
            [[scale, 0, first.real + (scale - 1) / 2], [0, scale, first.imag + (scale - 1) / 2]]
        )
        shrunk = cv2.warpAffine(area, matrix, shape[::-1], None, cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP)
        spectrum = fft.rfft2(np.ascontiguousarray(np.moveaxis(shrunk, -1, 0)))
        power = fft.rfft2(np.square(shrunk[..., 0]) + np.square(shrunk[..., 1]))
        variance = fft.irfft2(power * energy, shape)[:rows, :cols]
        is_open = variance > max(_LEAST_OVERLAP * variance.max(), 0)
        weights = is_open / np.sqrt(np.maximum(variance, np.float32(1e-20)))
        for start in range(0, len(turns), together):
            own = spectra[start : start + together]
            product = own[:, 0] * spectrum[0]
            product += own[:, 1] * spectrum[1]
            scores = fft.irfft(fft.ifft(product, axis=1, overwrite_x=True)[:, :rows], shape[1])[..., :cols]
            scores = (scores * weights).reshape(len(own), -1)
            # Each turn has its own noise, since one grid of streets correlates with any that is parallel.
            noises = np.sqrt(np.einsum("ij,ij->i", scores, scores) / max(is_open.sum(), 1)) + 1e-20
            for at, best in enumerate(scores.argmax(axis=1).tolist()):
                row, col = divmod(best, cols)
                place, zoom = (
                    complex(*within[:2]) + scale * complex(col, row),
                    cmath.rect(scale, turns[start + at]),
                )
                peaks.append(Peak(float(scores[at, best] / noises[at]), place, zoom))
    return peaks


def _turned(template: Array, turn: float, size: tuple[int, int]) -> Array:
    """With the channels first."""
    way = cmath.rect(1, turn)
    shift = complex(size[0] - 1, size[1] - 1) / 2 - way * complex(*np.subtract(template.shape[1::-1], 1)) / 2
    matrix = np.array([[way.real, -way.imag, shift.real], [way.imag, way.real, shift.imag]])
    edges = cv2.warpAffine(template, matrix, size).view(np.complex64)[..., 0] * np.complex64(way * way)
    return np.array([edges.real, edges.imag])
