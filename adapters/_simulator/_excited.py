"""Samples in which a pump moves electrons: into an empty band, or across a Fermi edge."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import expit
from scipy.stats import exponnorm

from ...solver._core import BOLTZMANN
from ._crystal import Crystal, Pump
from ._scene import UNDISTURBED, Columns, Conditions

#: The delays at which the brightness of a whole scan is tabulated.
_DELAY_STEPS = 4096


@dataclass(frozen=True, eq=False)
class Excited(Crystal):
    """A crystal with a delay axis, whose excitation sets in with a pulse and decays. In ps."""

    time_zero: float = 0.0
    lifetime: float = 0.6
    #: The standard deviation of the cross-correlation of pump and probe.
    pulse: float = 0.05

    def excitation(self, delay: np.ndarray | float) -> np.ndarray:
        """1 just after an infinitely short pulse, and 0 long before and after it."""
        shape = self.lifetime / self.pulse
        return self.lifetime * exponnorm.pdf(delay, shape, self.time_zero, self.pulse)

    def brightness(self, delay: np.ndarray | float) -> np.ndarray:
        """The electrons that come at a delay for each that comes without the pump."""
        return np.ones(np.shape(delay))

    def draw(
        self,
        n: int,
        rng: np.random.Generator,
        conditions: Conditions = UNDISTURBED,
        elapsed: np.ndarray | None = None,
    ) -> Columns:
        """``n`` electrons. Without ``elapsed``, all delays are exposed for as long."""
        stage = self.grid.axes["delay"]
        if elapsed is not None:
            along = 1 - np.abs(1 - 2 * (elapsed / Pump.sweep_seconds % 1))
            return self.draw_at(stage.min + along * (stage.max - stage.min), rng, conditions)
        delays = np.linspace(stage.min, stage.max, _DELAY_STEPS)
        below = np.append(0, np.cumsum(self.brightness((delays[1:] + delays[:-1]) / 2)))
        return self.draw_at(np.interp(below[-1] * rng.random(n), below, delays), rng, conditions)

    def draw_at(
        self, delay: np.ndarray, rng: np.random.Generator, conditions: Conditions = UNDISTURBED
    ) -> Columns:
        """One electron at each of the delays."""
        raise NotImplementedError

    def _variant(self, **changes: Any) -> Crystal:
        own = {name: getattr(self, name) for name in Crystal.__dataclass_fields__}
        plane = {name: axis for name, axis in self.grid.axes.items() if name != "delay"}
        return replace(Crystal(**own), grid=replace(self.grid, axes=plane), **changes)


@dataclass(frozen=True, eq=False)
class PocketCrystal(Excited):
    """Band 0 is empty until the pump adds electrons around ``valley``; the rest is unchanged."""

    #: The pocket's electrons for each of the others, just after an infinitely short pulse.
    filling: float = 0.02
    #: The centre and the standard deviation of the pocket's occupation, in 1/Å.
    valley: tuple[float, float] = (0.0, 0.0)
    radius: float = 0.12

    def occupation(self, kx: np.ndarray, ky: np.ndarray) -> np.ndarray:
        """1 in the valley. The pocket's core is where this is above one half."""
        away = np.hypot(kx - self.valley[0], ky - self.valley[1])
        return np.exp(-0.5 * (away / self.radius) ** 2)

    def brightness(self, delay: np.ndarray | float) -> np.ndarray:
        return 1 + self.filling * self.excitation(delay)

    def draw_at(
        self, delay: np.ndarray, rng: np.random.Generator, conditions: Conditions = UNDISTURBED
    ) -> Columns:
        excited = rng.random(len(delay)) * self.brightness(delay) > 1
        columns = {name: np.empty(len(delay), np.float32) for name in ("kx", "ky", "energy")}
        for part, chosen in zip(self._parts, (~excited, excited), strict=True):
            for name, values in part.draw(int(chosen.sum()), rng, conditions).items():
                columns[name][chosen] = values
        return columns | {"delay": delay.astype(np.float32)}

    @cached_property
    def _parts(self) -> tuple[Crystal, Crystal]:
        first = np.arange(self.seed.count) == 0
        return self._variant(amplitude=tuple(np.multiply(self.amplitude, ~first))), self._variant(
            amplitude=tuple(1.0 * first),
            modulation=lambda kx, ky: self.occupation(kx, ky)[None],
            background=0.0,
            fermi_level=None,
        )


@dataclass(frozen=True, eq=False)
class HotMetal(Excited):
    """The pump heats the electrons, whose Fermi edge widens and then cools."""

    #: The rise in K just after an infinitely short pulse.
    heating: float = 1200.0

    def electron_temperature(self, delay: np.ndarray | float) -> np.ndarray:
        return self.temperature + self.heating * self.excitation(delay)

    def draw_at(
        self, delay: np.ndarray, rng: np.random.Generator, conditions: Conditions = UNDISTURBED
    ) -> Columns:
        thermal = BOLTZMANN * self.electron_temperature(delay)
        level = (self.fermi_level or 0.0) + conditions.shift
        columns = {name: np.empty(len(delay), np.float32) for name in ("kx", "ky", "energy")}
        wanted = np.arange(len(delay))
        while True:
            states = self._states.draw(len(wanted), rng, conditions)
            filled = rng.random(len(wanted)) < expit((level - states["energy"]) / thermal[wanted])
            for name, values in states.items():
                columns[name][wanted[filled]] = values[filled]
            if not len(wanted := wanted[~filled]):
                return columns | {"delay": delay.astype(np.float32)}

    @cached_property
    def _states(self) -> Crystal:
        return self._variant(fermi_level=None)
