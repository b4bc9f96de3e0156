"""Compiling the kernels: never in silence, and with a cache only where one can be kept."""

import logging
from contextlib import suppress
from typing import Any

from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.dispatcher import Dispatcher

log = logging.getLogger(__name__)

_KERNELS_PER_LINE = 5


def _is_ours(kernel: Any) -> bool:
    return str(kernel.py_func.__module__).startswith("bandwatch.")


class _Progress(event.Listener):
    """numba compiles under one lock, so only one thread at a time calls this."""

    def __init__(self) -> None:
        self.depth = self.done = 0
        self.cached = True

    def on_start(self, happening: Any) -> None:
        if _is_ours(happening.data["dispatcher"]):
            self.depth += 1
            if self.depth == 1 and self.done % _KERNELS_PER_LINE == 0:
                # A script that has set up no logging is shown only warnings.
                level = logging.INFO if log.isEnabledFor(logging.INFO) else logging.WARNING
                log.log(level, "%s", compiling())

    def on_end(self, happening: Any) -> None:
        if _is_ours(happening.data["dispatcher"]):
            self.depth -= 1
            self.done += not self.depth


_PROGRESS = _Progress()


def compiling() -> str | None:
    """A line of progress while any thread compiles a kernel."""
    if not _PROGRESS.depth:
        return None
    line = f"Compiling kernel {_PROGRESS.done + 1} for this computer."
    if _PROGRESS.cached:
        return f"{line} Later starts are quicker."
    return f"{line} It cannot be kept: set NUMBA_CACHE_DIR to a writable folder."


class _OptionalCache(FunctionCache):
    """A full disk or another user's files cost a compilation, and not the run."""

    def load_overload(self, *args: Any) -> Any:
        with suppress(OSError):
            return super().load_overload(*args)

    def save_overload(self, *args: Any) -> None:
        try:
            super().save_overload(*args)
        except OSError:
            _PROGRESS.cached = False


def prepare_numba() -> None:
    """Call this before a kernel is defined. Other packages' kernels are left as they are.

    With ``cache=True`` numba raises at import if it finds no folder to write to, and it has no
    setting that makes the cache optional.
    """
    usual = Dispatcher.enable_caching

    def enable_caching(kernel: Any) -> None:
        if not _is_ours(kernel):
            usual(kernel)
            return
        try:
            kernel._cache = _OptionalCache(kernel.py_func)
        except RuntimeError:
            _PROGRESS.cached = False

    Dispatcher.enable_caching = enable_caching
    event.register("numba:compile", _PROGRESS)
