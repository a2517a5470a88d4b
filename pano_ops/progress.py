"""Progress is a callback: the library reports it, and whoever listens draws it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

Listener = Callable[[str, float], None]  # what is being done, and the share of it that is finished

_listeners: list[Listener] = []


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)


def report(label: str, share: float) -> None:
    for listener in _listeners:
        listener(label, share)
