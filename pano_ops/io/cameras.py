"""Read a camera from whichever format the file turns out to be."""

import logging
import re
from functools import partial
from pathlib import Path
from typing import Any

from pano_ops.arrays import Size
from pano_ops.cameras.contract import Camera
from pano_ops.errors import InputError, blaming
from pano_ops.io import camera_json, orthority, rpc_files
from pano_ops.io.orthority_poses import MissingCrs, read_pose
from pano_ops.io.paths import PathLike, existing, local
from pano_ops.io.text import is_text, parse_json, read_text
from pano_ops.io.yaml_file import parse_yaml

__all__ = ["MissingCrs", "image_camera", "read_camera"]

log = logging.getLogger(__name__)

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
    if file.is_dir() or (file.is_file() and (not is_text(file) or _is_vrt(file))):
        if (camera := image_camera(file)) is None:
            raise InputError(
                f"{file}: has no RPCs, in it or beside it. Give a camera file, or make one with `pano fit`."
            )
    else:
        text = read_text(file)
        with blaming(file):
            is_json = text.lstrip().startswith("{")
            document = (
                parse_json(text) if is_json else parse_yaml(text) if orthority.recognises(text) else None
            )
        if orthority.holds_interiors(document):
            return _posed(file, document, image, poses, crs)
        with blaming(file):
            camera = _from_text(file, text, document, image)
    if poses is not None:
        log.warning("%s holds a whole camera, so the poses are not used.", file)
    return camera


def image_camera(image: PathLike) -> Camera | None:
    """The camera that a raster or a store carries; None if it has none."""
    file = existing(image)
    with blaming(file):
        if file.is_dir():
            from pano_ops.io import store

            store.Store.open(file)  # refuses other folders and newer versions
            kept = store.read_attributes(file)[store.FORMAT_KEY].get("camera")
            return None if kept is None else camera_json.camera_from_dict(kept)
        if is_text(file):
            return rpc_files.from_vrt(read_text(file)) if _is_vrt(file) else None
        from pano_ops.io.rasters import opened

        # GDAL finds some vendors' files only by listing the folder.
        with opened(file, GDAL_DISABLE_READDIR_ON_OPEN="FALSE") as raster:
            return rpc_files.from_tags(raster.tags(ns="RPC"), (raster.width, raster.height))


def _is_vrt(file: Path) -> bool:
    with file.open("rb") as stream:
        return b"<VRTDataset" in stream.read(1024)


def _posed(file: Path, document: Any, image: Path | None, poses: PathLike | None, crs: str | None) -> Camera:
    if poses is None:
        raise InputError(
            f"{file}: describes the lens and sensor, but not where the camera was. "
            "Pass the table of omega-phi-kappa poses with --poses."
        )
    pose = read_pose(poses, image, None if crs is None else str(crs))
    with blaming(file):
        return orthority.frame_camera(document, pose, partial(_size, image))


def _from_text(file: Path, text: str, document: Any, image: Path | None) -> Camera:
    if camera_json.recognises(document):
        return camera_json.camera_from_dict(document)
    if orthority.holds_rpcs(document):
        return orthority.rpc_camera(str(file), document, image, partial(_size, image))
    if rpc_files.recognises(text):
        return rpc_files.parse(text, _size(image))
    if not text.strip():
        raise InputError(f"is empty. {_FORMATS}")
    if re.search(r'(?i)\bkappa\b|"opk"', text):
        raise InputError("holds only poses. Pass it as --poses, and the interior YAML as the camera.")
    if "<LINE_NUM_COEFF_1>" in text or "<LINENUMCOEF>" in text:
        raise InputError("is a vendor's XML. Leave it beside its image, and give the image as the camera.")
    raise InputError(f"is not a camera file. {_FORMATS}")


def _size(image: Path | None) -> Size | None:
    if image is None:
        return None
    from pano_ops.io.images import open_image

    return open_image(image).layout.size
