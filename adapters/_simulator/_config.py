"""A config and a seed to go with simulated events."""

from dataclasses import asdict
from pathlib import Path

import numpy as np
import yaml

from .._arrays import save_bands
from .._io import atomic_write
from ._cubes import theory_bands
from ._scene import Specimen


def seed_path(config: Path) -> Path:
    return config.with_name(f"{config.stem}_seed.h5")


def write_config(path: Path, scene: Specimen, window_seconds: float) -> None:
    """A config for monitoring ``scene``. Its theory, if it has any, goes to `seed_path`."""
    seed = scene.seed
    bands: dict[str, object] = {"count": seed.count}
    if seed.energy is not None and seed.axes is None:
        bands = {"energies": seed.energy.tolist()}
    elif seed.energy is not None:
        save_bands(seed_path(path), theory_bands(scene), overwrite=True)
        bands = {"seed": seed_path(path).name}
    document = {
        "version": 1,
        "axes": {
            name: axis.model_dump(exclude_none=True) for name, axis in scene.grid.axes.items()
        },
        "window": {"seconds": window_seconds},
        "refresh": {"seconds": window_seconds / 5},
        "bands": bands,
    }
    for name, section in (("symmetry", scene.symmetry), ("zone", scene.zone)):
        if section is not None:
            given = {key: value for key, value in asdict(section).items() if value is not None}
            document[name] = {key: np.asarray(value).tolist() for key, value in given.items()}
    with atomic_write(path) as draft:
        draft.write_text(
            yaml.safe_dump(document, sort_keys=False, default_flow_style=None), "utf-8"
        )
