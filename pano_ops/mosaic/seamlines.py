"""Seamlines as polygons: traced from a tile's pixels, and obeyed where someone has drawn them."""

from typing import Any

import numpy as np
from affine import Affine

from pano_ops.arrays import Array, Window

_TOLERANCE_PX = 1.0  # takes out the pixels' steps
_MOST_PATCHES, _SPECK_PX = 500, 64  # in one tile; past that, specks are given to the frame around them
_MOST_STEPS = 200_000  # of their outlines, likewise
_FINER = 4  # than an overview's cells


def trace_sources(source: Array, window: Window) -> dict[int, Any]:
    """Return the polygon of each number in a tile but zero, in the map's pixels."""
    import shapely

    if source.min() == source.max():
        return {int(source.max()): shapely.box(*window)} if source.max() else {}
    steps = _find_steps(source)
    if len(steps) > _MOST_STEPS or len(patches := _enclose(steps, source.shape)) >= _MOST_PATCHES:
        from rasterio.features import sieve

        patches = _enclose(_find_steps(source := sieve(source, _SPECK_PX)), source.shape)
    cols, rows = shapely.get_coordinates(shapely.point_on_surface(patches)).astype(int).T
    numbers = source[rows, cols]
    # With the empty ones they fill the tile, whose edge stays as it is and so meets the next tile's.
    polygons = shapely.coverage_simplify(patches, _TOLERANCE_PX, simplify_boundary=False)
    polygons = shapely.transform(polygons, lambda corners: corners + window[:2])
    return {
        n: shapely.union_all(shapely.make_valid(polygons[numbers == n])) for n in set(numbers.tolist()) - {0}
    }


def redraw_depth(depth: Array, window: Window, own: Any, others: Any) -> Array:
    """Return a frame's depth within its seams, in cells, as given polygons would have it.

    ``own`` is its polygon and ``others`` those of its neighbours, in cells; either may be None. Outside them
    all, the seams stay. Where they overlap, the one that has grown over the other's ground wins.
    """
    import cv2
    from rasterio.features import rasterize

    shape = tuple(_FINER * side for side in window.shape)
    place = Affine.translation(window.left, window.top) * Affine.scale(1 / _FINER)
    is_own, is_theirs = (
        rasterize([one], shape, transform=place, dtype="uint8") > 0 if one else np.zeros(shape, bool)
        for one in (own, others)
    )
    was_own = cv2.resize(depth, shape[::-1]) > 0
    mine = np.where(is_own & is_theirs, ~was_own, is_own | (was_own & ~is_theirs))
    if mine.all() or not mine.any():
        return np.full(window.shape, 1e4 if mine.any() else -1e4, np.float32)
    inside, outside = (cv2.distanceTransform(one.view(np.uint8), cv2.DIST_L2, 0) for one in (mine, ~mine))
    signed = np.where(mine, inside - 0.5, 0.5 - outside) / _FINER
    return cv2.resize(signed.astype(np.float32), window.shape[::-1], interpolation=cv2.INTER_AREA)


def _find_steps(source: Array) -> Array:
    """Return the sides of pixels that part two numbers, as ``(step, end, col and row)``."""
    steps = []
    for differs, way in ((source[:, 1:] != source[:, :-1], (0, 1)), (source[1:] != source[:-1], (1, 0))):
        starts = (
            np.column_stack(np.divmod(np.flatnonzero(differs), max(differs.shape[1], 1))[::-1]) + way[::-1]
        )
        steps.append(np.stack([starts, starts + way], axis=1))
    return np.concatenate(steps)


def _enclose(steps: Array, shape: tuple[int, ...]) -> Array:
    """Return the patches into which steps cut a tile. GDAL's tracer takes ten times as long."""
    import shapely

    (height, width), ends = shape, steps.reshape(-1, 2)
    corners = [(0, 0), (width, 0), (width, height), (0, height)]
    rim = np.concatenate([corners, ends[((ends == 0) | (ends == (width, height))).any(axis=1)]])
    rim = rim[np.argsort(np.arctan2(rim[:, 1] - height / 2, rim[:, 0] - width / 2))]
    lines = np.concatenate([steps, np.stack([rim, np.roll(rim, 1, axis=0)], axis=1)]).astype(float)
    seams = shapely.line_merge(shapely.multilinestrings(shapely.linestrings(lines)))
    return np.asarray(shapely.get_parts(shapely.polygonize([seams])))
