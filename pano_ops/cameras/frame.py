"""The frame camera: a pinhole with Brown's lens distortion."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from pano_ops.arrays import Floats, Mask, stack
from pano_ops.cameras.contract import Camera
from pano_ops.cameras.rotations import about_x, about_y, about_z


@dataclass(frozen=True, kw_only=True)
class FrameCamera(Camera):
    """``Rx(omega) Ry(phi) Rz(kappa)`` takes camera axes (x right, y up, z back) to the frame's.

    The distortion coefficients mean what they do in OpenCV. ``aspect`` is the focal length along
    the rows' direction over ``focal_px``.
    """

    model: ClassVar[str] = "frame"

    east_m: float
    north_m: float
    up_m: float
    omega_rad: float = 0.0
    phi_rad: float = 0.0
    kappa_rad: float = 0.0
    focal_px: float
    aspect: float = 1.0
    centre_col_px: float
    centre_row_px: float
    k1: float = 0.0
    k2: float = 0.0
    k3: float = 0.0
    p1: float = 0.0
    p2: float = 0.0
    mirrored: bool = False

    def _project(self, points: Floats) -> tuple[Floats, Floats]:
        offset = (points[..., 0] - self.east_m, points[..., 1] - self.north_m, points[..., 2] - self.up_m)
        right, up, back = about_z(about_y(about_x(offset, -self.omega_rad), -self.phi_rad), -self.kappa_rad)
        x, y = -right / back, up / back
        col, row, unfolded = self._distort(np.where(back < 0, x, np.nan), y)
        col = np.where(unfolded, col, np.nan)
        return self.centre_col_px + self.focal_px * col, self.centre_row_px + self._row_scale() * row

    def _cast(self, col: Floats, row: Floats) -> tuple[Floats, Floats]:
        wanted_x = (col - self.centre_col_px) / self.focal_px
        wanted_y = (row - self.centre_row_px) / self._row_scale()
        x, y = np.zeros_like(wanted_x), np.zeros_like(wanted_y)
        for _ in range(50):
            at_x, at_y, _ = self._distort(x, y)
            miss_x, miss_y = wanted_x - at_x, wanted_y - at_y
            if not np.any(np.abs(miss_x) + np.abs(miss_y) > 1e-13):
                break
            xx, xy, yy = self._stretch(x, y)
            step_x, step_y = (yy * miss_x - xy * miss_y), (xx * miss_y - xy * miss_x)
            # Newton's step, shortened until it stays on this side of the fold.
            share = 1 / (xx * yy - xy * xy)
            for _ in range(8):
                unfolded = self._distort(x + share * step_x, y + share * step_y)[2]
                if unfolded.all():
                    break
                share = np.where(unfolded, share, share / 3)
            x, y = x + share * step_x, y + share * step_y
        found = (np.abs(miss_x) + np.abs(miss_y) < 1e-9) & self._distort(x, y)[2]
        sight = (np.where(found, x, np.nan), -y, -1.0)
        return self._viewpoint(), stack(
            *about_x(about_y(about_z(sight, self.kappa_rad), self.phi_rad), self.omega_rad)
        )

    def _viewpoint(self) -> Floats:
        return stack(self.east_m, self.north_m, self.up_m)

    def _row_scale(self) -> float:
        return self.focal_px * self.aspect * (-1 if self.mirrored else 1)

    def _distort(self, x: Floats, y: Floats) -> tuple[Floats, Floats, Mask]:
        """Distorted coordinates, and whether the polynomial has not yet folded back on the way out."""
        r2 = x * x + y * y
        radial = 1 + r2 * (self.k1 + r2 * (self.k2 + r2 * self.k3))
        xx, xy, yy = self._stretch(x, y)
        unfolded = (self._radial_slope(r2) > 0) & (xx * yy > xy * xy) & (xx > 0)
        # The slope can also dip under zero and recover, so look at its turning points too.
        root = np.sqrt(np.asarray(100 * self.k2**2 - 252 * self.k1 * self.k3, float))
        half = -(10 * self.k2 + np.copysign(root, self.k2)) / 2
        for turning in (half / (21 * self.k3), 3 * self.k1 / half):
            unfolded = unfolded & ~((turning > 0) & (turning < r2) & (self._radial_slope(turning) <= 0))
        return (
            x * radial + 2 * self.p1 * x * y + self.p2 * (r2 + 2 * x * x),
            y * radial + 2 * self.p2 * x * y + self.p1 * (r2 + 2 * y * y),
            unfolded,
        )

    def _radial_slope(self, r2: Any) -> Any:
        return 1 + r2 * (3 * self.k1 + r2 * (5 * self.k2 + r2 * 7 * self.k3))

    def _stretch(self, x: Floats, y: Floats) -> tuple[Floats, Floats, Floats]:
        """The distortion's symmetric Jacobian."""
        r2 = x * x + y * y
        radial = 1 + r2 * (self.k1 + r2 * (self.k2 + r2 * self.k3))
        growth = 2 * (self.k1 + r2 * (2 * self.k2 + r2 * 3 * self.k3))
        return (
            radial + growth * x * x + 2 * self.p1 * y + 6 * self.p2 * x,
            growth * x * y + 2 * self.p1 * x + 2 * self.p2 * y,
            radial + growth * y * y + 6 * self.p1 * y + 2 * self.p2 * x,
        )


def omega_phi_kappa(camera_to_world: Floats) -> dict[str, float]:
    """The camera's three angle parameters for a rotation matrix."""
    r = camera_to_world
    omega = math.atan2(-r[1, 2], r[2, 2])
    # Kappa from what omega leaves, which also holds where phi is 90 degrees and omega is arbitrary.
    sin_kappa, cos_kappa = math.cos(omega) * r[1, :2] + math.sin(omega) * r[2, :2]
    return {
        "omega_rad": omega,
        "phi_rad": math.atan2(r[0, 2], math.hypot(r[1, 2], r[2, 2])),
        "kappa_rad": math.atan2(sin_kappa, cos_kappa),
    }
