"""The fisheye camera: one viewpoint and any rising lens curve, past 180 degrees too."""

import math
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from pano_ops.arrays import Floats
from pano_ops.cameras.curves import Curve
from pano_ops.cameras.lens import LensCamera
from pano_ops.cameras.rotations import Vector

_ROUNDING_RAD = 1e-9


@dataclass(frozen=True, kw_only=True)
class FisheyeCamera(LensCamera):
    """The curve gives ideal coordinates, which are then distorted like any lens's.

    So an equidistant curve with k1 to k4 is OpenCV's fisheye model, and a unified one with k1, k2, p1
    and p2 is Mei's. ``mirrored`` makes it a mirror of any shape that has about one viewpoint.
    ``fov_deg`` is the image circle's field of view, where that is known.
    """

    model: ClassVar[str] = "fisheye"

    xi: float = 0.0
    curve: Curve = field(default_factory=Curve)
    fov_deg: float | None = None

    def _ideal(self, point: Vector) -> tuple[Floats, Floats]:
        right, up, back = point
        off_axis = np.sqrt(right * right + up * up)
        theta = np.arctan2(off_axis, -back)
        scale = self.curve.radius(theta, self.xi) / np.maximum(off_axis, 1e-300)
        scale = np.where((theta <= self._reach()) & ((off_axis > 0) | (back < 0)), scale, np.nan)
        return right * scale, -up * scale

    def _sight(self, x: Floats, y: Floats) -> tuple[Vector, Vector]:
        radius = np.hypot(x, y)
        end = self.curve.radius(self.curve.end(self.xi), self.xi)
        theta = self.curve.angle(
            np.where(radius < end * (1 + _ROUNDING_RAD), np.minimum(radius, end), np.nan), self.xi
        )
        theta = np.where(theta <= self._reach(), theta, np.nan)
        scale = np.sin(theta) / np.maximum(radius, 1e-300)
        return (0.0, 0.0, 0.0), (x * scale, -y * scale, -np.cos(theta))

    def _reach(self) -> float:
        circle = math.radians(self.fov_deg / 2) if self.fov_deg else math.pi
        return min(circle, self.curve.end(float(np.mean(self.xi)))) + _ROUNDING_RAD
