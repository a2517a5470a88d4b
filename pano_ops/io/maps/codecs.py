"""The codecs of a map: what GDAL is told of each, and one tile in it."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import imagecodecs
import numpy as np
from isal import isal_zlib

from pano_ops.arrays import Array, Mask, Pixels
from pano_ops.errors import InputError
from pano_ops.raster.pyramid import Layout
from pano_ops.spelling import Setting

_QUALITY = 90
_SPREAD_PX = 32  # JPEG and WebP code squares of 16 px, and smooth each into the next


class _Codec(NamedTuple):
    """``encode`` takes ``(row, col, band)``."""

    encode: Callable[[Array], Any]
    options: Mapping[str, int] = {}
    is_lossy: bool = False


def _encode_jpeg(tile: Array) -> Any:
    colours = (
        {"colorspace": "RGB", "outcolorspace": "YCBCR", "subsampling": "420"} if tile.shape[2] > 1 else {}
    )
    return imagecodecs.jpeg8_encode(tile.copy(), level=_QUALITY, optimize=True, **colours)  # type: ignore[arg-type]


# Higher levels cost several times the work and gain nothing on film grain.
CODECS = {
    "deflate": _Codec(lambda tile: isal_zlib.compress(_predict(tile).data, 1)),
    "zstd": _Codec(lambda tile: imagecodecs.zstd_encode(_predict(tile).data, 1)),  # type: ignore[arg-type]
    "lzw": _Codec(lambda tile: imagecodecs.lzw_encode(_predict(tile).tobytes())),
    "none": _Codec(np.ndarray.tobytes),
    "jpeg": _Codec(_encode_jpeg, {"jpeg_quality": _QUALITY}, True),
    "webp": _Codec(
        lambda tile: imagecodecs.webp_encode(tile, _QUALITY, lossless=False), {"webp_level": _QUALITY}, True
    ),
}


def is_lossy(codec: str) -> bool:
    return codec.lower() in CODECS and CODECS[codec.lower()].is_lossy


def require_codec(name: object, codec: str, bands: int, dtype: Any) -> None:
    """Refuse pixels that a lossy codec cannot hold."""
    if is_lossy(codec) and (np.dtype(dtype) != np.uint8 or bands not in (1, 3)):
        raise InputError(
            f"{name}: has {bands} band{'s' * (bands > 1)} of {np.dtype(dtype).name}, and {codec} holds "
            f"only one or three of uint8. Give {Setting('output.compress', 'deflate')}, which loses nothing."
        )


def choose_layout(layout: Layout, codec: str) -> Layout:
    """Return the layout in the file. WebP has no grey, so one band becomes three alike."""
    if codec.lower() != "webp" or layout.bands > 1:
        return layout
    return layout._replace(bands=3, is_rgb=True).meaning([layout.each_band()[0]._replace(colour="")] * 3)


def describe_codec(codec: str, layout: Layout) -> dict[str, Any]:
    """Return the creation options with which GDAL declares what ``encode_tile`` does."""
    options = {"compress": codec, "photometric": "RGB" if layout.is_rgb else "MINISBLACK"}
    if codec == "jpeg" and layout.bands > 1:
        options["photometric"] = "YCBCR"
    has_predictor = codec != "none" and not is_lossy(codec)
    predictor = {"predictor": 3 if layout.dtype.kind == "f" else 2} if has_predictor else {}
    return {**options, **predictor, **CODECS[codec].options}


def encode_tile(codec: str, layout: Layout, pixels: Pixels, side: int) -> bytes:
    """``layout`` is the file's. Pixels that the map's edge cuts short are padded to ``side``."""
    values, (_, height, width) = pixels.values, pixels.values.shape
    is_short = min(height, width) < side
    if is_short:
        values = np.pad(values, ((0, 0), (0, side - height), (0, side - width)))
    if is_lossy(codec) and (is_short or pixels.valid is not None):
        values = _spread(values, _pad_mask(pixels.mask(), side))
    if layout.bands == 1:
        return bytes(CODECS[codec].encode(values[0].reshape(side, side, 1)))
    return bytes(CODECS[codec].encode(np.stack([*values] * (layout.bands // len(values)), axis=-1)))


def encode_mask(valid: Mask, side: int) -> bytes:
    """As GDAL keeps it: a bit for each pixel, deflated."""
    return isal_zlib.compress(np.packbits(_pad_mask(valid, side)).data, 1)


def _pad_mask(valid: Mask, side: int) -> Mask:
    return np.pad(valid, [(0, side - own) for own in valid.shape])


def _predict(tile: Array) -> Array:
    """Each pixel less the one to its left."""
    if tile.dtype.kind == "f":
        return np.asarray(imagecodecs.floatpred_encode(tile.copy(), axis=-2)).reshape(-1).view(np.uint8)
    steps = np.empty(tile.shape, tile.dtype)
    np.subtract(tile[:, 1:], tile[:, :-1], out=steps[:, 1:])
    steps[:, 0] = tile[:, 0]
    return steps.reshape(-1).view(np.uint8)


def _spread(values: Array, valid: Mask) -> Array:
    """Repeat the nearest pixels under the mask, where a lossy codec would mix black into the edge."""
    from scipy.ndimage import distance_transform_edt

    distances, (rows, cols) = distance_transform_edt(~valid, return_indices=True)
    return np.asarray(values[:, rows, cols] * ((distances <= _SPREAD_PX) & valid.any()))
