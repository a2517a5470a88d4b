"""Whether a STAC item lies in a box of longitude and latitude, and between two dates."""

import math
from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, date, datetime
from itertools import pairwise
from typing import Any

from pano_ops.errors import InputError
from pano_ops.io.text.read import finite_list, shown

Box = tuple[float, float, float, float]  # west, south, east, north
Dates = tuple[date | None, date | None]
_Line = list[tuple[float, float]]

# No frame has so long an edge, so one that seems to has gone the short way, over the date line.
_JUMP_DEG = 270


def checked_box(bbox: Sequence[float]) -> Box:
    """Across the date line, east comes back past 180."""
    west, south, east, north = finite_list(bbox, "bbox", 4)
    if not (-90 <= south <= north <= 90 and max(abs(west), abs(east)) <= 360):
        raise InputError(f"bbox is {shown(bbox)}. Give west, south, east and north, in degrees.")
    return west, south, east if east >= west else east + 360, north


def checked_dates(dates: Dates) -> tuple[date, date]:
    first, last = (day.date() if isinstance(day, datetime) else day for day in dates)
    if first and last and first > last:
        raise InputError(f"dates run backwards, from {first} to {last}. Give the earlier one first.")
    return first or date.min, last or date.max


def moment(properties: Mapping[str, Any], key: str) -> datetime | None:
    """In UTC, which is also assumed where no zone is given."""
    if (text := properties.get(key)) is None:
        return None
    try:
        found = datetime.fromisoformat(text.upper())
        return found.astimezone(UTC) if found.tzinfo else found.replace(tzinfo=UTC)
    except (AttributeError, OverflowError, ValueError):
        raise InputError(f"{key} is {shown(text)}. Give a time such as 1968-11-04T05:30:00Z.") from None


def in_dates(properties: Mapping[str, Any], first: date, last: date) -> bool:
    times = [moment(properties, key) for key in ("start_datetime", "datetime", "end_datetime")]
    days = [time.date() for time in times if time]
    return bool(days) and min(days) <= last and max(days) >= first


def in_box(item: Mapping[str, Any], box: Box) -> bool:
    """By its geometry, or else its bbox. An item with neither is nowhere."""
    west, south, east, north = box
    boxes = [(west + turn, south, east + turn, north) for turn in (0, -360, 360)]
    if not item.get("geometry"):
        if item.get("bbox") is None:
            return False
        sides = finite_list(item["bbox"], "bbox", 4, 6)
        left, bottom, right, top = *sides[:2], *sides[len(sides) // 2 :][:2]
        right += 360 * (right < left)
        return bottom <= north and top >= south and any(left <= b[2] and right >= b[0] for b in boxes)
    try:
        return any(_meets(*shape, each) for shape in _shapes(item["geometry"]) for each in boxes)
    except (LookupError, OverflowError, RecursionError, TypeError, ValueError):
        raise InputError("its geometry is not valid GeoJSON. Correct it, or filter without bbox.") from None


def _shapes(geometry: Mapping[str, Any]) -> Iterator[tuple[list[_Line], bool]]:
    """The lines of each part, and whether they enclose an area."""
    kind = str(geometry["type"])
    if kind == "GeometryCollection":
        for member in geometry["geometries"]:
            yield from _shapes(member)
        return
    for part in geometry["coordinates"] if kind.startswith("Multi") else [geometry["coordinates"]]:
        lines = {"Point": [[part]], "LineString": [part], "Polygon": part}[kind.removeprefix("Multi")]
        is_area = kind.endswith("Polygon")
        yield [_unwrapped(line, is_area) for line in lines], is_area


def _unwrapped(points: Sequence[Sequence[float]], is_ring: bool) -> _Line:
    plain = [(float(point[0]), float(point[1])) for point in points]
    line, turn = [plain[0]], 0.0
    for (before, _), (lon, lat) in pairwise(plain + plain[: is_ring or len(plain) == 1]):
        if _JUMP_DEG < abs(lon - before) < 360:
            turn -= math.copysign(360, lon - before)
        line.append((lon + turn, lat))
    if is_ring and turn:  # it went round a pole
        pole = math.copysign(90, line[0][1])
        line += [(line[-1][0], pole), (line[0][0], pole), line[0]]
    return line


def _meets(lines: list[_Line], is_area: bool, box: Box) -> bool:
    west, south, east, north = box
    corner_inside = False
    for (x0, y0), (x1, y1) in (edge for line in lines for edge in pairwise(line)):
        if min(y0, y1) > north or max(y0, y1) < south:
            continue
        if min(x0, x1) <= east and max(x0, x1) >= west:
            sides = [
                (x1 - x0) * (y - y0) - (y1 - y0) * (x - x0) for x in (west, east) for y in (south, north)
            ]
            if min(sides) <= 0 <= max(sides):
                return True
        if (y0 > south) != (y1 > south) and west < x0 + (south - y0) * (x1 - x0) / (y1 - y0):
            corner_inside = not corner_inside
    return is_area and corner_inside
