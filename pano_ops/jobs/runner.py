"""Runs a job's tasks on Dask, in bounded batches. Tasks take and return only small values."""

import logging
import math
import operator
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from concurrent.futures import as_completed as as_finished
from contextlib import contextmanager
from contextvars import copy_context
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any, TypeVar

from pano_ops import parallel, progress
from pano_ops.errors import InputError, StorageError, StorageUnavailable, forgiving
from pano_ops.spreading import spreading

log = logging.getLogger(__name__)

Item = TypeVar("Item")
Result = TypeVar("Result")

FRAMES_TOGETHER = 8  # in one task of a cluster, for steps that take a fraction of a second

_MOST_TRACKED = 256
_STEPS_TOGETHER, _POOL_BATCH = 4, 100
_POLL_S = 0.25
_IN_FLIGHT_PER_THREAD = 4
_RECOUNT_S = 5.0  # of the workers, which may come and go
_PAUSES_S = (1, 2, 4, 8, 15, 30, 60)

_task_threads: set[int | None] = set()


def patiently(function: Callable[..., Result], *arguments: Any) -> Result:
    """Waits out storage that is down for up to two minutes."""
    for pause in _PAUSES_S:
        try:
            return function(*arguments)
        except StorageUnavailable as error:
            log.warning("%s Trying again in %d s.", error, pause)
            time.sleep(pause)
    return function(*arguments)


class WorkersDying(StorageError):
    """Not the fault of any one file, so it stops the run."""


def _untracked(stage: str, name: str, work: Callable[[], Any]) -> Any:
    return work()


@dataclass(frozen=True)
class Runner:
    """Without a ``client`` of a Dask cluster, tasks run on this process's threads.

    ``track`` runs one stage of one named item, so that an orchestrator can show and retry it.
    Tasks that are fewer than a cluster's workers share their own steps out, if they ``may_spread``.
    """

    client: Any = None
    track: Callable[[str, str, Callable[[], Any]], Any] = _untracked
    may_spread: bool = False

    def one(self, function: Callable[[Item], Result], item: Item, label: str) -> Result:
        return self.all(function, [item], label)[0]

    def all(
        self, function: Callable[[Item], Result], items: Sequence[Item], label: str, together: int = 1
    ) -> list[Result]:
        """A mistake in one item stops them all."""
        return [_raised(result) for result in self.each(function, items, label, together)]

    def each(
        self, function: Callable[[Item], Result], items: Sequence[Item], label: str, together: int = 1
    ) -> list[Result | InputError]:
        """A mistake in one item is its result. Storage that stays down stops them all."""
        results = {at: result for at, _, result in self.stream(function, items, len(items), label, together)}
        return [results[at] for at in range(len(items))]

    def stream(
        self,
        function: Callable[[Item], Result],
        items: Iterable[Item],
        count: int,
        label: str,
        together: int = 1,
    ) -> Iterator[tuple[int, Item, Result | InputError]]:
        """Each item with its index and result, as they finish. Only a batch of them is held at a time.

        On a cluster up to ``together`` items share a task, which costs the client some milliseconds.
        """
        if self.client is not None:
            yield from self._on_cluster(function, enumerate(items), count, label, together)
            return
        for batch, span in parallel.batches(enumerate(items), count):
            calls = [partial(_attempt, function, parallel.threads() // count, item) for _, item in batch]
            results = [calls[0]()] if count == 1 else parallel.run(calls, label, span)
            yield from ((*pair, result) for pair, result in zip(batch, results, strict=True))

    def tracked(
        self, items: Mapping[str, tuple[Any, Mapping[str, Callable[[Any], Any]]]], label: str
    ) -> dict[str, Any]:
        """Each named value goes through its own stages in turn, until one of them finds a mistake."""
        threads = self._threads() if self.client else parallel.threads()
        share, is_abandoned = threads // max(len(items), 1), threading.Event()

        def work(function: Callable[[Any], Any], item: Any) -> Any:
            if self.client is None:
                return _raised(_attempt(function, share, item))
            future = self.client.submit(_Remote(function, share, [item]), pure=False)
            is_done = threading.Event()
            future.add_done_callback(lambda _: is_done.set())
            while not is_done.wait(_POLL_S):
                if is_abandoned.is_set():
                    raise progress.Stopped
            return _raised(_results(future, label)[0])

        def through(name: str) -> Any:
            value, stages = items[name]
            with forgiving() as fault:
                for stage, function in stages.items():
                    value = self.track(stage, name, partial(work, function, value))
                return value
            return InputError(str(fault.error))

        if len(items) < 2:
            return {name: through(name) for name in items}
        # A cluster that scales on demand must see more tasks than it has threads.
        with ThreadPoolExecutor(min(2 * max(threads, 4), _MOST_TRACKED) if self.client else threads) as pool:
            futures = {name: pool.submit(copy_context().run, through, name) for name in items}
            try:
                progress.report(label, 0)
                for done, future in enumerate(as_finished(futures.values()), 1):
                    future.result()
                    progress.report(label, done / len(items))
            finally:
                is_abandoned.set()
                pool.shutdown(cancel_futures=True)
        return {name: future.result() for name, future in futures.items()}

    def _threads(self) -> int:
        return int(sum(self.client.nthreads().values()))

    def _on_cluster(
        self,
        function: Callable[[Item], Any],
        items: Iterator[tuple[int, Item]],
        count: int,
        label: str,
        together: int,
    ) -> Iterator[tuple[int, Item, Any]]:
        from distributed import as_completed

        running, sent_as = as_completed(loop=self.client.loop), {}
        sent = done = 0
        asked_at = -math.inf
        while done < count:
            progress.report(label, done / count)
            if time.monotonic() > asked_at + _RECOUNT_S:
                workers, asked_at = self.client.nthreads(), time.monotonic()
                threads, spreads = sum(workers.values()), self.may_spread and count < max(len(workers), 2)
                most = _IN_FLIGHT_PER_THREAD * max(threads, 4)
            while running.count() < most and sent < count:
                # Tasks shrink towards the end, so that the workers finish together.
                own = list(islice(items, min(max((count - sent) // most, 1), together)))
                future = self.client.submit(
                    _Remote(function, threads // count, [item for _, item in own], spreads), pure=False
                )
                sent_as[future.key], sent = own, sent + len(own)
                running.add(future)
            own = sent_as.pop((future := next(running)).key)
            yield from ((*pair, result) for pair, result in zip(own, _results(future, label), strict=True))
            done += len(own)
        if count:
            progress.report(label, 1)


def on_pool(
    pool: Executor, function: Callable[[Item], Result], items: Sequence[Item], label: str
) -> list[Result | InputError]:
    """As ``Runner.each``, on processes that start in a fraction of a cluster's time."""
    results: list[Result | InputError] = []
    tasks = [_Remote(function, 0, own) for own, _ in parallel.batches(items, len(items), size=_POOL_BATCH)]
    for outcome in pool.map(operator.call, tasks):
        results += _noted(*outcome)
        progress.report(label, len(results) / len(items))
    return results


def _results(future: Any, label: str) -> list[Any]:
    from distributed import KilledWorker

    try:
        return _noted(*future.result())
    except KilledWorker:
        raise WorkersDying(
            f"{label}: workers keep dying. Give each more memory; `pano plan` says how much."
        ) from None


def _noted(results: Sequence[Any], notes: Sequence[tuple[int, str]]) -> list[Any]:
    for level, text in notes:
        log.log(level, "%s", text)
    return list(results)


def _raised(result: Result | InputError) -> Result:
    if isinstance(result, InputError):
        raise result
    return result


def _attempt(function: Callable[[Item], Result], threads: int, item: Item) -> Result | InputError:
    """``threads`` is this task's share, and zero where tasks outnumber threads."""
    with forgiving() as fault, parallel.limited_to(threads), progress.hushed(not threads):
        return patiently(function, item)
    return InputError(str(fault.error))  # without its traceback, which holds pixels


class _Remote:
    """Opaque to Dask, and brings the worker's notes and warnings back with the results."""

    def __init__(
        self, function: Callable[[Any], Any], threads: int, items: Sequence[Any], spreads: bool = False
    ) -> None:
        self._function, self._threads, self._items, self._spreads = function, threads, items, spreads

    def __call__(self) -> tuple[list[Any], list[tuple[int, str]]]:
        with _notes() as notes, spreading(_Cluster() if self._spreads else None):
            return [_attempt(self._function, self._threads, item) for item in self._items], notes


class _Cluster:
    """As a task on it sees it."""

    def workers(self) -> int:
        from distributed import get_client

        return len(get_client().nthreads())

    def run(self, calls: Sequence[Callable[[], Any]], label: str) -> list[Any]:
        """The task gives its own thread up meanwhile, so that its worker takes part."""
        from distributed import worker_client

        with worker_client() as client:
            return Runner(client).all(operator.call, calls, label, _STEPS_TOGETHER)


@contextmanager
def _notes() -> Iterator[list[tuple[int, str]]]:
    """Those of this task's thread, and of the pools that tasks start, which cannot be told apart."""
    notes, thread = [], threading.get_ident()

    class Collector(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if record.thread == thread or record.thread not in _task_threads:
                notes.append((record.levelno, record.getMessage()))

    logger, handler = logging.getLogger("pano_ops"), Collector()
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    _task_threads.add(thread)
    try:
        yield notes
    finally:
        _task_threads.discard(thread)
        logger.removeHandler(handler)
