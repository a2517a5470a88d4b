"""Large circles among a picture's edges, found by random sampling."""

from typing import NamedTuple

import numpy as np

from pano_ops.arrays import Array, Floats, Mask, stack
from pano_ops.detect.grey import blurred

_TRIALS = 30_000
_MOST_SCORED = 500
_MOST_CIRCLES = 12
_SECTORS = 180
_NEAR_PX = 1.5
_ALIGNED = 0.96  # cosine between an edge's normal and the radius
_SMALLEST = 0.18  # radius over the picture's shorter side
_LEAST_SEEN = 0.4  # of the part of the rim that lies in the picture
_LEAST_ARC = 0.15  # of the whole rim


class Circle(NamedTuple):
    col: float
    row: float
    radius: float


class _Edges(NamedTuple):
    pixels: Floats
    normals: Floats  # towards the brighter side
    strengths: Floats


def round_edges(plane: Array) -> list[Circle]:
    """Circles that edges follow for much of their length in the picture, the strongest first."""
    edges = _edges(plane)
    if len(edges.pixels) < 30:
        return []
    guesses = _guesses(edges, plane.shape)
    sparse = _Edges(*(part[:: 1 + len(edges.pixels) // 4000] for part in edges))
    guesses.sort(key=lambda circle: -_sector_strengths(sparse, circle).sum())
    tried: list[Circle] = []
    scores: dict[Circle, float] = {}
    for guess in guesses:
        if any(np.abs(np.subtract(guess, other)).sum() < 3 * _NEAR_PX for other in tried):
            continue
        circle = _snapped(edges, guess)
        tried += [guess, circle]
        strengths = _sector_strengths(edges, circle)
        if _is_followed(circle, strengths > 0, plane.shape):
            scores[circle] = strengths.sum()
        if len(tried) >= 4 * _MOST_CIRCLES:
            break
    return sorted(scores, key=lambda circle: -scores[circle])


def circle_through(points: Floats, weights: Floats | None = None) -> Circle:
    """The algebraic least-squares circle."""
    middle = points.mean(axis=0)
    x, y = (points - middle).T
    root = np.ones(len(points)) if weights is None else np.sqrt(weights)
    col, row, rest = np.linalg.lstsq(stack(2 * x, 2 * y, 1) * root[:, None], (x * x + y * y) * root)[0]
    radius = np.sqrt(max(rest + col * col + row * row, 0))
    return Circle(float(col + middle[0]), float(row + middle[1]), float(radius))


def _edges(plane: Array) -> _Edges:
    """Edges of the logarithm, in which a dim scene against black counts as much as a bright one."""
    import cv2

    smooth = blurred(plane, 1.0)
    black, white = np.percentile(smooth, [2, 99.5])
    noise = float(np.percentile(np.abs(plane - smooth), 25)) * 3
    toe = max(0.03 * (white - black), 3 * noise, 1e-3 * np.ptp(plane))
    down, across = np.gradient(blurred(np.log(np.maximum(blurred(plane, 0.6) - black, 0) + toe), 1.0))
    slopes = [(slope * 4000).astype(np.int16) for slope in (across, down)]
    rows, cols = np.nonzero(cv2.Canny(slopes[0], slopes[1], 60, 120, L2gradient=True))
    gradient = stack(across[rows, cols], down[rows, cols])
    steepness = np.linalg.norm(gradient, axis=1)
    return _Edges(stack(cols, rows) + 0.5, gradient / steepness[:, None], np.sqrt(steepness))


def _guesses(edges: _Edges, shape: tuple[int, ...]) -> list[Circle]:
    """Circles through two edge points whose normals agree on one, the most often proposed first."""
    chances = edges.strengths**2 / np.sum(edges.strengths**2)
    picks = np.random.default_rng(0).choice(len(chances), (2, 10 * _TRIALS), p=chances)
    (first, second), (normal, other) = edges.pixels[picks], edges.normals[picks]
    chord = second - first
    lean, other_lean = np.sum(normal * chord, axis=1), np.sum(other * chord, axis=1)
    # The scene may be darker than a grey surround, so each normal is turned to face the other point.
    normal, other = normal * np.sign(lean)[:, None], -other * np.sign(other_lean)[:, None]
    length = np.linalg.norm(chord, axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        radius = length**2 / (np.abs(lean) + np.abs(other_lean))
        centre, other_centre = first + radius[:, None] * normal, second + radius[:, None] * other
        agreed = (np.linalg.norm(centre - other_centre, axis=1) < 0.06 * radius) & (length > radius)
        circles = np.column_stack([(centre + other_centre) / 2, radius])[agreed]
    circles = circles[_is_plausible(circles, shape)]
    _, cell, votes = np.unique(np.round(circles / 3), axis=0, return_inverse=True, return_counts=True)
    means = stack(*(np.bincount(cell.ravel(), part) / votes for part in circles.T))
    return [Circle(*mean) for mean in means[np.argsort(-votes, kind="stable")[:_MOST_SCORED]]]


def _is_plausible(circles: Floats, shape: tuple[int, ...]) -> Mask:
    col, row, radius = circles.T
    centred = (col > 0) & (col < shape[1]) & (row > 0) & (row < shape[0])
    return centred & (radius > _SMALLEST * min(shape)) & (radius < 0.6 * np.hypot(*shape))


def _on(edges: _Edges, circle: Circle, tolerance: float) -> Array:
    """Indices of the edges that lie on the circle and run along it."""
    x, y = circle.col - edges.pixels[:, 0], circle.row - edges.pixels[:, 1]
    distance = np.sqrt(x * x + y * y)
    aligned = np.abs(x * edges.normals[:, 0] + y * edges.normals[:, 1]) > _ALIGNED * distance
    return np.flatnonzero(aligned & (np.abs(distance - circle.radius) < tolerance))


def _sector_strengths(edges: _Edges, circle: Circle) -> Floats:
    on = _on(edges, circle, _NEAR_PX)
    x, y = (edges.pixels[on] - circle[:2]).T
    # Brightening outwards is the exception at a true rim, and the rule at the inside of a glow.
    outwards = x * edges.normals[on, 0] + y * edges.normals[on, 1] > 0
    strengths = np.zeros(_SECTORS)
    sectors = np.floor(np.arctan2(y, x) * _SECTORS / (2 * np.pi)).astype(int)
    np.maximum.at(strengths, sectors, edges.strengths[on] * np.where(outwards, 0.5, 1))
    return strengths


def _snapped(edges: _Edges, circle: Circle) -> Circle:
    for tolerance in (1.5, 1.5, 1, 1):
        on = _on(edges, circle, tolerance * _NEAR_PX)
        if len(on) >= 10:
            circle = circle_through(edges.pixels[on], edges.strengths[on] ** 2)
    return circle


def _is_followed(circle: Circle, seen: Mask, shape: tuple[int, ...]) -> bool:
    angles = (np.arange(_SECTORS) + 0.5) * 2 * np.pi / _SECTORS
    rim = circle[:2] + circle.radius * stack(np.cos(angles), np.sin(angles))
    in_picture = ((rim > 1) & (rim < np.subtract(shape[::-1], 1))).all(axis=1)
    # Edges bunched on one side are an arch or a hill, and would not fix the centre anyway.
    spread = seen.any() and abs(np.exp(1j * angles[seen]).mean()) < 0.8
    enough = seen.sum() >= max(_LEAST_SEEN * in_picture.sum(), _LEAST_ARC * _SECTORS)
    return bool(spread and enough and _is_plausible(np.array(circle), shape))
