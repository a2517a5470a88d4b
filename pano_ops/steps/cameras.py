"""Finds each image's camera."""

import logging
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pano_ops.cameras import Camera
from pano_ops.errors import InputError
from pano_ops.fit.report import Fit
from pano_ops.geodesy import crs as crs_
from pano_ops.io.cameras import MissingCrs, image_camera, read_camera
from pano_ops.io.paths import PathLike, local

if TYPE_CHECKING:
    from pano_ops.io.images import Image
    from pano_ops.steps.ground import Ground

log = logging.getLogger(__name__)

CameraLike = Camera | Fit | PathLike


def camera_for(
    image: "Image",
    camera: CameraLike | None,
    poses: PathLike | None,
    ground: "Ground",
    crs: str | None = None,
) -> Camera:
    """The one given, or ``STEM.camera.json`` beside the image, or the image's own."""
    if camera is not None:
        return as_camera(camera, image, poses, ground, crs)
    path = _path_of(image)
    if poses is not None:
        raise InputError(f"{poses}: poses need the lens and sensor too. Give their file as --camera.")
    if path and sidecar(path).exists():
        return read_camera(sidecar(path), image=path)
    if found := own_camera(image):
        return found
    beside = f" and there is no {sidecar(path).name} beside it" if path else ""
    raise InputError(
        f"{path or 'the array'}: has no RPCs{beside}. Give --camera, or make one with `pano fit`."
    )


def as_camera(
    camera: CameraLike,
    image: "Image | None" = None,
    poses: PathLike | None = None,
    ground: "Ground | None" = None,
    crs: str | None = None,
) -> Camera:
    if isinstance(camera, Camera):
        return camera
    if isinstance(camera, Fit):
        return camera.camera
    try:
        return read_camera(camera, image=_path_of(image), poses=poses, crs=crs)
    except MissingCrs:
        if not (ground and ground.dem) or crs_.is_geographic(dem_crs := ground.open_dem(None).grid.crs):
            raise
        log.info("%s declares no CRS; taking the DEM's, %s.", poses, crs_.name(dem_crs))
        return read_camera(camera, image=_path_of(image), poses=poses, crs=dem_crs)


def own_camera(image: "Image") -> Camera | None:
    path = _path_of(image)
    return image_camera(path) if path and path.exists() else None


def sidecar(image: Path) -> Path:
    return image.with_name(f"{image.stem}.camera.json")


def _path_of(image: Any) -> Path | None:
    """xarray remembers which store a dataset was opened from."""
    path = image if isinstance(image, str | os.PathLike) else getattr(image, "encoding", {}).get("source")
    return None if path is None else local(path)
