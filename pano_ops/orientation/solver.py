"""The one solver: weighted Levenberg-Marquardt over camera parameters and ground points."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pano_ops.arrays import Floats, Mask
from pano_ops.cameras import Camera
from pano_ops.cameras.initialiser import FIXED
from pano_ops.orientation.derivatives import Linearised, Projector
from pano_ops.orientation.network import Network
from pano_ops.orientation.normal import NormalEquations

MEDIAN_OF_DISTANCE = math.sqrt(2 * math.log(2))  # in sigmas, for a round two-dimensional error
CLEAR_EVIDENCE = 4.0  # for one model over another, in `Solution.neg_log_evidence`

_FIXED_PIXEL_SHARE = 1e-3  # a fixed image coordinate is held this much tighter than the others
_UNSEEN_SIGMAS = 1e7  # the price of a point that its camera cannot see
_BEND_PROBE = 0.1
_MOST_STALLED = 3


@dataclass(frozen=True)
class Solution:
    """``covariance`` is that of ``values``; fixed unknowns have zeros there. Large blocks get none.

    ``neg_log_evidence`` compares models of the same measurements and weights; it is NaN for large blocks.
    """

    cameras: tuple[Camera, ...]
    values: Floats
    points: Floats
    residuals: Floats
    measurement_cost: float
    prior_cost: float
    covariance: Floats
    neg_log_evidence: float
    system: NormalEquations
    held: Mask

    def covariances(self, parts: Sequence[Sequence[int]]) -> list[Floats]:
        """Within each group of unknowns, in a block of any size."""
        if len(self.covariance) == len(self.values):
            return [self.covariance[np.ix_(part, part)] for part in parts]
        return self.system.inverse_parts(parts, self.held)

    @property
    def jacobian(self) -> Linearised:
        return self.system.jacobian


class _State(NamedTuple):
    values: Floats
    points: Floats
    residuals: Floats
    measurement_cost: float
    prior_cost: float

    @property
    def cost(self) -> float:
        return self.measurement_cost + self.prior_cost


def solve(
    network: Network, *, robust_sigmas: float | None = None, tolerance: float = 1e-6, most_steps: int = 100
) -> Solution:
    """Minimise the weighted squares of image residuals, point shifts and departures from priors.

    With ``robust_sigmas``, measurements that far off count half as much (Cauchy's loss). The search
    ends when a step gains less than ``tolerance``, in squared sigmas per unit of mean cost.
    """
    problem = _Problem(network, robust_sigmas)
    first_points = network.points if network.first_points is None else network.first_points
    state = problem.evaluate(network.values(), np.where(problem.movable, first_points, network.points))
    damping, system = 1e-6, problem.linearised(state)
    stalled = 0
    for _ in range(most_steps):
        for refused in range(12):  # noqa: B007
            trial = problem.step(system, state, damping)
            if trial.cost < state.cost:
                break
            damping = max(damping * 30, 1e-12)
        else:
            break
        gain, state = state.cost - trial.cost, trial
        # Heavy damping also makes steps small, so a small gain only counts without it.
        is_small = gain < tolerance * max(state.cost / len(network.pixels), 1)
        stalled = stalled + 1 if is_small and refused else 0
        # A robust search only prepares for another, so it may also end where bolder steps keep failing.
        is_done = (is_small and damping < 1e-9) or (bool(robust_sigmas) and stalled >= _MOST_STALLED)
        # The last step may run far along a valley, and a covariance from before it misleads tenfold.
        if not (is_done and robust_sigmas):
            system = problem.linearised(state)
        if is_done:
            break
        damping /= 100
    covariance, log_determinant = system.inverse(problem.held)
    of_priors = np.log(problem.prior_weights[problem.prior_weights > 0]).sum()
    evidence = state.cost + log_determinant - float(of_priors)
    return Solution(network.cameras_at(state.values), *state, covariance, evidence, system, problem.held)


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
        joint = network.constraints
        self.joint_weights = joint.matrix.T @ joint.matrix if joint else None
        self.pixel_weights = _weights(held_tightly(network.pixel_sigma))
        self.movable = network.point_sigma != FIXED
        axes = np.tile(np.eye(3), (len(network.points), 1, 1))
        if network.point_slope is not None:
            axes[:, 2, :2] = -network.point_slope
        self.point_weights = (np.swapaxes(axes, 1, 2) * _weights(network.point_sigma)[:, None]) @ axes

    def squares(self, residuals: Floats) -> Floats:
        squares = np.where(self.pixel_weights > 0, residuals**2 * self.pixel_weights, 0).sum(axis=1)
        return np.nan_to_num(squares, nan=_UNSEEN_SIGMAS**2)

    def evaluate(self, values: Floats, points: Floats) -> _State:
        residuals = self.projector.residuals(values, points)
        squares = self.squares(residuals)
        if self.robust_sigmas:
            squares = self.robust_sigmas**2 * np.log1p(squares / self.robust_sigmas**2)
        shifts = np.sum(self._point_gradient(points) * (points - self.network.points))
        prior_cost = np.sum(self.prior_weights * (values - self.means) ** 2)
        if joint := self.network.constraints:
            prior_cost += np.sum((joint.matrix @ values - joint.targets) ** 2)
        return _State(values, points, residuals, float(squares.sum() + shifts), float(prior_cost))

    def linearised(self, state: _State) -> NormalEquations:
        weights = np.where(np.isnan(state.residuals), 0, self.pixel_weights)
        if self.robust_sigmas:
            weights = weights / (1 + self.squares(state.residuals) / self.robust_sigmas**2)[:, None]
        jacobian = self.projector.linearise(state.values, state.points)
        points = (self.network.point_index, self.point_weights, self.movable)
        return NormalEquations(jacobian, weights, self.prior_weights, self.joint_weights, *points)

    def step(self, system: NormalEquations, state: _State, damping: float) -> _State:
        """One damped step, bent to follow the valley (geodesic acceleration).

        A distant camera can trade position against angle only along a narrow curve, where straight
        steps would crawl.
        """
        values, points, residuals, _, _ = state
        system.reduce(damping)
        gradient = self.prior_weights * (values - self.means)
        if joint := self.network.constraints:
            gradient += joint.matrix.T @ (joint.matrix @ values - joint.targets)
        step, point_step = system.descend(residuals, gradient, self._point_gradient(points))
        expected = np.einsum("nia,na->ni", system.jacobian.by_point, point_step[self.network.point_index])
        for own, unknowns, jacobian in system.jacobian.blocks:
            expected[own] += jacobian @ step[unknowns]
        probed = self.projector.residuals(values + _BEND_PROBE * step, points + _BEND_PROBE * point_step)
        curvature = ((probed - residuals) / _BEND_PROBE - expected) / _BEND_PROBE
        bend, point_bend = system.descend(curvature, np.zeros_like(step), np.zeros_like(point_step))
        return self.evaluate(values + step + bend, points + point_step + point_bend)

    def _point_gradient(self, points: Floats) -> Floats:
        return np.einsum("pab,pb->pa", self.point_weights, points - self.network.points)
