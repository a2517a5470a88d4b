"""Where tiles run: on threads, local processes, Slurm, Kubernetes, or a Dask scheduler that is running."""

from __future__ import annotations

import importlib
import logging
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import pano_ops
from pano_ops import progress
from pano_ops.errors import InputError, listing, unknown

from . import interrupts, process
from .cluster_errors import import_extra, state_cause
from .worker_watch import watch_workers

if TYPE_CHECKING:
    from distributed import Client

log = logging.getLogger(__name__)

NAMES = ("threads", "processes", "slurm", "kubernetes")
_ADDRESS = re.compile(r"(?:(?:tcp|tls|wss?)://)?(?:[\w.-]+|\[[0-9a-fA-F:.]+\]):(?P<port>[0-9]{1,5})")
_LOOPBACK = "127.0.0.1"


def check(scheduler: str | None) -> None:
    """Refuse what is neither a known name nor an address, without importing or starting anything."""
    if scheduler is None or scheduler in NAMES:
        return
    if ":" not in scheduler:
        raise InputError(f"{unknown('scheduler', scheduler[:60], NAMES)} Or give an address, HOST:PORT.")
    address = _ADDRESS.fullmatch(scheduler)
    if not address or not 0 < int(address["port"]) < 65536:
        # The text is not repeated, because it may hold a password.
        raise InputError("the scheduler's address cannot be read. Write tcp://HOST:PORT or tls://HOST:PORT.")


@contextmanager
def connected(scheduler: str | None, workers: int | None) -> Iterator[Client | None]:
    """A client that is not Dask's default, or None for threads. What is started here is closed on exit."""
    check(scheduler)
    if workers is not None and workers < 1:
        raise InputError(f"{workers} workers can do no work. Give 1 or more.")
    if scheduler is None or scheduler == "threads":
        import dask

        with dask.config.set({"num_workers": workers} if workers else {}):
            yield None
        return
    with ExitStack() as stack:
        target: Any = scheduler
        explain: Callable[[], str] = partial(_advise, scheduler)
        if scheduler == "processes":
            stack.enter_context(_lean_workers())
            _start_resource_tracker()
            with interrupts.sheltering():
                target = stack.enter_context(_processes(workers))
        elif scheduler == "slurm":
            from .slurm import start_jobs

            jobs = stack.enter_context(start_jobs(workers or 1))
            target, explain = jobs.cluster, jobs.check
        elif scheduler == "kubernetes":
            target = stack.enter_context(_kubernetes())
            # Dask's default is none, on which a run would wait for ever.
            target.scale(workers or target.n_workers or 1)
        elif workers:
            log.info("The scheduler at %s has its own workers, so their number is left as it is.", scheduler)
        client = stack.enter_context(_client(target, scheduler))
        stack.enter_context(watch_workers(client, explain))
        if scheduler == "processes":
            stack.callback(_stop_tasks, client)
        else:
            _match_versions(client)
        yield client


def _advise(scheduler: str) -> str:
    """Return what to tell a run without workers."""
    return {
        "processes": "They have ended, perhaps for lack of memory, and are starting again.",
        "kubernetes": "`kubectl describe pods` says why their pods are not running.",
    }.get(scheduler, f"Start one with `dask worker {scheduler}`.")


def _start_resource_tracker() -> None:
    """Started by the first worker's thread, it would let Ctrl-C through to the workers again."""
    if sys.platform != "win32":
        importlib.import_module("multiprocessing.resource_tracker").ensure_running()


def _stop_tasks(client: Any) -> None:
    """Any that still run clear their half-written files away, while the closing workers wait for them."""
    with suppress(OSError):
        client.run(progress.stop, on_error="ignore")


def _lean_workers() -> Any:
    """Dask's workers hand freed memory back at once, and fetching it again halves their speed.

    They also profile and watch themselves, which takes a tenth of a core, for a dashboard that is not served.
    """
    import dask

    # First, or restoring the settings would also remove the defaults that this adds.
    importlib.import_module("distributed")
    return dask.config.set(
        {
            "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
            "distributed.worker.profile.enabled": False,
            "distributed.admin.tick.interval": "1s",
            "distributed.admin.system-monitor.interval": "10s",
        }
    )


def _processes(workers: int | None) -> Any:
    import dask.system

    distributed: Any = importlib.import_module("distributed")
    # Dask serves HTTP even without a dashboard, and on every interface unless it is given one.
    return distributed.LocalCluster(
        n_workers=workers or dask.config.get("num_workers", None) or dask.system.CPU_COUNT,
        threads_per_worker=1,
        processes=True,
        host=_LOOPBACK,
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"},
        silence_logs=logging.CRITICAL,
        memory_limit=0,
        preload=[process.__name__],
        env={"OPENBLAS_NUM_THREADS": "1", "OPENCV_FOR_THREADS_NUM": "1"},
    )


def _kubernetes() -> Any:
    operator = import_extra("dask_kubernetes.operator", "kubernetes")
    try:
        return operator.KubeCluster(quiet=True)
    except Exception as error:  # its clients' errors have no common base
        raise InputError(
            f"no Kubernetes cluster: {state_cause(error)}. Check that kubectl works, that the Dask "
            "operator is installed, and that DASK_KUBERNETES__IMAGE names an image with pano-ops."
        ) from None


def _client(target: Any, name: str) -> Client:
    distributed: Any = importlib.import_module("distributed")
    try:
        return distributed.Client(target, set_as_default=False)
    except OSError:
        raise InputError(
            f"no Dask scheduler answers at {name}. Check the address, or start one with `dask scheduler`."
        ) from None
    except (TypeError, RuntimeError) as error:  # such as tls:// without certificates
        raise InputError(
            f"cannot connect to {name}: {state_cause(error)}. Check Dask's comm settings."
        ) from None


def _match_versions(client: Any) -> None:
    """Tasks travel as pickles, which name code that the scheduler and the workers must also have."""

    def version() -> str:  # nested, so that it travels by value and runs where pano-ops is missing
        try:
            return f"pano-ops {__import__('pano_ops').__version__}"
        except ImportError:
            return "no pano-ops"

    def match(who: str, versions: set[str]) -> None:
        if others := sorted(versions - {version()}):
            raise InputError(
                f"{who} {listing(others)}, and this is pano-ops {pano_ops.__version__}. "
                "Install the same version there."
            )

    match("the Dask scheduler has", {client.run_on_scheduler(version)})
    if not client.nthreads():
        log.info("Waiting for the first Dask worker.")
    # A task, because a cluster that scales on demand starts no worker without one.
    first = client.submit(version, pure=False).result()
    match("Dask workers have", {first, *client.run(version).values()})
