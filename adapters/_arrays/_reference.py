"""A saved result or a theory file as the reference for drift."""

from pathlib import Path

import numpy as np

from ...monitor._contracts import Settings
from ...monitor._offline import fit_of
from ...solver._core import BandFit, InputError, Seed
from ._seeds import read_bands


def load_reference(settings: Settings, seed: Seed) -> BandFit | None:
    """The bands of ``drift.reference`` on the monitor's momenta, if that setting names a file.

    Of a fourth axis, the first bin is taken. Bands of the seed that the file lacks are unsupported.
    """
    path = settings.drift.reference
    if not isinstance(path, Path):
        return None
    saved = read_bands(path)
    wanted = list((settings.bands and settings.bands.select) or range(seed.count))
    if not {*wanted} <= {*saved["band"].to_numpy()} or not {"kx", "ky"} <= set(saved.dims):
        raise InputError(f"{path}: the reference must have the bands {wanted} over kx and ky")
    saved = saved[[name for name in ("energy", "uncertainty", "supported") if name in saved]]
    further = set(saved.dims) - {"band", "kx", "ky"}
    saved = saved.isel(dict.fromkeys(further, 0)).astype(float).reindex(band=range(seed.count))
    axes = dict(zip(("kx", "ky"), settings.grid.node_axes, strict=False))
    if any(saved.sizes[k] != len(a) or not np.allclose(saved[k], a) for k, a in axes.items()):
        saved = saved.interp(axes)
    if "supported" in saved:
        saved["supported"] = saved["supported"] > 0.99
    if not np.isfinite(saved["energy"]).any():
        raise InputError(f"{path}: the reference has no bands on this momentum grid")
    return fit_of(saved)
