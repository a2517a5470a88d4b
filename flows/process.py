"""Settings of a whole process, which suit the command and which the library leaves to its host."""

import ctypes
import gc
import importlib
import os
import signal
import sys

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8  # in glibc's malloc.h
_BLAS = "scipy.linalg.cython_blas"


def tune() -> None:
    # Matrices here are small, and Dask has the threads.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(500_000)  # importing makes many objects and no garbage
    # glibc hands each tile's arrays back to the system, and the next tile faults them in again.
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_TRIM_THRESHOLD, 64 * 2**20)
        mallopt(_MMAP_THRESHOLD, 16 * 2**20)
        # It would keep eight heaps for each core, and each would grow to the most that any one task needs.
        mallopt(_ARENA_MAX, len(os.sched_getaffinity(0)))


def load_numba() -> None:
    """Numba would import SciPy's linear algebra, a tenth of our start, for functions that we do not use."""
    if "scipy.linalg" in sys.modules:
        return
    importlib.import_module("numba")
    sys.modules[_BLAS] = None  # type: ignore[assignment]
    try:
        importlib.import_module("numba.np.arraymath")
    finally:
        del sys.modules[_BLAS]


def as_worker() -> None:
    """Of a pool, which the command stops in good order on Ctrl-C."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    tune()


def dask_setup(worker: object) -> None:
    """Dask calls this in each worker process that we start."""
    tune()
