"""A frame's corners as GeoJSON, split at the date line and closed over a pole."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from pano_ops.io.usgs.earthexplorer_corners import wrapped

_Point = tuple[float, float]


def footprint(corners: Sequence[_Point]) -> dict[str, Any]:
    """An item's geometry and bbox. The hull is taken, since corners out of order would cross."""
    line = [corners[0]]
    for lon, lat in [*corners[1:], corners[0]]:
        line.append((round(line[-1][0] + wrapped(lon - line[-1][0]), 8), lat))
    if abs(line[-1][0] - line[0][0]) > 180:
        rings = [_cap(corners)]
    else:
        hull = _hull(line[:-1])
        turned = ([(round(lon + turn, 8), lat) for lon, lat in hull] for turn in (360, 0, -360))
        parts = (_clipped(_clipped(ring, 180), -180) for ring in turned)
        rings = sorted((ring for ring in parts if len(ring) > 2), reverse=True)  # the western part first
    if not rings:
        return {"geometry": None}
    lats = [lat for ring in rings for _, lat in ring]
    polygons = [[[list(point) for point in [*ring, ring[0]]]] for ring in rings]
    kind, coordinates = ("Polygon", polygons[0]) if len(rings) == 1 else ("MultiPolygon", polygons)
    return {
        "geometry": {"type": kind, "coordinates": coordinates},
        "bbox": [min(rings[0])[0], min(lats), max(rings[-1])[0], max(lats)],
    }


def _hull(points: list[_Point]) -> list[_Point]:
    """Anticlockwise, by Andrew's monotone chain."""
    hull: list[_Point] = []
    for ordered in (sorted(points), sorted(points, reverse=True)):
        side: list[_Point] = []
        for point in ordered:
            while len(side) > 1 and not _turns_left(side[-2], side[-1], point):
                side.pop()
            side.append(point)
        hull += side[:-1]
    return hull


def _turns_left(a: _Point, b: _Point, c: _Point) -> bool:
    return (b[0] - a[0]) * (c[1] - a[1]) > (b[1] - a[1]) * (c[0] - a[0])


def _clipped(ring: list[_Point], edge: float) -> list[_Point]:
    """The part on Greenwich's side of the longitude ``edge``; nothing if it only touches."""
    if all(lon / edge >= 1 for lon, _ in ring):
        return []
    kept = []
    for start, end in pairwise([*ring, ring[0]]):
        if start[0] / edge <= 1:
            kept.append(start)
        if (start[0] - edge) * (end[0] - edge) < 0:
            kept.append((edge, _latitude_at(edge, start, end)))
    return kept


def _cap(corners: Sequence[_Point]) -> list[_Point]:
    line = sorted((wrapped(lon), lat) for lon, lat in corners)
    pole = math.copysign(90, line[0][1])
    seam = _latitude_at(180, line[-1], (line[0][0] + 360, line[0][1]))
    ring = list(dict.fromkeys([(-180.0, seam), *line, (180.0, seam), (180.0, pole), (-180.0, pole)]))
    return ring if pole > 0 else ring[::-1]


def _latitude_at(lon: float, start: _Point, end: _Point) -> float:
    return round(start[1] + (end[1] - start[1]) * (lon - start[0]) / (end[0] - start[0]), 8)
