"""What a reconstruction returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import voigt_profile


@dataclass(frozen=True, eq=False)
class Lines:
    """The fitted spectrum at every node, in the units of the unsymmetrised data.

    A node's expected spectrum is ``edge · (Σ amplitude · Voigt · |ΔE| + Σ background · shapes)``.
    It is fitted, and holds, within 2.5 line widths of a band.
    """

    amplitude: np.ndarray  # (band, *nodes): electrons under the whole line
    sigma: np.ndarray  # (band,): Gaussian standard deviation, eV
    gamma: np.ndarray  # (band,): Lorentzian half width, eV
    background: np.ndarray  # (term, *nodes)
    shapes: np.ndarray  # (term, energy)
    edge: np.ndarray  # (energy,): the Fermi function times each bin's efficiency, or ones

    @property
    def width(self) -> np.ndarray:
        """Each band's full width at half maximum in eV (Olivero and Longbothum's formula)."""
        gauss, lorentz = 2.3548 * self.sigma, 2 * self.gamma
        return 0.5346 * lorentz + np.sqrt(0.2166 * lorentz**2 + gauss**2)

    def components(self, bands: np.ndarray, energy: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """Each band's line, then the background, at flat node numbers: (node, band + 1, energy)."""

        def at_nodes(maps: np.ndarray) -> np.ndarray:
            return maps.reshape(len(maps), -1)[:, nodes].T

        offset = energy - at_nodes(bands)[..., None]
        lines = voigt_profile(offset, self.sigma[:, None], self.gamma[:, None])
        lines *= at_nodes(self.amplitude)[..., None] * abs(energy[1] - energy[0])
        background = at_nodes(self.background) @ self.shapes
        return np.concatenate([lines, background[:, None]], axis=1) * self.edge


@dataclass(frozen=True, eq=False)
class BandFit:
    """Bands in the seed's order. Maps are (band, *nodes) in eV, and finite everywhere.

    Where ``supported`` is false the energy is the prior's continuation, not a measurement.
    """

    energy: np.ndarray
    uncertainty: np.ndarray
    supported: np.ndarray
    seed: np.ndarray  # as aligned to the data
    method: str
    backend: str
    #: The values chosen or given for each tunable, as plain numbers and lists.
    tuning: dict[str, Any] = field(default_factory=dict)
    lines: Lines | None = None

    @property
    def band_precision(self) -> np.ndarray:
        """Each band's RMS uncertainty over its supported nodes; NaN for a band with none."""
        return np.array(
            [
                np.sqrt(np.mean(error[good] ** 2)) if good.any() else np.nan
                for error, good in zip(self.uncertainty, self.supported, strict=True)
            ]
        )

    @property
    def precision(self) -> float:
        """The RMS uncertainty of the least well known band that has any support."""
        return float(np.fmax.reduce(self.band_precision))
