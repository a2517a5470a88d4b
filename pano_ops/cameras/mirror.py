"""Jeng and Tsai's camera: a perspective lens before a hyperbolic mirror, with no assumption of alignment."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from pano_ops.arrays import Floats
from pano_ops.cameras.lens import LensCamera
from pano_ops.cameras.rotations import Vector, about_x, about_y, about_z

ALIGNMENT = ("shift_x_m", "shift_y_m", "shift_z_m", "turn_x_rad", "turn_y_rad", "turn_z_rad")

_MOST_ROUNDS = 30
_SETTLED = 1e-9  # of the rim's radius; Newton's next step would be the square of this


@dataclass(frozen=True, kw_only=True)
class MirrorCamera(LensCamera):
    """Its own axes are the mirror's: the origin at the focus, and z along the axis away from the lens.

    The surface is ``z = b sqrt(1 + r²/a²) - c`` out to ``r = rim``. The base axes are the same, moved to
    the middle of the rim. The lens's are x right, y down and z forward: ``Rz Ry Rx base + shift``.
    """

    model: ClassVar[str] = "mirror"

    a_m: float
    b_m: float
    rim_m: float
    shift_x_m: float = 0.0
    shift_y_m: float = 0.0
    shift_z_m: float
    turn_x_rad: float = 0.0
    turn_y_rad: float = 0.0
    turn_z_rad: float = 0.0

    def _ideal(self, point: Vector) -> tuple[Floats, Floats]:
        x, y, z = self._reflection(point)
        base = (x, y, z - self._height(self.rim_m**2))
        x, y, z = self._to_lens(base)
        depth = np.where(z + self.shift_z_m > 0, z + self.shift_z_m, np.nan)
        return (x + self.shift_x_m) / depth, (y + self.shift_y_m) / depth

    def _sight(self, x: Floats, y: Floats) -> tuple[Vector, Vector]:
        (lx, ly, lz), (dx, dy, dz) = self._lens_position(), self._from_lens((x, y, 1.0))
        # The ray meets the quadric z'²/b² - r²/a² = 1, where z' counts from midway between the foci.
        ratio, lz = (self.b_m / self.a_m) ** 2, lz + self._c()
        square = dz * dz - ratio * (dx * dx + dy * dy)
        half = lz * dz - ratio * (lx * dx + ly * dy)
        constant = lz * lz - ratio * (lx * lx + ly * ly) - self.b_m**2
        # This root is where it enters the mirror's sheet; each form is the one that does not cancel.
        root = np.sqrt(half * half - square * constant)
        distance = np.where(half > 0, -constant / (half + root), (root - half) / square)
        mx, my = lx + distance * dx, ly + distance * dy
        r2 = mx * mx + my * my
        r2 = np.where((distance > 0) & (lz + distance * dz > 0) & (r2 <= self.rim_m**2), r2, np.nan)
        slope = self._slope_over_radius(r2)
        bounce = 2 * (slope * (mx * dx + my * dy) - dz) / (slope * slope * r2 + 1)
        origin = (mx + 0 * r2, my, self._height(r2))
        return origin, (dx - bounce * slope * mx, dy - bounce * slope * my, dz + bounce)

    def _reflection(self, point: Vector) -> Vector:
        """Where on the mirror a point appears: Newton's method on the length of the light's path.

        It starts from the closed form for an aligned lens, in which every ray aims at the focus.
        """
        px, py, pz = point
        gap = self.b_m * np.sqrt(px * px + py * py + pz * pz) - self._c() * pz
        scale = self.a_m**2 / np.maximum(gap, self.a_m**2 * np.hypot(px, py) / self.rim_m)
        x, y, ends = px * scale, py * scale, (self._lens_position(), point)
        for _ in range(_MOST_ROUNDS):
            step_x, step_y, in_front = self._shortening(x, y, ends)
            length = np.hypot(step_x, step_y) / self.rim_m
            share = np.minimum(1, 0.3 / length)
            x, y = x + share * step_x, y + share * step_y
            x = np.where(x * x + y * y < 2.5 * self.rim_m**2, x, np.nan)
            if not np.any(length > _SETTLED):
                break
        r2 = x * x + y * y
        return (
            np.where(in_front & (length <= _SETTLED) & (r2 <= self.rim_m**2), x, np.nan),
            y,
            self._height(r2),
        )

    def _shortening(self, x: Floats, y: Floats, ends: tuple[Vector, Vector]) -> tuple[Floats, Floats, Any]:
        """One step, and whether both ends of the path face the mirror there."""
        r2 = x * x + y * y
        z, slope = self._height(r2), self._slope_over_radius(r2)
        zx, zy = slope * x, slope * y
        pull_x = pull_y = pull_z = xx = xy = yy = 0.0 * r2
        in_front: Any = True
        for end in ends:
            dx, dy, dz = x - end[0], y - end[1], z - end[2]
            nearness = 1 / np.sqrt(dx * dx + dy * dy + dz * dz)
            along_x, along_y = (dx + dz * zx) * nearness, (dy + dz * zy) * nearness
            pull_x, pull_y, pull_z = pull_x + along_x, pull_y + along_y, pull_z + dz * nearness
            xx = xx + (1 + zx * zx - along_x * along_x) * nearness
            xy = xy + (zx * zy - along_x * along_y) * nearness
            yy = yy + (1 + zy * zy - along_y * along_y) * nearness
            in_front = in_front & (dz > dx * zx + dy * zy)
        bend, flattening = np.abs(pull_z) * slope, 1 / (self.a_m**2 + r2)
        xx, yy = xx + bend * (1 - x * x * flattening), yy + bend * (1 - y * y * flattening)
        xy = xy - bend * x * y * flattening
        determinant = xx * yy - xy * xy
        return (xy * pull_y - yy * pull_x) / determinant, (xy * pull_x - xx * pull_y) / determinant, in_front

    def _c(self) -> Any:
        return np.hypot(self.a_m, self.b_m)

    def _height(self, r2: Any) -> Any:
        return self.b_m * np.sqrt(1 + r2 / self.a_m**2) - self._c()

    def _slope_over_radius(self, r2: Any) -> Any:
        return self.b_m / (self.a_m * np.sqrt(self.a_m**2 + r2))

    def _to_lens(self, vector: Vector) -> Vector:
        return about_z(about_y(about_x(vector, self.turn_x_rad), self.turn_y_rad), self.turn_z_rad)

    def _from_lens(self, vector: Vector) -> Vector:
        return about_x(about_y(about_z(vector, -self.turn_z_rad), -self.turn_y_rad), -self.turn_x_rad)

    def _lens_position(self) -> Vector:
        x, y, z = self._from_lens((-self.shift_x_m, -self.shift_y_m, -self.shift_z_m))
        return x, y, z + self._height(self.rim_m**2)

    def _aligned(self) -> "MirrorCamera":
        """With the lens at the other focus, where the camera has a single viewpoint."""
        zeros = dict.fromkeys(ALIGNMENT, 0.0)
        return self._with(**zeros | {"shift_z_m": float(2 * self._c() + self._height(self.rim_m**2))})

    def _with_rim(self, rim_m: float) -> "MirrorCamera":
        """The same mirror and lens, cut off elsewhere. The base axes move with the rim."""
        rise = (0.0, 0.0, self._height(rim_m**2) - self._height(self.rim_m**2))
        moved = zip(ALIGNMENT, self._to_lens(rise), strict=False)
        return self._with(rim_m=rim_m, **{name: float(getattr(self, name) + more) for name, more in moved})

    @property
    def _sees_through_a_mirror(self) -> bool:
        return True
