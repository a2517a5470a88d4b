"""The one solver: weighted Levenberg-Marquardt over camera parameters and ground points."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pano_ops.arrays import Floats
from pano_ops.cameras import Camera
from pano_ops.fit.derivatives import Linearised, Projector
from pano_ops.fit.network import FIXED, Network

_FIXED_PIXEL_SHARE = 1e-3  # a fixed image coordinate is held this much tighter than the others
_UNSEEN_SIGMAS = 1e7  # the price of a point that its camera cannot see
_BEND_PROBE = 0.1


@dataclass(frozen=True)
class Solution:
    """``covariance`` is that of ``values``; fixed unknowns have zeros there."""

    cameras: tuple[Camera, ...]
    values: Floats
    points: Floats
    residuals: Floats
    measurement_cost: float
    prior_cost: float
    covariance: Floats
    log_determinant: float
    slopes: Linearised


class _State(NamedTuple):
    values: Floats
    points: Floats
    residuals: Floats
    measurement_cost: float
    prior_cost: float

    @property
    def cost(self) -> float:
        return self.measurement_cost + self.prior_cost


def solve(network: Network, *, robust_sigmas: float | None = None, tolerance: float = 1e-6) -> Solution:
    """Minimise the weighted squares of image residuals, point shifts and departures from priors.

    With ``robust_sigmas``, measurements that far off count half as much (Cauchy's loss). The search
    ends when a step gains less than ``tolerance``, in squared sigmas per unit of mean cost.
    """
    problem = _Problem(network, robust_sigmas)
    state = problem.evaluate(network.values(), network.points)
    damping = 1e-6
    for _ in range(100):
        system = _NormalEquations(problem, state)
        for _ in range(12):
            trial = system.step(damping)
            if trial.cost < state.cost:
                break
            damping = max(damping * 30, 1e-12)
        else:
            break
        gain, state = state.cost - trial.cost, trial
        # Heavy damping also makes steps small, so a small gain only counts without it.
        if gain < tolerance * max(state.cost / len(network.pixels), 1) and damping < 1e-9:
            break
        damping /= 100
    covariance, log_determinant = system.inverse()
    return Solution(network.cameras_at(state.values), *state, covariance, log_determinant, system.slopes)


def _weights(sigma: Floats) -> Floats:
    """Zero for free and for fixed quantities; the fixed ones are not moved at all."""
    return 1 / np.where(sigma == FIXED, np.inf, sigma) ** 2


def held_tightly(pixel_sigma: Floats) -> Floats:
    """Image sigmas with FIXED made finite: a measurement is an equation and cannot simply be left out."""
    usual = pixel_sigma[(pixel_sigma > 0) & np.isfinite(pixel_sigma)]
    return np.where(
        pixel_sigma == FIXED, _FIXED_PIXEL_SHARE * (usual.min() if usual.size else 1), pixel_sigma
    )


class _Problem:
    def __init__(self, network: Network, robust_sigmas: float | None) -> None:
        self.network, self.projector, self.robust_sigmas = network, Projector(network), robust_sigmas
        self.means, sigmas = np.array([unknown.prior for unknown in network.unknowns]).reshape(-1, 2).T
        self.prior_weights, self.held = _weights(sigmas), sigmas == FIXED
        self.pixel_weights = _weights(held_tightly(network.pixel_sigma))
        self.point_weights, self.movable = _weights(network.point_sigma), network.point_sigma != FIXED

    def squares(self, residuals: Floats) -> Floats:
        squares = np.where(self.pixel_weights > 0, residuals**2 * self.pixel_weights, 0).sum(axis=1)
        return np.nan_to_num(squares, nan=_UNSEEN_SIGMAS**2)

    def evaluate(self, values: Floats, points: Floats) -> _State:
        residuals = self.projector.residuals(values, points)
        squares = self.squares(residuals)
        if self.robust_sigmas:
            squares = self.robust_sigmas**2 * np.log1p(squares / self.robust_sigmas**2)
        shifts = np.sum(self.point_weights * (points - self.network.points) ** 2)
        prior_cost = np.sum(self.prior_weights * (values - self.means) ** 2)
        return _State(values, points, residuals, float(squares.sum() + shifts), float(prior_cost))


class _NormalEquations:
    """Points are eliminated first (the Schur complement), so the system has the size of the cameras'."""

    def __init__(self, problem: _Problem, state: _State) -> None:
        self._problem, self._state = problem, state
        self.slopes = problem.projector.linearise(state.values, state.points)
        self._weights = np.where(np.isnan(state.residuals), 0, problem.pixel_weights)
        if problem.robust_sigmas:
            self._weights = (
                self._weights / (1 + problem.squares(state.residuals) / problem.robust_sigmas**2)[:, None]
            )
        self._cameras = np.diag(problem.prior_weights)
        for own, unknowns, slopes in self.slopes.blocks:
            self._cameras[np.ix_(unknowns, unknowns)] += np.einsum(
                "nik,ni,nil->kl", slopes, self._weights[own], slopes
            )
        self._points_move = bool(problem.movable.any())
        if self._points_move:
            self._link_points()

    def _link_points(self) -> None:
        from scipy.sparse import coo_array

        problem, index = self._problem, self._problem.network.point_index
        self._by_point = self.slopes.by_point * problem.movable[index][:, None, :]
        self._points = problem.point_weights[:, :, None] * np.eye(3)
        np.add.at(
            self._points, index, np.einsum("nia,ni,nib->nab", self._by_point, self._weights, self._by_point)
        )
        entries = []
        for own, unknowns, slopes in self.slopes.blocks:
            products = np.einsum("nik,ni,nia->nka", slopes, self._weights[own], self._by_point[own])
            places = np.broadcast_arrays(
                products, unknowns[:, None], 3 * index[own, None, None] + np.arange(3)
            )
            entries.append([part.ravel() for part in places])
        products, rows, cols = (np.concatenate(parts) for parts in zip(*entries, strict=True))
        self._links = coo_array(
            (products, (rows, cols)), shape=(len(self._cameras), problem.movable.size)
        ).tocsr()

    def _reduce(self, damping: float) -> None:
        reduced = self._cameras + np.diag(np.diag(self._cameras) * damping)
        if self._points_move:
            from scipy.sparse import bsr_array

            diagonal = np.einsum("paa->pa", self._points)
            padding = np.where(diagonal > 0, diagonal * max(damping, 1e-14), 1)
            blocks = np.linalg.inv(self._points + padding[:, :, None] * np.eye(3))
            self._point_inverse = bsr_array((blocks, np.arange(len(blocks)), np.arange(len(blocks) + 1)))
            reduced = reduced - (self._links @ self._point_inverse @ self._links.T).toarray()
        # Metres, radians and pixels differ by ten orders of magnitude; a unit diagonal removes that.
        self._scale = 1 / np.sqrt(np.where(np.diag(reduced) > 0, np.diag(reduced), 1))
        self._reduced = reduced * self._scale * self._scale[:, None]
        np.fill_diagonal(self._reduced, 1 + 1e-15)

    def _descend(self, residuals: Floats, pull: Floats, point_pull: Floats) -> tuple[Floats, Floats]:
        weighted = np.nan_to_num(residuals) * self._weights
        pull, point_step = pull.copy(), np.zeros_like(point_pull)
        for own, unknowns, slopes in self.slopes.blocks:
            pull[unknowns] += np.einsum("nik,ni->k", slopes, weighted[own])
        if self._points_move:
            point_pull = point_pull.copy()
            np.add.at(
                point_pull,
                self._problem.network.point_index,
                np.einsum("nia,ni->na", self._by_point, weighted),
            )
            pull -= self._links @ (self._point_inverse @ point_pull.ravel())
        step = -self._scale * np.linalg.solve(self._reduced, self._scale * pull)
        if self._points_move:
            point_step = -(self._point_inverse @ (point_pull.ravel() + self._links.T @ step)).reshape(-1, 3)
        return step, point_step

    def step(self, damping: float) -> _State:
        """One damped step, bent to follow the valley (geodesic acceleration).

        A distant camera can trade position against angle only along a narrow curve, where straight
        steps would crawl.
        """
        problem, (values, points, residuals, _, _) = self._problem, self._state
        self._reduce(damping)
        step, point_step = self._descend(
            residuals,
            problem.prior_weights * (values - problem.means),
            problem.point_weights * (points - problem.network.points),
        )
        expected = np.einsum("nia,na->ni", self.slopes.by_point, point_step[problem.network.point_index])
        for own, unknowns, slopes in self.slopes.blocks:
            expected[own] += slopes @ step[unknowns]
        probed = problem.projector.residuals(values + _BEND_PROBE * step, points + _BEND_PROBE * point_step)
        curvature = ((probed - residuals) / _BEND_PROBE - expected) / _BEND_PROBE
        bend, point_bend = self._descend(curvature, np.zeros_like(step), np.zeros_like(point_step))
        return problem.evaluate(values + step + bend, points + point_step + point_bend)

    def inverse(self) -> tuple[Floats, float]:
        """The unknowns' covariance, and the logarithm of the normal matrix's determinant."""
        self._reduce(0.0)
        eigenvalues, vectors = np.linalg.eigh(self._reduced)
        eigenvalues = np.maximum(eigenvalues, 1e-15)
        vectors = vectors * (self._scale * ~self._problem.held)[:, None]
        return (vectors / eigenvalues) @ vectors.T, float(
            np.log(eigenvalues).sum() - 2 * np.log(self._scale).sum()
        )
