"""Spreading work over a Dask cluster.

Dask's own transport pickles tasks, so whoever can reach a scheduler can run code on its workers.
A local cluster therefore listens on loopback only.
"""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

from ...solver._core import CORES, InputError

T = TypeVar("T")

CONNECT_SECONDS = 10
_LOCAL_CONFIG: dict[str, Any] = {
    # No web pages are served.
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    # Dask's own value has the memory of every batch given back to the system and fetched again.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
}

logger = logging.getLogger(__name__)


@contextmanager
def dask_client(scheduler: str | None = None, workers: int | None = None) -> Iterator[Any]:
    """A client of that scheduler or of a new local cluster; None if neither is asked for."""
    if scheduler and workers:
        raise InputError("give --scheduler or --workers, not both")
    if not (scheduler or workers):
        yield None
        return
    try:
        import dask
        from distributed import KilledWorker
    except ImportError:
        raise InputError("this needs Dask: pip install '.[dask]' in the checkout") from None
    if not logger.isEnabledFor(logging.DEBUG):
        logging.getLogger("distributed").setLevel(logging.ERROR)
    # Counts travel within their task, so that it can run again if its worker dies.
    quiet = dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 PB"})
    with quiet, _connect(scheduler) if scheduler else _start_local(workers or 1) as client:
        try:
            yield client
        except KilledWorker:
            raise InputError("workers kept dying on the same task; they may lack memory") from None


@contextmanager
def _connect(scheduler: str) -> Iterator[Any]:
    from distributed import Client

    try:
        client = Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {scheduler}: {error}") from None
    with client:
        if not client.nthreads():
            logger.warning("the scheduler at %s has no workers; waiting for one", scheduler)
        yield client


@contextmanager
def _start_local(workers: int) -> Iterator[Any]:
    import dask
    from distributed import Client, LocalCluster

    with (
        dask.config.set(_LOCAL_CONFIG),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            # Otherwise each worker's kernels would start a thread for every core.
            env={"NUMBA_NUM_THREADS": str(max(1, CORES // workers))},
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            memory_limit=None,
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster, set_as_default=False, direct_to_workers=True) as client,
    ):
        yield client


def spread(
    client: Any, function: Callable[..., T], calls: Sequence[tuple[Any, ...]]
) -> Iterator[tuple[int, T]]:
    """Yield ``(i, function(*calls[i]))`` once for each call, in the order in which they finish.

    The work of a worker that dies is done again by another, so ``function`` must be safe to
    repeat. Without a client the calls are made here, in order.
    """
    if client is None:
        yield from enumerate(function(*call) for call in calls)
        return
    from distributed import as_completed

    queue = iter(enumerate(calls))
    running, numbers = as_completed(loop=client.loop), {}

    def submit(count: int) -> None:
        for _, (i, call) in zip(range(count), queue, strict=False):
            # Bound together, since Dask searches plain arguments for tasks of its own.
            future = client.submit(partial(function, *call), pure=False)
            numbers[future.key] = i
            running.add(future)

    def top_up() -> None:
        """Results wait in the workers' memory, so only a few are asked for in advance."""
        submit(2 * max(1, sum(client.nthreads().values())) - len(numbers))

    top_up()
    for future in running:
        result = future.result()
        number = numbers.pop(future.key)
        future.release()
        top_up()
        yield number, result
