"""Runs Dask tasks: on this process's threads, or on the scheduler that the user has set."""

import sys
import uuid
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from itertools import islice
from typing import Any, TypeVar

import dask
from dask import threaded
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.optimization import cull
from dask.system import CPU_COUNT

from pano_ops import progress
from pano_ops.spreading import spreader

Item = TypeVar("Item")
Result = TypeVar("Result")

Span = tuple[float, float]  # a call's part of the progress bar
Delivery = tuple[Callable[..., object], Sequence[Hashable]]  # a sink, and the keys of its arguments

_SHARE = ContextVar("threads", default=0)
_BATCH = 256  # tasks in one graph
_FETCHED_TOGETHER = 24  # results of some megabytes each


def run(calls: Sequence[Callable[[], Result]], label: str, span: Span = (0, 1)) -> list[Result]:
    """On this process's threads, for calls that write to its disk."""
    graph = _graph_of(calls)
    return _on_threads(graph, list(graph), label, span)


def compute(calls: Sequence[Callable[[], Result]], label: str, span: Span = (0, 1)) -> list[Result]:
    """As ``run``, on the user's scheduler if one is set, or on the idle workers of a job's cluster."""
    if len(calls) > 1 and (spread := spreader()):
        return spread.run(calls, label)
    if not (calls and (get := _users_scheduler())):
        return run(calls, label, span)
    progress.report(label, span[0])
    results = list(get(graph := _graph_of(calls), list(graph)))
    progress.report(label, span[1])
    return results


def feed(
    pairs: Iterable[tuple[Callable[[], Result], Callable[[Result], object]]],
    count: int,
    label: str,
    span: Span = (0, 1),
) -> None:
    """``deliver`` for ``count`` calls, each with its sink. Only a batch of them is held at a time."""
    for batch, part in batches(pairs, count, span):
        graph = _graph_of([call for call, _ in batch])
        deliver(graph, [(sink, [key]) for (_, sink), key in zip(batch, graph, strict=True)], label, part)


def deliver(
    graph: Mapping[Any, Any], deliveries: Sequence[Delivery], label: str, span: Span = (0, 1)
) -> None:
    """Computes on the user's scheduler, and calls the sinks here, since workers may not share our disk."""
    graph, needs = cull(dict(graph), [key for _, keys in deliveries for key in keys])
    if not (get := _users_scheduler()):
        sinks = dict(zip(_keys(len(deliveries)), ((sink, *keys) for sink, keys in deliveries), strict=True))
        _on_threads({**graph, **sinks}, list(sinks), label, span)
        return
    client = getattr(get, "__self__", None)  # of a cluster, on which what later batches need can stay
    groups = list(batches(deliveries, len(deliveries), span, _FETCHED_TOGETHER))
    tasks, last_use = _shared_out(needs, [[key for _, keys in batch for key in keys] for batch, _ in groups])
    kept: dict[Hashable, Any] = {}
    for number, (batch, part) in enumerate(groups):
        progress.report(label, part[0])
        lasting = [key for key in tasks[number] if key in last_use]
        wanted = list({*lasting, *(key for _, keys in batch for key in keys)})
        own = {key: graph[key] for key in tasks[number]} | kept
        results = dict(zip(wanted, get(own, wanted, **({"sync": False} if client else {})), strict=True))
        arguments = [[results[key] for key in keys] for _, keys in batch]
        arguments = client.gather(arguments) if client else arguments
        each(lambda pair: pair[0][0](*pair[1]), zip(batch, arguments, strict=True))
        kept |= {key: results[key] if client else (partial(_same, results[key]),) for key in lasting}
        kept = {key: value for key, value in kept.items() if last_use[key] > number}
    progress.report(label, span[1])


def batches(
    items: Iterable[Item], count: int, span: Span = (0, 1), size: int = 0
) -> Iterator[tuple[list[Item], Span]]:
    """Each with its part of the progress bar."""
    remaining, size = iter(items), size or _BATCH
    for start in range(0, count, size):
        first, last = (done / count for done in (start, min(start + size, count)))
        yield list(islice(remaining, size)), (_between(span, first), _between(span, last))


def each(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """For short steps that need no graph and no progress bar."""
    with _pool() as pool:
        return list(pool.map(function, items))


def threads() -> int:
    """How many a step may use, from here."""
    return _SHARE.get() or dask.config.get("num_workers", None) or CPU_COUNT


@contextmanager
def limited_to(count: int) -> Iterator[None]:
    """For a task that runs beside others, so that their pools together do not outnumber the cores."""
    token = _SHARE.set(min(max(count, 1), threads()))
    try:
        yield
    finally:
        _SHARE.reset(token)


def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads())


def _users_scheduler() -> Any:
    """None for threads, and within a job's task, which has its own share of them."""
    if _SHARE.get() or not (dask.config.get("scheduler", None) or "distributed" in sys.modules):
        return None  # asking Dask would import all of distributed
    return None if (get := get_scheduler()) is threaded.get else get


def _on_threads(graph: dict[Any, Any], keys: list[str], label: str, span: Span) -> list[Any]:
    def report(key: Any, result: Any, graph: Any, state: dict[str, Any], worker: Any) -> None:
        done = len(state["finished"])
        left = sum(len(state[kind]) for kind in ("ready", "waiting", "running"))
        progress.report(label, _between(span, done / (done + left)))

    progress.report(label, span[0])
    # A pool of our own is waited for, so that no task is still writing when a failure is cleaned up.
    with _pool() as pool:
        return list(threaded.get(graph, keys, pool=pool, callbacks=[Callback(posttask=report)._callback]))


def _shared_out(
    needs: Mapping[Hashable, Iterable[Hashable]], wanted: Sequence[list[Hashable]]
) -> tuple[list[list[Hashable]], dict[Hashable, int]]:
    """Each task goes to the first batch that needs it. Also the last batch to need it, if that is another."""
    tasks: list[list[Hashable]] = [[] for _ in wanted]
    first_use, last_use = {}, {}
    for number, pending in enumerate(wanted):
        while pending:
            if (key := pending.pop()) not in first_use:
                first_use[key] = number
                tasks[number].append(key)
                pending.extend(needs[key])
            elif first_use[key] < number:
                last_use[key] = number
    return tasks, last_use


def _graph_of(calls: Sequence[Callable[[], object]]) -> dict[Any, Any]:
    """Dask does not search the values that a call holds."""
    return {key: (call,) for key, call in zip(_keys(len(calls)), calls, strict=True)}


def _keys(count: int) -> list[str]:
    """They sort as they are listed, so that neighbours run together and share cached blocks."""
    token = uuid.uuid4().hex
    return [f"pano-{token}-{number:09}" for number in range(count)]


def _between(span: Span, share: float) -> float:
    return span[0] * (1 - share) + span[1] * share


def _same(value: Item) -> Item:
    return value
