"""The warp for footage: the lattice is evaluated once into a table, which then serves every frame."""

import math
import threading
import uuid
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from cachetools import LRUCache, cached

from pano_ops.arrays import Array, Mask, Size, Window
from pano_ops.errors import InputError
from pano_ops.raster.scaling import decimate
from pano_ops.runtime.threads import map_threads
from pano_ops.spelling import Setting
from pano_ops.warp import filters, table_kernels
from pano_ops.warp.kernels import limits_of
from pano_ops.warp.lattice import ROOT_SIDE, cells_in
from pano_ops.warp.view import View

_LONGEST_SIDE = 32_768
_MOST_PIXELS = 2**27
_BAND_ROWS = 128
# A frame is blurred and halved into a ladder, and each pixel reads the rung that suits its scale.
# Rung 0 is the frame. Each further pair is blurred once and twice, at half the size of the pair before.
_SHARP_UP_TO = 1.3
_ONE_BLUR_UP_TO, _TWO_BLURS_UP_TO = 2.4, 3.3


class Coding(NamedTuple):
    """What a plane's numbers mean, for a warp that evens the light.

    It is a mix of red, green and blue by ``weights``, from ``zero`` to ``top``. If it is chroma, ``cast``
    is what a white of each adds.
    """

    weights: tuple[float, ...] = (0.3, 0.59, 0.11)
    cast: tuple[float, ...] = (0.0, 0.0, 0.0)
    zero: int = 0
    top: int = 0


class FixedWarp:
    def __init__(self, view: View, resampling: str) -> None:
        self._view, self._resampling, self._identity = view, resampling, uuid.uuid4().hex
        self.size: Size = (view.window.right, view.window.bottom)
        self._planes, self._building = dict[Any, PlaneWarp](), threading.Lock()
        self._lookup: tuple[Array, Array] | None = (
            None  # Python 3.11's cached_property locks all warps as one
        )
        if max(*self.size, *view.size) > _LONGEST_SIDE or view.window.area > _MOST_PIXELS:
            raise InputError(
                f"footage is limited to {_LONGEST_SIDE:,} px a side and {_MOST_PIXELS // 10**6} Mpx a "
                f"frame. Give a smaller {Setting('size')}, or dewarp the frames one by one."
            )

    def __reduce__(self) -> tuple[Any, ...]:
        return _arrived, (self._identity, self._view, self._resampling)

    @property
    def valid(self) -> Mask:
        with self._building:
            return ~np.isnan(self._looked_up()[0][0])

    @property
    def lookup(self) -> Array:
        """Source (col, row) of each pixel, ``(2, row, col)``."""
        with self._building:
            return self._looked_up()[0]

    def plane(
        self,
        step: tuple[int, int] = (1, 1),
        centre: tuple[float, float] = (0.5, 0.5),
        coding: Coding = Coding(),
    ) -> "PlaneWarp":
        """For a plane with one sample in ``step`` pixels, the first of them at ``centre``."""
        key = (*step, *centre)
        with self._building:
            if key not in self._planes:
                self._planes[key] = self._tabulate(step, centre)
            return self._planes[key]

    def _looked_up(self) -> tuple[Array, Array]:
        """Source (col, row) of each pixel, NaN where there is none; and its rung."""
        if self._lookup:
            return self._lookup
        view, whole = self._view, self._view.window
        lookup, rungs = np.empty((2, *whole.shape), np.float32), np.zeros(whole.shape, np.uint8)
        highest = 2 * max(min(view.size).bit_length() - 4, 0)

        def fill(band: Window) -> None:
            lookup[:, band.top : band.bottom] = np.nan
            for cell in cells_in(view, band, exact=False):
                place, (own, origin) = cell.window.within(whole), cell.lookup(0)
                table_kernels.place(own, origin, view.size, cell.window.left, cell.window.top, lookup)
                rungs[place] = 0 if self._resampling == "nearest" else min(_rung(max(cell.scale)), highest)

        map_threads(fill, whole.blocks(ROOT_SIDE, whole.right))
        self._lookup = lookup, rungs
        return self._lookup

    def _tabulate(self, step: tuple[int, int], centre: tuple[float, float]) -> "PlaneWarp":
        lookup, rungs = self._looked_up()
        source, size = (
            (-(-width // step[0]), -(-height // step[1])) for width, height in (self._view.size, self.size)
        )
        places, fractions = (np.empty((size[1], size[0], 2), kind) for kind in (np.uint16, np.uint8))
        own_rungs = np.empty(size[::-1], np.int8)
        centre = (float(centre[0]), float(centre[1]))
        plane = (lookup, rungs, (step[0], step[1]), centre, source)
        map_threads(
            lambda rows: table_kernels.tabulate(*plane, rows, places, fractions, own_rungs),
            pairwise([*range(0, size[1], _BAND_ROWS), size[1]]),
        )
        runs = table_kernels.runs_of(own_rungs)
        tables = {}
        for rung in np.unique(runs[:, 3]).tolist():
            own = runs[runs[:, 3] == rung]
            tables[rung] = (own, table_kernels.along(own, places), table_kernels.along(own, fractions))
        return PlaneWarp(source, size, tables, self._resampling)


@dataclass(frozen=True, eq=False)
class PlaneWarp:
    """Writes only the pixels that the lens sees. Each rung has its runs, places and fractions."""

    source: Size
    size: Size
    tables: dict[int, tuple[Array, Array, Array]]
    resampling: str

    @property
    def highest(self) -> int:
        return max(self.tables, default=0)

    def __call__(self, source: Array, out: Array) -> None:
        self.paint(ladder_of(source, self.highest), out)

    def painted(self) -> Mask:
        is_painted = np.zeros(self.size[::-1], np.uint8)
        for runs, _, _ in self.tables.values():
            table_kernels.mark(runs, is_painted)
        return is_painted.view(bool)

    def paint(self, ladder: Iterable[Array], out: Array) -> None:
        limits = limits_of(out.dtype)
        for rung, picture in enumerate(ladder):
            if not rung and (
                (picture.shape[::-1], out.shape[::-1]) != (self.source, self.size) or min(self.source) < 2
            ):
                raise ValueError(
                    f"need planes of {self.source} and {self.size}, not {picture.shape} and {out.shape}"
                )
            if rung not in self.tables:
                continue
            table = (*flat(picture), *self.tables[rung], *flat(out))
            if self.resampling == "nearest":
                table_kernels.nearest(*table)
            elif self.resampling == "bilinear":
                table_kernels.bilinear(*table)
            else:
                table_kernels.cubic(*table, picture.shape, filters.table("cubic", 0.0), limits)


def ladder_of(source: Array, highest: int) -> Iterator[Array]:
    picture = blurred_once = source
    for rung in range(highest + 1):
        if rung % 2:
            picture = blurred_once = _blurred(_halved(blurred_once) if rung > 1 else source)
        elif rung:
            picture = _blurred(picture)
        yield picture


@cached(LRUCache(2), key=lambda identity, view, resampling: identity, condition=threading.Condition())
def _arrived(identity: str, view: View, resampling: str) -> FixedWarp:
    """A worker keeps the two warps that it last met, so that their tables are built once there too."""
    return FixedWarp(view, resampling)


def _rung(scale: float) -> int:
    if scale <= _SHARP_UP_TO:
        return 0
    halvings = max(math.ceil(math.log2(scale / _TWO_BLURS_UP_TO)), 0)
    return 2 * halvings + (1 if scale / 2**halvings <= _ONE_BLUR_UP_TO else 2)


def flat(plane: Array) -> tuple[Array, int]:
    """A plane whose rows may be padded, as one stretch of memory and the step between its rows."""
    if plane.strides[1] != plane.itemsize or plane.strides[0] < 0:
        raise ValueError("a plane's columns must be contiguous")
    stride = plane.strides[0] // plane.itemsize
    length = (plane.shape[0] - 1) * stride + plane.shape[1]
    return np.lib.stride_tricks.as_strided(plane, (length,), (plane.itemsize,)), stride


def _blurred(plane: Array) -> Array:
    out, is_whole = np.empty(plane.shape, plane.dtype), plane.dtype.kind != "f"
    line = np.empty(plane.shape[1] + 2, f"u{2 * plane.itemsize}" if is_whole else plane.dtype)
    table_kernels.blur(*flat(plane), line, np.float32(0.5 * is_whole), out)
    return out


def _halved(plane: Array) -> Array:
    out = np.empty((1, plane.shape[0] // 2, plane.shape[1] // 2), plane.dtype)
    decimate(plane[None], filters.BOX, plane.dtype.kind != "f", out)
    return out[0]
