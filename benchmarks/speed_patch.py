"""A cold fit of the measured K patch, through names that every release of bandwatch has."""

from pathlib import Path
from typing import Any

import h5py
import xarray as xr

from bandwatch.monitor import reconstruct
from benchmarks.speed_child import Stages, serve


def k_patch(folder: Path, data: str) -> dict[str, Any]:
    """14 bands from the PBE seed. The first fit compiles, and is not counted."""
    with h5py.File(Path(data, "kpoint_symmetrized.h5")) as file:
        axes = {"kx": file["kx"][()], "ky": file["ky"][()], "energy": file["E"][()]}
        cube = xr.DataArray(file["V"][()], axes, list(axes))
    with h5py.File(Path(data, "kpoint_PBE.h5")) as file:
        axes = {"kx": file["kx"][()], "ky": file["ky"][()]}
        seed = xr.DataArray(file["bands"][()], axes, ["band", *axes])
    for _ in range(2):
        stages = Stages()
        with stages.timing("cold fit"):
            reconstruct(cube, seed)
    return {"stages": stages}


if __name__ == "__main__":
    serve(k_patch)
