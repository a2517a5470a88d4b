"""Numbers and angles as people type them and as spreadsheets save them."""

import re
import unicodedata

_LOOKALIKES = str.maketrans("−–—‐‑′’‘´″”“º˚", "-----''''\"\"\"°°")
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
# One separator throughout, or the comma of "55 094,504" would pass for a second one.
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{other}' ])(\d\d\1)*\d{{3}}(\1\d{{3}})*([{mark}]\d*)?")
    for mark, other in (".,", ",.")
}
_PART = r"(\d+(?:\.\d+)?)"
_SEXAGESIMAL = re.compile(
    rf"([-+]?) ?{_PART}(?:(?: ?(?:deg|[°d:-]) ?| ){_PART}(?:(?: ?['m:-] ?| ){_PART} ?(?:\"|''|s)?| ?['m])?"
    r"| ?(?:deg|[°d]))?"
)


def is_number(cell: str) -> bool:
    cell = tidied(cell)
    return cell.lower() == "nan" or number_in(cell, ".") is not None or number_in(cell, ",") is not None


def tidied(cell: str) -> str:
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell.translate(_LOOKALIKES))
    return cell.lstrip("'")  # a spreadsheet's mark for text


def decimal_marks(cells: list[str]) -> set[str]:
    """The marks that some cell can only be read with."""
    marks = set()
    for cell in map(tidied, cells):
        valid = [mark for mark in ".," if number_in(cell, mark) is not None]
        if len(valid) == 1:
            marks.add(valid[0])
    return marks


def number_in(cell: str, mark: str) -> float | None:
    """With ``mark`` as the decimal mark, and perhaps with thousands separators."""
    other = "," if mark == "." else "."
    if _GROUPED[mark].fullmatch(cell):
        cell = re.sub(f"[{other}' ]", "", cell)
    elif other in cell:
        return None
    cell = cell.replace(mark, ".")
    return float(cell) if _PLAIN.fullmatch(cell) else None


def angle(cell: str, hemispheres: str) -> float | None:
    """Decimal degrees or degrees, minutes and seconds, with a sign or a hemisphere letter."""
    cell, letter = " ".join(cell.replace(",", ".").split()), ""
    if _PLAIN.fullmatch(cell):
        return float(cell)
    # In 33d39m04s the last letter means seconds.
    ends_in_seconds = re.search(r"m ?[\d.]+ ?s$", cell)
    if cell[0].upper() in hemispheres:
        cell, letter = cell[1:], cell[0].upper()
    elif cell[-1].upper() in hemispheres and not ends_in_seconds:
        cell, letter = cell[:-1], cell[-1].upper()
    if not (found := _SEXAGESIMAL.fullmatch(cell.strip().lower())):
        return None
    sign, *parts = (part for part in found.groups() if part is not None)
    degrees, minutes, seconds = (*map(float, parts), 0.0, 0.0)[:3]
    contradictory = sign == "-" and letter == hemispheres[0]
    if contradictory or degrees > 360 or max(minutes, seconds) > 60 or "." in "".join(parts[:-1]):
        return None
    return (degrees + minutes / 60 + seconds / 3600) * (-1 if sign == "-" or letter == hemispheres[1] else 1)
