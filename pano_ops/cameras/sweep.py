"""When a swept slit passes a point, for the cameras whose time is the sweep angle."""

from typing import Any

import numpy as np

from pano_ops.arrays import Floats, wrapped
from pano_ops.cameras.rotations import Vector, spun

_SETTLED_RAD = 1e-12
_OVERSWEEP_RAD = 0.5  # how far past the ends of the film a point still gets coordinates


def exposure(
    start: Vector,
    velocity: Vector,
    rate: Vector,
    limits: tuple[Any, Any],
    *,
    z_is_back: bool,
    most_rounds: int,
) -> tuple[Floats, Floats]:
    """The time, NaN if there is none, and the tangent of the point's angle towards y at that time.

    The vectors are in the camera's axes at time zero, and the slit sweeps about y. ``limits`` are the time
    at the picture's centre, and from there to its ends.
    """
    middle, reach = limits
    # A point is exposed when the slit's angle equals its own. Hartley iterates that equation
    # plainly; secant steps reach the same time in half the rounds.
    slope: Any = -1.0
    time, previous = middle, None
    for _ in range(most_rounds):
        moved = (start[0] - time * velocity[0], start[1] - time * velocity[1], start[2] - time * velocity[2])
        x, y, z = spun(moved, rate, -time)
        lag = wrapped(np.arctan2(x, -z if z_is_back else z), middle, 2 * np.pi) - time
        if not np.any(np.abs(lag) > _SETTLED_RAD):
            break
        if previous is not None:
            secant = (lag - previous[1]) / (time - previous[0])
            slope = np.where(np.abs(time - previous[0]) > 1e-10, np.clip(secant, -5, -0.2), slope)
        previous = time, lag
        time = time - lag / slope
    seen = (np.abs(lag) < 1e-9) & (np.abs(time - middle) <= reach + _OVERSWEEP_RAD)
    return np.where(seen, time + lag, np.nan), y / np.sqrt(x * x + z * z)
