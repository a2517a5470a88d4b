"""Hartley's panoramic film camera. docs/cameras.md maps these names to the paper's symbols."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from pano_ops.arrays import Floats, stack
from pano_ops.cameras.contract import Camera
from pano_ops.cameras.rotations import Vector, about_x, about_y, about_z, spun
from pano_ops.cameras.sweep import exposure

_MOST_ROUNDS = 16


@dataclass(frozen=True, kw_only=True)
class PanoramicCamera(Camera):
    """A slit swept around a cylinder from a moving, turning platform.

    Time is the sweep angle, so every rate is per radian of sweep. The camera's y axis is the axis of
    the cylinder, and its z axis is where the slit looks at time zero.
    """

    model: ClassVar[str] = "panoramic"

    east_m: float
    north_m: float
    up_m: float
    heading_rad: float = 0.0
    roll_rad: float = 0.0
    tilt_rad: float = 0.0
    travel_m: float = 0.0
    crab_rad: float = 0.0
    climb_m: float = 0.0
    nod_rate: float = 0.0
    roll_rate: float = 0.0
    yaw_rate: float = 0.0
    focal_px: float
    film_speed: float = 1.0
    scan_rotation_rad: float = 0.0
    linear_fmc: float = 0.0
    sine_fmc: float = 0.0
    centre_col_px: float
    centre_row_px: float
    mirrored: bool = False

    def _project(self, points: Floats) -> tuple[Floats, Floats]:
        offset = (points[..., 0] - self.east_m, points[..., 1] - self.north_m, points[..., 2] - self.up_m)
        start, velocity = self._to_camera(offset), self._to_camera(self._velocity())
        rate = (self.nod_rate, self.roll_rate, self.yaw_rate)
        on_film = exposure(
            start, velocity, rate, self._sweep_limits(), z_is_back=False, most_rounds=_MOST_ROUNDS
        )
        return self._film_to_pixel(*on_film)

    def _cast(self, col: Floats, row: Floats) -> tuple[Floats, Floats]:
        time, axial = self._pixel_to_film(col, row)
        rate = (self.nod_rate, self.roll_rate, self.yaw_rate)
        sight = spun((np.sin(time), axial, np.cos(time)), rate, time)
        west, north, down = about_z(about_y(about_x(sight, self.tilt_rad), -self.roll_rad), self.heading_rad)
        return self._viewpoint() + time[..., None] * stack(*self._velocity()), stack(-west, north, -down)

    def _viewpoint(self) -> Floats:
        return stack(self.east_m, self.north_m, self.up_m)

    def _velocity(self) -> Vector:
        course = self.heading_rad + self.crab_rad
        return self.travel_m * np.sin(course), self.travel_m * np.cos(course), self.climb_m

    def _to_camera(self, vector: Vector) -> Vector:
        # The paper's ground axes have z down; with y north, x points west.
        ground = (-vector[0], vector[1], -vector[2])
        return about_x(about_y(about_z(ground, -self.heading_rad), self.roll_rad), -self.tilt_rad)

    def _film_shift(self, time: Any) -> Any:
        return self.linear_fmc * time + self.sine_fmc * np.sin(time)

    def _film_to_pixel(self, time: Floats, axial: Floats) -> tuple[Floats, Floats]:
        across = (axial + self._film_shift(time)) * (-1 if self.mirrored else 1)
        col, row, _ = about_z((time * self.film_speed, across, 0), self.scan_rotation_rad)
        return self.centre_col_px + self.focal_px * col, self.centre_row_px + self.focal_px * row

    def _pixel_to_film(self, col: Any, row: Any) -> tuple[Floats, Floats]:
        offset = ((col - self.centre_col_px) / self.focal_px, (row - self.centre_row_px) / self.focal_px, 0)
        along, across, _ = about_z(offset, -self.scan_rotation_rad)
        time = np.asarray(along / self.film_speed)
        return time, across * (-1 if self.mirrored else 1) - self._film_shift(time)

    def _sweep_limits(self) -> tuple[Any, Any]:
        """The time at the picture's centre, and from there to its ends."""
        (width, height), turn = self.size, self.scan_rotation_rad
        length = width * np.abs(np.cos(turn)) + height * np.abs(np.sin(turn))
        return self._pixel_to_film(width / 2, height / 2)[0], length / (2 * self.focal_px * self.film_speed)
