"""Spreading serial ``nogil`` kernels over the cores.

numba's own parallel layers abort the process when two threads enter them, or after a fork,
unless TBB is installed. A plain thread pool has neither fault.
"""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ContextDecorator, ExitStack
from itertools import chain, pairwise
from typing import TypeVar

import numba
import scipy.linalg  # noqa: F401  (its own BLAS must be loaded before the controller looks)
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
U = TypeVar("U")

#: Every core that the process may use, unless NUMBA_NUM_THREADS says otherwise.
CORES: int = numba.config.NUMBA_NUM_THREADS
_POOL = ThreadPoolExecutor(CORES, thread_name_prefix="bandwatch-kernel")


def in_blocks(work: Callable[[int, int], T], size: int, grain: int = 1) -> list[T]:
    """Call ``work(start, stop)`` on consecutive blocks of ``range(size)``, side by side.

    No block is shorter than ``grain``. The caller's thread takes the first block and any that the
    pool has not begun, so a pool kept busy by the solver never holds up ingest.
    """
    blocks = max(1, min(CORES, size // max(grain, 1)))
    first, *rest = pairwise(size * i // blocks for i in range(blocks + 1))
    futures = [_POOL.submit(work, *span) for span in rest]
    done = [work(*first)]
    for span, future in zip(rest, futures, strict=True):
        done.append(work(*span) if future.cancel() else future.result())
    return done


def begin(work: Callable[[], object]) -> None:
    """Start filling a cache. Any error is met again by whoever needs the result."""
    if CORES > 1:
        _POOL.submit(serial_blas(work))


def map_on_cores(work: Callable[[U], T], items: Sequence[U]) -> list[T]:
    blocks = in_blocks(lambda a, b: [work(item) for item in items[a:b]], len(items))
    return list(chain.from_iterable(blocks))


def side_by_side(first: Callable[[], T], second: Callable[[], U]) -> tuple[T, U]:
    """The results of two independent jobs, which run at once if there is a core for each."""
    if CORES < 2:
        return first(), second()
    future = _POOL.submit(second)
    return first(), second() if future.cancel() else future.result()


class _SerialBlas(ContextDecorator):
    """Holds BLAS to one thread for as long as any thread is inside.

    Its workers spin while they wait for each other, which makes a fit tens of times slower once
    ingest or a browser wants a core too. Their number also changes the rounding, and so results.
    """

    def __init__(self) -> None:
        self._controller = ThreadpoolController()
        self._lock, self._limit, self._inside = threading.Lock(), ExitStack(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._limit.enter_context(self._controller.limit(limits=1, user_api="blas"))
            self._inside += 1

    def __exit__(self, *details: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._limit.close()


serial_blas = _SerialBlas()
