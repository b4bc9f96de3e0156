"""The raw events that a calibration is found from, with the bias of each."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...monitor._contracts import EventBatch, Grid
from ...monitor._ingest import NO_AXES, Binner, EnergyScale, Linear, Offsets
from ...solver._core import InputError
from .._config import SedConfig, parse_sed_config
from ._files import EventFiles
from ._formats import reader_for
from ._mpes import MpesReader
from ._reader import Unreadable

log = logging.getLogger(__name__)

#: More events are thinned evenly; the scales are then limited by the lenses, not by noise.
MOST_EVENTS = 8_000_000
#: V. Readings that are closer belong to one step of the series.
_SAME_BIAS = 0.05
#: A step with fewer events, as while the supply settles, gives no spectrum.
_FEWEST_EVENTS = 2_000
_METIS_STREAMS = {"X": "Stream_0", "Y": "Stream_1", "t": "Stream_2", "ADC": "Stream_4"}


@dataclass(frozen=True, eq=False)
class Series:
    """Positions as (2, n) and flight times in steps, with the config's corrections of the times."""

    positions: np.ndarray
    times: np.ndarray
    #: The steps of the series in V, and for each event the number of its own.
    biases: np.ndarray
    step: np.ndarray
    #: For each step, what the config adds to the energy: the bias in the files, and the offsets.
    added: np.ndarray

    def by_step(self, values: np.ndarray) -> list[np.ndarray]:
        return [values[self.step == step] for step in range(len(self.biases))]


def bare_config(paths: Sequence[Path]) -> SedConfig:
    """What sed needs to read these files, if nobody has written a config for them."""
    # Naming the columns marks it as a config of sed 1.x.
    first, columns = EventFiles(paths).paths[0], {"columns": {"x": "X", "y": "Y", "tof": "t"}}
    try:
        if not isinstance(reader_for(first, SedConfig()), MpesReader):
            return parse_sed_config({"core": {"loader": "generic"}, "dataframe": columns})
    except Unreadable as error:
        raise InputError(f"{first}: {error}") from None
    channels = {n: {"format": "per_electron", "dataset_key": k} for n, k in _METIS_STREAMS.items()}
    channels["sampleBias"] = {"format": "per_file", "dataset_key": "KTOF:Lens:Sample:V"}
    dataframe = {**columns, "channels": channels}
    return parse_sed_config({"core": {"loader": "mpes"}, "dataframe": dataframe})


def read_series(
    given: Sequence[Path], config: SedConfig, biases: Sequence[float], adds_bias: bool
) -> Series:
    """``biases`` are those of the files in the order given; without any, the events' own count."""
    paths = [path for one in given for path in EventFiles([one], config).paths]
    if biases and len(biases) != len(paths):
        raise InputError(f"there are {len(paths)} files, but --bias has {len(biases)} values")
    # The usual chain, with scales that leave the steps as they are.
    steps = replace(config.calibration, distortion=None, momentum=(Linear(), Linear()))
    timed = replace(steps, energy=EnergyScale((1.0,), 0, adds_bias=False), energy_offsets=Offsets())
    shifted = replace(steps, energy=EnergyScale((0.0,), 0, adds_bias=adds_bias))
    raw, offsets, parts = Binner(Grid(NO_AXES), timed), Binner(Grid(NO_AXES), shifted), []
    for number, path in enumerate(paths):
        run = EventFiles([path], config, offsets.columns.difference(NO_AXES))
        stride = (run.count() or 0) * len(paths) // MOST_EVENTS + 1
        for batch in (item for item in run if isinstance(item, EventBatch)):
            batch = replace(batch, columns={n: c[::stride] for n, c in batch.columns.items()})
            added = offsets.coordinates(batch)["energy"]
            bias = np.full(len(added), biases[number]) if biases else added
            parts.append([*raw.coordinates(batch).values(), bias, added])
    events = np.hstack(parts)
    total, events = events.shape[1], events[:, np.isfinite(events).all(axis=0)]
    _, step, sizes = np.unique(
        np.round(events[3] / _SAME_BIAS), return_inverse=True, return_counts=True
    )
    x, y, times, bias, added = events[:, (kept := (enough := sizes >= _FEWEST_EVENTS)[step])]
    if not len(times):
        raise InputError(f"at least {_FEWEST_EVENTS:,} raw events (X, Y, t) at one bias are needed")
    if left := total - len(times):
        log.warning("%d events are left out: they lack a value, or too few share their bias", left)
    step = (np.cumsum(enough) - 1)[step[kept]]
    levels, means = (np.bincount(step, values) / sizes[enough] for values in (bias, added))
    return Series(np.array([x, y]), times, levels, step, means)
