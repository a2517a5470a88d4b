"""Computes tiles wherever work runs, and hands them to sinks here, since workers may not share our disk."""

import uuid
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import islice
from typing import Any, TypeVar

from dask import threaded
from dask.callbacks import Callback
from dask.optimization import cull

from pano_ops import progress
from pano_ops.errors import InputError
from pano_ops.progress import Span
from pano_ops.runtime.executor import current_executor, users_scheduler
from pano_ops.runtime.threads import count_threads, map_threads
from pano_ops.spelling import inherit_spelling

Item = TypeVar("Item")
Result = TypeVar("Result")
Delivery = tuple[Callable[..., object], Sequence[Hashable]]  # a sink, and the keys of its arguments

_FETCHED_TOGETHER = 24  # results of some megabytes each


def feed(
    function: Callable[[Item], Result],
    sink: Callable[[Item, Result], object],
    items: Iterable[Item],
    count: int,
    label: str,
    span: Span = (0, 1),
) -> None:
    """Hand each item and its result to the sink: on the thread that made it, or else as it arrives."""
    executor = current_executor()
    work: Callable[[Item], Any] = function if executor.client else lambda item: sink(item, function(item))
    finished: Iterator[Any] = executor.stream(work, items, count, label, span=span)
    while batch := list(islice(finished, count_threads() if executor.client else 1)):
        if errors := [result for _, _, result in batch if isinstance(result, InputError)]:
            raise errors[0]
        if executor.client:
            map_threads(lambda one: sink(one[1], one[2]), batch)


def deliver(
    graph: Mapping[Any, Any], deliveries: Sequence[Delivery], label: str, span: Span = (0, 1)
) -> None:
    """As ``feed``, for the graph of a lazy array."""
    graph, needs = cull(dict(graph), [key for _, keys in deliveries for key in keys])
    if not (get := users_scheduler()):
        sinks = dict(zip(_keys(len(deliveries)), ((sink, *keys) for sink, keys in deliveries), strict=True))
        _on_threads({**graph, **sinks}, list(sinks), label, span)
        return
    client = getattr(get, "__self__", None)  # of a cluster, on which what later batches need can stay
    groups = [deliveries[at : at + _FETCHED_TOGETHER] for at in range(0, len(deliveries), _FETCHED_TOGETHER)]
    tasks, last_use = _shared_out(needs, [[key for _, keys in batch for key in keys] for batch in groups])
    kept: dict[Hashable, Any] = {}
    for number, batch in enumerate(groups):
        progress.report(label, progress.within(span, number / len(groups)))
        lasting = [key for key in tasks[number] if key in last_use]
        wanted = list({*lasting, *(key for _, keys in batch for key in keys)})
        own = {key: graph[key] for key in tasks[number]} | kept
        results = dict(zip(wanted, get(own, wanted, **({"sync": False} if client else {})), strict=True))
        arguments = [[results[key] for key in keys] for _, keys in batch]
        arguments = client.gather(arguments) if client else arguments
        map_threads(lambda pair: pair[0][0](*pair[1]), zip(batch, arguments, strict=True))
        kept |= {key: results[key] if client else (partial(_same, results[key]),) for key in lasting}
        kept = {key: value for key, value in kept.items() if last_use[key] > number}
    progress.report(label, span[1])


def _on_threads(graph: dict[Any, Any], keys: list[str], label: str, span: Span) -> list[Any]:
    def report(key: Any, result: Any, graph: Any, state: dict[str, Any], worker: Any) -> None:
        done = len(state["finished"])
        left = sum(len(state[kind]) for kind in ("ready", "waiting", "running"))
        progress.report(label, progress.within(span, done / (done + left)))

    progress.report(label, span[0])
    # A pool of our own is waited for, so that no task is still writing when a failure is cleaned up.
    with ThreadPoolExecutor(count_threads(), initializer=inherit_spelling()) as pool:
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


def _keys(count: int) -> list[str]:
    """They sort as they are listed, so that neighbours run together and share cached blocks."""
    token = uuid.uuid4().hex
    return [f"pano-{token}-{number:09}" for number in range(count)]


def _same(value: Item) -> Item:
    return value
