"""Least-squares matching (Gruen, 1985): where a template lies in a larger patch, to a fraction of a pixel."""

import math
from collections.abc import Callable
from typing import NamedTuple

import cv2
import numpy as np
from scipy import ndimage

from pano_ops.arrays import Array, Floats

_MOST_STEPS = 12


class Match(NamedTuple):
    """``variances`` are those of ``shift``, for white noise. ``places`` are the (row, col) compared."""

    shift: Floats
    variances: Floats
    strain: Floats
    correlation: float
    places: Floats


def least_squares_match(
    template: Array,
    rim: int,
    area: Array,
    start: Floats,
    tolerance_px: float,
    axes: Floats | None = None,
    strain_sigma: float = 0.0,
    filtered: Callable[[Array], Array] = np.asarray,
) -> Match | None:
    """For shift, gain and offset; with a ``strain_sigma``, for an affine strain too. None if unsettled.

    The template's middle starts at the indices (col, row) ``start``, and ``axes`` take its steps to the
    area's. Its ``rim`` serves only slopes and filters. The area is ``filtered`` after it is sampled.
    """
    core = np.s_[rim:-rim, rim:-rim]
    offsets = np.indices(template.shape)[::-1] - (np.array(template.shape)[::-1, None, None] - 1) / 2
    basis = np.concatenate([np.ones((1, *template.shape)), offsets])[: 3 if strain_sigma else 1]
    unmoved = start[:, None, None] + (offsets if axes is None else np.tensordot(axes, offsets, 1))
    core_basis = basis[:, *core].reshape(len(basis), -1)
    inner = [slice(rim - 1, side - rim - 1) for side in template.shape]

    def standardised(plane: Array) -> tuple[Floats, Floats]:
        """The core's values, and how each unknown changes them."""
        plane = plane.astype(float)
        values = plane[core].ravel()
        values = values - values.sum() / len(values)
        spread = math.sqrt(values @ values / len(values)) or 1
        right, down = (
            (plane[rim:-rim, 2:] - plane[rim:-rim, :-2]),
            (plane[2:, rim:-rim] - plane[:-2, rim:-rim]),
        )
        steps = np.array([right[:, inner[1]], down[inner[0]]]).reshape(2, 1, -1) / (2 * spread)
        return values / spread, (steps * core_basis).reshape(2 * len(basis), -1)

    # Residuals are weighed by the template's slopes: the sampled patch's would favour the phases at which
    # interpolation smooths its noise most.
    wanted, design = standardised(template)
    design -= design.mean(axis=1, keepdims=True)
    design -= np.outer(design @ wanted, wanted) / wanted.size
    stiffness = np.array([0, 1, 1] * 2) / strain_sigma**2 if strain_sigma else np.zeros(2)
    spline, change = ndimage.spline_filter(area, mode="mirror"), np.zeros((2, len(basis)))
    for _ in range(_MOST_STEPS):
        places = (unmoved + (change @ basis.reshape(len(basis), -1)).reshape(unmoved.shape))[::-1]
        sampled = ndimage.map_coordinates(spline, places, np.float32, mode="mirror", prefilter=False)
        found, jacobian = standardised(filtered(sampled))
        variance = float(np.mean((wanted - found) ** 2))
        # One patch's slopes against the other's: noise, which differs between them, drops out.
        normal = design @ jacobian.T + np.diag(variance * stiffness)
        (across, twist), (turn, down) = normal[:: len(basis), :: len(basis)].tolist()
        if not across + down - math.hypot(across - down, twist + turn) > 1e-6 * abs(across + down):
            return None
        inverse = cv2.invert(normal, flags=cv2.DECOMP_SVD)[1]
        step = inverse @ (design @ (wanted - found) - variance * stiffness * change.ravel())
        change += step.reshape(2, -1)
        if np.abs(step[:: len(basis)]).max() < tolerance_px:
            variances = variance * np.sum((inverse[:: len(basis)] @ design) ** 2, axis=1)
            return Match(change[:, 0], variances, change[:, 1:], 1 - variance / 2, places[:, *core])
    return None
