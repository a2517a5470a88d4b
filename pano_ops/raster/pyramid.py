"""Any window of an image at any power-of-two reduction, in bounded memory."""

import uuid
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from pano_ops.arrays import Pixels, Size, Window
from pano_ops.errors import InputError
from pano_ops.raster.cache import fetch_block

_DERIVED_SIDE = 512
_DTYPES = ("uint8", "int8", "uint16", "int16", "uint32", "int32", "float32", "float64")
_LONGEST_SIDE = 4_000_000
_MOST_PIXELS = 2e12
_MOST_BANDS = 64
RGB = ("red", "green", "blue")


class Band(NamedTuple):
    """What a band means. ``colour`` is rasterio's name, and ``bits`` are those in use, where not all are."""

    colour: str = ""
    description: str = ""
    scale: float = 1.0
    offset: float = 0.0
    unit: str = ""
    bits: int = 0

    @property
    def is_scaled(self) -> bool:
        return (self.scale, self.offset) != (1, 0)


class Layout(NamedTuple):
    """``levels`` counts those that are stored; ``block`` is the height and width that reads best.

    ``is_rgb`` is about the first three bands. ``meanings`` has every band, or none if that is all.
    """

    size: Size
    bands: int
    dtype: np.dtype[Any]
    is_rgb: bool
    levels: int
    block: tuple[int, int]
    meanings: tuple[Band, ...] = ()

    def window(self, level: int) -> Window:
        return Window(0, 0, -(-self.size[0] >> level), -(-self.size[1] >> level))

    def meaning(self, bands: Sequence[Band]) -> "Layout":
        """Where the bands name no colour, ``is_rgb`` stands."""
        colours = tuple(band.colour for band in bands)
        is_rgb = colours[:3] == RGB if any(colours) else self.is_rgb and len(bands) >= 3
        if is_rgb:
            bands = [band._replace(colour=RGB[at]) if at < 3 else band for at, band in enumerate(bands)]
        is_plain = list(bands) in ([Band()] * len(bands), [Band(name) for name in RGB])
        return self._replace(is_rgb=is_rgb, meanings=() if is_plain else tuple(bands))

    def each_band(self) -> tuple[Band, ...]:
        return self.meanings or tuple(
            Band(RGB[at] if self.is_rgb and at < 3 else "") for at in range(self.bands)
        )


def checked(name: str, size: Size, bands: int, dtype: Any, is_rgb: bool) -> Layout:
    """The layout of an image with no stored levels, if the warp can take it."""
    kind = np.dtype(dtype)
    if kind.name not in _DTYPES:
        raise InputError(f"{name}: has {kind.name} pixels. Convert them to one of {', '.join(_DTYPES)}.")
    if not (0 < min(size) <= max(size) <= _LONGEST_SIDE and size[0] * size[1] <= _MOST_PIXELS):
        raise InputError(
            f"{name}: is {size[0]:,} x {size[1]:,} px; the limits are {_LONGEST_SIDE:,} a side and "
            f"{_MOST_PIXELS:.0e} in all. Check that the file is whole, or cut it into parts."
        )
    if not 0 < bands <= _MOST_BANDS:
        raise InputError(f"{name}: has {bands} bands; the limit is {_MOST_BANDS}. Keep those you need.")
    return Layout(size, bands, kind.newbyteorder("="), is_rgb, 1, (1024, 1024))


class PixelSource(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def layout(self) -> Layout: ...

    def read(self, level: int, window: Window) -> Pixels:
        """A window within a stored level. Invalid pixels hold zero."""


@dataclass(frozen=True)
class Pyramid:
    source: PixelSource
    _identity: str = field(default_factory=lambda: uuid.uuid4().hex)

    def read(self, level: int, window: Window) -> Pixels:
        """Past the picture's edge, the edge is repeated."""
        layout = self.source.layout
        whole, stored = layout.window(level), level < layout.levels

        def cached(block: Window) -> Pixels:
            make = self.source.read if stored else self.derive
            return fetch_block((self._identity, level, block), lambda: make(level, block))

        inner = window.overlap(whole)
        blocks = inner.blocks(*(layout.block if stored else (_DERIVED_SIDE, _DERIVED_SIDE)))
        return self._joined(window, inner, (block.overlap(whole) for block in blocks), cached)

    def derive(self, level: int, window: Window) -> Pixels:
        """From the level below. Levels in between are made as needed and not kept."""
        from pano_ops.raster.scaling import halved  # reading a DEM alone should not load Numba

        below = Window(*(2 * edge for edge in window)).grown(1)
        if level <= self.source.layout.levels:
            return halved(self.read(level - 1, below))
        inner = below.overlap(self.source.layout.window(level - 1))
        parts = inner.quarters() if inner.area > 2 * _DERIVED_SIDE**2 else [inner]
        return halved(self._joined(below, inner, parts, lambda part: self.derive(level - 1, part)))

    def reduced(self, level: int) -> "Pyramid":
        """The pyramid that starts at one of these levels, and shares their blocks."""
        return _Upper(_Levels(self, level)) if level else self

    def _joined(
        self, window: Window, inner: Window, parts: Iterable[Window], read: Callable[[Window], Pixels]
    ) -> Pixels:
        layout = self.source.layout
        values, valid = np.empty((layout.bands, *window.shape), layout.dtype), None
        for part in parts:
            shared = part.overlap(inner)
            pixels, place = read(part).crop(*shared.within(part)), shared.within(window)
            values[:, *place] = pixels.values
            if pixels.valid is not None and not pixels.valid.all():
                valid = np.ones(window.shape, bool) if valid is None else valid
                valid[place] = pixels.valid
        if inner != window:
            rows, cols = inner.within(window)
            for plane in (*values, *([] if valid is None else [valid])):
                plane[rows, : cols.start] = plane[rows, cols.start, None]
                plane[rows, cols.stop :] = plane[rows, cols.stop - 1, None]
                plane[: rows.start], plane[rows.stop :] = plane[rows.start], plane[rows.stop - 1]
        return Pixels(values, valid)


class Direct(Pyramid):
    """It keeps no blocks, for a source that reads any window as quickly. Only stored levels can be read."""

    def read(self, level: int, window: Window) -> Pixels:
        inner = window.overlap(self.source.layout.window(level))
        if inner == window:
            return self.source.read(level, window)
        return self._joined(window, inner, [inner], lambda part: self.source.read(level, part))


@dataclass(frozen=True)
class _Levels:
    pyramid: Pyramid
    first: int

    @property
    def name(self) -> str:
        return self.pyramid.source.name

    @property
    def layout(self) -> Layout:
        layout = self.pyramid.source.layout
        return layout._replace(size=layout.window(self.first).shape[::-1])

    def read(self, level: int, window: Window) -> Pixels:
        return self.pyramid.read(self.first + level, window)


class _Upper(Pyramid):
    def read(self, level: int, window: Window) -> Pixels:
        return self.source.read(level, window)
