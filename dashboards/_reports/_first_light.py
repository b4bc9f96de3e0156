"""Figures of raw events, and of the calibration that was found from them."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...monitor._contracts import RawView
from ...solver._calibrate import CrystalLattice, Flight
from ...solver._core import Zone


def plot_raw(raw: RawView, rate: str) -> Figure:
    figure = Figure((12, 4.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    figure.colorbar(left.pcolormesh(raw.x, raw.y, raw.image.T), label="events")
    left.set(xlabel="x (steps)", ylabel="y (steps)", aspect="equal", title=rate)
    right.stairs(raw.spectrum, raw.tof)
    right.set(xlabel="flight time (steps)", ylabel="events")
    return figure


def plot_calibration(
    positions: np.ndarray,
    energies: np.ndarray,
    zone: Zone | None,
    lattice: CrystalLattice | None,
    flight: Flight | None,
) -> Figure:
    """The zone over three maps and two cuts, and the spectra of the series on their scale."""
    layout = [["spectra"]] if lattice is None else [["0", "1", "2"], ["kx", "ky", "spectra"]]
    figure = Figure((14, 9), layout="constrained")
    axes = figure.subplot_mosaic(layout)  # type: ignore[arg-type]
    if flight:
        for bias, spectrum in zip(flight.biases, flight.spectra, strict=True):
            axes["spectra"].plot(flight.axis, spectrum, lw=1, label=f"{bias:.2f} V")
        axes["spectra"].axvline(0, color="black", lw=0.7)
        axes["spectra"].set(xlabel="energy (eV)", ylabel="events", title="These should coincide")
        axes["spectra"].legend()
    else:
        axes["spectra"].set_axis_off()
    if lattice and zone:
        _draw_zone(axes, lattice.momenta(positions), energies, zone, "eV" if flight else "−steps")
        for name in "012":
            axes[name].plot(*lattice.momenta(lattice.points.T), "+", color="red")
    return figure


def _draw_zone(
    axes: dict[str, Axes], k: np.ndarray, energies: np.ndarray, zone: Zone, unit: str
) -> None:
    edges = np.linspace(-1, 1, 121) * np.quantile(np.hypot(*k), 0.999)
    for name, share in zip("012", (0.88, 0.7, 0.4), strict=True):
        low, high = np.quantile(energies, [share - 0.03, share + 0.03])
        kx, ky = k[:, (energies > low) & (energies < high)]
        axes[name].hist2d(kx, ky, edges, rasterized=True)
        axes[name].fill(*zone.outline().T, fill=False, edgecolor="white")
        axes[name].set(xlabel="kx (1/Å)", ylabel="ky (1/Å)", aspect="equal")
        axes[name].set_title(f"{low:.2f} to {high:.2f} {unit}")
    low, high = np.quantile(energies, [0.03, 0.97])
    levels = np.linspace(low, high + (high - low) / 5, 151)
    for along, name in enumerate(("kx", "ky")):
        near = np.abs(k[1 - along]) < 2 * (edges[1] - edges[0])
        axes[name].hist2d(k[along, near], energies[near], [edges, levels], rasterized=True)
        side = zone.outline()[:, along].max()
        axes[name].vlines([-side, 0, side], low, levels[-1], "white", lw=0.6)
        axes[name].set(xlabel=f"{name} (1/Å)", ylabel=f"energy ({unit})")
        axes[name].set_title("The bands should turn at the lines")
