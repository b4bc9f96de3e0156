"""Compares each window with the reference."""

from dataclasses import dataclass

import numpy as np

from ...solver._analysis._distance import coefficient_distance
from ...solver._analysis._zernike import zone_basis
from ...solver._fit import BandFit
from ...solver._problem import Problem
from .._settings import Settings
from .._window import Window
from ._report import DelayResponse, Drift


@dataclass(frozen=True, eq=False)
class Observation:
    coefficients: np.ndarray
    drift: Drift | None = None
    response: DelayResponse | None = None


class DriftWatch:
    def __init__(self, problem: Problem, settings: Settings) -> None:
        self._basis = zone_basis(problem.axes, settings.zone, settings.drift.order)
        self.reference_bands: np.ndarray | None = None

    def observe(self, window: Window, fit: BandFit) -> Observation:
        now = self._basis.coefficients(_plane(fit.energy))
        if self.reference_bands is None and window.full and not window.beam_lost:
            self.set_reference(window, fit)
        if self.reference_bands is None:
            return Observation(now)
        d = coefficient_distance(self._basis.coefficients(self.reference_bands), now)
        unknown = np.full(len(now), np.nan)
        drift = Drift(
            d.distance,
            d.error,
            np.nan,
            d.shift,
            np.nan,
            d.band_distance,
            unknown,
            d.band_shift,
            unknown,
            unknown,
            unknown,
            d.cosine,
            d.change,
            d.change * np.nan,
        )
        return Observation(now, drift)

    def set_reference(self, window: Window, fit: BandFit) -> None:
        self.reference_from_bands(fit.energy)

    def reference_from_bands(
        self,
        energy: np.ndarray,
        uncertainty: np.ndarray | None = None,
        supported: np.ndarray | None = None,
    ) -> None:
        self.reference_bands = _plane(energy)

    def clear_reference(self) -> None:
        self.reference_bands = None

    def state(self) -> dict[str, np.ndarray]:
        return {} if self.reference_bands is None else {"bands": self.reference_bands}

    def restore(self, state: dict[str, np.ndarray]) -> None:
        self.reference_bands = state.get("bands")


def _plane(bands: np.ndarray) -> np.ndarray:
    return bands.mean(axis=3) if bands.ndim == 4 else bands
