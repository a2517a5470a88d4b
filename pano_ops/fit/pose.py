"""Putting a calibrated camera on the map, and fitting a fisheye that was never calibrated."""

from dataclasses import replace
from functools import partial

import numpy as np

from pano_ops.arrays import Floats, Size, stack
from pano_ops.cameras import Camera, FisheyeCamera
from pano_ops.cameras.lens import POSE, LensCamera
from pano_ops.errors import InputError
from pano_ops.fit.network import FREE, Prior
from pano_ops.fit.recipe import Hints, Recipe, Starts, Variant
from pano_ops.fit.search import placement_priors, search
from pano_ops.geodesy.frames import WorldFrame

_FREE_POSE = {name: Prior(0.0, FREE) for name in POSE}
_CORNER_ANGLES_RAD = np.radians(np.linspace(175, 25, 24))
_CENTRED = (*POSE, "focal_px", "centre_col_px", "centre_row_px")


def posing(camera: LensCamera) -> Recipe:
    def start(frame: WorldFrame, size: Size, points: Floats, pixels: Floats, hints: Hints) -> Starts:
        rays = camera._unposed().pixel_to_ray(pixels)[1]
        seen = np.isfinite(rays[:, 0])
        if seen.sum() < 4:
            raise InputError("most points lie outside the camera's image circle. Give this picture's camera.")
        layout = [lambda focals: np.broadcast_to(rays[seen], (len(focals), *rays[seen].shape))]
        found, trusted = search(layout, np.array([camera.focal_px]), points[seen])
        seen[seen] = trusted
        return Starts([camera._placed(frame, one.position, one.rotation.T) for one in found], seen)

    return Recipe(start, lambda *_: _FREE_POSE, (Variant("pose", 4, POSE),))


def _start(frame: WorldFrame, size: Size, points: Floats, pixels: Floats, hints: Hints) -> Starts:
    lens = FisheyeCamera(
        frame=frame, size=size, focal_px=1.0, centre_col_px=size[0] / 2, centre_row_px=size[1] / 2
    )
    right, down = (pixels - np.array(size) / 2).T

    def rays(mirrored: bool, focal: Floats) -> Floats:
        return stack(*lens._sight(right / focal, (-down if mirrored else down) / focal)[1])

    least = np.hypot(right, down).max() / _CORNER_ANGLES_RAD
    focals = np.array([max(hints.focal_px, least[0])]) if hints.focal_px else least
    found, trusted = search([partial(rays, False), partial(rays, True)], focals, points)
    cameras: list[Camera] = [
        replace(lens, focal_px=one.focal_px, mirrored=bool(one.layout))._placed(
            frame, one.position, one.rotation.T
        )
        for one in found
    ]
    return Starts(cameras, trusted)


def _priors(camera: Camera, points: Floats, hints: Hints) -> dict[str, Prior]:
    width, height = camera.size
    lens = {"k1": Prior(0.0, 0.06), "k2": Prior(0.0, 0.01), "aspect": Prior(1.0, 0.003)}
    lens |= {
        "centre_col_px": Prior(width / 2, 0.05 * width),
        "centre_row_px": Prior(height / 2, 0.05 * height),
    }
    return _FREE_POSE | placement_priors(camera, hints) | lens


FISHEYE = Recipe(
    _start,
    _priors,
    (
        Variant("equidistant", 5, (*POSE, "focal_px")),
        Variant("off-centre with k1", 7, (*_CENTRED, "k1")),
        Variant("full", 10, (*_CENTRED, "k1", "k2", "aspect")),
    ),
)
