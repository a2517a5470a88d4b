"""Judges and thins matches by how they lie among one another."""

import numpy as np
from scipy.spatial import KDTree

from pano_ops.arrays import Array, Floats, Mask
from pano_ops.robust import MEDIAN_TO_SIGMA, cauchy, reweighted

_NEIGHBOURS = 12
_WITNESSES = 16
_FEWEST = 5
_SIGMAS = 4


def agreeing(places: Floats, values: Floats, slack: Floats | float) -> Mask:
    """Which ``values (n, k)`` lie on a plane through those of their neighbours among ``places (n, 2)``.

    A value may miss by ``slack`` and by a few times the neighbours' own scatter, so rough ground is
    given more room than smooth. A handful of values confirm nothing, and all fail.
    """
    if len(places) < _FEWEST:
        return np.zeros(len(places), bool)
    near = nearest(places, _NEIGHBOURS)
    steps, theirs = places[near] - places[:, None], values[near]
    steps /= np.abs(steps).max(axis=(1, 2), keepdims=True) + 1e-9
    design = np.concatenate([np.ones((*near.shape, 1)), steps], axis=-1)

    def solve(weights: Floats) -> tuple[tuple[Floats, Floats], Floats]:
        normal = np.einsum("njk,nja,njb->nkab", weights, design, design) + np.diag([0, 1e-6, 1e-6])
        inverse = np.linalg.inv(normal)
        planes = np.einsum("nkab,njb,njk->nka", inverse, design, weights * theirs)
        return (planes, inverse), np.abs(theirs - np.einsum("nja,nka->njk", design, planes))

    def weigh(residuals: Floats) -> Floats:
        return cauchy(residuals, 2 * np.median(residuals, axis=1, keepdims=True) + 1e-3) ** 2

    first = weigh(np.abs(theirs - np.median(theirs, axis=1, keepdims=True)))
    (planes, inverse), residuals = reweighted(solve, weigh, first, 8)
    # A plane is less sure at the end of an overlap, where it extrapolates.
    scatter = MEDIAN_TO_SIGMA * np.median(residuals, axis=1) * np.sqrt(1 + np.minimum(inverse[..., 0, 0], 3))
    return np.asarray((np.abs(values - planes[..., 0]) <= slack + _SIGMAS * scatter).all(axis=1))


def corroborated(places: Floats, is_matched: Mask) -> Mask:
    """The matches that have others near them, among all the ``places (n, 2)`` that were tried.

    Chance matches one place in fifty, so one alone amid cloud or sea is more likely false than true.
    """
    near = nearest(places, _WITNESSES)
    return is_matched & (is_matched[near].sum(axis=1) >= 2)


def nearest(places: Floats, count: int) -> Array:
    """For each of two or more places, the indices of up to ``count`` others."""
    return KDTree(places).query(places, min(count + 1, len(places)))[1][:, 1:]


def spread(places: Floats, count: int, closest: float = 0.0) -> tuple[Array, float]:
    """Indices of places that are each farthest from those before, and the widest gap that they leave."""
    cols, rows = np.ascontiguousarray(places.T)
    gaps, chosen = np.full(len(places), np.inf), list[int]()
    index = int(np.argmax(np.hypot(cols - cols.mean(), rows - rows.mean())))
    while len(chosen) < count and gaps[index] > closest**2:
        chosen.append(index)
        np.minimum(gaps, (cols - cols[index]) ** 2 + (rows - rows[index]) ** 2, out=gaps)
        index = int(np.argmax(gaps))
    return np.array(chosen, int), max(float(np.sqrt(gaps[index])), closest)
