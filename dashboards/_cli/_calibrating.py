"""The steps of ``bandwatch calibrate``, and what they found in words."""

from collections.abc import Sequence
from pathlib import Path
from textwrap import fill

import numpy as np
import yaml

from ...adapters import _config as sed
from ...adapters._events import bare_config, read_series
from ...adapters._io import atomic_write
from ...solver._calibrate import CrystalLattice, Flight, fit_flight, fit_lattice
from ...solver._core import InputError, Zone
from .._reports import plot_calibration, save_figure

#: V. Biases that span less are one bias with a noisy reading.
_SERIES = 0.2
#: A scale that is less certain than this gets a warning.
_DOUBTFUL = 0.01
#: Smooth bands can repeat nearly this well by chance, at a spacing that is not the zone's.
_BY_CHANCE = 0.8
#: So can any extremum at the rim, unless the image reaches this much further.
_BEYOND = 1.3


def calibrate(
    files: Sequence[Path],
    zone: Zone | None,
    biases: Sequence[float],
    base: Path | None,
    out: Path,
    figure: Path,
) -> list[str]:
    config = sed.load_sed_config(base) if base else bare_config(files)
    series = read_series(files, config, biases, sed.unit_tube(config).adds_bias)
    times, bias = series.times, series.biases[series.step]
    flight, lattice, momentum, energy, lines = None, None, {}, {}, []
    if np.ptp(series.biases) > _SERIES:
        flight = fit_flight(series.by_step(times), series.biases)
    elif zone is None:
        raise InputError("the events have one bias or none: give --bias, or --lattice-constant")
    if zone:
        fits_lag = flight and not config.calibration.tof_correction
        lattice = fit_lattice(
            series.positions,
            times,
            lambda t: flight.energy(t, bias) if flight else -t,
            zone,
            flight.steps_per_ev(np.median(times)) if flight and fits_lag else 0.0,
        )
        momentum = sed.momentum_section(lattice, zone, series.positions, times)
        lines += _describe_lattice(lattice, zone, series.positions)
        if lattice.lag:
            times = times - lattice.lag * np.sum((series.positions.T - lattice.middle) ** 2, axis=1)
            flight = fit_flight(series.by_step(times), series.biases)
            energy = sed.lag_section(lattice)
    if flight:
        # The first file is the one that `init` is offered, so the config must hold for it.
        missing = series.biases - series.added
        energy |= sed.energy_section(flight, config, missing[series.step[0]])
        lines += _describe_flight(flight, times)
        if np.ptp(missing) > _SERIES:
            lines += [f"The files do not state these biases, so E0 holds only at {bias[0]:g} V."]
    else:
        lines += ["The energy scale is left as it was: it needs a bias series, and perhaps --bias."]
    if any(found and found.error > _DOUBTFUL for found in (lattice, flight)):
        lines += [f"Warning: a scale is uncertain by over {_DOUBTFUL:.0%}; look at the figure."]
    document = sed.replacing(config.document, momentum=momentum, energy=energy)
    sed.parse_sed_config(document)
    energies = flight.energy(times, bias) if flight else -times
    save_figure(plot_calibration(series.positions, energies, zone, lattice, flight), figure)
    notes = [fill(line, 100, initial_indent="# ", subsequent_indent="# ") for line in lines]
    text = yaml.safe_dump(document, sort_keys=False, default_flow_style=None)
    with atomic_write(out) as draft:
        draft.write_text("\n".join([*notes, text]), encoding="ascii")
    return lines


def _describe_lattice(lattice: CrystalLattice, zone: Zone, positions: np.ndarray) -> list[str]:
    left, sizes, right = np.linalg.svd(lattice.matrix)
    angle = np.angle(complex(*(left @ right)[:, 0]), deg=True)
    lines = [
        "The zone's centre is at x = {:.1f}, y = {:.1f}, ".format(*lattice.centre)
        + f"and kx is turned by {angle:.2f} degrees from x.",
        f"One step is {sizes.prod() ** -0.5:.5g} 1/angstrom, within {lattice.error:.2%}. One "
        f"direction is stretched by {sizes[0] / sizes[1] - 1:.1%}, which the config undoes.",
        f"{len(lattice.points)} points of symmetry scatter by {lattice.scatter:.4f} 1/angstrom.",
    ]
    reach = np.quantile(np.hypot(*lattice.momenta(positions)), 0.99) / zone.outline()[0, 0]
    if lattice.likeness < _BY_CHANCE or reach < _BEYOND:
        lines += [
            f"Warning: the image reaches {reach - 1:.0%} beyond the zone's sides, and the bands "
            f"repeat there to {lattice.likeness:.0%}. The zone may be wrong; look at the figure."
        ]
    late = lattice.lag * np.sum((lattice.points - lattice.centre) ** 2, axis=1).max()
    if late:
        lines += [f"At the outermost, electrons are {late:.0f} steps late, which is taken off."]
    return lines


def _describe_flight(flight: Flight, times: np.ndarray) -> list[str]:
    middle = float(np.median(times))
    return [
        f"At a flight time of {middle:.0f}, one step is {1e3 / flight.steps_per_ev(middle):.4g} "
        f"meV. From {len(flight.biases)} biases, the energy scale is good to {flight.error:.2%}.",
        "The spectrum's upper edge is taken as 0 eV. Unless it is a Fermi edge, change E0.",
    ]
