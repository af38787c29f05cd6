"""The cluster that the command line runs on."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import dask
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster
from distributed.system import MEMORY_LIMIT

from xcalib.errors import InputError

_ANY_LOOPBACK_PORT = "127.0.0.1:0"
_BYTES_PER_WORKER = 3 * 2**29
_SECONDS_TO_START = 300
# These feed the dashboard, which is off, and would take CPU from the workers.
_UNWATCHED = {"distributed.worker.profile.enabled": False, "distributed.admin.tick.interval": "500ms"}
_ENVIRONMENT = {
    **{f"{name}_NUM_THREADS": 1 for name in ("OMP", "OPENBLAS", "MKL", "NUMBA")},
    # Dask's setting makes glibc hand back and map anew every small scratch array, which is slow.
    "MALLOC_TRIM_THRESHOLD_": 2**24,
    "MALLOC_MMAP_THRESHOLD_": 2**22,
}


@contextmanager
def join(address: str) -> Iterator[Callable[[], None]]:
    """Make a running cluster the active scheduler. Yields a function, like `start_local`."""
    try:
        client = Client(address)
    except ValueError as error:
        raise InputError(f"{address!r} is no scheduler address ({error}). Use tcp://HOST:PORT.") from None
    with client:
        yield lambda: None


@contextmanager
def start_local(workers: int | None, memory_limit: int | None) -> Iterator[Callable[[], None]]:
    """Make a cluster on loopback the active scheduler. Yields the function that starts its workers.

    A scheduler alone starts at once, so refusals need not wait for the workers.
    """
    count = workers or max(min(CPU_COUNT, MEMORY_LIMIT // (memory_limit or _BYTES_PER_WORKER)), 1)
    limits = {f"distributed.nanny.pre-spawn-environ.{name}": value for name, value in _ENVIRONMENT.items()}
    with (
        dask.config.set(limits | _UNWATCHED),
        LocalCluster(
            n_workers=0,
            threads_per_worker=1,
            memory_limit=memory_limit or MEMORY_LIMIT // count,
            host="127.0.0.1",
            dashboard_address=_ANY_LOOPBACK_PORT,  # health checks are served even without a dashboard
            worker_dashboard_address=_ANY_LOOPBACK_PORT,
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,  # errors reach the client, which reports them once
        ) as cluster,
        Client(cluster) as client,
    ):

        def start_workers() -> None:
            cluster.scale(count)
            client.wait_for_workers(count, timeout=_SECONDS_TO_START)

        yield start_workers
