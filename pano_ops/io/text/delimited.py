"""Finds a table in delimited text, by the many ways in which its columns may be headed."""

import csv
import logging
import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence, Set
from typing import NamedTuple

from pano_ops.errors import InputError
from pano_ops.io.text.lines import MOST_TITLE_LINES, content_lines, is_comment, words
from pano_ops.io.text.numerals import is_number
from pano_ops.io.text.read import shown
from pano_ops.io.text.table import Heading, Kind, Table

log = logging.getLogger(__name__)

_MOST_HEADER_LETTERS = 20_000
_SPACES = " "
_DELIMITERS = (",", ";", "\t", "|", _SPACES)
_UNIT_SPELLINGS = {
    "m": "m metre metres meter meters",
    "km": "km",
    "cm": "cm",
    "mm": "mm",
    "ft": "ft foot feet",
    "usft": "usft ftus usfeet ussurveyfeet ussurveyfoot",
    "px": "px pix pixel pixels",
    "deg": "deg degree degrees dd dms",
    "rad": "rad radian radians",
    "gon": "gon grad grads",
    "west": "w west degw",
    "south": "s south degs",
}
_UNITS = {spelling: unit for unit, spellings in _UNIT_SPELLINGS.items() for spelling in spellings.split()}


class Column(NamedTuple):
    """``spellings`` are lower-case, without punctuation, separated by spaces, the preferred one first."""

    kind: Kind
    spellings: str


def find_table(
    source: str, lines: Sequence[str], columns: Mapping[str, Column], suffices: Callable[[Set[str]], bool]
) -> Table | None:
    """The table under the line that names most of ``columns``; None if no line's names suffice."""
    spellings = {
        spelling: (name, rank)
        for name, column in columns.items()
        for rank, spelling in enumerate(column.spellings.split())
    }
    best, best_score = None, (0, False)
    for index, line in enumerate(lines[:MOST_TITLE_LINES]):
        if len(line) > _MOST_HEADER_LETTERS:
            continue
        for delimiter in _DELIMITERS:
            cells = _header_cells(line, delimiter)
            names = {spellings[found[0]][0] for cell in cells if (found := _recognised(cell, spellings))}
            score = (len(names), not is_comment(line))
            if score > best_score and suffices(names):
                best, best_score = (index, delimiter, cells), score
    if best is None:
        return None
    index, delimiter, cells = best
    headings = _headings(source, cells, columns, spellings)
    rows, numbers = _body(source, lines, index, delimiter, cells, headings)
    return Table(source, headings, rows, numbers, lines[:index])


def why_no_table(lines: Sequence[str]) -> str:
    """The start of a message, for lines in which ``find_table`` found none."""
    first = next(content_lines(lines), None)
    return f"line {first[0]} is {shown(first[1])}, and no line names the columns" if first else "is empty"


def _header_cells(line: str, delimiter: str) -> list[str]:
    line = line.lstrip("#/ ")
    if delimiter == _SPACES:
        return words(re.sub(r"\s(?=[(\[])", "", line))
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]


def _recognised(cell: str, spellings: Mapping[str, object]) -> tuple[str, str | None] | None:
    """A heading's spelling and unit: "Lon (deg)" and "lon_deg" are both lon in degrees."""
    text = unicodedata.normalize("NFKC", cell).casefold().replace("σ", "sigma").replace("°", " deg ")
    name, _, note = re.sub(r"[\[{]", "(", text).partition("(")
    parts, note = re.findall(r"[^\W_]+", name), "".join(re.findall(r"[^\W_]+", note))
    unit = _UNITS.get(note)
    candidates = [("".join(parts) + (unit or note), unit), ("".join(parts), unit)]
    if len(parts) > 1 and (unit := _UNITS.get(parts[-1])):
        stem = "".join(parts[:-1]).removesuffix("deg")
        candidates += [(stem + unit, unit), (stem, unit)]
    return next((candidate for candidate in candidates if candidate[0] in spellings), None)


def _headings(
    source: str, cells: list[str], columns: Mapping[str, Column], spellings: Mapping[str, tuple[str, int]]
) -> dict[str, Heading]:
    known = [(found, at) for at, cell in enumerate(cells) if (found := _recognised(cell, spellings))]
    headings: dict[str, Heading] = {}
    for (spelling, unit), position in sorted(known, key=lambda entry: spellings[entry[0][0]]):
        name = spellings[spelling][0]
        heading = Heading(position, columns[name].kind, cells[position], spelling, unit)
        chosen = headings.setdefault(name, heading)
        if chosen is not heading:
            if chosen.spelling == spelling:
                raise InputError(
                    f"columns {chosen.position + 1} and {position + 1} are both {name!r}. Rename one."
                )
            log.info("%s: taking %s from column %r, not %r.", source, name, chosen.text, heading.text)
    return headings


def _body(
    source: str,
    lines: Sequence[str],
    header_index: int,
    delimiter: str,
    header: list[str],
    headings: Mapping[str, Heading],
) -> tuple[list[list[str]], list[int]]:
    width = max(position for position, cell in enumerate(header) if cell) + 1
    needed = max(heading.position for heading in headings.values()) + 1
    starts_with_number = any(at.position == 0 and at.kind != "text" for at in headings.values())
    rows, numbers = [], []
    for number, cells in _records(lines, header_index + 1, delimiter, width):
        if not "".join(cells).strip(" \t\xa0-=:+") or _repeats(cells, header):
            continue
        is_alone = not "".join(cells[1:]).strip()
        if is_alone and _is_note(cells[0]) and not (starts_with_number and is_number(cells[0])):
            log.warning("%s: line %d holds no coordinates and is left out.", source, number)
            continue
        surplus = "".join(cells[len(header) :]).strip()
        too_few = len(cells) < (needed if delimiter == _SPACES else 2)
        if too_few or (surplus and not surplus.startswith("#")):
            raise InputError(
                f"line {number} has {len(cells)} cells, not {width}: {shown(lines[number - 1])}. "
                "Separate all cells alike, and quote those that hold a separator, such as a decimal comma."
            )
        rows.append(cells)
        numbers.append(number)
    return rows, numbers


def _records(lines: Sequence[str], start: int, delimiter: str, width: int) -> Iterator[tuple[int, list[str]]]:
    numbers = [number for number, _ in content_lines(lines) if number > start]
    if not numbers:
        # If every row starts with "#", those are ids such as #1, not comments.
        numbers = [n for n, line in enumerate(lines, 1) if n > start and re.match(r'"?#\d', line)]
    if delimiter == _SPACES:
        yield from ((number, words(lines[number - 1])) for number in numbers)
        return
    reader = csv.reader((lines[n - 1] + "\n" for n in numbers), delimiter=delimiter, skipinitialspace=True)
    done = 0
    try:
        for cells in reader:
            spans_lines = reader.line_num > done + 1
            if spans_lines and any("\n" in cell and cell.count(delimiter) >= width - 1 for cell in cells):
                raise csv.Error
            yield numbers[done], cells
            done = reader.line_num
    except csv.Error:
        raise InputError(f"line {numbers[done]} has a cell that does not end. Close its quote.") from None


def _repeats(cells: list[str], header: list[str]) -> bool:
    return cells[0].strip() == header[0] and [cell.strip() for cell in cells] == header


def _is_note(cell: str) -> bool:
    """Whether a lone cell is a remark, rather than a row with other separators than the header's."""
    parts = re.split(r"[,;|\s]+", cell.strip())
    return sum(map(is_number, parts)) < max(2, len(parts) / 2)
