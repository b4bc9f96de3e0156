"""A calibration that has been found, in the terms of a sed config."""

import math
from collections.abc import Mapping
from typing import Any, cast

import numpy as np

from ...monitor._ingest import HALF_ELECTRON_MASS, DriftTube, EnergyScale
from ...solver._calibrate import CrystalLattice, Flight
from ...solver._core import InputError, Zone
from ._sed_config import SedConfig, parse_sed_config

#: sed's usual image has so many pixels a side.
_PIXELS = 512
#: The image reaches this much further than the events, to leave room for undoing a stretch.
_ROOM = 1.2


def replacing(document: Mapping[str, Any], **sections: Mapping[str, Any]) -> dict[str, Any]:
    """Each key within ``sections`` replaces the document's as a whole."""
    return {**document, **{n: {**(document.get(n) or {}), **s} for n, s in sections.items() if s}}


def unit_tube(config: SedConfig) -> EnergyScale:
    """A drift tube of 1 m. It tells the length of a step, and whether the bias is added."""
    trial = replacing(config.document, energy={"calibration": {"d": 1, "t0": 0, "E0": 0}})
    return cast(EnergyScale, parse_sed_config(trial).calibration.energy)


def energy_section(flight: Flight, config: SedConfig, missing_bias: float) -> dict[str, Any]:
    """``missing_bias`` is what sed will not add by itself."""
    step = cast(DriftTube, unit_tube(config).flight).seconds_per_step
    numbers = {
        "d": step * math.sqrt(flight.strength / HALF_ELECTRON_MASS),
        "t0": step * flight.zero,
        "E0": flight.origin + missing_bias,
    }
    return {"calibration": {**{k: float(v) for k, v in numbers.items()}, "energy_scale": "kinetic"}}


def lag_section(lattice: CrystalLattice) -> dict[str, Any]:
    """A sphere that is much larger than the detector is the parabola that was fitted."""
    diameter = 50 * float(np.ptp(lattice.points))
    correction = {
        "correction_type": "spherical",
        "amplitude": float(lattice.lag) * diameter**2 / 50,
        "diameter": diameter,
        "center": lattice.middle.tolist(),
    }
    return {"correction": correction}


def momentum_section(
    lattice: CrystalLattice, zone: Zone, positions: np.ndarray, times: np.ndarray
) -> dict[str, Any]:
    """Landmarks that undo stretch and shear, the pose, and the scale."""
    if np.quantile(positions, 0.01) < -1:
        raise InputError("sed needs detector positions that count from 0, and these are negative")
    reach = _ROOM * np.quantile(np.hypot(*(positions - lattice.centre[:, None])), 0.9999)
    low = math.floor(min(lattice.centre.min() - reach, 0))
    high = math.ceil(lattice.centre.max() + reach)
    pitch, middle, corners = (high - low) / _PIXELS, _PIXELS // 2, len(zone.outline())
    k = complex(*zone.outline()[0]) * np.exp(2j * np.pi * np.arange(corners) / corners)
    centre = (lattice.centre - low) / pitch
    points = (centre + (lattice.matrix @ [k.real, k.imag]).T / pitch).round(4)
    # sed keeps the landmark at the largest angle in place, and then shrinks the image by a pixel.
    spokes = (points - points.mean(axis=0)) @ [1, 1j]
    kept, shrink = np.angle(spokes).argmax(), (_PIXELS - 1) / _PIXELS
    pose = spokes[kept] * shrink / k[kept]
    xtrans, ytrans = (middle - centre * shrink).tolist()
    return {
        "bins": [_PIXELS, _PIXELS, 300],
        "ranges": [[low, high], [low, high], np.quantile(times, [0.01, 0.99]).astype(int).tolist()],
        "detector_ranges": [[0, high - low], [0, high - low]],
        "center_pixel": [middle, middle],
        "correction": {
            "feature_points": [*points.tolist(), centre.round(4).tolist()],
            "rotation_symmetry": corners,
            "include_center": True,
            "use_center": True,
        },
        "transformations": {
            "xtrans": xtrans,
            "ytrans": ytrans,
            "angle": float(np.angle(pose, deg=True)),
        },
        "calibration": {
            **dict.fromkeys(("kx_scale", "ky_scale"), float(1 / abs(pose))),
            **dict.fromkeys(("x_center", "y_center"), middle),
            **dict.fromkeys(("rstart", "cstart"), low),
            **dict.fromkeys(("rstep", "cstep"), pitch),
        },
    }
