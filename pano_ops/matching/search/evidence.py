"""Sums the evidence for one place over the whole picture, while following its smooth distortion.

The picture is taken tile by tile. Each tile's offset is predicted from those before it, so its correlation
there is a fair bet against chance, and the bets multiply to the odds for the place (a prequential test:
Dawid, 1984). No tile has to match by itself. The prediction is a Gaussian process, updated by its moments.
"""

import math
from dataclasses import dataclass
from functools import cache

import cv2
import numpy as np

from pano_ops.arrays import Array, Floats

TILE_CELLS = 10

# Lengths, in shorter sides of the picture, and the strain that tilts, hills and bad corners give over each.
_SWEEP_STRAINS = {0.35: 0.008, 1.0: 0.015, 3.0: 0.02, 9.0: 0.02}
_FRAME_STRAINS = {0.35: 0.008, 1.0: 0.01}  # beside the next two, which explain most of a frame's
_TURN_AND_ZOOM, _PERSPECTIVE = 0.012, 0.07  # the second is that of a wide lens, tilted by 3 degrees
_SEED_SIGMA_CELLS = 0.7
_REACH = 6  # cells of the field around a prediction
_MISFIT = 0.4  # the sigma, in those cells, of what no smooth distortion explains
_STEPS = np.arange(-_REACH, _REACH + 0.5, 0.5)
_OFFSETS = np.stack(np.meshgrid(_STEPS, _STEPS), axis=-1).reshape(-1, 2)
_HALVING = cv2.resize(
    np.eye(2 * _REACH + 1), (2 * _REACH + 1, 4 * (2 * _REACH + 1)), None, 0, 0, cv2.INTER_CUBIC
)
_HALVING = (_HALVING[1:-2:2] + _HALVING[2:-1:2]) / 2
# How many sigmas a true tile shows in its edges and in its tones, which may be reversed. The tiles choose.
_EDGE_STRENGTHS = [(0.8,), (1.5,), (3.0,)]
_FINE_STRENGTHS = [(edges, tones) for edges in (0.5, 1.2, 2.5) for tones in (-1.2, 0.0, 0.6, 1.5)]
_CHANGE = np.array([0.25, 1.0, 2.0])  # some tiles have changed more than others
_HOPELESS = 4.0
_BAND_TILES = 2
_LASTED = np.array([0.9, 0.5, 0.2])  # the share of tiles that show anything; the rest are cloud, or rebuilt


@dataclass
class Distortion:
    """Offsets in cells at the middles of ``shape`` tiles: ``modes`` times a Gaussian, col and row in turn."""

    shape: tuple[int, int]
    modes: Floats
    mean: Floats
    covariance: Floats

    @staticmethod
    def around(shape: tuple[int, int], short_cells: float, seed: Array, is_sweep: bool) -> "Distortion":
        """Known only to average nothing over the ``seed`` tiles."""
        modes = _modes(shape, short_cells, is_sweep)
        unknowns = modes.shape[-1]
        distortion = Distortion(shape, modes, np.zeros(unknowns), np.eye(unknowns))
        jacobian = modes[seed.ravel()].mean(axis=0)
        gain = jacobian.T @ np.linalg.inv(jacobian @ jacobian.T + _SEED_SIGMA_CELLS**2 * np.eye(2))
        distortion.covariance -= gain @ jacobian
        return distortion

    @property
    def offsets(self) -> Array:
        return np.asarray(self.modes @ self.mean @ (1, 1j)).reshape(self.shape)

    @property
    def sigmas(self) -> Floats:
        modes = self.modes.reshape(-1, len(self.mean))
        variances = np.einsum("ij,ij->i", modes @ self.covariance, modes)
        return np.sqrt(variances.reshape(*self.shape, 2).mean(axis=2))


def weigh_evidence(ours: Array, theirs: Array, distortion: Distortion, patience: int) -> Floats:
    """Each tile's log odds, for two fields of one shape. The ``distortion`` learns from them.

    A place that shows nothing in its first ``patience`` tiles is given up.
    """
    side = len(ours) // distortion.shape[0]
    zoom, margin = side / TILE_CELLS, 2 * side
    theirs = np.pad(theirs, ((margin, margin), (margin, margin), (0, 0)))
    channels = [slice(0, 2), slice(2, 3)][: ours.shape[2] - 1]
    usual = np.array(_FINE_STRENGTHS if len(channels) > 1 else _EDGE_STRENGTHS)
    strengths = (usual[:, None] * _CHANGE[:, None]).reshape(-1, len(channels)).astype(np.float32)
    beliefs = np.full((len(_LASTED), len(usual)), 1 / (len(_LASTED) * len(usual)))
    odds = np.zeros(distortion.shape)
    tiles = ours.reshape(distortion.shape[0], side, distortion.shape[1], side, -1)
    is_shown = tiles.any(axis=(1, 3, 4)).ravel()
    order = np.argsort(distortion.sigmas, axis=None)
    for count, at in enumerate(order[is_shown[order]].tolist()):
        if count >= patience and odds.sum() < _HOPELESS:
            break
        row, col = divmod(at, distortion.shape[1])
        jacobian = zoom * distortion.modes[at]
        expected, cross = jacobian @ distortion.mean, distortion.covariance @ jacobian.T
        whole = np.rint(expected)
        left, top = (whole + side * np.array([col, row]) + margin - _REACH).astype(int).tolist()
        area = theirs[top : top + side + 2 * _REACH, left : left + side + 2 * _REACH]
        if min(top, left) < 0 or min(area.shape[:2]) < side + 2 * _REACH or not area.any():
            continue
        surfaces = np.array([_surface(tiles[row, :, col][..., own], area[..., own]) for own in channels])
        # Against the other offsets, so that no tile counts for much, and a long straight edge for little.
        ratios = strengths @ surfaces
        ratios = np.exp(ratios - ratios.max(axis=1, keepdims=True))
        ratios = (
            (ratios / ratios.mean(axis=1, keepdims=True)).reshape(len(usual), len(_CHANGE), -1).mean(axis=1)
        )
        spread = (jacobian @ cross + cross.T @ jacobian.T) / 2 + _MISFIT**2 * np.eye(2)
        inverse, gaps = np.linalg.inv(spread), _OFFSETS + (whole - expected)
        prior = np.exp(-np.sum(gaps @ inverse * gaps, axis=1) / 2) / (
            8 * np.pi * math.sqrt(np.linalg.det(spread))
        )
        prior /= max(prior.sum(), 1)
        excess = _LASTED @ beliefs @ (ratios - 1.0) * prior  # offsets out of reach keep their prior
        gain = 1 + excess.sum()
        beliefs *= 1 + np.outer(_LASTED, (ratios - 1.0) @ prior)
        beliefs /= beliefs.sum()  # dividing by the gain would let rounding grow with each loss
        step = excess @ gaps / gain
        after = (spread + (gaps.T * excess) @ gaps) / gain - np.outer(step, step)
        kalman_gain = cross @ inverse
        distortion.mean = distortion.mean + kalman_gain @ step
        distortion.covariance -= kalman_gain @ (spread - (after + after.T) / 2) @ kalman_gain.T
        odds[row, col] = math.log(gain)
    return odds


def sum_outside_band(odds: Floats) -> float:
    """What the tiles say without the straight band of them that says most.

    The rest may have lasted less well than that band led the bets to expect, so smaller ones are tried too.
    """
    rows, cols = np.indices(odds.shape).reshape(2, -1)
    angles = np.linspace(0, np.pi, 24, endpoint=False)[:, None]
    across = np.rint(2 * (cols * np.cos(angles) + rows * np.sin(angles))).astype(int)
    rests = []
    for own in (odds.ravel(), np.log1p(_LASTED.min() * np.expm1(odds.ravel()))):
        bands = (np.convolve(np.bincount(one - one.min(), own), np.ones(2 * _BAND_TILES)) for one in across)
        rests.append(own.sum() - max(sums.max() for sums in bands))
    return float(max(rests))


def _surface(tile: Array, area: Array) -> Array:
    """The correlation at each offset, in its own sigmas."""
    scores = cv2.matchTemplate(np.ascontiguousarray(area), np.ascontiguousarray(tile), cv2.TM_CCORR)
    scores = (_HALVING @ scores @ _HALVING.T).ravel().astype(np.float32)
    scores -= scores.mean()
    return np.asarray(scores / np.float32(math.sqrt(scores @ scores / len(scores)) + 1e-12))


@cache
def _modes(shape: tuple[int, int], short_cells: float, is_sweep: bool) -> Floats:
    """``(tile, 2, unknown)``, without those that move little."""
    kernels = []
    for length, strain in (_SWEEP_STRAINS if is_sweep else _FRAME_STRAINS).items():
        cells = length * short_cells
        gaps = (np.subtract.outer(np.arange(count), np.arange(count)) * TILE_CELLS / cells for count in shape)
        down, across = (_roots(np.exp(-(one**2) / 2)) for one in gaps)
        kernels.append(strain * cells * np.kron(down, across))
    axes, sigmas, _ = np.linalg.svd(np.hstack(kernels), full_matrices=False)
    kept = sigmas > 0.05 * TILE_CELLS
    modes = axes[:, kept] * sigmas[kept]
    smooth = np.einsum("tk,ij->tikj", modes, np.eye(2)).reshape(len(modes), 2, -1)
    if is_sweep:
        return smooth
    rows, cols = (TILE_CELLS * (axis - axis.mean()).ravel() for axis in np.indices(shape))
    cells = (cols + 1j * rows)[:, None]
    tilts = _PERSPECTIVE / short_cells * np.column_stack([cols, rows])
    rigid = np.hstack([_TURN_AND_ZOOM * cells * (1, 1j), cells * tilts])
    return np.concatenate([smooth, np.stack([rigid.real, rigid.imag], axis=1)], axis=-1)


def _roots(kernel: Floats) -> Floats:
    variances, axes = np.linalg.eigh(kernel)
    return np.asarray((axes * np.sqrt(np.abs(variances)))[:, variances > 1e-7 * variances[-1]])
