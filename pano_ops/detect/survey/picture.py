"""The rectangle of a survey photograph's picture, within whatever surrounds it on the scan.

An edge is a straight line with something even outside it, and something else inside. Film, paper and the
scanner's bed have such edges too, so the picture's are the innermost. Places are complex: col + i row.
"""

import cmath
import math
from typing import NamedTuple

import cv2
import numpy as np
from scipy import ndimage

from pano_ops.arrays import Array, Floats
from pano_ops.detect.survey.sides import FAINTEST, SQUARE, mend_sides
from pano_ops.raster.grey import blurred, shrunk
from pano_ops.robust import cauchy, reweighted

SIDES = (-1, -1j, 1, 1j)  # outwards: left, top, right, bottom
CORNERS = (-1 - 1j, 1 - 1j, 1 + 1j, -1 + 1j)

_TURNS_RAD = np.radians(np.arange(-12, 12.01, 0.15))
_MOST_TURNS = 3
_BLOCK_PX = 24
_PLAIN, _FAINT = 0.35, 0.12  # the share of its length along which an edge shows
_LEAST_SHARE = 0.15  # of the scan's longer side


class Picture(NamedTuple):
    """``turn`` is the direction of its rows. ``seen`` says which SIDES show; the rest lie off the scan."""

    centre: complex
    turn: complex
    width: float
    height: float
    seen: tuple[bool, ...]

    @property
    def side(self) -> float:
        return max(self.width, self.height)

    @property
    def is_square(self) -> bool:
        return abs(math.log(self.width / self.height)) < 2 * SQUARE

    def on_scan(self, shares: "Array | complex") -> Array:
        """From places that run from -1 to 1 across the picture."""
        own = np.asarray(shares)
        places = (own.real * self.width + 1j * own.imag * self.height) / 2
        return np.asarray(self.centre + self.turn * places)

    def scaled(self, factor: float) -> "Picture":
        return Picture(self.centre * factor, self.turn, self.width * factor, self.height * factor, self.seen)


def tones_of(values: Array) -> Array:
    """Up to three bands as float32 ``(row, col, band)``."""
    kept = np.nan_to_num(values[: 3 if len(values) >= 3 else 1].astype(np.float32), posinf=0, neginf=0)
    return np.ascontiguousarray(np.moveaxis(kept, 0, -1))


def window_of(
    tones: Array, centre: complex, step: complex, size: tuple[int, int], fill: float | None = None
) -> Array:
    """Resampled about a place, with each column one ``step`` on. By default the scan's edge is repeated."""
    first = centre - step * complex(size[0] - 1, size[1] - 1) / 2 - (0.5 + 0.5j)
    matrix = np.array([[step.real, -step.imag, first.real], [step.imag, step.real, first.imag]])
    border = cv2.BORDER_REPLICATE if fill is None else cv2.BORDER_CONSTANT
    flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    return cv2.warpAffine(tones, matrix, size, None, flags, border, (fill or 0,) * 3).reshape(*size[::-1], -1)


def find_picture(tones: Array, usual: tuple[float, float] | None = None) -> Picture:
    """``tones`` is a thumbnail with a range of about one. ``usual`` is the size of the roll's others."""
    height, width = tones.shape[:2]
    found = [_at_turn(tones, turn, usual) for turn in _turns(tones.mean(axis=2))]
    if not (found := [one for one in found if any(one.seen)]):
        return Picture(complex(width, height) / 2, 1, width, height, (False,) * 4)
    best = min(found, key=lambda one: (-sum(one.seen), one.width * one.height))
    return _refined(tones, _refined(tones, best))


def _turns(plane: Array) -> list[complex]:
    """Those at which steps in tone line up best. The film and the scan's own frame may differ."""
    small = blurred(shrunk(plane, 600)[0], 0.8)
    down, right = np.gradient(small)
    rows, cols = np.nonzero((size := np.hypot(right, down)) > max(np.percentile(size, 75), 1e-4))
    if not len(rows):
        return [1]
    slopes = (right + 1j * down)[rows, cols] / (size[rows, cols] + 0.01)
    places, offset, sharpness = 4 * np.array([cols, rows], np.float32), 4 * sum(small.shape), []
    weights = slopes.real.astype(float), slopes.imag.astype(float)
    for cos, sin in zip(np.cos(_TURNS_RAD), np.sin(_TURNS_RAD), strict=True):
        turned = np.array([[cos, sin], [-sin, cos]], np.float32) @ places + offset
        sharpness.append(0.0)
        for at, slope in zip(turned.astype(np.intp), weights, strict=True):
            sums = ndimage.gaussian_filter1d(np.bincount(at, slope), 3)
            sharpness[-1] += sums @ sums
    rise = np.subtract(sharpness, np.median(sharpness))
    peaks = np.flatnonzero((rise == ndimage.maximum_filter1d(rise, 7)) & (rise >= 0.1 * rise.max()))
    return [cmath.rect(1, _TURNS_RAD[at]) for at in peaks[np.argsort(-rise[peaks])][:_MOST_TURNS]]


def _at_turn(tones: Array, turn: complex, usual: tuple[float, float] | None) -> Picture:
    height, width = tones.shape[:2]
    middle = complex(width, height) / 2
    views = [upright := window_of(tones, middle, turn, (width, height)), upright.swapaxes(0, 1)]
    bases = [_along_columns(view) for view in views]
    unrest = [_lengths(view - base) for view, base in zip(views, bases, strict=True)]
    busy = np.minimum(*(cv2.blur(one, (7, 7)) for one in (unrest[0], unrest[1].T)))
    busy = cv2.medianBlur((busy > max(FAINTEST, 0.25 * np.percentile(busy, 95))).view(np.uint8), 9) > 0
    if not busy.any():
        return Picture(middle, 1, width, height, (False,) * 4)
    cores = [np.percentile(places, (12, 88)).astype(int) for places in np.nonzero(busy)[::-1]]
    spans = [(int(low), int(high) + 1) for low, high in cores]
    shows = [
        [_steps(view[:, ::way], base[:, ::way], own[:, ::way]) for way in (1, -1)]
        for view, base, own in zip(views, bases, unrest, strict=True)
    ]
    for _ in range(2):
        edges = [_edges(shows[axis], unrest[axis], slice(*spans[1 - axis]), cores[axis]) for axis in (0, 1)]
        spans = [
            (_innermost(low, 0), _innermost(high, length))
            for (low, high), length in zip(edges, (width, height), strict=True)
        ]
    (left, right), (top, bottom) = mend_sides(spans, edges, upright, usual)
    if min(right - left, bottom - top) < _LEAST_SHARE * max(width, height):
        return Picture(middle, 1, width, height, (False,) * 4)
    centre = middle + turn * (complex(left + right, top + bottom) / 2 - middle)
    return Picture(
        centre, turn, right - left, bottom - top, (left > 0, top > 0, right < width, bottom < height)
    )


def _lengths(differences: Array) -> Array:
    """NumPy's own norm is slow over so short an axis."""
    bands = np.moveaxis(differences, 2, 0)
    return np.asarray(np.abs(bands[0]) if len(bands) == 1 else np.sqrt(sum(band * band for band in bands)))


def _along_columns(tones: Array) -> Array:
    """The usual tone down each column, over a stretch that outvotes lettering and dials."""
    count = max(len(tones) // _BLOCK_PX, 1)
    blocks = np.array([np.median(part[::2], axis=0) for part in np.array_split(tones, count)])
    usual = ndimage.median_filter(blocks, (5, 1, 1), mode="nearest")
    return cv2.resize(usual, tones.shape[1::-1], interpolation=cv2.INTER_LINEAR).reshape(tones.shape)


def _steps(tones: Array, base: Array, unrest: Array) -> Array:
    """Where something even, just before a column, gives way to something else just after it."""
    shows = np.zeros(unrest.shape, bool)
    outside = cv2.blur(unrest[:, :-4], (1, 9))
    inside = cv2.blur(_lengths(tones[:, 4:] - base[:, :-4]), (1, 9))
    shows[:, 2:-2] = inside > 3 * outside + FAINTEST
    return shows


def _edges(shows: list[Array], unrest: Array, rows: slice, core: Array) -> list[list[tuple[int, float]]]:
    """For the two sides, each possible edge and its share, from the middle outwards."""
    calm = np.median(unrest[rows], axis=0)
    busiest, length = np.percentile(calm[core[0] : core[1] + 1], 75), len(calm)
    found = []
    for own, way in zip(shows, (1, -1), strict=True):
        shares, lines = own[rows].mean(axis=0), calm[::way]
        middle = int(core.mean() if way > 0 else length - core.mean())
        # An edge shows for some pixels outwards of itself, and not inwards.
        is_peak = (
            (shares > _FAINT) & (np.roll(shares, -2) < 0.5 * shares) & (np.roll(shares, -1) < 0.9 * shares)
        )
        is_peak, shares = np.roll(is_peak, -1), np.roll(shares, -1)
        # A road has ground beyond it, and an edge has none.
        places = [
            at
            for at in np.flatnonzero(is_peak[:middle])[::-1].tolist()
            if np.median(lines[max(at - 14, 0) : max(at - 1, 1)]) < 0.6 * busiest
        ]
        found.append([(at if way > 0 else length - at, float(shares[at])) for at in places])
    return found


def _innermost(edges: list[tuple[int, float]], otherwise: int) -> int:
    return next((at for at, share in edges if share > _PLAIN), otherwise)


def _refined(tones: Array, picture: Picture) -> Picture:
    """Each edge that shows is traced to a fraction of a pixel, and they share one turn."""
    rows = []
    for number, way in enumerate(SIDES):
        length = round(0.85 * (picture.width if number % 2 else picture.height))
        strip = window_of(tones, complex(picture.on_scan(way)), picture.turn * way, (9, length))
        unlike = np.linalg.norm(strip - _along_columns(strip)[:, -2:-1], axis=2)
        inside = unlike[:, :2].mean(axis=1)
        # The share of the strip that looks like the inside says where the edge is.
        offsets = np.minimum(unlike[:, 2:-2] / np.maximum(inside, 1e-6)[:, None], 1.2).sum(axis=1) - 2.5
        along = np.arange(length) - (length - 1) / 2
        kept = (inside > max(np.median(inside), FAINTEST)) & picture.seen[number]
        rows.append(np.column_stack([np.tile(np.eye(4)[number], (len(along), 1)), -along, offsets])[kept])
    table = np.concatenate([*rows, 0.1 * np.eye(5, 6)])

    def solve(weights: Floats) -> tuple[Floats, Floats]:
        weighted = table * np.sqrt(weights)[:, None]
        values = np.linalg.lstsq(weighted[:, :5], weighted[:, 5])[0]
        return values, table[:, :5] @ values - table[:, 5]

    (left, top, right, bottom, angle), _ = reweighted(solve, lambda r: cauchy(r, 0.4), np.ones(len(table)), 6)
    centre = picture.centre + picture.turn * complex(right - left, bottom - top) / 2
    turn = picture.turn * cmath.rect(1, angle)
    return Picture(centre, turn, picture.width + left + right, picture.height + top + bottom, picture.seen)
