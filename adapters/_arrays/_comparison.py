"""A comparison of band structures as JSON."""

import json
from pathlib import Path

import numpy as np
import xarray as xr

from .._io import atomic_write

FORMAT_VERSION = 1


def write_comparison(path: Path, comparison: xr.Dataset) -> None:
    """Energies are in eV. What could not be compared is null, since JSON has no NaN."""
    document: dict[str, object] = {
        "format_version": FORMAT_VERSION,
        "names": comparison["first"].to_numpy().tolist(),
        "bands": comparison["band"].to_numpy().tolist(),
    }
    for name, values in comparison.data_vars.items():
        document[str(name)] = np.ma.masked_invalid(values.to_numpy()).tolist()
    with atomic_write(path) as draft:
        draft.write_text(json.dumps(document) + "\n", encoding="utf-8")
