"""Gupta and Hartley's linear pushbroom camera, which may also turn at a steady rate along an arc."""

from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np

from pano_ops.arrays import Floats, stack
from pano_ops.cameras.contract import Camera
from pano_ops.cameras.rotations import Vector, spun, to_frame_axes, to_own_axes

Lines = Literal["rows", "columns"]

_MOST_ROUNDS = 12
_SETTLED = 1e-10  # of the picture's length
_MOST_TURN_RAD = 1.0  # a camera that went on turning would come round to see a point again


@dataclass(frozen=True, kw_only=True)
class PushbroomCamera(Camera):
    """One line of detectors in straight, uniform motion. Each of the picture's ``lines`` is one exposure.

    The pose is that of the middle line, in the frame camera's axes: x right, y up and z back. Time runs
    from -0.5 to 0.5 over the picture, so the travel and the turn are those from the first line to the last.
    An orbit is not straight: ``sag_m`` is how far its ends lie below the straight path.
    """

    model: ClassVar[str] = "pushbroom"

    east_m: float
    north_m: float
    up_m: float
    omega_rad: float = 0.0
    phi_rad: float = 0.0
    kappa_rad: float = 0.0
    travel_east_m: float
    travel_north_m: float
    travel_up_m: float = 0.0
    sag_m: float = 0.0
    turn_x_rad: float = 0.0
    turn_y_rad: float = 0.0
    turn_z_rad: float = 0.0
    focal_px: float
    centre_px: float
    lines: Lines = "rows"

    @property
    def mirrored(self) -> bool:
        """Not a setting: the picture is mirrored when the camera travels backwards along its own axes."""
        right, up, _ = self._to_camera(self._travel())
        return bool(up > 0 if self.lines == "rows" else right < 0)

    def _project(self, points: Floats) -> tuple[Floats, Floats]:
        offset = (points[..., 0] - self.east_m, points[..., 1] - self.north_m, points[..., 2] - self.up_m)
        start, travel, turn = self._to_camera(offset), self._to_camera(self._travel()), self._turn()
        sag = self._to_camera((0.0, 0.0, -4 * self.sag_m))
        ahead = 1 if self.lines == "rows" else 0
        after, before = (ahead + 1) % 3, (ahead + 2) % 3

        # Newton's steps to the time when the point crosses the view plane; if linear, one is exact.
        time: Any = 0.0
        point, velocity = start, travel
        for _ in range(_MOST_ROUNDS):
            step = point[ahead] / (
                velocity[ahead] + turn[after] * point[before] - turn[before] * point[after]
            )
            time = time + step
            point = spun(_plus(start, _plus(travel, sag, time), -time), turn, -time)
            if not np.any(np.abs(step) > _SETTLED):
                break
            velocity = spun(_plus(travel, sag, 2 * time), turn, -time)
        right, up, back = point
        turned = np.abs(time) * np.sqrt(turn[0] ** 2 + turn[1] ** 2 + turn[2] ** 2)
        time = np.where((back < 0) & (np.abs(step) < 1e-6) & (turned < _MOST_TURN_RAD), time, np.nan)
        if self.lines == "rows":
            return self.centre_px - self.focal_px * right / back, (time + 0.5) * self.size[1]
        return (time + 0.5) * self.size[0], self.centre_px + self.focal_px * up / back

    def _cast(self, col: Floats, row: Floats) -> tuple[Floats, Floats]:
        sight: Vector
        if self.lines == "rows":
            time, sight = row / self.size[1] - 0.5, ((col - self.centre_px) / self.focal_px, 0.0, -1.0)
        else:
            time, sight = col / self.size[0] - 0.5, (0.0, (self.centre_px - row) / self.focal_px, -1.0)
        sight = spun(sight, self._turn(), time)
        direction = to_frame_axes(sight, self.omega_rad, self.phi_rad, self.kappa_rad)
        mean_travel = stack(*_plus(self._travel(), (0.0, 0.0, -4 * self.sag_m), time))
        return self._viewpoint() + time[..., None] * mean_travel, stack(*direction)

    def _viewpoint(self) -> Floats:
        return stack(self.east_m, self.north_m, self.up_m)

    def _travel(self) -> Vector:
        return self.travel_east_m, self.travel_north_m, self.travel_up_m

    def _turn(self) -> Vector:
        return self.turn_x_rad, self.turn_y_rad, self.turn_z_rad

    def _to_camera(self, vector: Vector) -> Vector:
        return to_own_axes(vector, self.omega_rad, self.phi_rad, self.kappa_rad)


def _plus(vector: Vector, other: Vector, times: Any) -> Vector:
    return vector[0] + times * other[0], vector[1] + times * other[1], vector[2] + times * other[2]
