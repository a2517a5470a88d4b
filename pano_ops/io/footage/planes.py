"""FFmpeg's frames as NumPy planes."""

from dataclasses import replace

import numpy as np
from av import VideoFrame

from pano_ops.arrays import Array
from pano_ops.io.footage.colour import FULL, IDENTITY, LIMITED, UNTAGGED, Colour

_CENTRED_CODECS = ("mjpeg", "mpeg1video", "theora")  # PyAV does not give a frame's own chroma siting


def colour_of(frame: VideoFrame, codec: str) -> Colour:
    """The nearest planar coding that loses nothing but alpha."""
    form = frame.format
    deepest = max(part.bits for part in form.components)
    bits = next((bits for bits in (8, 10, 12) if deepest <= bits), 16)
    colour = Colour("rgb", bits, primaries=frame.color_primaries, transfer=frame.color_trc)
    if form.is_rgb or form.has_palette or form.is_bayer:
        return replace(colour, bits=16 if form.is_bayer and "16" in form.name else bits, matrix=IDENTITY)
    if len(form.components) < 3:
        return replace(colour, model="grey", range=LIMITED if frame.color_range == LIMITED else FULL)
    across, down = 64 // form.chroma_width(64), 64 // form.chroma_height(64)
    return replace(
        colour,
        model="yuv",
        step=(1, 1) if across == 1 else (2, min(down, 2)),
        is_centred=codec in _CENTRED_CODECS,
        range=FULL if form.name.startswith("yuvj") else frame.color_range,
        matrix=UNTAGGED if frame.colorspace == IDENTITY else frame.colorspace,
    )


def planes_of(frame: VideoFrame, colour: Colour) -> list[Array]:
    """Y, U, V or R, G, B or grey. They are the frame's own memory if it is laid out as ``colour`` is."""
    if frame.format.name.replace("yuvj", "yuv") != colour.pixel_format or frame.planes[0].line_size < 0:
        frame = _repacked(frame, colour)
    planes = [
        np.ndarray(
            (plane.height, plane.width),
            colour.dtype,
            memoryview(plane),
            strides=(plane.line_size, colour.dtype.itemsize),
        )
        for plane in frame.planes
    ]
    return [planes[2], planes[0], planes[1]] if colour.model == "rgb" else planes


def _repacked(frame: VideoFrame, colour: Colour) -> VideoFrame:
    if frame.format.name == colour.pixel_format:  # stored bottom up, which only a copy puts right
        frame = frame.reformat(format={"yuv": "yuv444p16le", "rgb": "gbrp16le"}.get(colour.model, "gray16le"))
    return frame.reformat(
        format=colour.pixel_format, src_color_range=colour.range, dst_color_range=colour.range, threads=1
    )
