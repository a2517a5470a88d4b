"""Brown's lens distortion, with the coefficients that OpenCV uses."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from pano_ops.arrays import Floats, Mask


class Brown(NamedTuple):
    k1: Any
    k2: Any
    k3: Any
    k4: Any
    p1: Any
    p2: Any

    def apply(self, x: Floats, y: Floats) -> tuple[Floats, Floats, Mask]:
        """Distorted coordinates, and whether the polynomial has not yet folded back on the way out."""
        r2 = x * x + y * y
        if self._is_none:
            return x, y, np.isfinite(r2)
        radial = self._radial(r2)
        if self._is_mild(float(np.fmax.reduce(r2, axis=None, initial=0))):
            is_unfolded = np.isfinite(r2)
        else:
            xx, xy, yy = self._stretch(x, y, r2, radial)
            fold = _first_fold(*(float(np.mean(term)) for term in self[:4]))
            is_unfolded = (r2 < fold) & (xx * yy > xy * xy) & (xx > 0)
        return (
            x * radial + 2 * self.p1 * x * y + self.p2 * (r2 + 2 * x * x),
            y * radial + 2 * self.p2 * x * y + self.p1 * (r2 + 2 * y * y),
            is_unfolded,
        )

    def remove(self, wanted_x: Floats, wanted_y: Floats) -> tuple[Floats, Floats]:
        """NaN where no point on this side of the fold lands there."""
        if self._is_none:
            found = np.isfinite(wanted_x + wanted_y)
            return np.where(found, wanted_x, np.nan), np.where(found, wanted_y, np.nan)
        x, y = np.zeros_like(wanted_x), np.zeros_like(wanted_y)
        for _ in range(50):
            at_x, at_y, _ = self.apply(x, y)
            miss_x, miss_y = wanted_x - at_x, wanted_y - at_y
            if not np.any(np.abs(miss_x) + np.abs(miss_y) > 1e-13):
                break
            xx, xy, yy = self._stretch(x, y, r2 := x * x + y * y, self._radial(r2))
            step_x, step_y = (yy * miss_x - xy * miss_y), (xx * miss_y - xy * miss_x)
            # Newton's step, shortened until it stays on this side of the fold.
            share = 1 / (xx * yy - xy * xy)
            for _ in range(8):
                unfolded = self.apply(x + share * step_x, y + share * step_y)[2]
                if unfolded.all():
                    break
                share = np.where(unfolded, share, share / 3)
            x, y = x + share * step_x, y + share * step_y
        found = (np.abs(miss_x) + np.abs(miss_y) < 1e-9) & self.apply(x, y)[2]
        return np.where(found, x, np.nan), np.where(found, y, np.nan)

    @property
    def _is_none(self) -> bool:
        return not any(term.any() if isinstance(term, np.ndarray) else term for term in self)

    def _is_mild(self, r2: float) -> bool:
        """Whether, out to this squared radius, the Jacobian is too near the identity for any fold."""
        k1, k2, k3, k4, p1, p2 = (
            float(np.abs(k).max() if isinstance(k, np.ndarray) else abs(k)) for k in self
        )
        return r2 * (3 * k1 + r2 * (5 * k2 + r2 * (7 * k3 + r2 * 9 * k4))) + 8 * (p1 + p2) * r2**0.5 < 0.9

    def _radial(self, r2: Floats) -> Floats:
        return 1 + r2 * (self.k1 + r2 * (self.k2 + r2 * (self.k3 + r2 * self.k4)))

    def _stretch(self, x: Floats, y: Floats, r2: Floats, radial: Floats) -> tuple[Floats, Floats, Floats]:
        """The symmetric Jacobian."""
        growth = 2 * (self.k1 + r2 * (2 * self.k2 + r2 * (3 * self.k3 + r2 * 4 * self.k4)))
        return (
            radial + growth * x * x + 2 * self.p1 * y + 6 * self.p2 * x,
            growth * x * y + 2 * self.p1 * x + 2 * self.p2 * y,
            radial + growth * y * y + 6 * self.p1 * y + 2 * self.p2 * x,
        )


@lru_cache(maxsize=64)
def _first_fold(k1: float, k2: float, k3: float, k4: float) -> float:
    """The squared radius at which the image first stops growing. It may recover later, as a ghost."""
    slope = np.array([9 * k4, 7 * k3, 5 * k2, 3 * k1, 1])
    if not np.isfinite(slope).all():
        return 0.0
    roots = np.roots(np.where(np.abs(slope) > 1e-14, slope, 0))
    return float(roots.real[(np.abs(roots.imag) < 1e-9) & (roots.real > 0)].min(initial=np.inf))
