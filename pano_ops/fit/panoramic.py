"""Fitting the panoramic camera: its start, its priors and the simplified models of Hartley's section 7.3."""

import math
from functools import partial

import numpy as np

from pano_ops.arrays import Floats, Size, stack, unit
from pano_ops.cameras import Camera, PanoramicCamera
from pano_ops.cameras.rotations import about_z
from pano_ops.fit.network import FREE, Prior
from pano_ops.fit.recipe import Hints, Recipe, Starts, Variant
from pano_ops.fit.search import Found, placement_priors, search
from pano_ops.geodesy.frames import WorldFrame

# A half turn of the scan needs no layout: it is the same camera flying the other way.
_LAYOUTS = [(turn, mirrored) for turn in (0.0, math.pi / 2) for mirrored in (False, True)]
_QUARTER = math.pi / 2
_SWEEPS_RAD = np.radians(np.geomspace(365, 2, 32))

_STILL = (
    "east_m",
    "north_m",
    "up_m",
    "heading_rad",
    "tilt_rad",
    "centre_col_px",
    "centre_row_px",
    "focal_px",
)
_MOVING = (*_STILL, "travel_m", "scan_rotation_rad")
_CRAB = ("crab_rad", "climb_m")
_DRIFT = ("roll_rad", "film_speed", "yaw_rate")
_FMC = {"nodding FMC": "nod_rate", "linear film FMC": "linear_fmc", "sinusoidal film FMC": "sine_fmc"}

_VARIANTS = (
    Variant("stationary", 4, _STILL),
    Variant("moving", 6, _MOVING),
    *(Variant(fmc, 6, (*_MOVING, term)) for fmc, term in _FMC.items()),
    *(Variant(f"{fmc}, crabbing", 8, (*_MOVING, *_CRAB, term)) for fmc, term in _FMC.items()),
    Variant("full", 10, (*_MOVING, *_CRAB, *_DRIFT, *_FMC.values(), "roll_rate")),
)


def _start(frame: WorldFrame, size: Size, points: Floats, pixels: Floats, hints: Hints) -> Starts:
    offsets = pixels - np.array(size) / 2

    def rays(turn: float, mirrored: bool, focal: Floats) -> Floats:
        angle, axial, _ = about_z((offsets[:, 0] / focal, offsets[:, 1] / focal, 0), -turn)
        return unit(stack(np.sin(angle), -axial if mirrored else axial, np.cos(angle)))

    focals = np.array([hints.focal_px]) if hints.focal_px else max(size) / _SWEEPS_RAD
    found, trusted = search([partial(rays, *layout) for layout in _LAYOUTS], focals, points)
    return Starts([_camera(frame, size, one) for one in found], trusted)


def _camera(frame: WorldFrame, size: Size, found: Found) -> PanoramicCamera:
    """Time zero is put where the slit looks down, because that is what the mechanics refer to."""
    turn, mirrored = _LAYOUTS[found.layout]
    axis, down = found.rotation[1], -found.rotation[:, 2]
    nadir = math.atan2(down[0], down[2])
    return PanoramicCamera(
        frame=frame,
        size=size,
        east_m=found.position[0],
        north_m=found.position[1],
        up_m=found.position[2],
        heading_rad=math.atan2(axis[0], axis[1]),
        tilt_rad=math.asin(np.clip(-axis[2], -1, 1)),
        focal_px=found.focal_px,
        scan_rotation_rad=turn,
        centre_col_px=size[0] / 2 + found.focal_px * nadir * math.cos(turn),
        centre_row_px=size[1] / 2 + found.focal_px * nadir * math.sin(turn),
        mirrored=mirrored,
    )


def _priors(camera: Camera, points: Floats, hints: Hints) -> dict[str, Prior]:
    """Wide enough for any real camera, and tight enough to keep look-alike parameters from running off."""
    assert isinstance(camera, PanoramicCamera)
    reach_m = float(np.linalg.norm(points - camera._viewpoint(), axis=1).min())
    along_rows = abs(math.sin(camera.scan_rotation_rad)) > 0.7
    along, across = ("centre_row_px", "centre_col_px")[:: 1 if along_rows else -1]
    width_px = camera.size[0 if along_rows else 1]
    sigmas = {
        "travel_m": 0.05 * reach_m,
        "climb_m": 0.002 * reach_m,
        "crab_rad": math.radians(10),
        "roll_rad": math.radians(3),
        "nod_rate": 0.05,
        "roll_rate": 0.002,
        "yaw_rate": 0.003,
        "linear_fmc": 0.05,
        "sine_fmc": 0.05,
    }
    priors = {name: Prior(0.0, sigma) for name, sigma in sigmas.items()} | placement_priors(camera, hints)
    priors |= {
        "heading_rad": Prior(0.0, FREE),
        "tilt_rad": Prior(0.0, FREE),
        "film_speed": Prior(1.0, 0.005),
        "scan_rotation_rad": Prior(round(camera.scan_rotation_rad / _QUARTER) * _QUARTER, math.radians(1)),
        along: Prior(0.0, FREE),
        across: Prior(width_px / 2, 0.05 * width_px),
    }
    if hints.tilt_rad:
        priors["tilt_rad"] = Prior(math.copysign(hints.tilt_rad.value, camera.tilt_rad), hints.tilt_rad.sigma)
    return priors | {name: Prior(priors[name].value, sigma) for name, sigma in hints.sigmas.items()}


PANORAMIC = Recipe(_start, _priors, _VARIANTS)
