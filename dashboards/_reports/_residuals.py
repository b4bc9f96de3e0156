"""Data, model and residual along a cut, side by side."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure
from scipy import ndimage

from ...monitor._offline import fit_of, node_axes

#: In bins of momentum and energy: the blur that makes a band of single electrons.
_BLUR = (0.7, 1.5)


def has_model(bands: xr.Dataset) -> bool:
    return "energy_bin" in bands.coords and fit_of(bands).lines is not None


def fit_images(bands: xr.Dataset, cube: xr.DataArray, line: xr.Dataset) -> np.ndarray:
    """Data and model as (2, k, energy), at the nodes nearest to ``line``; NaN where unknown."""
    fit, axes, energy = fit_of(bands), node_axes(bands), bands["energy_bin"].to_numpy()
    assert fit.lines is not None
    at = {name: line[name].to_numpy() for name in axes}
    index = [np.abs(axes[name] - k[:, None]).argmin(axis=1) for name, k in at.items()]
    given = fit.energy, energy, np.ravel_multi_index(index, fit.energy.shape[1:])
    model = np.where(fit.lines.fitted(*given), fit.lines.components(*given).sum(axis=1), np.nan)
    nodes = {name: xr.Variable("point", axes[name][i]) for name, i in zip(axes, index, strict=True)}
    data = cube.sel(nodes, method="nearest").sel(energy=energy, method="nearest")
    images = np.array([data.transpose("point", "energy"), model], float)
    images[:, line["energy"].isnull().all("band")] = np.nan
    return np.where(np.isfinite(images), images, np.nan)


def draw_fit(
    part: SubFigure, bands: xr.Dataset, cube: xr.DataArray, line: xr.Dataset, above: Axes
) -> None:
    """``above`` shows the same ``line``, and lends its momentum axis."""
    ticks = [label.get_text() for label in above.get_xticklabels()]
    data, model = fit_images(bands, cube, line)
    images = np.array([data, model, data - model])
    if blurred := np.mean(data == 0) > 0.2:
        smooth = ndimage.gaussian_filter(np.nan_to_num(images), (0, *_BLUR))
        images = np.where(np.isnan(images), np.nan, smooth)
    top, _, reach = np.percentile(np.abs(np.nan_to_num(images)), 99.7, axis=(1, 2))
    scales = [("inferno", 0, top)] * 2 + [("RdBu_r", -reach, reach)]
    titles = "Data" + ", blurred" * int(blurred), "Model, where fitted", "Data − model"
    panels = part.subplots(1, 3, sharey=True)
    for panel, image, title, (colours, low, high) in zip(
        panels, images, titles, scales, strict=True
    ):
        where = line["k"], bands["energy_bin"], image.T
        mesh = panel.pcolormesh(*where, cmap=colours, vmin=low, vmax=high, rasterized=True)
        panel.set(title=title, facecolor="0.8")
        panel.set_xticks(above.get_xticks(), ticks, fontsize=8, parse_math=False)
        panel.set_xlim(above.get_xlim())
        panel.set_xlabel(above.get_xlabel(), parse_math=False)
        if panel is not panels[0]:
            part.colorbar(mesh).ax.tick_params(labelsize=7)
    panels[0].set_ylabel("energy (eV)")
