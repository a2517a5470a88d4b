"""Progress is a callback: the library reports it, and whoever listens draws it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Listener = Callable[[str, float], None]  # what is being done, and the share of it that is finished

_listeners: list[Listener] = []
_IS_HUSHED = ContextVar("hushed", default=False)


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)


@contextmanager
def hushed(is_hushed: bool) -> Iterator[None]:
    """For one task among many, whose own progress would bury that of the whole."""
    token = _IS_HUSHED.set(is_hushed)
    try:
        yield
    finally:
        _IS_HUSHED.reset(token)


def report(label: str, share: float) -> None:
    for listener in () if _IS_HUSHED.get() else _listeners:
        listener(label, share)
