"""What an archive says of a frame before any point is measured: its kind of camera and its corners."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from pano_ops.arrays import Floats, Size, stack
from pano_ops.cameras import Camera
from pano_ops.cameras.lens import LensCamera
from pano_ops.errors import InputError, blaming
from pano_ops.fit.corners import Corners, Lie
from pano_ops.fit.network import Prior
from pano_ops.fit.recipe import Hints
from pano_ops.fit.report import Fit, position
from pano_ops.fit.search import FOCAL_SIGMA
from pano_ops.fit.trial import Trial
from pano_ops.fit.verdict import verdict_of
from pano_ops.geodesy import crs as crs_
from pano_ops.geodesy.frames import TangentFrame
from pano_ops.io.cameras.presets import Preset
from pano_ops.io.paths import PathLike, is_folder, located
from pano_ops.io.text.read import read_text, shown
from pano_ops.io.usgs.ids import parse_id
from pano_ops.steps.ground import Ground

CornersLike = PathLike | Sequence[Sequence[float]]

_DELIVERED_MICRONS = (7.0, 14.0)
_NAMES = ("NW", "NE", "SE", "SW")


def frame_name_of(image: PathLike) -> str:
    """A store remembers the name of the scan that it was made from."""
    path = located(image)
    if not is_folder(path):
        return path.stem
    from pano_ops.io.store import FORMAT_KEY, read_attributes

    about = read_attributes(path).get(FORMAT_KEY)
    source = about.get("source") if isinstance(about, dict) else None
    return source if isinstance(source, str) and parse_id(source) else path.stem


def corners_of(name: str, corners: CornersLike | None, metadata: PathLike | None) -> Floats:
    if corners is not None:
        return as_corners(corners)
    if metadata is None:
        raise InputError("nothing says where it lies. Give control points, its --corners, or its --metadata.")
    from pano_ops.io.usgs.earthexplorer import listing_for

    return as_corners(listing_for(metadata, name).corners)


def as_corners(given: CornersLike) -> Floats:
    """``(4, 2)`` as longitude and latitude in degrees, from numbers, their text, or a file of that."""
    if isinstance(given, os.PathLike) or (isinstance(given, str) and names_a_file(given)):
        with blaming(given):
            return _parsed(read_text(given, most_bytes=4096))
    return _parsed(given)


def names_a_file(text: str) -> bool:
    return len(re.findall(r"\d+\.?\d*[\s,;]", text)) < 2 and bool(re.search(r"[a-zA-Z]", text))


def _parsed(given: str | Sequence[Sequence[float]]) -> Floats:
    corners: Floats = np.empty(0)
    with suppress(TypeError, ValueError):
        text = isinstance(given, str) and given.translate(str.maketrans("()[],;−", "      -"))
        corners = np.array(text.split() if text else given, float).reshape(4, 2)
    if not (corners.size and (np.abs(corners) <= 360).all()):
        raise InputError(
            f"the corners are {shown(given)}. Give NW, NE, SE and SW in degrees, "
            'as "LON,LAT LON,LAT LON,LAT LON,LAT".'
        )
    if np.abs(corners[:, 1]).max() > 90:
        raise InputError("a corner's latitude is past the pole. Put the longitude first, as LON,LAT.")
    return corners


def delivered_pixel_size(preset: Preset, size: Size) -> float | None:
    """7 or 14 microns, if that gives the picture the width of this camera's film."""
    implied = 1000 * (preset.picture_mm or 0) / min(size)
    return next((usual for usual in _DELIVERED_MICRONS if abs(implied / usual - 1) < 0.03), None)


def first_cameras(
    corners: Floats,
    size: Size,
    model: str,
    lens: Camera | None,
    preset: Preset | None,
    hints: Hints,
    ground: Ground,
    *,
    upside_down: bool,
) -> tuple[list[Lie], float]:
    """And the height of the level ground that they assume."""
    if model not in ("panoramic", "frame"):
        raise InputError(f"corners can start a panoramic or a frame camera, not a {model} one. Give points.")
    crs = crs_.geographic(preset.crs) if preset and preset.crs else crs_.WGS84
    lon, lat = corners.T * crs_.full_turn(crs) / 360
    frame = TangentFrame.amid(crs, ground.open_dem(None).datum if ground.dem else None, lon, lat)
    level_m = 0.0
    if ground.is_given:
        shares = np.linspace(0, 1, 9)
        a, b, c, d = frame.from_crs(crs, lon, lat, 0.0)
        top, bottom = (start + shares[:, None] * (end - start) for start, end in ((a, b), (d, c)))
        x, y, _ = frame.to_crs(crs, top + shares[:, None, None] * (bottom - top))
        heights = ground.terrain(None).sample(crs, x, y)
        level_m = float(np.nanmedian(heights)) if np.isfinite(heights).any() else 0.0
    focal = None
    if hints.focal_px:
        focal = Prior(hints.focal_px, FOCAL_SIGMA * hints.focal_px)
    elif preset and preset.focal_mm and preset.picture_mm:
        implied = min(size) * preset.focal_mm / preset.picture_mm
        focal = Prior(implied, 0.03 * implied)
    points, calibrated = (
        frame.from_crs(crs, lon, lat, level_m),
        lens if isinstance(lens, LensCamera) else None,
    )
    start = Corners(frame, size, points, model == "panoramic", calibrated, focal, hints)
    return start.lies(upside_down=upside_down), level_m


def rough_fit(first: Trial, hints: Hints, verdict: str, reason: str) -> Fit:
    """The report on a camera that rests on the corners alone."""
    camera, misses, findings = first.camera, first.misses, [(verdict, reason)]
    if (place := position(camera)) and hints.rules_out(place["height_m"]):
        height = f"the corners put the camera {place['height_m'] / 1000:.0f} km up"
        remedy = "Check --pixel-size and the corners."
        findings.append((verdict, f"{height}, which is implausible for {hints.source}. {remedy}"))
    points = first.measured.points
    metres = np.linalg.norm(points - np.roll(points, 1, axis=0), axis=1).sum() / (2 * sum(camera.size))
    places = stack(*camera.frame.to_crs(camera.frame.crs, points)).tolist()
    residuals = [
        {"id": name, "status": "corner", "col": col, "row": row}
        | dict(zip("xyz", xyz, strict=True))
        | {"col_px": miss[0], "row_px": miss[1], "held_out_px": None, "held_out_m": None}
        for name, (col, row), xyz, miss in zip(
            _NAMES, first.measured.pixels.tolist(), places, misses.tolist(), strict=True
        )
    ]
    summary = {
        "model": camera.model,
        "variant": "from corners",
        "points_used": 4,
        "rms_px": first.rms_px,
        "rms_m": float(first.rms_px * metres),
        "rejected": [],
        "check": None,
        "leave_one_out": None,
        "position": place,
        "warnings": [text for _, text in findings],
        "sigmas": {name: None for name in camera.parameters if name.replace("_deg", "_rad") in first.priors},
        "residuals": residuals,
        "coverage": 0.0,
        "bend": None,
        "matching": None,
    }
    return Fit(camera, first.rms_px, (), summary | verdict_of(findings))
