"""From the fiducial marks of a scanned frame to its camera."""

import logging
import math
import os

from pano_ops.arrays import Size
from pano_ops.errors import InputError, blaming
from pano_ops.fit.fiducials import orient
from pano_ops.fit.report import Fit
from pano_ops.io.images import Image, open_image
from pano_ops.io.paths import PathLike, located
from pano_ops.io.points.fiducials import read_fiducials
from pano_ops.io.text.read import image_size

log = logging.getLogger(__name__)


def calibrate_frame(
    image: "Image | None",
    fiducials: PathLike,
    *,
    focal_length: float,
    calibrated: PathLike | None = None,
    principal_point: tuple[float, float] = (0.0, 0.0),
    size: Size | None = None,
    pixel_size: float | None = None,
) -> Fit:
    """The camera of one scan in the photo's own axes, ready for ``fit_camera`` or a survey's poses.

    ``fiducials`` holds ``id,col,row,x_mm,y_mm``, or the last two are in the file ``calibrated``.
    ``focal_length`` and ``principal_point`` are millimetres, like the marks. With a ``size``, the image
    need not be at hand. ``pixel_size``, in microns, only checks the film's shrinkage.
    """
    for flag, value in (("--focal-length", focal_length), ("--pixel-size", pixel_size)):
        if value is not None and not 0 < value < 1e6:
            raise InputError(f"{flag} is {value}. Give a length above zero.")
    if len(principal_point) != 2 or not all(map(math.isfinite, principal_point)):
        raise InputError(f"--principal-point is {principal_point}. Give its x and y in millimetres.")
    path = image if isinstance(image, str | os.PathLike) else None
    size = _size(None if size and path and not located(path).exists() else image, size)
    marks, source = read_fiducials(fiducials, calibrated=calibrated, image=path), located(fiducials)
    with blaming(source):
        low, high = marks.photo_mm.min(axis=0), marks.photo_mm.max(axis=0)
        if math.dist(principal_point, (low + high) / 2) > math.dist(low, high):
            raise InputError(
                "the principal point lies far outside the marks. Give --principal-point in millimetres, "
                "from the same origin as x_mm and y_mm."
            )
        fit = orient(marks, size, focal_length, principal_point, pixel_size)
    for warning in fit.summary()["warnings"]:
        log.warning("%s: %s", source, warning)
    return fit


def _size(image: "Image | None", size: Size | None) -> Size:
    if image is None:
        return image_size(size, "--size")
    source = open_image(image)
    width, height = source.layout.size
    if size is not None and tuple(size) != (width, height):
        raise InputError(f"{source.name}: is {width} x {height} px, unlike --size. Leave --size out.")
    return width, height
