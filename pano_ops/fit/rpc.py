"""Correcting delivered RPCs with ground control."""

import numpy as np

from pano_ops.arrays import Floats
from pano_ops.cameras import Camera
from pano_ops.fit.network import FREE, Prior
from pano_ops.fit.recipe import Hints, Recipe, Starts, Variant

_SHIFT = ("col_shift_px", "row_shift_px")
_LINEAR = ("col_per_col", "col_per_row", "row_per_col", "row_per_row")


def correcting(camera: Camera) -> Recipe:
    def priors(camera: Camera, points: Floats, hints: Hints) -> dict[str, Prior]:
        return {name: Prior(0.0, FREE) for name in _SHIFT} | {name: Prior(0.0, 0.01) for name in _LINEAR}

    return Recipe(
        lambda frame, size, points, pixels, hints: Starts([camera], np.ones(len(points), bool)),
        priors,
        (Variant("shift", 1, _SHIFT), Variant("affine", 6, _SHIFT + _LINEAR)),
    )
