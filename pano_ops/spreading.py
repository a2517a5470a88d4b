"""Lets one task of a job share its steps out over the idle workers of the job's cluster."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Protocol


class Spreader(Protocol):
    def workers(self) -> int: ...

    def run(self, calls: Sequence[Callable[[], Any]], label: str) -> list[Any]:
        """The calls travel as pickles. The workers see the job's folders, but not this machine's disk."""


_SPREADER: ContextVar[Spreader | None] = ContextVar("spreader", default=None)


def spreader() -> Spreader | None:
    return _SPREADER.get()


@contextmanager
def spreading(over: Spreader | None) -> Iterator[None]:
    token = _SPREADER.set(over)
    try:
        yield
    finally:
        _SPREADER.reset(token)
