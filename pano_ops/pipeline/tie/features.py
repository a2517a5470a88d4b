"""Matches two frames by the features of their reduced copies, with no geometry known."""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from pano_ops.arrays import Array, Floats, Size, Window
from pano_ops.block.cache import Cache, key_of
from pano_ops.errors import suppress_errors
from pano_ops.matching.context import surroundings_agree, thumbnail
from pano_ops.matching.features import Features, find_features, match_features
from pano_ops.raster.grey import brightness
from pano_ops.raster.pyramid import Layout, PixelSource, Pyramid
from pano_ops.runtime.threads import map_threads

_SHORTER_SIDE = 1024
_MOST_PIXELS = 2**24
_PIECE_SIDE = 1024
_PIECE_MARGIN = 48
_MOST_REMEMBERED = 128  # frames, of a megabyte or a few each: three runs of a large box


@dataclass(frozen=True)
class Picture:
    """``key`` stands for its pixels within one ``run``. A worker calls ``open``.

    Workers that have no memory in common pass its features through the job's ``cache``.
    """

    key: str
    run: str
    open: Callable[[], PixelSource] = field(compare=False)
    cache: Cache | None = field(default=None, compare=False)


class _Overview(NamedTuple):
    """What is kept of a frame's reduced copy."""

    reduction: int
    size: Size
    features: Features
    thumbnail: Array


def match_pair(pair: tuple[Picture, Picture]) -> Floats:
    """Return ``(n, 2, 2)`` full-size pixels, good to about one of the reduced copies."""
    second, first = (_remembered(one).get() for one in pair[::-1])  # the next pair shares only the first
    matches = match_features(first.features, second.features, first.size)
    if len(matches) and not surroundings_agree(first.thumbnail, second.thumbnail, matches):
        return matches[:0]
    return matches * [[first.reduction], [second.reduction]]


def share_features(picture: Picture) -> None:
    """Save them for the other workers. They go when the run tidies its cache."""
    assert picture.cache
    own = _remembered(picture).get()
    arrays = own._asdict() | {"features": None} | own.features._asdict()
    picture.cache.save_arrays(key_of("features", picture.key), arrays)


class _LazyOverview:
    """It is made once, however many threads ask."""

    def __init__(self, picture: Picture) -> None:
        self._picture, self._lock = picture, threading.Lock()
        self._overview: _Overview | None = None

    def get(self) -> _Overview:
        with self._lock:
            self._overview = self._overview or self._load() or _make_overview(Pyramid(self._picture.open()))
            return self._overview

    def _load(self) -> _Overview | None:
        if cache := self._picture.cache:
            with suppress_errors():
                own = cache.load_arrays(key_of("features", self._picture.key))
                features = Features(*(own[name] for name in Features._fields))
                return _Overview(
                    int(own["reduction"]), tuple(own["size"].tolist()), features, own["thumbnail"]
                )
        return None


_remembered = lru_cache(maxsize=_MOST_REMEMBERED)(_LazyOverview)


def _level(layout: Layout) -> int:
    """Set by the shorter side, so that a long sweep keeps its detail."""
    excess = max(min(layout.size) / _SHORTER_SIDE, math.sqrt(math.prod(layout.size) / _MOST_PIXELS), 1)
    return math.ceil(math.log2(excess))


def _pieces(layout: Layout) -> list[Window]:
    whole = layout.window(_level(layout))
    return [piece.overlap(whole) for piece in whole.blocks(_PIECE_SIDE, _PIECE_SIDE)]


def _describe_piece(pyramid: Pyramid, piece: Window) -> tuple[Features, Array]:
    level = _level(pyramid.source.layout)
    window = piece.grown(_PIECE_MARGIN).overlap(pyramid.source.layout.window(level))
    pixels = pyramid.read(level, window)
    plane, valid = brightness(pixels.values), pixels.mask()
    found = find_features(plane, valid)
    places = found.pixels + window[:2]
    inside = ((places >= piece[:2]) & (places < piece[2:])).all(axis=1)
    own = found._replace(pixels=places).take(np.flatnonzero(inside))
    return own, thumbnail(plane[piece.within(window)], valid[piece.within(window)])


def _make_overview(pyramid: Pyramid) -> _Overview:
    layout = pyramid.source.layout
    level, pieces = _level(layout), _pieces(layout)
    features, thumbnails = zip(*map_threads(partial(_describe_piece, pyramid), pieces), strict=True)
    across = sum(piece.top == 0 for piece in pieces)
    whole = np.vstack([np.hstack(thumbnails[i : i + across]) for i in range(0, len(pieces), across)])
    return _Overview(2**level, layout.window(level).shape[::-1], Features.joined(features), whole)
