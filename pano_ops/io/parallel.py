"""Runs Dask tasks that write files."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import dask
from dask import threaded
from dask.base import compute
from dask.callbacks import Callback
from dask.delayed import delayed
from dask.system import CPU_COUNT

from pano_ops import progress


def task(function: Callable[..., Any], *values: Any, after: Sequence[Any] = ()) -> Any:
    """A call with plain values, which Dask is kept from searching, and then the results of other tasks."""
    return delayed(partial(function, *values), pure=False)(*after)


def run(tasks: Sequence[Any], label: str, span: tuple[float, float] = (0.0, 1.0)) -> tuple[Any, ...]:
    """On this process's threads, which share its disk. ``span`` is this call's part of the progress bar."""

    def report(key: Any, result: Any, graph: Any, state: dict[str, Any], worker: Any) -> None:
        done = len(state["finished"])
        share = done / (done + sum(len(state[kind]) for kind in ("ready", "waiting", "running")))
        progress.report(label, span[0] * (1 - share) + span[1] * share)

    progress.report(label, span[0])
    # A pool of our own is waited for, so that no task is still writing when a failure is cleaned up.
    with _pool() as pool:
        return compute(
            *tasks,
            optimize_graph=False,
            scheduler=threaded.get,  # by its name, Dask would import all of distributed
            pool=pool,
            callbacks=[Callback(posttask=report)._callback],
        )


def each(function: Callable[[Any], None], items: Iterable[Any]) -> None:
    """For short steps that need no graph and no progress bar."""
    with _pool() as pool:
        list(pool.map(function, items))


def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(dask.config.get("num_workers", None) or CPU_COUNT)
