"""Right-handed rotations of (x, y, z) tuples, so that angles broadcast against points."""

from typing import Any

import numpy as np

Vector = tuple[Any, Any, Any]


def about_x(vector: Vector, angle: Any) -> Vector:
    (x, y, z), cos, sin = vector, np.cos(angle), np.sin(angle)
    return x, cos * y - sin * z, sin * y + cos * z


def about_y(vector: Vector, angle: Any) -> Vector:
    (x, y, z), cos, sin = vector, np.cos(angle), np.sin(angle)
    return cos * x + sin * z, y, cos * z - sin * x


def about_z(vector: Vector, angle: Any) -> Vector:
    (x, y, z), cos, sin = vector, np.cos(angle), np.sin(angle)
    return cos * x - sin * y, sin * x + cos * y, z


def to_frame_axes(vector: Vector, omega: Any, phi: Any, kappa: Any) -> Vector:
    """From a camera's own axes, by ``Rx(omega) Ry(phi) Rz(kappa)``."""
    return about_x(about_y(about_z(vector, kappa), phi), omega)


def to_own_axes(vector: Vector, omega: Any, phi: Any, kappa: Any) -> Vector:
    return about_z(about_y(about_x(vector, -omega), -phi), -kappa)


def spun(vector: Vector, rate: Vector, time: Any) -> Vector:
    """The vector after turning at a steady angular velocity for some time (Rodrigues' formula)."""
    speed = np.sqrt(rate[0] ** 2 + rate[1] ** 2 + rate[2] ** 2)
    a, b, c = (part / np.where(speed > 0, speed, 1.0) for part in rate)
    (x, y, z), cos, sin = vector, np.cos(speed * time), np.sin(speed * time)
    axial = (a * x + b * y + c * z) * (1 - cos)
    return (
        x * cos + (b * z - c * y) * sin + a * axial,
        y * cos + (c * x - a * z) * sin + b * axial,
        z * cos + (a * y - b * x) * sin + c * axial,
    )
