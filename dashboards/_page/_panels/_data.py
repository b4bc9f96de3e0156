"""The electrons themselves: a constant-energy map, a cut, and one spectrum with its fit."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from bokeh.plotting import figure
from scipy import ndimage

from .._view import COARSE, Choice, NothingToDraw, Scene, number
from . import _plots as plots
from ._bands import MAP_SIDE, chosen_maps, momentum_plot, zone_marks
from ._drawing import Drawing, panel

ENERGY, ALONG = "energy (eV)", "along the cut (1/Å)"
CUT_POINTS, CUT_ENERGIES, SPECTRUM_ENERGIES = 300, 400, 1000
#: Single voxels are mostly empty, so each view sums this share of an axis to either side.
ENERGY_REACH, MOMENTUM_REACH = 0.004, 0.012
#: The choices that say where in the data a viewer looks.
PLACE = ("line", "point", "energy", "delay")


@dataclass(frozen=True, eq=False)
class Path:
    """Straight legs between named corners, which are (corner, 2)."""

    names: tuple[str, ...]
    corners: np.ndarray
    #: The first corner's place on the plot's axis.
    start: float = 0.0

    @property
    def stations(self) -> np.ndarray:
        """How far along the path each corner lies."""
        return self.start + np.append(0, np.hypot(*np.diff(self.corners, axis=0).T).cumsum())

    @property
    def length(self) -> float:
        return self.stations[-1] - self.start

    def at(self, distance: np.ndarray) -> np.ndarray:
        return np.array([np.interp(distance, self.stations, c) for c in self.corners.T])

    def samples(self, scene: Scene) -> np.ndarray:
        """The middles of equal steps, each about a node long."""
        names = ("kx",) if scene.grid.is_cut else ("kx", "ky")
        step = min(scene.grid.axes[name].step for name in names)
        count = int(np.clip(round(self.length / step), 2, CUT_POINTS))
        return self.start + (np.arange(count) + 0.5) * self.length / count


def chosen_path(scene: Scene, choice: Choice) -> Path:
    left, bottom, width, height = scene.box
    middle = np.array([[left, bottom + height / 2], [left + width, bottom + height / 2]])
    if scene.grid.is_cut:
        return Path(("", ""), middle, left)
    if choice.line and math.dist(choice.line[:2], choice.line[2:]) > 1e-9:
        return Path(("A", "B"), np.reshape(choice.line, (2, 2)))
    points = scene.settings.zone.points() if scene.settings.zone else {}
    if len(points) > 1:
        names = (*points, "Γ")
        path = Path(names, np.array([points[name] for name in names]))
        if scene.covers(*path.at(np.linspace(0, path.stations[-1]))).mean() > 0.5:
            return path
    return Path(("A", "B"), middle)


def _indices(scene: Scene, k: np.ndarray) -> np.ndarray:
    """Momenta, shaped (2, ...), as fractional node indices."""
    axes = scene.grid.axes["kx"], scene.grid.axes["ky"]
    return np.array([(x - axis.min) / axis.step - 0.5 for x, axis in zip(k, axes, strict=True)])


def _nearest(scene: Scene, indices: np.ndarray) -> tuple[np.ndarray, ...]:
    sizes = scene.grid.shape[:2]
    return tuple(
        np.clip(np.rint(i), 0, n - 1).astype(int) for i, n in zip(indices, sizes, strict=True)
    )


def node_numbers(scene: Scene, choice: Choice, nodes: tuple[np.ndarray, ...]) -> np.ndarray:
    index = scene.slice_index(choice)
    return np.ravel_multi_index(nodes if index is None else (*nodes, index), scene.grid.shape[:-1])


def _reach(scene: Scene) -> int:
    return round(MOMENTUM_REACH * min(scene.grid.shape[:2]))


def chosen_point(scene: Scene, choice: Choice) -> np.ndarray:
    if choice.point and scene.covers(*choice.point):
        return np.array(choice.point)
    left, bottom, width, height = scene.box
    return np.array([(left + width / 2, bottom + height / 2), *scene.points.values()][-1])


def _pooled(values: np.ndarray, choice: Choice, *limits: int) -> np.ndarray:
    """An image within ``limits``, or half of them where most pixels would hold no electron."""
    if choice.source != "raw":
        return plots.thinned(values, *limits)
    return pooled_like(values, values, limits)


def pooled_like(counts: np.ndarray, values: np.ndarray, limits: tuple[int, ...]) -> np.ndarray:
    """``values`` summed over the blocks that suit ``counts``."""
    sparse = np.nansum(counts) < np.isfinite(counts).sum()
    means = plots.thinned(values, *(limit // 2 if sparse else limit for limit in limits))
    return means * (values.size / means.size)


def chosen_slab(scene: Scene, choice: Choice) -> tuple[int, int]:
    """The first energy bin of a thin slab, and the one after its last."""
    energy, wanted = scene.grid.energy, choice.energy
    if wanted is None and (scene.has_fit or scene.coarse is not None):
        bands = scene.latest_bands(choice)
        wanted = float(np.median(bands.energy[0][bands.supported[0] | ~bands.supported[0].any()]))
    centre = len(energy) // 2 if wanted is None else int(np.abs(energy - wanted).argmin())
    reach = round(ENERGY_REACH * len(energy))
    return max(centre - reach, 0), min(centre + reach + 1, len(energy))


def strip_nodes(scene: Scene, k: np.ndarray) -> tuple[np.ndarray, ...]:
    """The indices, as (point, across), of a narrow strip along the momenta ``k``."""
    at, reach = _indices(scene, k), _reach(scene)
    along = np.gradient(at, axis=1)
    across = np.array([-along[1], along[0]]) / np.maximum(np.hypot(*along), 1e-12)
    return _nearest(scene, at[..., None] + across[..., None] * np.arange(-reach, reach + 1))


def over_energy(scene: Scene, values: np.ndarray, left: float, width: float) -> dict[str, Any]:
    """The sources of an image whose second axis is the grid's energy."""
    energy = scene.grid.axes["energy"]
    return plots.images((values, left, energy.min, width, energy.max - energy.min))


def fitted_lines(
    scene: Scene, x: np.ndarray, lines: np.ndarray
) -> tuple[dict[str, Any], list[tuple[str, str, str]]]:
    """The sources and legend of `spectrum_plot` for each band's line, then the background."""
    bands = scene.latest_bands(Choice()).numbers
    shaded = zip(np.nan_to_num(lines), [*map(plots.band_colour, bands), plots.QUIET], strict=True)
    parts = [(np.pad(x, 1, mode="edge"), np.pad(y, 1), colour) for y, colour in shaded]
    legend = [("var(--ink)", "line", "fit"), (plots.QUIET, "area", "background")]
    return {
        "fit": {"x": x, "y": lines.sum(axis=0)},
        "parts": plots.columns(parts, "xs", "ys", "colour"),
    }, legend + plots.band_legend(scene, bands)


def _intensity(values: np.ndarray, choice: Choice) -> dict[str, dict[str, Any]]:
    raw = choice.source == "raw"
    top = plots.ceiling(values, 99.8)
    title = "electrons" if raw else "preprocessed intensity"
    return {"colours": {"low": 0, "high": top}, "bar": {"title": title}}


def slice_plot(theme: plots.Theme) -> figure:
    plot = momentum_plot(theme, "inferno", "electrons")
    plot.line("x", "y", source=plots.source("path", "x", "y"), color="#4fd6e8", line_width=2)
    plots.add_labels(plot, "ends", text_align="center", y_offset=-4, **plots.BACKED)
    spot = plots.source("spot", "x", "y")
    plot.scatter("x", "y", source=spot, size=16, fill_color=None, color="white", line_width=2)
    return plot


@panel("slice", "Constant energy", slice_plot, (*PLACE, "source"), early=True)
def draw_slice(scene: Scene, choice: Choice) -> Drawing:
    counts, energy, axis = scene.counts, scene.grid.energy, scene.grid.axes["energy"]
    first, stop = chosen_slab(scene, choice)
    centre = (first + stop) // 2
    if choice.source == "raw":
        values = scene.sliced(counts.per_node(first, stop), choice)
    else:
        values = scene.preprocessed(choice)[..., first:stop].mean(axis=-1)
    values = _pooled(values, choice, MAP_SIDE, MAP_SIDE)
    path, point = chosen_path(scene, choice), chosen_point(scene, choice)
    corners = zip(path.corners, path.names, strict=True)
    ends = [(*at, name, "#4fd6e8") for at, name in corners if name in ("A", "B")]
    slab = f"a slab {number(1000 * (stop - first) * axis.step, 0)} meV thick"
    marks = {
        "path": {"x": path.corners[:, 0], "y": path.corners[:, 1]},
        "ends": plots.columns(ends, "x", "y", "text", "colour"),
        "spot": {"x": point[:1], "y": point[1:]},
    }
    return Drawing(
        sources=zone_marks(scene) | plots.images((values, *scene.box)) | marks,
        models=_intensity(values, choice),
        reading=f"{number(energy[centre], 3)} eV",
        caption=_joined(scene.slice_words(choice), slab),
        shape=scene.box[2] / scene.box[3],
        extra={"energy": energy[centre]},
    )


def _cut_plot(theme: plots.Theme) -> figure:
    plot = plots.image_plot(theme, ALONG, ENERGY, "gray", "electrons")
    plot.vspan("x", source=plots.source("stations", "x"), color="white", alpha=0.35)
    plots.add_lines(plot, "seed", line_dash="dotted", line_width=1.5)
    plots.add_curves(plot, 1.8)
    plots.add_labels(plot, "numbers", text_align="center", text_baseline="middle", **plots.BACKED)
    plots.add_labels(
        plot,
        "corners",
        text_baseline="top",
        y_offset=5,
        text_font_size="1.1rem",
        text_align="center",
    )
    return plot


def _cut_image(scene: Scene, choice: Choice, k: np.ndarray) -> np.ndarray:
    """(point, energy), summed over a narrow strip along the path."""
    nodes = strip_nodes(scene, k)
    if choice.source == "raw":
        values = scene.counts.spectra(node_numbers(scene, choice, nodes)).sum(axis=1)
    else:
        values = scene.preprocessed(choice)[nodes].mean(axis=1)
    image = _pooled(values, choice, CUT_POINTS, CUT_ENERGIES)
    covered = plots.thinned(scene.covers(*k).astype(float), len(image)) > 0.99
    return np.where(covered[:, None], image, np.nan)


def _cut_bands(scene: Scene, choice: Choice, distance: np.ndarray, k: np.ndarray) -> dict[str, Any]:
    bands, at = scene.latest_bands(choice), _indices(scene, k)

    def along(values: np.ndarray | None) -> np.ndarray:
        return ndimage.map_coordinates(np.asarray(values, float), at, order=1, mode="nearest")

    lines, seeds, labels = [], [], []
    errors = bands.uncertainty
    for i, band in enumerate(bands.numbers):
        colour = plots.band_colour(band)
        known = (along(bands.supported[i]) > 0.5) & scene.covers(*k)
        energy = np.where(known, along(bands.energy[i]), np.nan)
        lines.append((distance, energy, None if errors is None else along(errors[i]), colour))
        if scene.has_fit:
            seeds.append((distance, along(scene.sliced(scene.fit.seed, choice)[i]), colour))
        if known.any():
            # Staggered, so that the numbers of bands that touch do not overlap.
            spot = np.flatnonzero(known)[int(known.sum() * (0.04 + 0.06 * (i % 4)))]
            labels.append((distance[spot], energy[spot], scene.label(band, ""), colour))
    return plots.curves(*lines) | {
        "seed": plots.columns(seeds, "xs", "ys", "colour"),
        "numbers": plots.columns(labels, "x", "y", "text", "colour"),
    }


@panel("cut", "Cut", _cut_plot, ("source", "line", "delay"), early=True)
def _draw_cut(scene: Scene, choice: Choice) -> Drawing:
    path, energy = chosen_path(scene, choice), scene.grid.axes["energy"]
    length, distance = path.length, path.samples(scene)
    if scene.has_fit and scene.result and scene.result.counts is None:
        values = np.zeros((1, 1))
    else:
        values = _cut_image(scene, choice, path.at(distance))
    inset = np.clip(path.stations, 0.025 * length, 0.975 * length)
    corners = [(x, energy.max, name, "white") for x, name in zip(inset, path.names, strict=True)]
    sources = over_energy(scene, values, path.start, length) | {
        "stations": {"x": path.stations[1:-1]},
        "corners": plots.columns(corners, "x", "y", "text", "colour"),
    }
    ends = " to ".join(f"({number(x, 2)}, {number(y, 2)})" for x, y in path.corners) + " 1/Å"
    legend = []
    if scene.has_fit or scene.coarse is not None:
        distance = np.union1d(path.start + np.linspace(0, length, CUT_POINTS // 2), path.stations)
        sources |= _cut_bands(scene, choice, distance, path.at(distance))
        legend = [(plots.QUIET, "line", "fit ± 1σ"), (plots.QUIET, "dotted", "seed")]
        legend = legend if scene.has_fit else [(plots.QUIET, "line", COARSE)]
    return Drawing(
        sources,
        _intensity(values, choice),
        reading="–".join(filter(None, path.names)),
        caption=_joined(scene.slice_words(choice), ends if "A" in path.names else ""),
        legend=legend,
        extra={"stations": path.stations, "corners": path.corners.tolist()},
    )


def spectrum_plot(theme: plots.Theme) -> figure:
    plot = plots.make_plot(theme, ENERGY, "electrons")
    plot.x_range.update(range_padding=0)
    data = plots.source("counts", "x", "y")
    parts = plots.source("parts", "xs", "ys", "colour")
    plot.patches("xs", "ys", source=parts, color="colour", fill_alpha=0.4, line_width=1.5)
    plot.line("x", "y", source=data, color=plots.QUIET, alpha=0.4)
    plot.scatter("x", "y", source=data, color=plots.QUIET, size=4)
    plot.line("x", "y", source=plots.source("fit", "x", "y"), color=theme.ink, line_width=1.8)
    return plot


@panel("spectrum", "Spectrum", spectrum_plot, ("source", "point", "delay"))
def _draw_spectrum(scene: Scene, choice: Choice) -> Drawing:
    counts, reach, point = scene.counts, _reach(scene), chosen_point(scene, choice)
    i, j = map(int, _nearest(scene, _indices(scene, point)))
    spans = (
        np.arange(max(at - reach, 0), min(at + reach + 1, size))
        for at, size in zip((i, j), scene.grid.shape, strict=False)
    )
    nodes = tuple(np.meshgrid(*spans, indexing="ij"))
    numbers, raw = node_numbers(scene, choice, nodes).ravel(), choice.source == "raw"
    values = (
        counts.spectra(numbers).sum(0) if raw else scene.preprocessed(choice)[nodes].mean((0, 1))
    )
    energy = plots.thinned(scene.grid.energy, SPECTRUM_ENERGIES)
    sources = {"counts": {"x": energy, "y": plots.thinned(values, SPECTRUM_ENERGIES)}}
    legend = [(plots.QUIET, "dot", "data")]
    if scene.has_fit:
        fit, bands = scene.fit, scene.latest_bands(choice)
        if raw and fit.lines is not None:
            lines = fit.lines.components(fit.energy, scene.grid.energy, numbers).sum(axis=0)
            fitted, named = fitted_lines(scene, energy, plots.thinned(lines, SPECTRUM_ENERGIES))
            sources, legend = sources | fitted, legend + named
        else:
            colours = [plots.band_colour(band) for band in bands.numbers]
            centres = zip(bands.masked(bands.energy)[:, i, j], colours, strict=True)
            parts = [(np.full(2, e), np.array([0, values.max()]), c) for e, c in centres]
            sources["parts"] = plots.columns(parts, "xs", "ys", "colour")
            legend += plots.band_legend(scene, bands.numbers)
    size = "×".join(map(str, nodes[0].shape))
    place = f"({number(scene.kx[i], 2)}, {number(scene.ky[j], 2)}) 1/Å, over {size} pixels"
    return Drawing(
        sources,
        {"y_axis": {"axis_label": "electrons" if raw else "intensity"}},
        reading=f"at {number(scene.kx[i], 3)} 1/Å" if scene.grid.is_cut else f"at {place}",
        caption=scene.slice_words(choice),
        legend=legend,
    )


def _change_plot(theme: plots.Theme) -> figure:
    return plots.add_curves(plots.make_plot(theme, ALONG, "minus reference (meV)"))


@panel("change", "Change along the cut", _change_plot, ("delay", "past"))
def _draw_change(scene: Scene, choice: Choice) -> Drawing:
    """What a map's gallery shows as colours."""
    if not scene.grid.is_cut:
        raise NothingToDraw("the data are a map")
    maps = chosen_maps(scene, choice.model_copy(update={"quantity": "difference"}))
    errors = scene.bands(choice).uncertainty
    lines = [
        (scene.kx, maps.values[i, :, 0], None if errors is None else 1000 * errors[i, :, 0], colour)
        for i, colour in enumerate(map(plots.band_colour, maps.numbers))
    ]
    legend = plots.band_legend(scene, maps.numbers)
    return Drawing(plots.curves(*lines), caption=maps.caption, legend=legend)


def _joined(*parts: str) -> str:
    return " · ".join(filter(None, parts))
