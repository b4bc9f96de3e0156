"""From a batch of events, raw or calibrated, to voxel numbers."""

import math
from collections.abc import Mapping
from dataclasses import astuple
from typing import Any

import numpy as np

from ...solver._core import InputError, in_blocks
from .._contracts import STANDARD_UNITS, EventBatch, Grid, conversion
from . import _kernel as kernel
from ._columns import Means, Values, find, require, total_offset
from ._distortion import tabulate
from ._steps import (
    STAGE_MM_PER_PS,
    STAGE_VALUES,
    Calibration,
    DriftTube,
    Linear,
    TofCorrection,
    converted_value,
)

#: Half the electron's mass in eV s²/m², to the digits that sed's calibrations were fitted with.
HALF_ELECTRON_MASS = 2.84281e-12
#: Fewer events than this are not worth another thread.
GRAIN = 100_000
#: The share of events on the grid below which the axes are probably wrong.
NEARLY_NONE = 0.05

_KINDS = {
    np.dtype(np.uint16): kernel.UINT16,
    np.dtype(np.uint32): kernel.UINT32,
    np.dtype(np.float32): kernel.FLOAT32,
    np.dtype(np.float64): kernel.FLOAT64,
}


class Binner:
    """Calibrates events and finds their voxels. Coordinates that a batch brings are kept.

    Offsets that need a column's mean take it from ``batch.values``, where readers of finished
    runs put it, and otherwise use the mean of all events given to ``voxels`` so far.
    """

    def __init__(
        self, grid: Grid, calibration: Calibration | None = None, jitter: bool = True
    ) -> None:
        self.grid = grid
        #: What the calibration of the latest batch had to do without, as a sentence.
        self.doubt = ""
        self._calibration = calibration or Calibration()
        self._jitters = jitter and calibration is not None
        self._names = ("kx", "ky", "energy", *([grid.fourth] if grid.fourth else []))
        self._means = Means()
        self._axes = np.array([_axis_numbers(grid, name) for name in self._names])

    @property
    def columns(self) -> frozenset[str]:
        """Every column that may be used, so that a reader can leave the others on the disk."""
        steps, roles = self._calibration, self._calibration.roles
        names = {*self._names, roles.x, roles.y, roles.tof, roles.bias, roles.sector_id}
        terms = steps.energy_offsets.terms
        if self.grid.fourth in ("delay", roles.delay):
            names |= {"delay", roles.delay, roles.adc}
            terms += steps.delay_offsets.terms
        return frozenset(names | {term.column for term in terms})

    def voxels(self, batch: EventBatch) -> np.ndarray:
        """For each event its voxel number, OUTSIDE or INVALID, as uint32."""
        self._means.include(batch, self._calibration.averaged)
        return self._run(batch, self._means, np.empty((0, 0)))

    def coordinates(self, batch: EventBatch) -> dict[str, np.ndarray]:
        """The events' places on each axis of the grid, as float64. Nothing is remembered."""
        means = Means(dict(self._means.sums))
        means.include(batch, self._calibration.averaged)
        coordinates = np.zeros((len(self._names), len(batch)))
        self._run(batch, means, coordinates)
        return dict(zip(self._names, coordinates, strict=True))

    def _run(self, batch: EventBatch, means: Means, coordinates: np.ndarray) -> np.ndarray:
        voxels = np.empty(len(batch), np.uint32)
        if not len(batch):
            return voxels
        with np.errstate(all="ignore"):
            plan = _Plan(batch, self._calibration, means.values(), self.grid)
            packed = [_pack(plan.slots.get(slot), len(batch)) for slot in range(kernel.SLOTS)]
        self.doubt, chain = plan.doubt, plan.chain(self._axes, self._jitters)
        columns = tuple(raw for raw, _ in packed)
        kinds = np.array([kind for _, kind in packed], np.int64)
        first = np.uint64(batch.first_event % 2**64)

        def work(start: int, stop: int) -> None:
            kernel.calibrate(columns, kinds, chain, first, start, stop, voxels, coordinates)

        in_blocks(work, len(batch), GRAIN)
        return voxels


def nearly_all_miss(binned: int, received: int) -> bool:
    return binned < NEARLY_NONE * received


def describe_misses(grid: Grid, coordinates: Mapping[str, np.ndarray]) -> str:
    """Name the axes that lose the events of a sample from ``Binner.coordinates``, in a sentence."""
    findings = []
    for name, values in coordinates.items():
        axis, unit = grid.axes[name], f" {grid.unit(name)}".rstrip()
        finite = values[np.isfinite(values)]
        kept = np.count_nonzero((finite >= axis.min) & (finite <= axis.max)) / max(len(values), 1)
        if len(finite) <= len(values) / 2:
            text = f"{name} is NaN for {1 - len(finite) / max(len(values), 1):.0%} of the events"
        else:
            low, high = np.quantile(finite, [0.05, 0.95], method="nearest")
            text = (
                f"90% of the events have {name} from {low:.5g} to {high:.5g}{unit}, "
                f"and the axis runs from {axis.min:g} to {axis.max:g}"
            )
        findings.append((kept, text))
    findings.sort()
    return "; ".join([text for kept, text in findings if kept < 0.5] or [findings[0][1]])


class _Plan:
    """Which of one batch's columns go into the kernel, and which steps they need."""

    def __init__(
        self, batch: EventBatch, steps: Calibration, means: dict[str, float], grid: Grid
    ) -> None:
        self._batch, self._steps, self._means = batch, steps, means
        self._jitter = np.zeros(4)
        self._lines = [Linear(), Linear(), Linear()]
        #: The chain's fields for the steps that are not left out.
        self._links: dict[str, Any] = {}
        self.slots: dict[int, Values] = {}
        self.doubt = ""
        self._momentum()
        self._energy()
        if grid.fourth in ("delay", steps.roles.delay):
            self._delay(grid.fourth)
        elif grid.fourth:
            self._other(grid.fourth, grid.unit(grid.fourth))

    def chain(self, axes: np.ndarray, jitters: bool) -> kernel.Chain:
        lines = np.array([(line.slope, line.intercept) for line in self._lines], float)
        jitter = self._jitter if jitters and self._jitter.any() else np.empty(0)
        return kernel.Chain(axes, lines, jitter, **self._links)

    def _take_steps(self, slot: int, name: str, purpose: str) -> None:
        self.slots[slot] = require(self._batch, name, purpose)
        self._jitter[slot] = self._steps.jitter[slot]

    def _take_position(self, purpose: str) -> None:
        self._take_steps(kernel.X, self._steps.roles.x, purpose)
        self._take_steps(kernel.Y, self._steps.roles.y, purpose)

    def _momentum(self) -> None:
        steps = self._steps
        if steps.momentum is None or find(self._batch, "kx") is not None:
            why = "" if steps.momentum else "and no momentum calibration is given"
            self.slots[kernel.KX] = require(self._batch, "kx", why)
            self.slots[kernel.KY] = require(self._batch, "ky", why or "to go with kx")
            return
        self._take_position("to calibrate the momentum from")
        self._lines[:2] = steps.momentum
        if steps.distortion:
            table, first, step = tabulate(steps.distortion)
            self._links.update(table=table, table_first=first, table_step=step)

    def _energy(self) -> None:
        batch, steps, scale = self._batch, self._steps, self._steps.energy
        if scale is None or find(batch, "energy") is not None:
            self.slots[kernel.TOF] = require(batch, "energy", "and no energy calibration is given")
            return
        self._take_steps(kernel.TOF, steps.roles.tof, "to calibrate the energy from")
        if any(steps.sector_delays):
            self.slots[kernel.SECTOR] = require(batch, steps.roles.sector_id, "for sector_delays")
            self._links["sector_delays"] = np.array(steps.sector_delays, float)
        if steps.tof_correction:
            self._correct_tof(steps.tof_correction)
        if isinstance(tube := scale.flight, DriftTube):
            strength = scale.sign * HALF_ELECTRON_MASS * tube.metres * tube.metres
            self._links["tube"] = np.array([strength, tube.seconds_per_step, tube.t0_seconds])
        else:
            self._links["polynomial"] = np.array(scale.flight, float)
        offset = total_offset(batch, steps.energy_offsets, self._means)
        if scale.adds_bias and (bias := find(batch, steps.roles.bias)) is not None:
            offset = offset + np.asarray(bias, float)
        elif scale.adds_bias:
            self.doubt = (
                f"The events have no sample bias ({steps.roles.bias}). If the energy calibration "
                "was made with one, all energies are off by it."
            )
        self.slots[kernel.ENERGY_OFFSET] = scale.origin + scale.sign * offset

    def _correct_tof(self, correction: TofCorrection) -> None:
        self._take_position("to correct the flight time with")
        amplitude, width = np.array(correction.amplitude, float), np.array(correction.width, float)
        lorentzian = 1e5 * amplitude / (math.pi * width)
        shape, height = {
            "spherical": (kernel.SPHERICAL, 100 * amplitude),
            "gaussian": (kernel.GAUSSIAN, 2e4 * amplitude / (width * math.sqrt(2 * math.pi))),
            "lorentzian": (kernel.LORENTZIAN, lorentzian),
            "lorentzian_asymmetric": (kernel.LORENTZIAN_ASYMMETRIC, lorentzian),
        }[correction.shape]
        numbers = np.concatenate([correction.centre, height, width**2])
        self._links.update(tof_shape=shape, tof_numbers=numbers)

    def _delay(self, axis: str) -> None:
        batch, steps = self._batch, self._steps
        calibrated = kernel.KX in self.slots and kernel.ENERGY_OFFSET not in self.slots
        for name in ("delay", steps.roles.delay) if calibrated else (steps.roles.delay, "delay"):
            if (given := find(batch, name)) is not None:
                self.slots[kernel.FOURTH] = given
                if calibrated:
                    return
                break
        else:
            if find(batch, steps.roles.adc) is None:
                require(batch, steps.roles.delay, f"for the {axis} axis")
            self._take_steps(kernel.FOURTH, steps.roles.adc, "")
            self._lines[2] = self._adc_line()
        sign = -1.0 if steps.flip_delay else 1.0
        self._lines[2] = Linear(sign * self._lines[2].slope, sign * self._lines[2].intercept)
        offset = total_offset(batch, steps.delay_offsets, self._means)
        self.slots[kernel.FOURTH_OFFSET] = sign * offset

    def _adc_line(self) -> Linear:
        scale = self._steps.delay
        p1, p2, zero = (self._batch.values.get(name) for name in STAGE_VALUES)
        if scale.fallback and None in (p1, p2, zero):
            scale = scale.fallback
            self.doubt = "The events bring no range of the delay stage; using another scan's."
        delays = scale.delays
        if delays is None:
            if p1 is None or p2 is None or zero is None:
                raise InputError(
                    "the delay stage's range is unknown: give delay.calibration.delay_range in the "
                    "sed config, or delay.p1_key, p2_key and t0_key as the files name them"
                )
            delays = (p1 - zero) / STAGE_MM_PER_PS, (p2 - zero) / STAGE_MM_PER_PS
        slope = (delays[1] - delays[0]) / (scale.readings[1] - scale.readings[0])
        return Linear(slope, delays[0] - slope * scale.readings[0])

    def _other(self, name: str, unit: str) -> None:
        stated = (q for q in STANDARD_UNITS if converted_value(name, q) in self._batch.values)
        if quantity := next(stated, None):
            back = conversion(f"the axis {name}", unit, quantity)
            self._lines[2] = Linear(1 / back.factor, -back.offset / back.factor)
        self.slots[kernel.FOURTH] = require(self._batch, name, "for the fourth axis")
        jittered = dict(zip(astuple(self._steps.roles), self._steps.jitter, strict=False))
        self._jitter[kernel.FOURTH] = jittered.get(name, 0.0)


def _pack(values: Values | None, events: int) -> tuple[np.ndarray, int]:
    """A column as read-only bytes, and its type code."""
    array = np.asarray(0.0 if values is None else values)
    if array.ndim == 0:
        array, kind = np.array([array], float), kernel.ABSENT if values is None else kernel.CONSTANT
    elif array.shape != (events,) or array.dtype.kind not in "biuf":
        raise InputError("an event column must hold one number for each event")
    else:
        array = np.require(array, array.dtype if array.dtype in _KINDS else float, ["C", "A"])
        kind = _KINDS[array.dtype]
    raw = array.view(np.uint8)
    raw.flags.writeable = False
    return raw, kind


def _axis_numbers(grid: Grid, name: str) -> tuple[float, float, float, float]:
    axis = grid.axes[name]
    stride = math.prod(grid.shape[grid.names.index(name) + 1 :])
    return float(axis.min), axis.bins / (axis.max - axis.min), axis.bins, stride
