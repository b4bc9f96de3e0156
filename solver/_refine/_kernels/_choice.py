"""Which back end makes the passes."""

import logging
import math
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from ..._core import Counts
from ..._mrf import choose_backend
from ._engine import Engine, Score, Spectra, Tables, Wanted
from ._numba import NumbaEngine

if TYPE_CHECKING:
    from ._tensorflow import TensorFlowEngine

log = logging.getLogger(__name__)

T = TypeVar("T")

#: The information is timed at so many sites, which is about what a fit asks for.
_TRIAL_SITES = 1000
#: Whether the device was the faster, by the shape of the counts and the number of bands.
_VERDICTS: dict[tuple[int, ...], bool] = {}


def choose_engine(backend: str, clock: Callable[[], float] | None = None) -> Engine:
    if choose_backend(backend).name != "tensorflow":
        return NumbaEngine()
    from ._tensorflow import TensorFlowEngine

    return DeviceOrCpu(TensorFlowEngine(), clock if backend == "auto" else None, _VERDICTS)


class DeviceOrCpu:
    """The device until its memory runs out. With a ``clock``, only if it proves the faster."""

    def __init__(
        self,
        device: "TensorFlowEngine",
        clock: Callable[[], float] | None,
        verdicts: dict[tuple[int, ...], bool],
    ) -> None:
        self._engine: Engine = device
        self._exhausted, self._verdicts, self._clock = device.exhausted, verdicts, clock
        # Rival fits run side by side, and the device holds the arrays of one at a time.
        self._turn = threading.RLock()

    @property
    def name(self) -> str:
        return self._engine.name

    def score(self, counts: Counts, spectra: Spectra, tables: Tables, wanted: Wanted) -> Score:
        with self._turn:
            if clock := self._clock:
                self._clock, problem = None, (*counts.shape, len(tables.share))
                if problem not in self._verdicts:
                    self._verdicts[problem] = self._wins(clock, counts, spectra, tables, wanted)
                if not self._verdicts[problem]:
                    self._engine = NumbaEngine()
        return self._run(lambda engine: engine.score(counts, spectra, tables, wanted))

    def information(self, spectra: Spectra, tables: Tables, chosen: np.ndarray) -> np.ndarray:
        return self._run(lambda engine: engine.information(spectra, tables, chosen))

    def _run(self, work: Callable[[Engine], T]) -> T:
        with self._turn:
            try:
                if type(self._engine) is not NumbaEngine:
                    return work(self._engine)
            except self._exhausted as error:
                log.warning(
                    "The GPU ran out of memory or failed; the CPU takes over: %.200s", error
                )
                self._engine = NumbaEngine()
        return work(self._engine)

    def _wins(
        self,
        clock: Callable[[], float],
        counts: Counts,
        spectra: Spectra,
        tables: Tables,
        wanted: Wanted,
    ) -> bool:
        def seconds(engine: Engine) -> float:
            # The first round compiles. It has other spectra, so that the second sends its own.
            for model in spectra.take(np.arange(len(spectra.level))[::-1]), spectra:
                began = clock()
                engine.score(counts, model, tables, wanted)
                engine.information(model.take(slice(_TRIAL_SITES)), tables, wanted.chosen)
            return clock() - began

        device = self._engine
        gpu = self._run(lambda engine: seconds(engine) if engine is device else math.inf)
        if math.isinf(gpu):
            return False
        cpu = seconds(NumbaEngine())
        times = f"A trial took {1000 * gpu:.1f} ms on the GPU and {1000 * cpu:.1f} ms on the CPU"
        if gpu < cpu:
            log.info("%s, so the GPU is used.", times)
        else:
            log.warning("%s, so the GPU is not used.", times)
        return gpu < cpu
