"""The frame camera: a pinhole with Brown's lens distortion."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pano_ops.arrays import Floats
from pano_ops.cameras.lens import LensCamera
from pano_ops.cameras.rotations import Vector


@dataclass(frozen=True, kw_only=True)
class FrameCamera(LensCamera):
    model: ClassVar[str] = "frame"

    def _ideal(self, point: Vector) -> tuple[Floats, Floats]:
        right, up, back = point
        return np.where(back < 0, -right / back, np.nan), up / back

    def _sight(self, x: Floats, y: Floats) -> tuple[Vector, Vector]:
        return (0.0, 0.0, 0.0), (x, -y, -1.0)
