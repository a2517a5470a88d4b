"""Reading, working and writing at the same time, in bounded memory."""

import os
import queue
import threading
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager
from typing import TypeVar

from pano_ops.io.footage.timing import Timed

T = TypeVar("T")
R = TypeVar("R")

_MOST_WORKERS = 8  # each has frames in flight, and the codecs have threads of their own


@contextmanager
def overlapped(
    work: Callable[[T], R], frames: Generator[Timed[T], None, None]
) -> Iterator[Iterator[Timed[R]]]:
    """The results in order. One thread reads ahead and a pool works; all have stopped on leaving."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    workers = min(cores or 1, _MOST_WORKERS)
    waiting: queue.Queue[Timed[Future[R]] | None] = queue.Queue(workers + 1)
    stopping, drained = threading.Event(), threading.Event()

    def read() -> None:
        try:
            with closing(frames):
                for content, start, stop in frames:
                    if stopping.is_set():
                        break
                    waiting.put(Timed(pool.submit(work, content), start, stop))
        finally:
            waiting.put(None)

    def results() -> Iterator[Timed[R]]:
        for future, start, stop in iter(waiting.get, None):
            yield Timed(future.result(), start, stop)
        drained.set()
        reading.result()

    with ThreadPoolExecutor(workers) as pool, ThreadPoolExecutor(1) as reader:
        reading = reader.submit(read)
        try:
            yield results()
        finally:
            stopping.set()
            while not (drained.is_set() or (reading.done() and waiting.empty())):
                if (left := waiting.get()) is None:
                    break
                left.content.cancel()
