"""Figures of raw events, and of the calibration that was found from them."""

from matplotlib.figure import Figure

from ...monitor._contracts import RawView


def plot_raw(raw: RawView, rate: str) -> Figure:
    figure = Figure((12, 4.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    figure.colorbar(left.pcolormesh(raw.x, raw.y, raw.image.T), label="events")
    left.set(xlabel="x (steps)", ylabel="y (steps)", aspect="equal", title=rate)
    right.stairs(raw.spectrum, raw.tof)
    right.set(xlabel="flight time (steps)", ylabel="events")
    return figure
