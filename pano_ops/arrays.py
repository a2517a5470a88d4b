"""Array types and pixel rectangles that every layer shares."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]
Size = tuple[int, int]  # width, height


def stack(*components: Any) -> Floats:
    """Broadcast components and join them along a new last axis."""
    stacked = np.empty((*np.broadcast(*components).shape, len(components)))  # np.stack takes 4 times as long
    for at, component in enumerate(components):
        stacked[..., at] = component
    return stacked


def unit(vectors: Floats) -> Floats:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def wrapped(values: Any, middle: Any, period: float) -> Any:
    """The equivalent of each angle that lies within half a period of ``middle``."""
    return values - period * np.round((values - middle) / period)


class Window(NamedTuple):
    """Whole pixels from (left, top) up to but excluding (right, bottom)."""

    left: int
    top: int
    right: int
    bottom: int

    @property
    def shape(self) -> tuple[int, int]:
        return max(self.bottom - self.top, 0), max(self.right - self.left, 0)

    @property
    def area(self) -> int:
        height, width = self.shape
        return height * width

    def overlap(self, other: "Window") -> "Window":
        return Window(
            max(self.left, other.left),
            max(self.top, other.top),
            min(self.right, other.right),
            min(self.bottom, other.bottom),
        )

    def grown(self, margin: int) -> "Window":
        return Window(self.left - margin, self.top - margin, self.right + margin, self.bottom + margin)

    def moved(self, cols: int, rows: int) -> "Window":
        return Window(self.left + cols, self.top + rows, self.right + cols, self.bottom + rows)

    def within(self, outer: "Window") -> tuple[slice, slice]:
        """The row and column slices of this window in an array that holds ``outer``."""
        return (
            slice(self.top - outer.top, self.bottom - outer.top),
            slice(self.left - outer.left, self.right - outer.left),
        )

    def blocks(self, height: int, width: int) -> Iterator["Window"]:
        """The blocks of a regular tiling from the origin that touch this window, row by row."""
        if self.area:
            for top in range(self.top // height * height, self.bottom, height):
                for left in range(self.left // width * width, self.right, width):
                    yield Window(left, top, left + width, top + height)

    def quarters(self) -> list["Window"]:
        col, row = (self.left + self.right) // 2, (self.top + self.bottom) // 2
        parts = [
            Window(left, top, right, bottom)
            for top, bottom in ((self.top, row), (row, self.bottom))
            for left, right in ((self.left, col), (col, self.right))
        ]
        return [part for part in parts if part.area]

    @staticmethod
    def holding(windows: Iterable["Window"]) -> "Window":
        lefts, tops, rights, bottoms = zip(*windows, strict=True)
        return Window(min(lefts), min(tops), max(rights), max(bottoms))

    @staticmethod
    def around(cols: Array, rows: Array, margin: int) -> "Window":
        """The pixels that hold these finite coordinates, and a margin."""
        low = (int(np.floor(cols.min())), int(np.floor(rows.min())))
        return Window(*low, int(np.floor(cols.max())) + 1, int(np.floor(rows.max())) + 1).grown(margin)


class Pixels(NamedTuple):
    """Values ``(band, row, col)`` and where they are valid ``(row, col)``; None means everywhere."""

    values: Array
    valid: Mask | None

    @staticmethod
    def without_gaps(values: Array, valid: Mask | None, nodata: float | None = None) -> "Pixels":
        """Also invalid where a band is not finite or all bands are ``nodata``. Invalid pixels become zero."""
        masks: list[Any] = [] if valid is None else [valid]
        if values.dtype.kind == "f":
            masks.append(np.isfinite(values).all(axis=0))
        if nodata is not None:
            with np.errstate(over="ignore"):
                masks.append((values != nodata).any(axis=0))
        if all(mask.all() for mask in masks):
            return Pixels(values, None)
        valid = np.logical_and.reduce(masks)
        is_float = values.dtype.kind == "f"  # a product is far quicker, but would keep NaN
        return Pixels(np.where(valid, values, values.dtype.type(0)) if is_float else values * valid, valid)

    def crop(self, rows: slice, cols: slice) -> "Pixels":
        return Pixels(self.values[:, rows, cols], None if self.valid is None else self.valid[rows, cols])

    def mask(self) -> Mask:
        return np.ones(self.values.shape[1:], bool) if self.valid is None else self.valid
