"""Correcting delivered RPCs with ground control."""

import numpy as np

from pano_ops.arrays import Floats
from pano_ops.cameras import Camera
from pano_ops.cameras.rpc import RPC_AFFINE, RPC_SHIFT
from pano_ops.fit.network import FREE, Prior
from pano_ops.fit.recipe import Hints, Recipe, Starts, Variant


def correcting(camera: Camera) -> Recipe:
    def priors(camera: Camera, points: Floats, hints: Hints) -> dict[str, Prior]:
        shift = {name: Prior(0.0, FREE) for name in RPC_SHIFT}
        return shift | {name: Prior(0.0, 0.01) for name in RPC_AFFINE}

    return Recipe(
        lambda frame, size, points, pixels, hints: Starts([camera], np.ones(len(points), bool)),
        priors,
        (Variant("shift", 1, RPC_SHIFT), Variant("affine", 6, RPC_SHIFT + RPC_AFFINE)),
    )
