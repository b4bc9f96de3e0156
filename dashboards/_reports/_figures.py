"""Static figures of reconstructions and comparisons."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator
from scipy import ndimage

from ...adapters._io import atomic_write
from ...monitor._offline import (
    as_cut,
    band_labels,
    cut,
    fermi_surface,
    fit_of,
    node_axes,
    standard_bands,
    stored_settings,
)
from ...solver._analysis import Point
from ...solver._core import Zone
from ._residuals import draw_fit, has_model

_WIDTH = 11  # inches
_MAPS_A_ROW = 5


def save_figure(figure: Figure, path: Path) -> None:
    with atomic_write(path) as draft:
        figure.savefig(draft, dpi=130)


def plot_bands(
    bands: xr.Dataset | xr.DataArray,
    cube: xr.DataArray,
    path: str | Sequence[Point] | None = None,
) -> Figure:
    """The bands over a cut through ``cube``, their fit, their maps and their response.

    Without ``path`` the cut follows the zone's usual one, or else crosses the grid's middle.
    Where the data do not support a band it is dotted.
    """
    bands, cube = standard_bands(bands), as_cut(cube)
    names = list(node_axes(bands))
    row = bands.sizes.get("ky") == 1
    modelled = has_model(bands)
    heights = [5.5, 3.4] if modelled else [5.5]
    if len(names) > 1 and not row:
        columns = min(bands.sizes["band"], _MAPS_A_ROW)
        heights.append(math.ceil(bands.sizes["band"] / columns) * min(0.85 * _WIDTH / columns, 3))
    if "response_shift" in bands:
        heights.append(2.8)
    figure = Figure((_WIDTH, sum(heights)), layout="constrained")
    parts = figure.subfigures(len(heights), height_ratios=heights, squeeze=False)[:, 0].tolist()
    fit_part = parts.pop(1) if modelled else None
    if "response_shift" in bands:
        _response(parts[-1].subplots(), bands, names[2])
    if len(names) > 2:
        # One slice, since a mean over all would blur whatever moves.
        index = int(bands["supported"].sum(["band", "kx", "ky"]).to_numpy().argmax())
        bands = bands.isel({names[2]: index})
        cube = cube.sel({names[2]: bands[names[2]]}, method="nearest")
        parts[0].suptitle(f"{names[2]} = {bands[names[2]].item():.3g}", parse_math=False)
    if row:
        bands = bands.squeeze("ky", drop=True).rename(kx="k")
    if len(names) == 1 or row:
        _overlay(parts[0].subplots(), bands, _near(cube, bands))
        if fit_part:
            draw_fit(fit_part, bands, cube, bands, parts[0].axes[0])
        return figure
    zone = stored_settings(bands).zone
    paths = [path] if path else _default_paths(bands, zone)
    panels = parts[0].subplots(1, len(paths), sharey=True, squeeze=False)[0]
    lines = [cut(bands, points) for points in paths]
    for panel, points, line in zip(panels, paths, lines, strict=True):
        _overlay(panel, line, cut(_near(cube, *lines), points, zone))
        panel.label_outer()
        if not path and len(paths) > 1:
            _as_axis(panel, points)
    if fit_part:
        draw_fit(fit_part, bands, cube, lines[0], panels[0])
    _maps(parts[1], bands, zone)
    return figure


def plot_comparison(comparison: xr.Dataset) -> Figure:
    """The result of `compare`: distances with their errors, and cosine similarities."""
    names = [_short(name) for name in comparison["first"].to_numpy()]
    numbers = band_labels(comparison, "")
    figure = Figure((15, 5.2), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    above = np.triu(np.ones((len(names),) * 2, bool), 1)
    both = np.where(above, comparison["distance"], np.where(above.T, comparison["error"], np.nan))
    _matrix(left, 1e3 * both, names, names, "meV")
    left.set_title("Distance (above), standard error (below)")
    _matrix(middle, comparison["cosine"].to_numpy()[0, 1:].T, numbers, names[1:])
    middle.set_title(f"Each band's shape against {names[0]}", parse_math=False)
    middle.set_ylabel("band")
    _matrix(right, comparison["similarity"].to_numpy()[0], numbers, numbers)
    right.set_title(f"Bands of {names[0]} against each other", parse_math=False)
    right.set(xlabel="band", ylabel="band")
    return figure


def _default_paths(bands: xr.Dataset, zone: Zone | None) -> list[Sequence[Point]]:
    (left, right), (low, high) = (
        (float(bands[k].min()), float(bands[k].max())) for k in ("kx", "ky")
    )
    points = zone.points() if zone else {}
    if len(points) > 1 and all(left <= x <= right and low <= y <= high for x, y in points.values()):
        return [[*points, "Γ"]]
    x, y = (left + right) / 2, (low + high) / 2
    return [[(left, y), (right, y)], [(x, low), (x, high)]]


def _as_axis(panel: Axes, ends: Sequence[Point]) -> None:
    """Label a cut that runs along kx or ky with that momentum."""
    start, end = np.array(ends)
    along = int(np.argmax(end - start))
    ticks = MaxNLocator(6).tick_values(start[along], end[along])
    ticks = ticks[(ticks >= start[along]) & (ticks <= end[along])]
    panel.set_xticks(ticks - start[along], [f"{round(tick, 6):zg}" for tick in ticks])
    panel.set_xlabel(f"k{'xy'[along]} (1/Å), at k{'yx'[along]} = {start[1 - along]:z.2f}")
    panel.grid(False)


def _near(cube: xr.DataArray, *lines: xr.Dataset) -> xr.DataArray:
    """The energies around some bands, or all if the bands lie elsewhere."""
    low = min(float(line["energy"].min()) for line in lines)
    high = max(float(line["energy"].max()) for line in lines)
    near = abs(cube["energy"] - (low + high) / 2) <= (high - low) / 2 + max((high - low) / 8, 0.3)
    return cube.isel(energy=near) if near.sum() > 1 else cube


def _crossings(bands: xr.Dataset) -> xr.Dataset | None:
    return fermi_surface(bands) if "fermi_level" in fit_of(bands).tuning else None


def _overlay(panel: Axes, bands: xr.Dataset, data: xr.DataArray) -> None:
    data = data.sortby("energy").transpose("energy", "k")
    energy = bands["energy"].where(bands["supported"])
    image = np.nan_to_num(data.to_numpy().astype(float), posinf=0, neginf=0)
    if np.mean(image == 0) > 0.2:
        image = ndimage.gaussian_filter(image, (1.5, 0.7))  # Single electrons show no band.
    # The square root keeps weak bands visible beside strong ones.
    image = np.sqrt(np.maximum(image, 0))
    low, high = np.percentile(image, [1, 99.7])
    panel.pcolormesh(
        data["k"], data["energy"], image, cmap="Greys", vmin=low, vmax=high, rasterized=True
    )
    for number in range(bands.sizes["band"]):
        colour, line, error = _colour(number), energy[number], bands["uncertainty"][number]
        panel.fill_between(bands["k"], line - error, line + error, color=colour, alpha=0.35, lw=0)
        panel.plot(bands["k"], bands["energy"][number], ":", color=colour, lw=0.7)
        panel.plot(bands["k"], line, color=colour, lw=1.1)
    if (found := _crossings(bands)) is not None:
        panel.axhline(found["level"].item(), color="grey", lw=0.6, ls="--")
        panel.plot(found["k"], found["level"].broadcast_like(found["k"]), "o", mfc="w", mec="k")
    if "mdc_k" in bands:
        peaks = bands["mdc_k"].where(bands["mdc_supported"])
        panel.plot(peaks.T, bands["energy_bin"], ".", color="gold", ms=2)
    panel.set(ylabel="energy (eV)", ylim=data["energy"].to_numpy()[[0, -1]])
    marks = bands["k"].attrs
    if "corners" in marks:
        panel.set_xticks(marks["corners"], marks["labels"], parse_math=False)
        panel.grid(axis="x", color="grey", lw=0.6)
    else:
        panel.set_xlabel(f"k ({marks.get('units') or 'point'})", parse_math=False)


def _maps(part: SubFigure, bands: xr.Dataset, zone: Zone | None) -> None:
    count, labels, found = bands.sizes["band"], band_labels(bands), _crossings(bands)
    columns = min(count, _MAPS_A_ROW)
    panels = part.subplots(math.ceil(count / columns), columns, squeeze=False).ravel()
    for number, panel in enumerate(panels[:count]):
        band = bands.isel(band=number)
        energy = band["energy"].where(band["supported"])
        mesh = panel.pcolormesh(bands["kx"], bands["ky"], energy.T, cmap="viridis", rasterized=True)
        if energy.notnull().any():
            bar = part.colorbar(mesh, cax=panel.inset_axes((1.03, 0, 0.05, 1)))
            bar.ax.tick_params(labelsize=7)
        else:
            panel.text(0.5, 0.5, "unsupported", ha="center", transform=panel.transAxes)
        if found is not None:
            for contour in np.unique(found["contour"][found["band"] == band["band"].item()]):
                piece = found.isel(crossing=found["contour"] == contour)
                panel.plot(piece["kx"], piece["ky"], color="red", lw=1)
        if zone:
            panel.set(xlim=panel.get_xlim(), ylim=panel.get_ylim())
            panel.fill(*zone.outline().T, fill=False, color="white", lw=0.8, ls="--")
        panel.set_title(
            f"{labels[number]} (eV)", color=_colour(number), fontsize=9, parse_math=False
        )
        panel.set_aspect("equal")
        panel.tick_params(labelsize=7)
        panel.set_xlabel("kx (1/Å)" if number + columns >= count else "", fontsize=8)
        panel.set_ylabel("" if number % columns else "ky (1/Å)", fontsize=8)
    for panel in panels[count:]:
        panel.set_axis_off()


def _response(panel: Axes, bands: xr.Dataset, axis: str) -> None:
    for number in range(bands.sizes["band"]):
        shift, error = (1e3 * bands[f"response_{key}"][number] for key in ("shift", "shift_error"))
        panel.errorbar(bands[axis], shift, error, color=_colour(number), marker=".")
    unit = bands[axis].attrs.get("units")
    panel.set_xlabel(f"{axis} ({unit})" if unit else axis, parse_math=False)
    panel.set_ylabel("shift (meV)")
    for text in panel.legend(panel.containers, band_labels(bands), ncols=5, fontsize=8).get_texts():
        text.set_parse_math(False)


def _matrix(
    panel: Axes, values: np.ndarray, rows: list[str], columns: list[str], unit: str | None = None
) -> None:
    """A table in colour: of energies in ``unit``, or else of cosine similarities."""
    scale = ("viridis", 0, None) if unit else ("coolwarm", -1, 1)
    image = panel.imshow(values, scale[0], vmin=scale[1], vmax=scale[2], aspect="auto")
    panel.figure.colorbar(image, label=unit or "cosine similarity")
    turn, anchor = (30, "right") if max(map(len, columns)) > 3 else (0, "center")
    panel.set_xticks(range(len(columns)), columns, parse_math=False, rotation=turn, ha=anchor)
    panel.set_yticks(range(len(rows)), rows, parse_math=False)
    if len(columns) > 8:
        return
    for (row, column), value in np.ndenumerate(values):
        if np.isfinite(value):
            dark = value < 0.6 * image.get_clim()[1] if unit else abs(value) > 0.7
            words = f"{value:.1f}" if unit else f"{value:.3f}"
            panel.text(column, row, words, ha="center", va="center", color="w" if dark else "k")


def _colour(number: int) -> tuple[float, ...]:
    """Neighbouring bands differ, and none is the grey of the data."""
    return colormaps["tab10"]([3, 0, 2, 1, 4, 9, 6, 8, 5][number % 9])


def _short(name: str) -> str:
    return name if len(name) <= 22 else f"…{name[-21:]}"
