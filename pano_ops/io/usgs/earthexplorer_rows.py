"""The rows of an EarthExplorer export, from delimited text, a workbook or GeoJSON."""

import csv
import html
import logging
import re
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from pano_ops.errors import InputError
from pano_ops.io.text import read as text_
from pano_ops.io.text.lines import MOST_TITLE_LINES, content_lines, split_lines
from pano_ops.io.text.numerals import tidied
from pano_ops.io.text.workbook import read_sheets

_DELIMITERS = ",|\t;"
_MOST_LINES_A_ROW = 20
_CORNER = re.compile(r"(nw|ne|se|sw)(?:cor[nm]er)?(lat|lon)(?:itude|g|gitude)?(dec)?(?:imal)?")
_ROLES = {"entityid": "id", "displayid": "display", "acquisitiondate": "date", "acquisitio": "date"}
_REMEDY = "Export the search results from EarthExplorer as CSV, and keep the header."


class Row(NamedTuple):
    """``place`` says where it is in the file. With a ``fault``, its cells may be under the wrong headings."""

    place: str
    cells: dict[str, str]
    geometry: Any = None
    fault: str | None = None


@lru_cache(maxsize=1024)
def role(heading: str) -> str | None:
    """One of id, display, date, and for each corner such as nwlat and nwlatdec; None for other columns."""
    plain = re.sub(r"\(.*|[^a-z0-9]", "", tidied(heading).lower())
    corner = _CORNER.fullmatch(plain)
    return "".join(corner.groups("")) if corner else _ROLES.get(plain)


def read_rows(file: Path) -> Iterator[Row]:
    if file.suffix.lower() == ".xlsx":
        return _sheet_rows(read_sheets(file).values())
    text = _text(file)
    return _features(text) if text.lstrip().startswith("{") else _lines(split_lines(text))


def _text(file: Path) -> str:
    """Without the warning that it is not UTF-8: the site writes Latin-1."""

    def is_about_another(record: logging.LogRecord) -> bool:
        return record.args != (file,)

    text_.log.addFilter(is_about_another)
    try:
        return text_.read_text(file)
    finally:
        text_.log.removeFilter(is_about_another)


def _features(text: str) -> Iterator[Row]:
    document = text_.parse_json(text)
    features = [document] if document.get("type") == "Feature" else document.get("features")
    if not isinstance(features, list):
        raise InputError(f"is JSON without features. {_REMEDY}")
    for number, feature in enumerate(features, 1):
        if isinstance(feature, dict) and isinstance(given := feature.get("properties"), dict):
            cells = {key: "" if cell is None else html.unescape(str(cell)) for key, cell in given.items()}
            yield Row(f"feature {number}", cells, feature.get("geometry"))
        else:
            yield Row(f"feature {number}", {}, fault="it has no properties")


def _sheet_rows(sheets: Iterable[list[list[str]]]) -> Iterator[Row]:
    for rows in sheets:
        for at, header in enumerate(rows[:MOST_TITLE_LINES]):
            if _is_header(header):
                padded = (cells + [""] * (len(header) - len(cells)) for cells in rows[at + 1 :])
                return _under(header, enumerate(padded, at + 2))
    raise _no_header()


def _lines(lines: Sequence[str]) -> Iterator[Row]:
    for at, line in enumerate(lines[:MOST_TITLE_LINES]):
        for delimiter in _DELIMITERS:
            if _is_header(header := _split(line.lstrip("# "), delimiter)):
                return _under(header, _records(lines, at + 1, delimiter, len(header)))
    raise _no_header()


def _records(lines: Sequence[str], start: int, delimiter: str, width: int) -> Iterator[tuple[int, list[str]]]:
    """Line by line, so that a quote left open spoils only its own row."""
    for number, _ in content_lines(lines):
        if number <= start:
            continue
        cells, start = _split(lines[number - 1], delimiter), number
        if _is_open(cells):
            for end in range(number + 1, number + _MOST_LINES_A_ROW):
                joined = _split("\n".join(lines[number - 1 : end]), delimiter)
                if not _is_open(joined):
                    if len(joined) == width and joined[len(cells) - 1].count(delimiter) < width // 2:
                        cells, start = joined, end
                    break
        yield number, cells


def _split(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line + "\n"], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:  # an endless cell
        return [line]


def _is_open(cells: list[str]) -> bool:
    return bool(cells) and cells[-1].endswith("\n")


def _is_header(cells: list[str]) -> bool:
    roles = {role(cell) for cell in cells if len(cell) < 100}
    return bool(roles & {"id", "display"} and roles & {"nwlat", "nwlatdec"})


def _under(header: list[str], records: Iterable[tuple[int, list[str]]]) -> Iterator[Row]:
    header = [heading.strip() for heading in header]
    roles = [found for heading in header if (found := role(heading))]
    if repeated := next((name for name in header if roles.count(role(name) or "") > 1), None):
        raise InputError(f"has the column {repeated!r} twice. Keep one.")
    needed = max(at for at, heading in enumerate(header) if role(heading)) + 1
    for number, cells in records:
        cells = [cell.strip() for cell in cells]
        if not any(cells) or cells == header:
            continue
        is_whole = len(cells) >= needed and not any(cells[len(header) :])
        fault = None if is_whole else f"it has {len(cells)} cells, not {len(header)}"
        named = {heading: cell for heading, cell in zip(header, cells, strict=False) if heading}
        yield Row(f"line {number}", named, fault=fault)


def _no_header() -> InputError:
    return InputError(f"has no header with 'Entity ID' and corners such as 'NW Corner Lat'. {_REMEDY}")
