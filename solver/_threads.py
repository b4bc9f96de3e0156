"""Spreading serial ``nogil`` kernels over the cores.

numba's own parallel layers abort the process when two threads enter them, or after a fork,
unless TBB is installed. A plain thread pool has neither fault.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import TypeVar

T = TypeVar("T")

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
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
