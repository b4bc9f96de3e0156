"""fuller's and sed's side of the speed benchmark, run by their own interpreters."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.speed_child import Stages, serve


def _model(folder: Path, cube: str) -> Any:
    from fuller.mrfRec import MrfRec

    case = np.load(folder / "case.npz")
    axes = (case[name].astype(np.float32) for name in ("energy", "kx", "ky"))
    return MrfRec(*axes, I=np.load(folder / cube), eta=float(case["eta"]))


def fuller_preprocess(folder: Path, gpu: bool) -> dict[str, Any]:
    """With the paper's settings. MCLAHE switches off the eager mode that fuller's ICM needs."""
    # Without it fuller would skip the step with only a warning.
    import mclahe  # noqa: F401

    model, stages = _model(folder, "counts.npy"), Stages()
    with stages.timing("symmetrise"):
        model.symmetrizeI(mirror=True, rotational=True, rotational_order=6)
    with stages.timing("MCLAHE"):
        model.normalizeI(kernel_size=(20, 20, 25), n_bins=256, clip_limit=0.15, use_gpu=gpu)
    with stages.timing("smooth"):
        model.smoothenI(sigma=(0.8, 0.8, 1.0))
    np.save(folder / "preprocessed.npy", model.I)
    return {"stages": stages}


def fuller_icm(folder: Path, gpu: bool, epochs: int) -> dict[str, Any]:
    model, stages = _model(folder, "preprocessed.npy"), Stages()
    # The model lifts the cube off zero, and ours must be given the very same numbers.
    np.save(folder / "preprocessed.npy", model.I)
    model.iter_para(1, use_gpu=gpu, disable_tqdm=True)
    found = []
    for start in np.load(folder / "case.npz")["start"]:
        model.indEb = start.copy()
        with stages.timing("ICM"):
            model.iter_para(epochs, use_gpu=gpu, disable_tqdm=True)
        found.append(model.indEb)
    np.save(folder / "fuller_bins.npy", found)
    return {"stages": stages}


def sed_bin(
    folder: Path, files: list[str], config: str, axes: dict[str, dict], cores: int
) -> dict[str, Any]:
    """The fastest pass with one worker or all, once its tables are built and kernels compiled."""
    # Importing sed makes a folder of logs in the working directory.
    os.chdir(folder)
    from sed import SedProcessor

    unset: dict[str, dict] = {f"{level}_config": {} for level in ("folder", "user", "system")}
    processor = SedProcessor(files=files, config=config, verbose=False, **unset)
    processor.add_jitter()
    processor.apply_momentum_correction()
    processor.apply_momentum_calibration()
    processor.apply_energy_correction()
    processor.append_energy_axis()
    grid = {
        "axes": list(axes),
        "bins": [np.linspace(a["min"], a["max"], 2 * a["bins"] + 1)[1::2] for a in axes.values()],
        "pbar": False,
    }
    processor.compute(**grid, df_partitions=1)
    passes = Stages()
    for workers in sorted({1, cores}):
        with passes.timing(str(workers)):
            cube = processor.compute(**grid, num_cores=workers)
    binned = float(cube.values.sum(dtype=float))
    return {"stages": {"read, calibrate and bin": min(passes.values())}, "binned": binned}


if __name__ == "__main__":
    serve(fuller_preprocess, fuller_icm, sed_bin)
