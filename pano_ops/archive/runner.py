"""Runs a job's tasks on Dask, in bounded batches. Tasks take and return only small values."""

import logging
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

from pano_ops import progress
from pano_ops.errors import InputError
from pano_ops.io import parallel
from pano_ops.io.paths import StorageError, StorageUnavailable

log = logging.getLogger(__name__)

Item = TypeVar("Item")
Result = TypeVar("Result")

_BATCH = 256
_IN_FLIGHT_PER_THREAD = 4
_PAUSES_S = (1, 2, 4, 8, 15, 30, 60)


def patiently(function: Callable[..., Result], *arguments: Any) -> Result:
    """Waits out storage that is down for up to two minutes."""
    for pause in _PAUSES_S:
        try:
            return function(*arguments)
        except StorageUnavailable as error:
            log.warning("%s Trying again in %d s.", error, pause)
            time.sleep(pause)
    return function(*arguments)


@dataclass(frozen=True)
class Runner:
    """Without a ``client`` of a Dask cluster, tasks run on this process's threads."""

    client: Any = None

    def one(self, function: Callable[[Item], Result], item: Item, label: str) -> Result:
        (result,) = self.each(function, [item], label)
        if isinstance(result, InputError):
            raise result
        return result

    def each(
        self, function: Callable[[Item], Result], items: Sequence[Item], label: str
    ) -> list[Result | InputError]:
        """A mistake in one item is its result. Storage that stays down stops them all."""
        if self.client is not None:
            return self._on_cluster(function, items, label)
        share = parallel.threads() // max(len(items), 1)
        if len(items) == 1:
            return [_attempt(function, share, items[0])]
        results: list[Result | InputError] = []
        for start in range(0, len(items), _BATCH):
            tasks = [parallel.task(_attempt, function, share, item) for item in items[start : start + _BATCH]]
            results += parallel.run(tasks, label, (start / len(items), (start + len(tasks)) / len(items)))
        return results

    def _on_cluster(self, function: Callable[[Item], Result], items: Sequence[Item], label: str) -> list[Any]:
        from distributed import KilledWorker, as_completed

        results: list[Any] = [None] * len(items)
        waiting, running, positions = iter(enumerate(items)), as_completed(loop=self.client.loop), {}
        for done in range(len(items)):
            progress.report(label, done / len(items))
            if done % _BATCH == 0:
                threads = sum(self.client.nthreads().values())
                most, share = _IN_FLIGHT_PER_THREAD * max(threads, 4), threads // len(items)
            while running.count() < most and (upcoming := next(waiting, None)):
                future = self.client.submit(_Remote(function, share, upcoming[1]), pure=False)
                positions[future.key] = upcoming[0]
                running.add(future)
            future = next(running)
            try:
                results[positions.pop(future.key)], notes = future.result()
            except KilledWorker:
                raise InputError(
                    f"{label}: workers keep dying. Give each more memory; `pano plan` says how much."
                ) from None
            for level, text in notes:
                log.log(level, "%s", text)
        if items:
            progress.report(label, 1)
        return results


def _attempt(function: Callable[[Item], Result], threads: int, item: Item) -> Result | InputError:
    """``threads`` is this task's share, and zero where tasks outnumber threads."""
    try:
        with parallel.limited_to(threads), progress.hushed(not threads):
            return patiently(function, item)
    except StorageError:
        raise
    except InputError as error:
        return InputError(str(error))  # without its traceback, which holds pixels


class _Remote:
    """Opaque to Dask, and brings the worker's notes and warnings back with the result."""

    def __init__(self, function: Callable[[Any], Any], threads: int, item: Any) -> None:
        self._arguments = (function, threads, item)

    def __call__(self) -> tuple[Any, list[tuple[int, str]]]:
        with _notes() as notes:
            return _attempt(*self._arguments), notes


@contextmanager
def _notes() -> Iterator[list[tuple[int, str]]]:
    notes, thread = [], threading.get_ident()

    class Collector(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if record.thread == thread:
                notes.append((record.levelno, record.getMessage()))

    logger, handler = logging.getLogger("pano_ops"), Collector()
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield notes
    finally:
        logger.removeHandler(handler)
