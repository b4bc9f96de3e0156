"""Results as plain text for the terminal."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from ...monitor._offline import band_labels, fermi_surface, fit_of, line_widths

_LOCAL = {
    "energy": "energy (eV)",
    "gap": "gap to next (eV)",
    "mass": "mass (mₑ)",
    "mass_1": "mass 1",
    "angle": "along (°)",
    "mass_2": "mass 2",
    "warping": "warping (eV Å³)",
}
_POCKET = {
    "area": "area (1/Å²)",
    "density": "density (10¹³/cm²)",
    "k_fermi": "mean k_F (1/Å)",
    "mean_velocity": "mean v_F (eV Å)",
}


def table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    cells = [[str(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells
    )


def with_error(value: float, error: float) -> str:
    """A value, rounded where its error's second digit is."""
    if not math.isfinite(value):
        return "–"
    if not 0 < error < math.inf:
        return f"{value:.4g}"
    decimals = min(max(1 - math.floor(math.log10(error)), 0), 5)
    return f"{value:z.{decimals}f} ± {error:.{decimals}f}"


def summary(bands: xr.Dataset) -> str:
    fit, rows = fit_of(bands), []
    for i, number in enumerate(band_labels(bands, "")):
        energy = fit.energy[i][fit.supported[i]]
        span = f"{energy.min():.3f} to {energy.max():.3f}" if energy.size else "–"
        width = 1e3 * fit.lines.width[i] if fit.lines and energy.size else math.nan
        error, share = 1e3 * fit.band_precision[i], fit.supported[i].mean()
        rows.append([number, span, _number(error, ".1f"), _number(width, ".0f"), f"{share:.0%}"])
    return table(["band", "energy (eV)", "uncertainty (meV)", "width (meV)", "supported"], rows)


def edge_table(edges: xr.Dataset) -> str:
    """The result of `fermi_edge`, with a row for each value of a further axis."""
    further = [str(name) for name in edges["level"].dims]
    rows = [
        [f"{edge[name].item():g}" for name in further]
        + [
            with_error(1e3 * edge[n].item(), 1e3 * edge[f"{n}_error"].item())
            for n in ("level", "width")
        ]
        for edge in (edges.isel(dict.fromkeys(further, i)) for i in range(edges["level"].size))
    ]
    return table([*further, "Fermi edge (meV)", "its width as kT (meV)"], rows)


def metal_tables(bands: xr.Dataset) -> list[str]:
    """The crossings of a cut or the pockets of a map, and the widths, as far as they are known."""
    names = dict(zip(bands["band"].to_numpy(), band_labels(bands, ""), strict=True))
    tables = []
    if "fermi_level" in fit_of(bands).tuning:
        tables.append(_fermi_table(fermi_surface(bands), names))
    if "lines_width_error" in bands:
        # Every step is in the file; three show the trend.
        some = line_widths(bands)
        some = some.isel(step=[0, some.sizes["step"] // 2, -1])
        some = some.stack(row=("band", "step")).dropna("row")
        pairs = zip(some["band"].values, some["energy"].values, strict=True)
        owners = [f"{names[band]} at {energy:z.3f} eV" for band, energy in pairs]
        tables.append(_with_errors(1e3 * some, owners, {"width": "width (meV)"}))
    return tables


def _fermi_table(found: xr.Dataset, names: Mapping[int, str]) -> str:
    lines = [f"Fermi level {with_error(found['level'].item(), found['level_error'].item())} eV"]
    if not found.sizes["crossing"]:
        lines.append("No band is seen to cross it.")
    elif "k" in found:
        k, speed = (found[name].units or "by points" for name in ("k", "velocity"))
        owners = [names[band] for band in found["band"].values]
        lines.append(_with_errors(found, owners, {"k": f"k_F ({k})", "velocity": f"v_F ({speed})"}))
    else:
        pairs = zip(found["pocket_band"].values, found["holes"].values, strict=True)
        if owners := [f"{names[n]}, {'holes' if holes else 'electrons'}" for n, holes in pairs]:
            scaled = found.assign(found[["density", "density_error"]] / 1e13)
            lines.append(_with_errors(scaled, owners, _POCKET))
        if unclosed := len(np.unique(found["contour"])) - len(owners):
            lines.append(f"Pieces of contour that do not close: {unclosed}")
    return "\n".join(lines)


def _with_errors(found: xr.Dataset, owners: Sequence[str], titles: Mapping[str, str]) -> str:
    columns = (map(with_error, found[n].values, found[f"{n}_error"].values) for n in titles)
    return table(["band", *titles.values()], list(zip(owners, *columns, strict=True)))


def local_table(parameters: xr.Dataset) -> str:
    axes = ["k"] if "k" in parameters else ["kx", "ky"]
    place = ", ".join(f"{k} = {parameters[k].item():z.3f}" for k in axes)
    titles = {name: title for name, title in _LOCAL.items() if name in parameters}
    heading = f"Within {parameters.attrs['radius']:g} 1/Å of {place}\n"
    return heading + _with_errors(parameters, band_labels(parameters, ""), titles)


def comparison_tables(comparison: xr.Dataset) -> str:
    names = list(comparison["first"].to_numpy())
    distance, error, shift = (
        1e3 * comparison[n].to_numpy() for n in ("distance", "error", "shift")
    )
    pairs = [(i, j) for i in range(len(names)) for j in range(i + 1, len(names))]

    def spread(i: int, j: int) -> str:
        return f"{distance[i, j]:.1f}" + (f" ± {error[i, j]:.1f}" if error[i, j] >= 0 else "")

    def matrix(cells: list[list[str]]) -> str:
        header = ["", *(f"[{i + 1}]" for i in range(len(names)))]
        return table(header, [[f"[{i + 1}] {names[i]}", *row] for i, row in enumerate(cells)])

    def by_band(name: str, scale: float, form: str) -> str:
        values = scale * comparison[name].to_numpy()
        rows = [
            [number, *(_number(values[i, j, band], form) for i, j in pairs)]
            for band, number in enumerate(band_labels(comparison, ""))
        ]
        return table(["band", *(f"[{i + 1}]–[{j + 1}]" for i, j in pairs)], rows)

    sections = {
        "Distance ± standard error over the bands (meV)": matrix(
            [[spread(i, j) for j in range(len(names))] for i in range(len(names))]
        ),
        "Rigid shift, column less row, which the distance leaves out (meV)": matrix(
            [[f"{value:z.1f}" for value in row] for row in shift]
        ),
        "Distance of each band (meV)": by_band("band_distance", 1e3, ".1f"),
        "Cosine similarity of each band": by_band("cosine", 1, ".4f"),
    }
    return "\n\n".join(f"{title}\n{body}" for title, body in sections.items())


def approximation_table(approximation: xr.Dataset) -> str:
    last = approximation.isel(terms=-1)
    rows = []
    for i, label in enumerate(band_labels(last, "")):
        band = last.isel(band=i)
        sizes = np.abs(band["coefficients"].to_numpy()[1:])
        leading = band["zernike"].to_numpy()[1 + sizes.argmax()] if np.any(sizes > 0) else "–"
        average, relative = 1e3 * band["average_error"].item(), band["relative_error"].item()
        rows.append([label, _number(average, ".1f"), _number(relative, ".2%"), leading])
    return table(["band", "average error (meV)", "relative error", "leading shape"], rows)


def tracked_table(values: Mapping[str, tuple[float, float]]) -> str:
    return table(["tracked", "value"], [[name, with_error(*pair)] for name, pair in values.items()])


def _number(value: float, form: str) -> str:
    return format(value, form) if math.isfinite(value) else "–"
