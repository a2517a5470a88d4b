"""Delimited tables as spreadsheets save them and as people type them."""

import csv
import logging
import math
import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from pano_ops.arrays import Floats
from pano_ops.errors import InputError
from pano_ops.io.text.read import shown

log = logging.getLogger(__name__)

MOST_ROWS = 1_000_000
METRES = {"m": 1.0, "km": 1e3, "cm": 0.01, "mm": 1e-3, "ft": 0.3048, "usft": 1200 / 3937}
DEGREES = {"deg": 1.0, "rad": 180 / math.pi, "gon": 0.9}

_MOST_TITLE_LINES = 200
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

_BLANKS = {"", "-", "--", "?", "na", "n/a", "#n/a", "nan", "null", "none"}
_SIGMA_WORDS = {"free": math.inf, "inf": math.inf, "infinity": math.inf, "∞": math.inf, "fixed": 0.0}
_LOOKALIKES = str.maketrans("−–—‐‑′’‘´″”“º˚", "-----''''\"\"\"°°")
_EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
# One separator throughout, or the comma of "55 094,504" would pass for a second one.
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{other}' ])(\d\d\1)*\d{{3}}(\1\d{{3}})*([{mark}]\d*)?")
    for mark, other in (".,", ",.")
}
_SPREADSHEET_ERROR = re.compile(r'\s*"?#(N/A|NAME\?|[A-Z/0]+!)"?[,;|\t]')
_PART = r"(\d+(?:\.\d+)?)"
_SEXAGESIMAL = re.compile(
    rf"([-+]?) ?{_PART}(?:(?: ?(?:deg|[°d:-]) ?| ){_PART}(?:(?: ?['m:-] ?| ){_PART} ?(?:\"|''|s)?| ?['m])?"
    r"| ?(?:deg|[°d]))?"
)
_HEMISPHERES = {"longitude": "EW", "latitude": "NS"}

Kind = Literal["text", "number", "sigma", "longitude", "latitude"]


class Column(NamedTuple):
    """``spellings`` are lower-case, without punctuation, separated by spaces, the preferred one first."""

    kind: Kind
    spellings: str


class Heading(NamedTuple):
    position: int
    kind: Kind
    text: str = ""
    spelling: str = ""
    unit: str | None = None


@dataclass(frozen=True)
class Table:
    """Cells by column name. ``lines`` are the rows' line numbers; ``preamble`` precedes the header."""

    source: str
    headings: Mapping[str, Heading]
    rows: Sequence[Sequence[str]]
    lines: Sequence[int]
    preamble: Sequence[str] = ()
    _parsed: dict[str, Floats] = field(default_factory=dict, compare=False)

    def __contains__(self, name: str) -> bool:
        return name in self.headings

    def __len__(self) -> int:
        return len(self.rows)

    def texts(self, name: str) -> list[str]:
        if name not in self:
            return [""] * len(self)
        position = self.headings[name].position
        return [row[position].strip() if position < len(row) else "" for row in self.rows]

    def numbers(self, name: str, units: Mapping[str, float] | None = None) -> Floats:
        """NaN for empty cells and missing columns. ``units`` has a factor for each allowed unit."""
        if name not in self:
            return np.full(len(self), np.nan)
        if name not in self._parsed:
            plain = self._plain_numbers(cells := self.texts(name))
            self._parsed[name] = self._typed_numbers(name, cells) if plain is None else plain
        heading, values = self.headings[name], self._parsed[name].copy()
        if units is None or heading.unit is None:
            return values
        if heading.unit not in units:
            raise InputError(f"column {heading.text!r} has the wrong unit. Give it in {next(iter(units))}.")
        return values * units[heading.unit]

    def error(self, row: int, name: str, complaint: str) -> InputError:
        label = self.headings[name].text or name
        return InputError(f"line {self.lines[row]}: {label} is {shown(self.texts(name)[row])}, {complaint}")

    def _plain_numbers(self, cells: list[str]) -> Floats | None:
        """The quick way, for columns that a program wrote."""
        if "," in self._table_marks or "_" in "".join(cells):
            return None
        try:
            values = np.array([float(cell or "nan") for cell in cells])
        except ValueError:
            return None
        return None if np.isinf(values).any() else values

    def _typed_numbers(self, name: str, cells: list[str]) -> Floats:
        heading, values = self.headings[name], np.full(len(cells), np.nan)
        own_marks = _decimal_marks(cells)
        marks, warned = own_marks or self._table_marks, False
        for row, cell in enumerate(map(tidied, cells)):
            if cell.lower() in _BLANKS:
                continue
            if heading.kind == "sigma" and cell.lower() in _SIGMA_WORDS:
                values[row] = _SIGMA_WORDS[cell.lower()]
                continue
            if heading.kind in _HEMISPHERES:
                value = angle(cell, _HEMISPHERES[heading.kind])
            elif not _EITHER_WAY.fullmatch(cell):
                value = _number(cell, ".")
                value = _number(cell, ",") if value is None else value
            elif len(marks) == 1 or (not marks and "." in cell):
                mark = next(iter(marks), ".")
                value = _number(cell, mark)
                if not (own_marks or warned or mark in cell):
                    message = "%s: reading %s %s as %g, going by the decimals of the other columns."
                    log.warning(message, self.source, name, cell, value)
                    warned = True
            else:
                whole, fraction = cell[:-4], cell[-3:]
                raise self.error(
                    row,
                    name,
                    f"which could mean {whole}.{fraction} or {whole}{fraction}. "
                    "Save the file with decimal points and without thousands separators.",
                )
            if value is None or not math.isfinite(value):
                example = "-33.651 or 33°39'04\"" + _HEMISPHERES.get(heading.kind, "  ")[1]
                wanted = f"{heading.kind} such as {example}" if heading.kind in _HEMISPHERES else "number"
                raise self.error(row, name, f"which is not a {wanted}. Correct the cell or empty it.")
            values[row] = value
        return values

    @cached_property
    def _table_marks(self) -> set[str]:
        columns = [self.texts(name) for name, heading in self.headings.items() if heading.kind != "text"]
        if not any("," in "".join(cells) for cells in columns):
            return set()
        return set().union(*map(_decimal_marks, columns))


def split_lines(text: str) -> list[str]:
    if text.count("\n") > MOST_ROWS + _MOST_TITLE_LINES:
        raise InputError(f"has more than {MOST_ROWS:,} rows, which is the limit. Split it or thin it out.")
    return text.split("\n")


def content_lines(lines: Sequence[str]) -> Iterator[tuple[int, str]]:
    """Line numbers and text, without blank lines and comments."""
    for number, line in enumerate(lines, 1):
        if (line := line.strip()).strip(",; \t") and not _is_comment(line):
            yield number, line


def is_number(cell: str) -> bool:
    cell = tidied(cell)
    return cell.lower() == "nan" or _number(cell, ".") is not None or _number(cell, ",") is not None


def words(line: str) -> list[str]:
    """Split at white space, except inside quotes."""
    if '"' not in line and "'" not in line:
        return line.split()
    return ["".join(parts) for parts in re.findall(r"\"([^\"]*)\"(?!\S)|'([^']*)'(?!\S)|(\S+)", line)]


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
    for index, line in enumerate(lines[:_MOST_TITLE_LINES]):
        if len(line) > _MOST_HEADER_LETTERS:
            continue
        for delimiter in _DELIMITERS:
            cells = _header_cells(line, delimiter)
            names = {spellings[found[0]][0] for cell in cells if (found := _recognised(cell, spellings))}
            score = (len(names), not _is_comment(line))
            if score > best_score and suffices(names):
                best, best_score = (index, delimiter, cells), score
    if best is None:
        return None
    index, delimiter, cells = best
    headings = _headings(source, cells, columns, spellings)
    rows, numbers = _body(source, lines, index, delimiter, cells, headings)
    return Table(source, headings, rows, numbers, lines[:index])


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith(("#", '"#', "// ")) and not _SPREADSHEET_ERROR.match(line)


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


def tidied(cell: str) -> str:
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell.translate(_LOOKALIKES))
    return cell.lstrip("'")  # a spreadsheet's mark for text


def _decimal_marks(cells: list[str]) -> set[str]:
    """The marks that some cell can only be read with."""
    marks = set()
    for cell in map(tidied, cells):
        valid = [mark for mark in ".," if _number(cell, mark) is not None]
        if len(valid) == 1:
            marks.add(valid[0])
    return marks


def _number(cell: str, mark: str) -> float | None:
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
