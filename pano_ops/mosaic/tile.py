"""One tile of a mosaic. Every step works on the lattice's cells, so no pixel depends on the tile."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pano_ops.arrays import Array, Mask, Pixels, Window
from pano_ops.mosaic.fields import SeamGainField
from pano_ops.mosaic.kernels import accumulate, divide
from pano_ops.raster.grey import brightness
from pano_ops.raster.pyramid import Layout
from pano_ops.warp import occlusion
from pano_ops.warp.kernels import limits_of
from pano_ops.warp.lattice import ROOT_SIDE, Cell, cells_in
from pano_ops.warp.resample import resample
from pano_ops.warp.view import View

_GREY, _DOUBTFUL, _LAST_RESORT = 2.0, 4.0, 10.0  # taken off the quality of such a view; the last is hidden


@dataclass(frozen=True)
class Style:
    """``feather_px`` is None for a plain mosaic, in which each pixel is one image's.

    In a ``positive`` one, negatives are turned back.
    """

    resampling: str = "bilinear"
    exact: bool = False
    balance: bool = False
    feather_px: float | None = None
    hidden: str = "ignore"
    sources: bool = False
    positive: bool = False

    def needs_fields(self, images: int) -> bool:
        return self.balance or self.positive or (self.feather_px is not None and images > 1)


class Tile(NamedTuple):
    """``source`` numbers the image that gave most of each pixel, from 1."""

    values: Array
    valid: Mask
    source: Array | None = None


@dataclass
class _Piece:
    """A cell of one image."""

    number: int
    cell: Cell
    field: SeamGainField | None
    handicap: float
    resampling: str
    _warped: tuple[Pixels | None] | None = None

    @property
    def pixels(self) -> Pixels | None:
        """Before Python 3.12, `cached_property` would make all threads wait on one lock."""
        self._warped = self._warped or (resample(self.cell, self.resampling),)
        return self._warped[0]

    def meet(self, window: Window) -> tuple[tuple[slice, slice], tuple[slice, slice]]:
        """Return where a window holds it, and where it holds the window."""
        shared = self.cell.window.overlap(window)
        return shared.within(window), shared.within(self.cell.window)


def blank(layout: Layout, shape: tuple[int, int], has_sources: bool) -> Tile:
    values = np.zeros((layout.bands, *shape), layout.dtype)
    if layout.dtype.kind == "f":
        values[:] = np.nan
    return Tile(values, np.zeros(shape, bool), np.zeros(shape, np.uint16) if has_sources else None)


def painted(
    views: dict[int, View], window: Window, layout: Layout, style: Style, fields: Sequence[SeamGainField] = ()
) -> Tile:
    tile = blank(layout, window.shape, style.sources)
    own = dict(zip(views, fields, strict=True)) if fields else {}

    def cut(number: int) -> Iterator[_Piece]:
        view = views[number]
        for cell in cells_in(view, window, exact=style.exact):
            yield _Piece(number, cell, own.get(number), _handicap(view, layout), style.resampling)

    if style.feather_px is None or len(views) < 2:
        _best_views(tile, window, (piece for number in views for piece in cut(number)), style, len(views) > 1)
        return tile
    by_root: dict[int, dict[Window, list[_Piece]]] = {}

    def take(root: Window, numbers: Iterable[int]) -> Iterator[_Piece]:
        """An image is cut into cells only if it is needed, and each is let go once it has been taken."""
        for number in numbers:
            if number not in by_root:
                by_root[number] = {}
                for piece in cut(number):
                    by_root[number].setdefault(next(piece.cell.window.blocks(*root.shape)), []).append(piece)
            yield from by_root[number].pop(root, ())

    # One root cell at a time stays in the processor's cache, and most lie within one image's seams.
    for root in window.blocks(ROOT_SIDE, ROOT_SIDE):
        place = (part := root.overlap(window)).within(window)
        small = Tile(
            tile.values[:, *place], tile.valid[place], None if tile.source is None else tile.source[place]
        )
        near = [number for number, view in views.items() if view.window.overlap(part).area]
        pieces = list(take(root, (number for number in near if own[number].reaches(root))))
        _feathered(small, part, pieces, style)
        # What a seam gave to an image that turns out not to show it goes to the best one that does.
        if not small.valid.all():
            pieces = sorted([*pieces, *take(root, near)], key=lambda piece: near.index(piece.number))
            _best_views(small, part, pieces, style, True)
    return tile


def grey(view: View, resampling: str) -> Array:
    """All of one view as float32 brightness, for matching. It is NaN where there is nothing."""
    assert view.pyramid
    draft, layout = replace(view, is_draft=True), view.pyramid.source.layout
    values, valid, _ = painted({1: draft}, view.window, layout, Style(resampling))
    return np.where(valid, brightness(values), np.float32(np.nan))


def _feathered(tile: Tile, window: Window, pieces: Sequence[_Piece], style: Style) -> None:
    weighed = [(piece, piece.field.weights(piece.cell.window)) for piece in pieces if piece.field]
    shown = [(piece, weights) for piece, weights in weighed if np.any(weights) and piece.pixels]
    is_alone = len({piece.number for piece, _ in shown}) < 2 and style.hidden == "ignore"
    if is_alone and all(np.ndim(share) == 0 and share == 1 for _, share in shown):
        return _best_views(tile, window, (piece for piece, _ in shown), style, False)
    sums = np.zeros(tile.values.shape, np.result_type(tile.values.dtype, np.float32))
    total, most = np.zeros((2, *tile.valid.shape), np.float32)
    for piece, share in shown:
        assert piece.field and piece.pixels
        seen, behind, (here, there) = piece.pixels.mask(), _hidden(piece.cell, style), piece.meet(window)
        weights = np.multiply(share, seen if behind is None else seen & ~behind, dtype=np.float32)
        with np.errstate(all="ignore"):  # invalid pixels hold anything
            values = piece.field.balance(piece.pixels.values, piece.cell.window)
        place = (here[0].start, here[0].stop, here[1].start, here[1].stop)
        accumulate(values, weights, (there[0].start, there[1].start), place, sums, total)
        if tile.source is not None:
            np.copyto(tile.source[here], np.uint16(piece.number), where=weights[there] > most[here])
            np.maximum(most[here], weights[there], out=most[here])
    np.greater(total, 0, out=tile.valid)
    divide(sums, total, limits_of(tile.values.dtype), means := tile.values.copy())
    tile.values[:] = means


def _best_views(tile: Tile, window: Window, pieces: Iterable[_Piece], style: Style, is_contest: bool) -> None:
    """Each pixel that is still empty comes from the squarest view of it, a sound one in colour first."""
    best = None
    for piece in pieces:
        cell, (here, there) = piece.cell, piece.meet(window)
        if is_contest and tile.valid[here].all() and (best is None or best[here].min() == np.inf):
            continue
        quality: Any = None
        if best is not None and best[here].min() > -np.inf:  # so it may lose everywhere, and need no warping
            quality = cell.quality()[there] - np.float32(piece.handicap)
            if not (quality > best[here]).any():
                continue
        if (pixels := piece.pixels) is None:
            continue
        wins: Any = True if pixels.valid is None else pixels.valid[there]
        behind = _hidden(cell, style) if is_contest or style.hidden == "mask" else None
        if behind is not None and style.hidden == "mask":
            wins = wins & ~behind[there]
        if is_contest:
            if best is None and not np.any(wins & ~tile.valid[here]):
                continue
            best = np.where(tile.valid, np.float32(np.inf), np.float32(-np.inf)) if best is None else best
            quality = cell.quality()[there] - np.float32(piece.handicap) if quality is None else quality
            quality = quality if behind is None else quality - np.float32(_LAST_RESORT) * behind[there]
            wins = wins & (quality > best[here])
            np.copyto(best[here], quality, where=wins)
        with np.errstate(all="ignore"):  # invalid pixels hold anything
            values = (
                piece.field.balance_and_round(pixels.values, cell.window) if piece.field else pixels.values
            )
        _put(tile.values[:, *here], values[:, *there], wins := None if np.all(wins) else wins)
        _put(tile.valid[here], True, wins)
        if tile.source is not None:
            _put(tile.source[here], np.uint16(piece.number), wins)


def _put(target: Array, values: Any, where: Mask | None) -> None:
    """Any mask, even a plain True, takes NumPy several times as long."""
    np.copyto(target, values) if where is None else np.copyto(target, values, where=where)


def _handicap(view: View, layout: Layout) -> float:
    assert view.pyramid
    return _DOUBTFUL * view.standing.is_doubtful + _GREY * (view.pyramid.source.layout.bands < layout.bands)


def _hidden(cell: Cell, style: Style) -> Mask | None:
    return None if style.hidden == "ignore" else occlusion.hidden(cell)
