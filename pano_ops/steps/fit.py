"""From a file of points to a camera, with no starting values."""

import logging
import math
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pano_ops.arrays import Size
from pano_ops.cameras import MODELS, Camera, RpcCamera
from pano_ops.cameras.contract import from_file_units, to_file_units
from pano_ops.cameras.lens import LensCamera
from pano_ops.errors import InputError, blaming, listing, unknown
from pano_ops.fit import pose, rpc
from pano_ops.fit.attempt import Attempt
from pano_ops.fit.frame import FRAME
from pano_ops.fit.network import FIXED, Prior
from pano_ops.fit.panoramic import PANORAMIC
from pano_ops.fit.points import Points
from pano_ops.fit.pushbroom import PUSHBROOM
from pano_ops.fit.recipe import Hints
from pano_ops.fit.report import Fit, report
from pano_ops.io.dem import DemPaths
from pano_ops.io.images import Image, open_image
from pano_ops.io.paths import PathLike
from pano_ops.io.points import read_points
from pano_ops.io.presets import Preset, read_preset
from pano_ops.steps.cameras import CameraLike, as_camera, calibration_beside, is_resized, own_camera
from pano_ops.steps.control import Control
from pano_ops.steps.ground import Ground

log = logging.getLogger(__name__)

RECIPES = {"panoramic": PANORAMIC, "frame": FRAME, "pushbroom": PUSHBROOM, "fisheye": pose.FISHEYE}
_MOST_POINTS = 100_000


def fit_camera(
    points: PathLike | Points,
    *,
    image: "Image | None" = None,
    size: Size | None = None,
    model: str | None = None,
    preset: PathLike | None = None,
    pixel_size: float | None = None,
    focal_length: float | None = None,
    camera: CameraLike | None = None,
    priors: Mapping[str, float | tuple[float, float]] | None = None,
    crs: str | None = None,
    dem: DemPaths | None = None,
    height: float | None = None,
    dem_heights: str | None = None,
    dem_units: str | None = None,
) -> Fit:
    """Fit a camera to the points of one ``image``, or of a picture of ``size`` (width, height).

    ``model`` is panoramic, frame, pushbroom, fisheye or rpc; rpc corrects ``camera``, or the image's own
    RPCs, and is the default where there are some. Any other ``camera`` keeps its calibration and gets a
    pose. ``pixel_size`` is in microns and ``focal_length`` in millimetres.
    ``priors`` gives parameters a (value, sigma), or a bare value that fixes them.
    """
    known = None if preset is None else read_preset(preset)
    ground = Ground(dem, height, dem_heights, dem_units)
    path = image if isinstance(image, str | os.PathLike) else None
    if not isinstance(points, Points):
        points = read_points(points, crs=crs or (known.crs if known else None), image=path)
    model = model or (known.model if known else None)
    given = _given_camera(model, image, camera)
    is_assumed, model = not (model or given), given.model if given else model or "panoramic"
    if model not in MODELS:
        raise unknown("model", model, MODELS)
    own_priors = priors_from(priors or {}, model)
    hints = hints_from(
        known if known and known.model == model else None,
        pixel_size,
        focal_length or (known.focal_mm if known else None),
    )
    size = _size(image, size, given)
    rpcs = given if isinstance(given, RpcCamera) else None

    with blaming(points.source):
        _require_one_image(points)
        # RPCs describe a whole scene, so control from outside a crop of it is sound.
        control = Control.prepare(
            points, None if rpcs else size, ground, rpcs.frame.heights if rpcs else None
        )
        usable = control.points
        if given:
            usable, size = replace(usable, pixels=usable.pixels * np.divide(given.size, size)), given.size
        recipe = (
            pose.posing(given)
            if isinstance(given, LensCamera)
            else rpc.correcting(rpcs)
            if rpcs
            else RECIPES[model]
        )
        attempt = Attempt(
            recipe, usable, size, Hints() if given else hints, own_priors, rpcs.frame if rpcs else None
        )
        result = attempt.best(control.losses())
        if is_assumed and not own_priors:
            result = replace(attempt, recipe=FRAME).instead_of(result[1]) or result
    variant, trial, doubts = result
    fit = report(usable, variant, trial, control.unusable, [*control.notes, *doubts])
    for warning in (*control.notes, *doubts):
        log.warning("%s: %s", points.source, warning)
    return fit


def _given_camera(model: str | None, image: "Image | None", camera: CameraLike | None) -> Camera | None:
    """RPCs to correct, or a calibrated camera to place, if that is the task."""
    if camera is None and model is None and isinstance(image, str | os.PathLike):
        camera = calibration_beside(image)
    if camera is not None:
        given = as_camera(camera, image)
        if not isinstance(given, RpcCamera | LensCamera) or model not in (None, given.model):
            raise InputError(
                f"--camera is {given.model}, which cannot start this fit. Leave it or --model out."
            )
        return given
    if model == "mirror":
        raise InputError("a mirror is calibrated first, with `pano calibrate mirror`. Give that as --camera.")
    own = own_camera(image) if model in (None, "rpc") and image is not None else None
    if model == "rpc" and not own:
        raise InputError(
            "there are no RPCs to correct. Give an --image that has them, or their file as --camera."
        )
    return own


def _size(image: "Image | None", size: Size | None, given: Camera | None) -> Size:
    if image is not None:
        source = open_image(image)
        if size is not None and tuple(size) != source.layout.size:
            width, height = source.layout.size
            raise InputError(f"{source.name}: is {width} x {height} px, unlike --size. Leave --size out.")
        if given and not (source.layout.size == given.size or is_resized(source.layout.size, given.size)):
            raise InputError(
                f"{source.name}: is not the {given.size[0]} x {given.size[1]} px of its camera. Give its own."
            )
        return source.layout.size
    if size is None and given:
        return given.size
    if size is None or len(size) != 2 or not 0 < min(size) <= max(size) < 1e8:
        raise InputError("the picture's size is needed. Give --image FILE, or --size WIDTHxHEIGHT in pixels.")
    return int(size[0]), int(size[1])


def _require_one_image(points: Points) -> None:
    names = [name for name in dict.fromkeys(points.images.tolist()) if name]
    if len(names) > 1:
        raise InputError(f"holds points of several images: {listing(names)}. Choose one with --image.")
    if len(points) > _MOST_POINTS:
        raise InputError(f"holds {len(points):,} points; the limit is {_MOST_POINTS:,}. Thin them out.")


def hints_from(preset: Preset | None, pixel_size: float | None, focal_mm: float | None) -> Hints:
    for flag, value in (("--pixel-size", pixel_size), ("--focal-length", focal_mm)):
        if value is not None and not 0 < value < 1e6:
            raise InputError(f"{flag} is {value}. Give a length above zero.")
    if focal_mm and not pixel_size:
        if not preset:
            raise InputError("a focal length needs the scan's pixel size too. Add --pixel-size MICRONS.")
        log.info("Without --pixel-size the preset's focal length cannot be used, so it is fitted.")
    lens = f"a {focal_mm:g} mm lens with {pixel_size:g} micron pixels" if focal_mm and pixel_size else ""
    hints = Hints(lens, 1000 * focal_mm / pixel_size if focal_mm and pixel_size else None)
    if preset is None:
        return hints
    tilt = (
        None
        if preset.tilt_deg is None
        else Prior(*map(math.radians, (preset.tilt_deg, preset.tilt_sigma_deg)))
    )
    return replace(
        hints,
        source=f"the preset ({preset.name}{'; ' if lens else ''}{lens})",
        height_range_m=preset.height_km and (preset.height_km[0] * 1000, preset.height_km[1] * 1000),
        tilt_rad=tilt,
        sigmas=preset.sigmas,
    )


def priors_from(priors: Mapping[str, float | tuple[float, float]], model: str) -> dict[str, Prior]:
    names = [to_file_units(name, 0)[0] for name in MODELS[model]._parameter_names()]
    converted = {}
    for name, given in priors.items():
        if name not in names:
            raise unknown("parameter", name, names)
        value, sigma = math.nan, math.nan
        with suppress(TypeError, ValueError):
            value, sigma = map(float, (given, FIXED) if isinstance(given, int | float) else given)
        if not (math.isfinite(value) and sigma >= 0):
            raise InputError(f"the prior on {name} is {given}. Give a value, and a sigma of zero or more.")
        inner_name, inner_value = from_file_units(name, value)
        converted[inner_name] = Prior(inner_value, from_file_units(name, sigma)[1])
    return converted
