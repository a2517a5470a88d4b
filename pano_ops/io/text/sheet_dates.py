"""A column of dates, as spreadsheets rewrite them."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime, timedelta

from pano_ops.io.text.numerals import tidied

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_TIME = re.compile(r"[t ,]+\d{1,2}:\d\d.*")
_SERIAL_ZERO = datetime(1899, 12, 30, tzinfo=UTC)
_LAST_SHORT_YEAR = 29  # spreadsheets read 29 as 2029 and 30 as 1930


def read_days(cells: Iterable[str]) -> dict[str, datetime | None]:
    """Midnight UTC for each distinct cell, or None.

    05/07/1965 is read in the order that the column's other dates prove, and is None if they prove none.
    """
    readings = {cell: _readings(_TIME.sub("", tidied(cell).lower()).strip()) for cell in set(cells)}
    proven = {order for found in readings.values() if len(found) == 1 for order in found}
    days = {}
    for cell, found in readings.items():
        likely = {day for order, day in found.items() if order in proven} or set(found.values())
        days[cell] = likely.pop() if len(likely) == 1 else None
    return days


def _readings(text: str) -> dict[str, datetime]:
    """The day by each order of year, month and day that gives one."""
    if re.fullmatch(r"\d{5}([.,]\d+)?", text):
        return {"serial": _SERIAL_ZERO + timedelta(int(text[:5]))}
    parts = [text[:4], text[4:6], text[6:]] if re.fullmatch(r"\d{8}", text) else re.findall(r"\d+", text)
    named = [_MONTHS.index(word[:3]) + 1 for word in re.findall(r"[a-z]+", text) if word[:3] in _MONTHS]
    if len(parts) + len(named) != 3 or len(named) > 1 or max(map(len, parts)) > 4:
        return {}
    if len(parts[0]) == 4:
        orders = ["yd" if named else "ymd"]
    else:
        orders = ["dy"] if named else ["dmy"] if "." in text else ["dmy", "mdy"]
    found = {}
    for order in orders:
        given = dict(zip(order, map(int, parts), strict=True))
        year, month = given["y"], named[0] if named else given["m"]
        year += 0 if year > 99 else 1900 if year > _LAST_SHORT_YEAR else 2000
        with suppress(ValueError):
            found[order] = datetime(year, month, given["d"], tzinfo=UTC)
    return found
