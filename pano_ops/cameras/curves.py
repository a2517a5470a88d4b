"""Lens curves: how far from the centre a ray lands, for each angle from the axis."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, Literal, get_args

import numpy as np

from pano_ops.arrays import Floats
from pano_ops.errors import InputError

Kind = Literal[
    "equidistant",
    "equisolid",
    "stereographic",
    "orthographic",
    "polynomial",
    "table",
    "unified",
    "double sphere",
    "extended unified",
]
CLASSIC = get_args(Kind)[:4]

_TERMS = {"double sphere": 1, "extended unified": 2}
_ANGLES = np.linspace(0, math.pi, 3601)


@dataclass(frozen=True)
class Curve:
    """``terms`` are a polynomial's coefficients from the first power up, a table's heights at
    ``angles_deg``, the double sphere's alpha, or the extended unified model's alpha and beta.

    ``xi`` belongs to the unified and double sphere curves. It is the camera's, so that it can be fitted.
    """

    kind: Kind = "equidistant"
    terms: tuple[float, ...] = ()
    angles_deg: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        if self.kind == "polynomial":
            if not (self.terms and self.terms[0] > 0):
                raise InputError("a lens polynomial must rise from the axis. Start with a term above zero.")
        elif self.kind == "table":
            angles, heights = np.array(self.angles_deg), np.array(self.terms)
            is_whole = len(angles) == len(heights) > 1 and angles[0] == heights[0] == 0 and angles[-1] <= 180
            if not (is_whole and (np.diff([angles, heights]) > 0).all()):
                raise InputError("a lens table's angles and heights must both rise from 0. Correct its rows.")
        elif len(self.terms) != _TERMS.get(self.kind, 0):
            raise InputError(f"the {self.kind} curve has {_TERMS.get(self.kind, 0)} terms. Give that many.")

    @staticmethod
    def from_table(angles_deg: Sequence[float], heights: Sequence[float]) -> "Curve":
        """Heights are in any unit, and keep it. The row for the axis may be left out."""
        axis = (0.0,) if len(angles_deg) and angles_deg[0] > 0 else ()
        return Curve("table", (*axis, *map(float, heights)), (*axis, *map(float, angles_deg)))

    def radius(self, theta: Any, xi: Any = 0.0) -> Floats:
        match self.kind:
            case "equidistant":
                return theta
            case "equisolid":
                return 2 * np.sin(theta / 2)
            case "stereographic":
                return 2 * np.tan(theta / 2)
            case "orthographic":
                return np.sin(theta)
            case "polynomial":
                return np.polynomial.polynomial.polyval(theta, (0.0, *self.terms))
            case "table":
                return self._spline(theta)
        sin, cos = np.sin(theta), np.cos(theta)
        if self.kind == "unified":
            return sin / (cos + xi)
        alpha = self.terms[0]
        if self.kind == "double sphere":
            return sin / (alpha * np.hypot(sin, cos + xi) + (1 - alpha) * (cos + xi))
        return sin / (alpha * np.sqrt(self.terms[1] * sin * sin + cos * cos) + (1 - alpha) * cos)

    def angle(self, radius: Floats, xi: float = 0.0) -> Floats:
        """NaN past the end of the curve."""
        angles, radii = _rising_part(self, xi)
        theta = np.interp(radius, radii, angles, right=np.nan)
        for _ in range(3):
            slope = (self.radius(theta + 1e-6, xi) - self.radius(theta - 1e-6, xi)) / 2e-6
            step = (radius - self.radius(theta, xi)) / np.maximum(slope, 1e-9)
            theta = np.clip(theta + np.clip(step, -_ANGLES[1], _ANGLES[1]), 0, angles[-1])
        return theta

    def end(self, xi: float = 0.0) -> float:
        """The angle at which the curve stops rising, or its table ends."""
        return float(_rising_part(self, xi)[0][-1])

    @cached_property
    def _spline(self) -> Any:
        from scipy.interpolate import CubicSpline, PchipInterpolator

        # Mirrored through the axis, as a real lens is.
        angles, heights = (
            np.r_[-half[:0:-1], half] for half in (np.radians(self.angles_deg), np.array(self.terms))
        )
        smooth = CubicSpline(angles, heights)
        is_rising = (smooth(np.linspace(0, angles[-1], 8 * len(angles)), 1) > 0).all()
        return smooth if is_rising else PchipInterpolator(angles, heights)


@lru_cache(maxsize=64)
def _rising_part(curve: Curve, xi: float) -> tuple[Floats, Floats]:
    angles = _ANGLES * (curve.angles_deg[-1] / 180 if curve.angles_deg else 1)
    with np.errstate(all="ignore"):
        radii = curve.radius(angles, xi)
        rises = np.diff(radii) > 0
    count = max(len(angles) if rises.all() else int(np.argmin(rises)) + 1, 2)
    return angles[:count], radii[:count]
