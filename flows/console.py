"""What the command shows: results on stdout; progress, notes and errors on stderr."""

import csv
import logging
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from time import monotonic
from typing import Any

from pano_ops import progress
from pano_ops.io.text.cells import as_text

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def say(text: str) -> None:
    sys.stdout.write(_printable(text) + "\n")
    sys.stdout.flush()


def complain(text: str) -> None:
    sys.stderr.write(_printable(text) + "\n")


def write_table(ids: Sequence[str], columns: Mapping[str, tuple[Any, int]]) -> None:
    """``columns`` holds values and their number of decimals."""
    table = csv.writer(sys.stdout, lineterminator="\n")
    table.writerow(["id", *columns])
    for row, name in enumerate(ids):
        numbers = (f"{values[row]:.{decimals}f}" for values, decimals in columns.values())
        table.writerow([as_text(_printable(name)), *numbers])


@contextmanager
def reporting() -> Iterator[None]:
    """Shows the library's log and progress while a command runs."""
    logger, handler = logging.getLogger("pano_ops"), _Notes()
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = False
    bars = _Bars() if sys.stderr.isatty() else _Lines()
    try:
        with progress.listening(bars.show):
            yield
    finally:
        bars.close()
        logger.removeHandler(handler)
        logger.propagate = True


def _printable(text: str) -> str:
    """Names from files must not steer the terminal, or fail to encode."""
    encoding = sys.stdout.encoding or "utf-8"
    return _CONTROL.sub("?", text).encode(encoding, "replace").decode(encoding)


class _Notes(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self._said: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        text = ("warning: " if record.levelno >= logging.WARNING else "note: ") + record.getMessage()
        if text not in self._said:
            self._said.add(text)
            complain(text)


class _Lines:
    """For a log file: a line at the start, and at each quarter once the work proves slow."""

    def __init__(self) -> None:
        self._last: dict[str, tuple[int, float]] = {}

    def show(self, label: str, share: float) -> None:
        quarter, said_at = self._last.get(label, (-1, -1e9))
        if int(share * 4) > quarter and monotonic() > said_at + 2:
            self._last[label] = int(share * 4), monotonic()
            complain(f"{label}: {share:.0%}" if share else label)

    def close(self) -> None:
        pass


class _Bars:
    def __init__(self) -> None:
        self._display: Any = None
        self._bars: dict[str, Any] = {}

    def show(self, label: str, share: float) -> None:
        if self._display is None:
            from rich import progress as rich
            from rich.console import Console

            text = rich.TextColumn("{task.description}", markup=False)
            columns = (text, rich.BarColumn(), rich.TaskProgressColumn(), rich.TimeRemainingColumn())
            self._display = rich.Progress(
                *columns, console=Console(stderr=True), redirect_stdout=False, transient=True
            )
        if label not in self._bars:
            self._bars[label] = self._display.add_task(_printable(label), total=1)
            self._display.start()
        self._display.update(self._bars[label], completed=share)
        if share >= 1:
            self._display.remove_task(self._bars.pop(label))
            if not self._bars:
                self._display.stop()

    def close(self) -> None:
        if self._bars:
            self._display.stop()
