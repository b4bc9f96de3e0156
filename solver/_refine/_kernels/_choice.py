"""Which back end makes the passes."""

from ..._mrf import choose_backend
from ._engine import Engine


def choose_engine(backend: str) -> Engine:
    if choose_backend(backend).name == "tensorflow":
        from ._tensorflow import TensorFlowEngine

        return TensorFlowEngine()
    from ._numba import NumbaEngine

    return NumbaEngine()
