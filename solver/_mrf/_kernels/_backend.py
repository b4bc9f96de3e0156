"""What a back end does, and which one to use."""

import ctypes
import logging
import os
import sys
from collections.abc import Iterable
from functools import cache
from importlib.util import find_spec
from typing import Any, Protocol

import numpy as np

from ..._core import Counts, InputError
from ._lattice import Lattice
from ._recipe import Recipe

log = logging.getLogger(__name__)


class Landscape(Protocol):
    """Log intensity, (node, energy), kept wherever the back end computes."""

    def at(self, bins: np.ndarray) -> np.ndarray:
        """The values at energy bins shaped (any, node)."""
        ...

    def icm(
        self, lattice: Lattice, start: np.ndarray, low: np.ndarray, high: np.ndarray, epochs: int
    ) -> np.ndarray:
        """Iterated conditional modes from the bins ``start``, kept within ``low`` to ``high``.

        All are int32 (band, node). In an epoch the even nodes move, then the odd; a tie goes to
        the lowest bin.
        """
        ...


class Backend(Protocol):
    name: str
    device: str

    def symmetrise(self, counts: Counts, recipe: Recipe) -> Any:
        """One slice as a float32 cube (kx, ky, energy) on the device."""
        ...

    def reduce(self, cube: Any, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """A small copy for the host: the matrices ``x`` and ``y`` applied along kx and ky."""
        ...

    def enhance(self, cube: Any, recipe: Recipe) -> Any:
        """The cube equalised and smoothed. The one given may be overwritten."""
        ...

    def landscape(self, slices: Iterable[Any], count: int, floor: float) -> Landscape:
        """The logarithm of ``count`` slices, each raised by ``floor`` times its mean."""
        ...


@cache
def choose_backend(name: str = "auto") -> Backend:
    """The back end called ``name``; ``auto`` is TensorFlow only where that has a GPU."""
    backend: Backend
    if name not in ("auto", "numba", "tensorflow"):
        raise InputError(f"solver.backend must be auto, numba or tensorflow, not {name!r}")
    if name == "tensorflow" or (name == "auto" and _tensorflow_has_gpu()):
        try:
            from ._tensorflow import TensorFlowBackend
        except ImportError as error:
            raise InputError(
                f"solver.backend: TensorFlow cannot be imported ({error}); "
                "pip install '.[tensorflow]' in the checkout, or choose numba"
            ) from error
        backend = TensorFlowBackend()
    else:
        from ._numba import NumbaBackend

        backend = NumbaBackend()
    log.info("solver back end: %s on the %s (asked for %s)", backend.name, backend.device, name)
    if backend.device != "GPU" and _gpu_driver_present():
        log.warning("This computer has a GPU driver, but no GPU is used: %s.", _why_unused(name))
    return backend


def _why_unused(name: str) -> str:
    if name == "numba":
        return "solver.backend is numba"
    cause = "finds no GPU that it can use" if find_spec("tensorflow") else "is not installed"
    return f"TensorFlow {cause}; pip install '.[gpu]' in the checkout brings it with CUDA"


def _tensorflow_has_gpu() -> bool:
    # Importing TensorFlow takes seconds, so cheaper signs come first.
    if not _gpu_driver_present() or find_spec("tensorflow") is None:
        return False
    try:
        import tensorflow as tf
    except ImportError as error:
        log.warning("TensorFlow is installed but cannot be imported: %s", error)
        return False
    return bool(tf.config.list_physical_devices("GPU"))


def _gpu_driver_present() -> bool:
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return False
    for library in (
        ["nvcuda.dll"] if sys.platform == "win32" else ["libcuda.so.1", "libamdhip64.so"]
    ):
        try:
            ctypes.CDLL(library)
        except OSError:
            continue
        return True
    return False
