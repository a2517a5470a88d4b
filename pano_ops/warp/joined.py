"""The pieces of a frame as one straight picture, resampled once as it is read."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import pairwise
from typing import Any

import numpy as np

from pano_ops.arrays import Array, Floats, Mask, Pixels, Window, stack
from pano_ops.raster.pyramid import Layout, PixelSource
from pano_ops.surfaces.ribbon import Ribbon, corners_of, moved
from pano_ops.warp import kernels
from pano_ops.warp.join_kernels import cubic_in_runs

_SLACK_PX = 1.5  # how far past a piece's edge its last pixels may be repeated
_BLOCK_ROWS, _BLOCK_BYTES = 1024, 2**23


@dataclass(frozen=True, eq=False)
class Piece:
    """``to_film`` is a 3 x 3 matrix from its pixels; ``tone`` is a gain and an offset for each band."""

    source: PixelSource
    to_film: Floats
    tone: Floats


@dataclass(frozen=True, eq=False)
class Joined:
    """``pieces`` are in their order along the ribbon, which runs down the picture if ``along_rows``."""

    name: str
    pieces: Sequence[Piece]
    ribbon: Ribbon
    along_rows: bool
    pieces_have_gaps: bool

    @property
    def layout(self) -> Layout:
        size = self.ribbon.size[::-1] if self.along_rows else self.ribbon.size
        layout = self.pieces[0].source.layout
        # Scans lie in their files row by row, so a wide window takes the fewest reads.
        width = _BLOCK_ROWS * max(_BLOCK_BYTES // (_BLOCK_ROWS**2 * layout.bands * layout.dtype.itemsize), 1)
        return layout._replace(size=size, levels=1, block=(_BLOCK_ROWS, width))

    @cached_property
    def may_have_gaps(self) -> bool:
        length, height = self.ribbon.size
        along = np.linspace(0.5, length - 0.5, 4096)
        rim = self.ribbon.to_film(stack(along, np.array([[0.5], [height - 0.5]])))
        for piece, shares in zip(self.pieces, self._shares(along), strict=True):
            pixels = moved(np.linalg.inv(piece.to_film), rim[:, shares > 0])
            if ((pixels < -_SLACK_PX) | (pixels > np.add(piece.source.layout.size, _SLACK_PX))).any():
                return True
        return self.pieces_have_gaps

    def read(self, level: int, window: Window) -> Pixels:
        cols, rows = np.arange(window.left, window.right) + 0.5, np.arange(window.top, window.bottom) + 0.5
        along, across = (rows, cols) if self.along_rows else (cols, rows)
        shares = self._shares(along)
        changes = 1 + np.flatnonzero(np.diff(shares > 0).any(axis=0))
        parts = [
            self._mixed(shares[:, start:stop], along[start:stop], across)
            for start, stop in pairwise([0, *changes, len(along)])
        ]
        axis = -2 if self.along_rows else -1
        values = parts[0].values if len(parts) == 1 else np.concatenate([one.values for one in parts], axis)
        is_whole = all(part.valid is None for part in parts)
        return Pixels.without_gaps(
            values, None if is_whole else np.concatenate([part.mask() for part in parts], axis)
        )

    def _mixed(self, shares: Floats, along: Array, across: Array) -> Pixels:
        """A stretch in which the same pieces have a share throughout."""
        dtype, used = self.layout.dtype, np.flatnonzero(shares[:, 0]).tolist()
        if len(used) == 1:
            return self._resampled(self.pieces[used[0]], along, across, dtype)
        total, weight = [], []
        for index in used:
            values, valid = self._resampled(self.pieces[index], along, across, _exact(dtype))
            weight.append(self._lengthwise(shares[index]) * (True if valid is None else valid))
            total.append(np.multiply(values, weight[-1], out=values))
        weights = reduce(np.add, weight)
        mean = kernels.rounded(dtype, reduce(np.add, total) / np.maximum(weights, np.float32(1e-9)))
        return Pixels(mean, None if weights.all() else np.broadcast_to(weights > 0, mean.shape[1:]))

    @cached_property
    def _fades(self) -> Floats:
        """Where each piece starts and ends giving way to the next: the middle half of their overlap."""
        spans = []
        for piece in self.pieces:
            corners = moved(piece.to_film, corners_of(piece.source.layout.size))
            spans.append(np.sort(self.ribbon.from_film(corners)[:, 0])[1:3])
        starts, stops = np.array(spans).T
        quarter = np.maximum(stops[:-1] - starts[1:], 1) / 4
        return stack(starts[1:] + quarter, starts[1:] + 3 * quarter)

    def _shares(self, along: Array) -> Floats:
        """``(piece, place)``, summing to one."""
        start, stop = self._fades.T[..., None]
        passed = np.cumprod(np.clip((along - start) / (stop - start), 0, 1), axis=0)
        return -np.diff(passed, axis=0, prepend=1, append=0)

    def _lengthwise(self, values: Floats) -> Array:
        return np.ascontiguousarray(values[:, None] if self.along_rows else values[None], np.float32)

    def _resampled(self, piece: Piece, along: Array, across: Array, dtype: np.dtype[Any]) -> Pixels:
        """In the tone of the whole."""
        back, layout = np.linalg.inv(piece.to_film), piece.source.layout
        first = moved(back, self.ribbon.to_film(stack(along, across[0])))
        down = self.ribbon.sections(along)[1] @ back[:2, :2].T
        rim = np.concatenate([first, first + down * (len(across) - 1)])
        reach = Window.around(rim[:, 0], rim[:, 1], 3)
        lengthwise = np.stack([(first - reach[:2]).T, down.T], axis=1)
        crosswise = np.tile([0 * across, across - across[0]], (2, 1, 1))
        by_col, by_row = (crosswise, lengthwise) if self.along_rows else (lengthwise, crosswise)

        out = np.empty((layout.bands, by_row.shape[-1], by_col.shape[-1]), dtype)
        scanned, inside = reach.overlap(layout.window(0)), None
        if not scanned.area:
            return Pixels(np.zeros_like(out), np.zeros(out.shape[1:], bool))
        values, valid = piece.source.read(0, scanned)
        if scanned != reach:
            rows, cols = scanned.within(reach)
            padding = (rows.start, reach.shape[0] - rows.stop), (cols.start, reach.shape[1] - cols.stop)
            values = np.pad(values, ((0, 0), *padding), mode="edge")
            valid = None if valid is None else np.pad(valid, padding, mode="edge")
        if self.may_have_gaps and (scanned != reach or valid is not None):
            inside = _inside(by_col, by_row, scanned.moved(-reach.left, -reach.top), valid)
        if back[0, 0] < 0:  # a piece that lies half round is turned back, so that its samples run forwards
            values, valid = values[:, ::-1, ::-1], None if valid is None else valid[::-1, ::-1]
            lengthwise *= -1
            lengthwise[:, 0] += np.array(reach.shape[::-1])[:, None]
        by_col, by_row = (np.ascontiguousarray(terms, np.float32) for terms in (by_col, by_row))

        def resample(plane: Array, tone: Any, into: Array) -> Array:
            tone, limits = np.array(tone, _exact(dtype)), kernels.limits_of(into.dtype)
            cubic_in_runs(np.ascontiguousarray(plane), by_col, by_row, tone, limits, into)
            return into

        if valid is None:
            for plane, tone, band in zip(values, piece.tone, out, strict=True):
                resample(plane, tone, band)
            return Pixels(out, inside)
        # Invalid pixels, which hold zero, give their weight to the others.
        weights = resample(valid.view(np.uint8), (1, 0), np.empty(out.shape[1:], _exact(dtype)))
        for plane, (gain, offset), band in zip(values, piece.tone.tolist(), out, strict=True):
            sums = resample(plane, (gain, 0), np.empty_like(weights))
            band[:] = kernels.rounded(dtype, np.divide(sums, weights, out=sums, where=inside) + offset)
        return Pixels(out, inside)


def _inside(by_col: Floats, by_row: Floats, scanned: Window, valid: Mask | None) -> Mask:
    cols, rows = by_col.astype(np.float32)[:, :, None], by_row.astype(np.float32)[..., None]
    lookup = np.ascontiguousarray(cols[:, 0] + rows[:, 0] + cols[:, 1] * rows[:, 1])
    inside, box = np.empty(lookup.shape[1:], bool), np.add(scanned, _SLACK_PX * np.array([-1, -1, 1, 1]))
    kernels.mark_inside(lookup, tuple(box.astype(np.float32)), inside)
    if valid is None:
        return inside
    own = np.zeros((1, *inside.shape), bool)
    kernels.nearest(np.ascontiguousarray(valid)[None], lookup, 0, 0, inside, own)
    return own[0]


def _exact(dtype: np.dtype[Any]) -> np.dtype[Any]:
    return np.result_type(dtype, np.float32)
