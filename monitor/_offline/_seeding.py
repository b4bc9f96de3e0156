"""From the config's ``bands`` section to a seed."""

import numpy as np
import xarray as xr

from ...solver._analysis import tile
from ...solver._core import InputError, Seed
from .._contracts import MAX_BANDS, Settings
from ._labelled import seed_of, standard_bands


def choose_seed(
    settings: Settings,
    theory: xr.Dataset | xr.DataArray | None,
    axes: tuple[np.ndarray, ...] | None,
    whole: bool = False,
) -> Seed:
    """``theory`` holds the seed file's bands, and ``axes`` the data's nodes, if they are known.

    With ``whole``, the selection is checked but the other bands are kept too.
    """
    wanted = settings.bands
    if theory is not None:
        theory = standard_bands(theory)
        if axes and len(axes) == 2 and theory["energy"].ndim == 4:
            theory = theory[["energy"]].mean(theory["energy"].dims[-1:])
        if axes and len(axes) > 1 and len(axes[1]) == 1 and "k" in theory.dims:
            row = theory["energy"].drop_vars(["kx", "ky"], errors="ignore").rename(k="kx")
            theory = standard_bands(row.expand_dims(ky=axes[1], axis=2))
        seed = seed_of(theory)
    elif wanted and wanted.energies:
        seed = Seed.of(np.array(wanted.energies))
    elif wanted and wanted.count:
        seed = Seed(wanted.count)
    else:
        raise InputError("no bands to look for: give a seed file, flat energies or a count")
    if (named := max(settings.band_names, default=0)) >= seed.count:
        raise InputError(f"bands.names: there is no band {named}, only 0 to {seed.count - 1}")
    chosen = _selected(seed, wanted.select) if wanted and wanted.select else seed
    if chosen.count > MAX_BANDS:
        raise InputError(f"the seed has {chosen.count} bands; select at most {MAX_BANDS}")
    seed = seed if whole else chosen
    if wanted and wanted.tile and seed.energy is not None and seed.energy.ndim > 1:
        seed = tile(seed, settings.symmetry, settings.zone, axes)
    return seed


def _selected(seed: Seed, numbers: tuple[int, ...]) -> Seed:
    if seed.energy is None:
        raise InputError("bands.select needs a seed file or energies, not a count")
    if len(set(numbers)) < len(numbers) or not 0 <= min(numbers) <= max(numbers) < seed.count:
        raise InputError(f"bands.select must name different bands from 0 to {seed.count - 1}")
    return Seed.of(seed.energy[list(numbers)], seed.axes)
