"""What a comparison with the reference says. Energies are in eV; errors are one deviation."""

import math
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

AlarmKind = Literal[
    "shift",
    "band",
    "shape",
    "width",
    "image",
    "new_state",
    "detector",
    "doping",
    "temperature",
    "weight",
]


@dataclass(frozen=True)
class Alarm:
    """An alarm or a notice. ``band`` counts the fit's bands from 0.

    ``size`` is in eV, and signed except for a shape. For an image it is the length of the move in
    1/Å, for a weight the relative change, and for a new state or a hot spot a share of the window.
    """

    kind: AlarmKind
    #: One plain sentence: what moved, by how much, and the usual cause.
    text: str
    size: float
    error: float
    band: int | None = None
    #: Raised by the cumulative test, not by this window alone.
    creep: bool = False
    #: Where it is (kx, ky, energy), or how the image moved (kx, ky, angle in degrees, with errors).
    details: dict[str, float] = field(default_factory=dict, hash=False)


@dataclass(frozen=True, eq=False)
class Drift:
    """One window against the reference. A band that cannot be compared has NaN."""

    #: The paper's band-structure distance, as an RMS energy, and its standard error over the bands.
    distance: float
    distance_error: float
    #: The distance that noise alone would give.
    noise_floor: float
    #: The move of all bands together, which the distance leaves out. While they move alike, each
    #: counts by how well it is measured; otherwise this is the change of their grand mean.
    shift: float
    shift_error: float
    band_distance: np.ndarray
    band_floor: np.ndarray
    band_shift: np.ndarray
    band_shift_error: np.ndarray
    #: The change of each line's full width at half maximum.
    width_change: np.ndarray
    width_change_error: np.ndarray
    cosine: np.ndarray
    #: (band, term): the change of each Zernike coefficient.
    change: np.ndarray
    change_error: np.ndarray
    alarms: tuple[Alarm, ...] = ()
    #: Changes that are shown and stored, but suspend nothing.
    notices: tuple[Alarm, ...] = ()
    #: The Fermi edge in this window, if the reference has one. Its width is kT with the resolution.
    fermi_level: float = math.nan
    fermi_level_error: float = math.nan
    fermi_width: float = math.nan
    fermi_width_error: float = math.nan
    #: The counts' variance over that of independent electrons. All errors here allow for it.
    dispersion: float = math.nan
    #: The window's electrons that lay in hot spots, and were left out.
    masked: int = 0


@dataclass(frozen=True, eq=False)
class DelayResponse:
    """Each band against the fourth axis, relative to the bins before time zero.

    Arrays are (band, bin), and NaN in bins that the data do not support.
    """

    shift: np.ndarray
    shift_error: np.ndarray
    #: The RMS of the band's whole change, its shift included.
    distance: np.ndarray
    distance_error: np.ndarray
    noise_floor: np.ndarray
    #: (bin,): the electrons in each bin, and which bins form the baseline.
    electrons: np.ndarray
    baseline: np.ndarray


@dataclass(frozen=True, eq=False)
class Dynamics:
    """What the pump fills, empties and heats. Times are in ps; what the data do not tell is NaN.

    A fit is a decay, convolved with the pulse and averaged over each delay bin.
    """

    #: (band, delay): the band's electrons, as a share of all that come without the pump.
    population: np.ndarray
    population_error: np.ndarray
    population_fit: np.ndarray
    #: (band,)
    lifetime: np.ndarray
    lifetime_error: np.ndarray
    time_zero: float
    time_zero_error: float
    #: (delay,): a metal's electron temperature in K.
    temperature: np.ndarray
    temperature_error: np.ndarray
    temperature_fit: np.ndarray
    cooling_time: float
    cooling_time_error: float
    #: (delay, energy): the electrons of all momenta.
    spectrum: np.ndarray
    #: (delay,): the electrons that would have come without the pump, and the bins before it.
    exposure: np.ndarray
    unpumped: np.ndarray
    #: (1 + band + 1, delay): how far one more electron lowers the variance of time zero, of each
    #: lifetime and of the cooling time.
    benefit: np.ndarray
