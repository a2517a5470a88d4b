"""The valid part of a map as GeoJSON, in WGS 84 longitude and latitude."""

from itertools import pairwise
from typing import Any

import numpy as np
from affine import Affine
from rasterio.features import shapes

from pano_ops.arrays import Floats, Mask
from pano_ops.errors import InputError
from pano_ops.geodesy import crs as crs_
from pano_ops.surfaces.grid import Bounds, Grid, extent

_CELLS = 768
_MOST_VERTICES = 1000
_EXACT_SIDE = 128  # in a smaller mask, single pixels are too large a part to smooth away

_Polygon = list[Floats]  # closed rings, the outer one first


def outline(grid: Grid, valid: Mask) -> tuple[dict[str, Any], Bounds] | None:
    """A geometry and its bbox; None if nothing is valid, or off the Earth. ``valid`` spans the grid.

    The mask is redrawn in longitude and latitude and traced there, so that the date line is just the
    edge of an array, and a pole is its top row.
    """
    if not (crs_.is_on_earth(grid.crs) and valid.any()):
        return None
    coarse = Grid(
        grid.crs, grid.transform * Affine.scale(*np.divide(grid.size, valid.shape[::-1])), valid.shape[::-1]
    )
    try:
        box = _reach(coarse, valid)
    except InputError:  # no way from its datum to WGS 84
        return None
    if box is None:
        return None
    west, south, east, north = box
    spans = [(west, east)] if east <= 180 else [(west, 180.0), (-180.0, east - 360)]
    sides = [_traced(coarse, valid, (left, south, right, north)) for left, right in spans if right > left]
    corners = [np.concatenate([polygon[0] for polygon in side]) for side in sides if side]
    if not corners:
        return None
    lats = np.concatenate(corners)[:, 1]
    bbox = float(corners[0][:, 0].min()), float(lats.min()), float(corners[-1][:, 0].max()), float(lats.max())
    parts = [[ring.tolist() for ring in polygon] for side in sides for polygon in side]
    if len(parts) == 1:
        return {"type": "Polygon", "coordinates": parts[0]}, bbox
    return {"type": "MultiPolygon", "coordinates": parts}, bbox


def _reach(grid: Grid, valid: Mask) -> Bounds | None:
    rows, cols = (np.flatnonzero(valid.any(axis=axis)) for axis in (1, 0))
    steps = (np.linspace(held[0], held[-1] + 1, 129) for held in (cols, rows))
    lon, lat = crs_.transform(grid.crs, crs_.WGS84, *grid.to_map(*np.meshgrid(*steps)))
    if not np.isfinite(lon + lat).any():
        return None
    west, south, east, north = extent(crs_.WGS84, lon, lat)
    for pole in (-90.0, 90.0):
        col, row = grid.to_pixel(crs_.WGS84, 0.0, pole)
        if cols[0] < col < cols[-1] + 1 and rows[0] < row < rows[-1] + 1:
            west, south, east, north = -180.0, min(south, pole), 180.0, max(north, pole)
    if east - west > 350:
        west, east = -180.0, 180.0
    return west, max(south, -90.0), east, min(north, 90.0)


def _traced(grid: Grid, valid: Mask, box: Bounds) -> list[_Polygon]:
    west, south, east, north = box
    centres = (np.arange(_CELLS) + 0.5) / _CELLS
    places = np.meshgrid(west + centres * (east - west), south + centres * (north - south))
    col, row = grid.to_pixel(crs_.WGS84, *places)
    drawn = (col >= 0) & (col < grid.size[0]) & (row >= 0) & (row < grid.size[1])
    drawn[drawn] = valid[row[drawn].astype(int), col[drawn].astype(int)]
    # The steps to smooth away are the mask's or the drawing's, whichever are larger along each axis.
    moved = [np.hypot(np.diff(col, axis=axis), np.diff(row, axis=axis)) for axis in (1, 0)]
    pixels_per_cell = np.array([np.median(each[each > 0]) if (each > 0).any() else 1 for each in moved])
    step = np.clip(1 / pixels_per_cell, 1, None) if max(grid.size) > _EXACT_SIDE else np.ones(2)
    # A ragged mask is coarsened until its outline is short, and does not cross itself once simplified.
    while True:
        traced = shapes(drawn.view(np.uint8), drawn, transform=Affine.identity())
        exact = [[np.array(ring) for ring in shape["coordinates"]] for shape, _ in traced]
        if polygons := _short(exact, len(drawn), step * len(drawn) / _CELLS):
            break
        if not exact:
            return []
        drawn = drawn[::2, ::2] | drawn[1::2, ::2] | drawn[::2, 1::2] | drawn[1::2, 1::2]
    cell = np.array([east - west, north - south]) / len(drawn)
    return [
        [(_turned(ring, at == 0) * cell + (west, south)).round(8) for at, ring in enumerate(polygon)]
        for polygon in polygons
    ]


def _short(exact: list[_Polygon], side: int, step: Floats) -> list[_Polygon] | None:
    if sum(map(len, exact)) > _MOST_VERTICES // 4:
        return None
    for tolerance in (1.5 * np.maximum(step, 1), np.ones(2)):
        simple = [[_simplified(ring, tolerance, side) for ring in polygon] for polygon in exact]
        rings = [ring for polygon in simple for ring in polygon]
        if rings and sum(map(len, rings)) <= _MOST_VERTICES and not _touch(rings):
            return simple
    return exact if sum(len(ring) for polygon in exact for ring in polygon) <= _MOST_VERTICES else None


def _simplified(ring: Floats, tolerance: Floats, side: int) -> Floats:
    """Douglas and Peucker's way. Points on the array's edge stay, so the halves meet at the date line."""
    keep = ((ring == 0) | (ring == side)).any(axis=1)
    keep[[0, -1, np.argmax(np.hypot(*(ring - ring[0]).T))]] = True
    spans = list(pairwise(np.flatnonzero(keep)))
    while spans:
        start, end = spans.pop()
        chord, between = (ring[end] - ring[start]) / tolerance, (ring[start:end] - ring[start]) / tolerance
        along = np.clip(between @ chord / (chord @ chord or 1), 0, 1)
        away = np.hypot(*(between - along[:, None] * chord).T)
        if away.max() > 1:
            keep[far := start + away.argmax()] = True
            spans += [(start, far), (far, end)]
    return ring[keep] if keep.sum() > 3 and _area(ring[keep]) * _area(ring) > 0 else ring


def _touch(rings: list[Floats]) -> bool:
    """Whether any edge meets more than itself and its two neighbours. Whole numbers keep this exact."""
    starts, ends = np.concatenate([r[:-1] for r in rings]), np.concatenate([r[1:] for r in rings])
    sides = [_cross((ends - starts)[:, None], points - starts[:, None]) for points in (starts, ends)]
    straddles = sides[0] * sides[1] <= 0
    near = (np.minimum(starts, ends)[:, None] <= np.maximum(starts, ends)).all(axis=2)
    return bool((straddles & straddles.T & near & near.T).sum(axis=1).max() > 3)


def _turned(ring: Floats, is_outer: bool) -> Floats:
    """GeoJSON runs anticlockwise round land, and clockwise round holes."""
    return ring if (_area(ring) > 0) == is_outer else ring[::-1]


def _area(ring: Floats) -> float:
    return float(_cross(ring[:-1], ring[1:]).sum()) / 2


def _cross(a: Floats, b: Floats) -> Floats:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
