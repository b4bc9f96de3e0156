"""A first config, with axes that fit a sample of the events or an analyser's first sweep."""

import json
import logging
import math
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

from ...monitor._contracts import (
    TIME_COLUMN,
    UNITS,
    Axis,
    EventBatch,
    Grid,
    Loss,
    RawView,
    Settings,
    printable,
)
from ...monitor._ingest import Binner, Calibration, FirstLight
from ...solver._core import InputError

SAMPLE_EVENTS = 2_000_000
WINDOW_SECONDS, WINDOW_SWEEPS = 60, 3
#: A window should bring about this many electrons to each momentum bin.
ELECTRONS_PER_SPECTRUM = 250
K_BINS = (24, 128)
ENERGY_BINS = (100, 400)
ENERGY_STEP_EV = 0.02
DELAY_BINS = 16

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class FirstEvents:
    """The finite coordinates of a run's first events. ``delay`` is empty if they have none."""

    coordinates: dict[str, np.ndarray]
    events: int
    seconds: float


def take_sample(items: Iterable[EventBatch | Loss], calibration: Calibration | None) -> FirstEvents:
    anywhere = Axis(min=0, max=1, bins=1)
    spatial, timed = (
        Binner(Grid(dict.fromkeys(("kx", "ky", "energy", *more), anywhere)), calibration)
        for more in ((), ("delay",))
    )
    parts, events = [], 0
    for batch in items:
        if isinstance(batch, EventBatch):
            try:
                part = timed.coordinates(batch)
            except InputError:
                part = spatial.coordinates(batch) | {"delay": np.empty(0)}
            parts.append(part | {TIME_COLUMN: batch.columns[TIME_COLUMN]})
            if (events := events + len(batch)) >= SAMPLE_EVENTS:
                break
    if doubt := timed.doubt or spatial.doubt:
        logger.warning("%s", doubt)
    joined = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    finite = {name: values[np.isfinite(values)] for name, values in joined.items()}
    for name in ("kx", "ky", "energy"):
        if not finite[name].size:
            raise InputError(f"{name} is NaN for all of the first {events:,} events")
    times = finite.pop(TIME_COLUMN)
    return FirstEvents(finite, events, float(np.ptp(times)) if times.size else 0.0)


def take_raw_sample(
    items: Iterable[EventBatch | Loss], calibration: Calibration | None
) -> tuple[RawView, str] | None:
    """The first events and their rate in words, if they are raw and cannot be calibrated."""
    light, events, times = FirstLight(Settings(), calibration), 0, []
    for batch in (item for item in items if isinstance(item, EventBatch)):
        if not light.take(batch, events):
            return None
        times += [np.nanmin(batch.times()), np.nanmax(batch.times())]
        if (events := events + len(batch)) >= SAMPLE_EVENTS:
            break
    rate = f", {events / seconds:,.0f} a second" if (seconds := np.ptp(times)) > 0 else ""
    view = light.view(events, events)
    return (view, f"{view.events:,} raw events{rate}") if view else None


def first_light_config(source: str, calibration: Path | None, merge: bool = True) -> str:
    lines = [
        f"# Written by `bandwatch init` for the raw events of {_text(source)}.",
        "# With no axes and no bands, `run` and `replay` show the events as they are. Once",
        "# `bandwatch calibrate` has written a sed config, run `init` again with it.",
        *_opening(calibration, merge),
        f"window: {{seconds: {WINDOW_SECONDS}}}",
        "refresh: {seconds: 1}",
    ]
    return "\n".join(lines) + "\n"


def starter_config(
    sample: FirstEvents, source: str, calibration: Path | None, merge: bool = True
) -> str:
    """The text of a config that works as it stands, with the usual next steps as comments."""
    per_window = sample.events * min(1.0, WINDOW_SECONDS / max(sample.seconds, 1e-9))
    k_bins = int(np.clip(8 * round(math.sqrt(per_window / ELECTRONS_PER_SPECTRUM) / 8), *K_BINS))
    low, high = _edges(sample.coordinates["energy"])
    energy_bins = int(np.clip(round((high - low) / ENERGY_STEP_EV), *ENERGY_BINS))
    delays = sample.coordinates["delay"]
    lines = [
        f"# Written by `bandwatch init` from {sample.events:,} events of {_text(source)}.",
        "# Paths are relative to this file.",
        *_opening(calibration, merge),
        "",
        "# min and max are the outer edges. They hold the bulk of the events; narrow the energy",
        "# range to the bands that you want to watch.",
        "axes:",
        "  " + _axis("kx", sample.coordinates["kx"], k_bins),
        "  " + _axis("ky", sample.coordinates["ky"], k_bins),
        "  " + _axis("energy", sample.coordinates["energy"], energy_bins),
    ]
    if delays.size and np.ptp(delays) > 0:
        lines += ["  # For a pump-probe scan:", "  # " + _axis("delay", delays, DELAY_BINS)]
    lines += [
        "",
        "# The bands come from the latest window. {events: 5000000} also works; without a window",
        "# every event is kept.",
        f"window: {{seconds: {WINDOW_SECONDS}}}",
        f"refresh: {{seconds: {2 if sample.seconds < 1000 else 10}}}",
        "",
        "# Find this many bands in the data. Better, where you know them: flat starting energies,",
        "# {energies: [-0.8, -1.2]}, or a calculation, {seed: theory.h5}.",
        "bands: {count: 1}",
        "",
        "# Symmetry multiplies the useful counts. Set it only if the zone's centre lies at k = 0.",
        "# symmetry: {rotation: 6, mirror: true}",
        "",
        "# Drift is measured over this zone, or else over the whole grid. The constant is in Å.",
        "# zone: {shape: hexagon, lattice_constant: 3.28}",
        "",
        "solver: {method: refined, backend: auto}",
    ]
    return "\n".join(lines) + "\n"


def sweep_config(cube: xr.DataArray, source: str) -> str:
    """``cube`` comes from `to_momentum`."""
    geometry = json.loads(cube.attrs["geometry"])
    # Sweeps vary a little, so a map is one that is nearly complete.
    sweeps = 0.99 if "ky" in cube.dims else WINDOW_SWEEPS - 0.5
    electrons = float(cube.where(cube["covered"]).sum()) / geometry.get("counts_per_electron", 1)
    lines = [
        f"# Written by `bandwatch init` from {printable(source)}.",
        "version: 1",
        "",
        *(f"# {printable(note)}" for note in cube.attrs["assumptions"].splitlines()),
        "geometry:",
        *(f"  {key}: {json.dumps(value)}" for key, value in geometry.items()),
        "",
        "# min and max are the outer edges, in 1/Å and in eV from the Fermi level. Narrow them to",
        "# the bands that you want to watch.",
        "axes:",
        *(_swept_axis(cube, str(name)) for name in cube.dims),
        "",
        "# The bands come from the latest sweeps that together hold this many electrons.",
        f"window: {{events: {max(round(sweeps * electrons), 1)}}}",
        "",
        "# Find this many bands in the data. Better, where you know them: give a seed.",
        "bands: {count: 1}",
    ]
    return "\n".join(lines) + "\n"


def _swept_axis(cube: xr.DataArray, name: str) -> str:
    centres, covered = cube[name].to_numpy(), cube["covered"]
    half = np.ptp(centres) / (len(centres) - 1) / 2
    if name in covered.dims and covered.any():
        centres = centres[covered.any([dim for dim in covered.dims if dim != name])]
    bins = len(centres) // -(-len(centres) // ENERGY_BINS[1])
    low, high = centres[0] - half, centres[-1] + half
    return f"  {name}: {{min: {low:.6f}, max: {high:.6f}, bins: {bins}}}"


def _opening(calibration: Path | None, merge: bool) -> list[str]:
    named = [f"calibration: {_text(calibration.as_posix())}"] if calibration else []
    return ["version: 1", *named, *([] if merge else ["merge_calibration: false"])]


def _text(name: str) -> str:
    return json.dumps(name, ensure_ascii=not name.isprintable())


def _axis(name: str, values: np.ndarray, bins: int) -> str:
    low, high = _edges(values)
    return f"{name}: {{min: {low!r}, max: {high!r}, bins: {bins}}}  # {UNITS[name]}"


def _edges(values: np.ndarray) -> tuple[float, float]:
    """Round limits around the bulk of the values.

    A time-of-flight spectrum has a thin tail of stray counts that reaches to any energy, so the
    limits keep within reach of the central four fifths.
    """
    least, tenth, ninetieth, most = np.quantile(values, [0.001, 0.1, 0.9, 0.999])
    reach = ninetieth - tenth or math.inf
    low, high = max(least, tenth - reach), min(most, ninetieth + reach)
    if high - low < 1e-6 * max(1.0, abs(high)):
        low, high = low - 0.5, high + 0.5
    digits = -math.floor(math.log10((high - low) / 20))
    scale = 10.0**digits
    return (
        round(math.floor(low * scale) / scale, digits),
        round(math.ceil(high * scale) / scale, digits),
    )
