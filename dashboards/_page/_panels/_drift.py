"""What has changed since the reference, against time."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from bokeh.models import DatetimeTicker, DatetimeTickFormatter
from bokeh.plotting import figure

from .._view import (
    Choice,
    Key,
    NothingToDraw,
    Scene,
    Traces,
    clock,
    duration,
    measured,
    mev,
    number,
)
from . import _plots as plots
from ._drawing import Drawing, panel

BUCKETS = 400
LISTED_ALARMS, LISTED_TERMS = 200, 8
#: Among hundreds of terms a few pass three standard deviations by chance.
SIGNIFICANT = 4.0
TRACE_LABELS = {"shift": "shift (meV)", "distance": "distance (meV)", "width": "width change (meV)"}
EPISODES = {"beam lost": plots.QUIET, "notice": plots.PICKED, "alarm": plots.ALARM}
TIME = ("span", "past")
NO_REFERENCE = "no reference yet\nDrift is measured once there are bands and a reference."


def _time_plot(theme: plots.Theme, from_zero: bool = False) -> figure:
    plot = plots.make_plot(theme, "", "", x_axis_type="datetime")
    plot.xaxis.ticker = plot.xgrid.ticker = DatetimeTicker(desired_num_ticks=4)
    plot.xaxis.formatter = DatetimeTickFormatter(
        milliseconds="%M:%S.%3N",
        seconds="%T",
        minsec="%T",
        minutes="%H:%M",
        hours="%H:%M",
        days="%d %b",
    )
    plot.x_range.update(range_padding=0.02, default_span=20_000)
    plot.y_range.update(range_padding=0.15)
    strips = plots.source("episodes", "start", "end", "colour")
    plot.vstrip("start", "end", source=strips, color="colour", fill_alpha=0.15, line_alpha=0.5)
    plot.vspan("x", source=plots.source("past", "x"), color=plots.PICKED, line_width=2)
    # It keeps zero in view, and gives every trace the same times.
    plot.line("x", "y", source=plots.source("zero", "x", "y"), color=theme.text, alpha=0.5)
    if from_zero:
        plot.y_range.update(start=0)
    return plots.add_curves(plot)


def _episodes(scene: Scene, traces: Traces, alarms: bool) -> dict[str, Any]:
    """Strips for the episodes. Those too close to tell apart are joined, never dropped."""
    gap = (traces["time"][-1] - traces["time"][0]) / BUCKETS
    strips: list[list] = []
    for kind, colour in EPISODES.items():
        shown = alarms or kind == "beam lost"
        for episode in (e for e in traces.episodes if shown and e.kind == kind):
            if strips and strips[-1][2] == colour and episode.start - strips[-1][1] <= gap:
                strips[-1][1] = episode.end
            else:
                strips.append([max(episode.start, traces["time"][0]), episode.end, colour])
    rows = [(*scene.on_time_axis(np.array(times)), colour) for *times, colour in strips]
    return plots.columns(rows, "start", "end", "colour")


def _against_time(
    scene: Scene,
    choice: Choice,
    lines: Sequence[tuple[Key, Key | None, str]],
    y_label: str,
    scale: float = 1000,
    empty: str = NO_REFERENCE,
    zero: bool = True,
    **words: Any,
) -> Drawing:
    """``lines`` name the columns of a value and its error, and a colour."""
    whole = scene.traces.last(choice.span)
    keys = [key for key, _, _ in lines]
    if not any(np.isfinite(whole[key]).any() for key in keys):
        raise NothingToDraw(empty if len(whole) else "waiting for electrons")
    traces = whole.take(whole.extremes(keys, max(BUCKETS // len(keys), 60)))
    x, past = scene.on_time_axis(traces["time"]), scene.past_index(choice)
    curves = [(x, scale * traces[y], scale * traces[e] if e else None, c) for y, e, c in lines]
    sources = plots.curves(*curves) | {
        "episodes": _episodes(scene, whole, alarms=keys != ["rate"]),
        "zero": {"x": x[[0, -1]], "y": np.full(2, 0 if zero else np.nan)},
        "past": {"x": [] if past is None else scene.on_time_axis(scene.traces["time"][[past]])},
    }
    return Drawing(sources, {"y_axis": {"axis_label": y_label}}, extra={"times": x}, **words)


@panel("distance", "Drift: distance", partial(_time_plot, from_zero=True), TIME)
def _draw_distance(scene: Scene, choice: Choice) -> Drawing:
    drift, kinds = scene.row(choice).drift, {episode.kind for episode in scene.traces.episodes}
    marks = [(colour, "area", kind) for kind, colour in EPISODES.items() if kind in kinds]
    return _against_time(
        scene,
        choice,
        [("noise_floor", None, plots.QUIET), ("distance", None, plots.ACCENT)],
        TRACE_LABELS["distance"],
        reading=f"{mev(drift.distance)}, noise floor {mev(drift.noise_floor)}" if drift else "",
        legend=[(plots.ACCENT, "line", "distance"), (plots.QUIET, "line", "noise floor"), *marks],
        caption="rigid shift taken off",
    )


@panel("shift", "Drift: rigid shift", _time_plot, TIME)
def _draw_shift(scene: Scene, choice: Choice) -> Drawing:
    drift, lines = scene.row(choice).drift, [("shift", "shift_error", plots.ACCENT)]
    reading = mev(drift.shift, drift.shift_error, signed=True) if drift else ""
    legend = [(plots.ACCENT, "line", "all bands together ± 1σ")]
    return _against_time(scene, choice, lines, "shift (meV)", reading=reading, legend=legend)


@panel("fermi_level", "Fermi level", _time_plot, TIME, column="fermi_level")
@panel("fermi_width", "Width of the Fermi edge", _time_plot, TIME, column="fermi_width")
def _draw_edge(scene: Scene, choice: Choice, column: str) -> Drawing:
    drift, error, is_width = scene.row(choice).drift, f"{column}_error", column == "fermi_width"
    return _against_time(
        scene,
        choice,
        [(column, error, plots.ACCENT)],
        "kT (meV)" if is_width else "level (meV)",
        empty="no Fermi edge\nIt is followed if the reference has one.",
        zero=False,
        reading=mev(getattr(drift, column), getattr(drift, error)) if drift else "",
        caption="resolution included" if is_width else "",
    )


@panel("rate", "Count rate", partial(_time_plot, from_zero=True), TIME)
def _draw_rate(scene: Scene, choice: Choice) -> Drawing:
    top = np.fmax.reduce(scene.traces.last(choice.span)["rate"], initial=0)
    scale, unit = (1e-6, "10⁶/s") if top >= 2e6 else (1e-3, "10³/s") if top >= 2e3 else (1, "1/s")
    lines, caption = [("rate", None, "#35c08a")], f"times are in {scene.local_time[1]}"
    return _against_time(scene, choice, lines, f"events ({unit})", scale, caption=caption)


@panel("traces", "Each band", _time_plot, (*TIME, "trace"))
def _draw_traces(scene: Scene, choice: Choice) -> Drawing:
    bands = sorted(scene.traces.names(choice.trace))
    lines = [((choice.trace, band), None, plots.band_colour(band)) for band in bands]
    legend = plots.band_legend(scene, bands)
    return _against_time(scene, choice, lines, TRACE_LABELS[choice.trace], legend=legend)


#: The factor and the unit of each kind that is not an energy.
_TRACKED_UNITS = {
    "mass": (1, "mₑ"),
    "k_fermi": (1, "1/Å"),
    "velocity": (1, "eV Å"),
    "density": (1e-13, "× 10¹³/cm²"),
}


@panel("tracked", "Tracked", _time_plot, (*TIME, "tracked"))
def _draw_tracked(scene: Scene, choice: Choice) -> Drawing:
    track = scene.settings.track
    if not track:
        raise NothingToDraw("nothing is tracked\nName gaps and masses under “track” in the config.")
    units = {name: _TRACKED_UNITS.get(track[name].kind, (1000, "meV")) for name in track}
    readings = dict.fromkeys(track, "unknown")
    for name, (scale, unit) in units.items():
        value, error = scene.row(choice).tracked.get(name, (np.nan, np.nan))
        if np.isfinite(value):
            readings[name] = measured(scale * value, scale * error, unit)
    name = next((name for name in track if name == choice.tracked), next(iter(track)))
    scale, unit = units[name]
    return _against_time(
        scene,
        choice,
        [(("tracked", name), ("tracked error", name), plots.ACCENT)],
        f"{track[name].kind} ({unit})",
        scale,
        empty=f"{name} has not been measured yet",
        zero=False,
        reading=readings[name],
        caption=" · ".join(f"{other}: {reading}" for other, reading in readings.items()),
    )


@panel("alarms", "Alarms and notices")
def _draw_alarms(scene: Scene, choice: Choice) -> Drawing:
    episodes = scene.traces.episodes
    if not episodes:
        raise NothingToDraw("no alarms")
    dated = scene.traces["time"][-1] - scene.traces["time"][0] > 12 * 3600
    rows = []
    for episode in episodes[::-1][:LISTED_ALARMS]:
        length = episode.end - episode.start
        lasted = f"for {duration(length)}" if length else "one refresh"
        when = f"{clock(episode.start, dated)}\n{'ongoing' if episode.ongoing else lasted}"
        rows.append((when, episode.words))
    alarms = sum(episode.kind == "alarm" for episode in episodes)
    cut = f"the last {LISTED_ALARMS} are listed" if len(episodes) > LISTED_ALARMS else ""
    return Drawing(table=rows, reading=f"{alarms:,}" if alarms else "none", caption=cut)


@panel("terms", "Zernike terms that changed", uses=("past",))
def _draw_terms(scene: Scene, choice: Choice) -> Drawing:
    row = scene.row(choice)
    if row.drift is None:
        raise NothingToDraw("no comparison with a reference")
    change, error = row.drift.change, row.drift.change_error
    with np.errstate(divide="ignore", invalid="ignore"):
        score = np.nan_to_num(np.abs(change) / error)
    ranked = np.argsort(-score, axis=None, kind="stable")[:LISTED_TERMS]
    found = [divmod(int(at), score.shape[1]) for at in ranked if score.flat[at] >= SIGNIFICANT]
    if not found:
        raise NothingToDraw("no term has changed beyond the noise")
    rows = []
    for band, term in found:
        size = mev(change[band, term], error[band, term], signed=True)
        sigmas = f"{number(min(score[band, term], 9999), 0)}σ"
        rows.append((scene.label(row.bands[band]), scene.basis.names[term], size, sigmas))
    count = int((score >= SIGNIFICANT).sum())
    return Drawing(table=rows, reading=f"{count} beyond {SIGNIFICANT:g}σ")
