"""Read a camera from whichever format the file turns out to be."""

import logging
import warnings
from functools import partial
from pathlib import Path
from typing import Any

from pano_ops.arrays import Size
from pano_ops.cameras import Camera, RpcCamera
from pano_ops.errors import InputError, blaming
from pano_ops.io import camera_json, orthority, rpc_files
from pano_ops.io.orthority_poses import MissingCrs, read_pose
from pano_ops.io.paths import PathLike, existing, local
from pano_ops.io.text import MB, is_text, parse_json, read_text
from pano_ops.io.yaml_file import parse_yaml

__all__ = ["MissingCrs", "read_camera"]

log = logging.getLogger(__name__)

_MOST_BYTES = 256 * MB
_FORMATS = "Give a camera's JSON, an image with RPCs, an .RPB or _RPC.TXT file, or orthority's YAML."


def read_camera(
    path: PathLike, *, image: PathLike | None = None, poses: PathLike | None = None, crs: str | None = None
) -> Camera:
    """Read our JSON, an image's RPCs, ``.RPB``, ``_RPC.TXT``, or orthority's RPC or interior YAML.

    ``image`` picks the entry where a file has several, and gives the size where it has none.
    An interior file needs ``poses``, and ``crs`` applies where those declare none; with no CRS at all
    the error is a ``MissingCrs``. docs/files.md has the details.
    """
    file = existing(path)
    image = None if image is None else local(image)
    size_of_image = partial(_size, image)
    camera: Camera
    if file.is_dir() or (file.is_file() and not is_text(file)):
        camera = _from_image(file)
    elif rpc_files.recognises(text := read_text(file, _MOST_BYTES)):
        size = size_of_image()
        with blaming(file):
            camera = RpcCamera.from_coefficients(rpc_files.parse(text), size)
    elif orthority.holds_interiors(document := _document(file, text)) and not orthority.holds_rpcs(document):
        if poses is None:
            raise InputError(
                f"{file}: describes the lens and sensor, but not where the camera was. "
                "Pass the table of omega-phi-kappa poses with --poses."
            )
        pose = read_pose(poses, image, None if crs is None else str(crs))
        with blaming(file):
            return orthority.frame_camera(document, pose, size_of_image)
    else:
        with blaming(file):
            if camera_json.recognises(document):
                camera = camera_json.camera_from_dict(document)
            elif orthority.holds_rpcs(document):
                camera = orthority.rpc_camera(str(file), document, image, size_of_image)
            else:
                raise InputError(f"is not a camera file. {_FORMATS}")
    if poses is not None:
        log.warning("%s holds a whole camera, so the poses are not used.", file)
    return camera


def _document(file: Path, text: str) -> Any:
    with blaming(file):
        return parse_json(text) if text.lstrip().startswith("{") else parse_yaml(text)


def _size(image: Path | None) -> Size | None:
    if image is None:
        return None
    from pano_ops.io.images import open_image

    return open_image(image).layout.size


def _from_image(file: Path) -> Camera:
    import rasterio

    with blaming(file):
        try:
            with warnings.catch_warnings(action="ignore"), rasterio.open(file) as raster:
                rpcs, size = raster.rpcs, (raster.width, raster.height)
        except rasterio.errors.RasterioError:
            raise InputError(f"is neither a camera file nor an image. {_FORMATS}") from None
        if rpcs is None:
            raise InputError(
                "has no RPCs, in it or beside it. Give a camera file, or make one with pano fit."
            )
        return RpcCamera.from_coefficients(rpcs.to_dict(), size)
