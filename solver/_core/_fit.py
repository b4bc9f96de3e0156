"""What a reconstruction returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ._line_shape import REACH, lorentzian_share, loss_tail, occupation, pseudo_voigt, voigt_width

#: The dimensions of each field of `Lines`; "nodes" stands for all the axes of the nodes.
LINES_DIMENSIONS = {
    "amplitude": ("band", "nodes"),
    "sigma": ("band",),
    "gamma": ("band",),
    "background": ("term", "nodes"),
    "shapes": ("term", "energy_bin"),
    "edge": ("energy_bin",),
    "width_map": ("band", "nodes"),
    "width_error": ("band", "nodes"),
    "steepness": ("band", "nodes"),
    "height_trend": ("energy_bin",),
    "width_trend": ("energy_bin",),
    "tail": ("tail_parameter",),
    "level": ("nodes",),
    "step": ("step_parameter",),
    "dark": ("nodes",),
}


@dataclass(frozen=True, eq=False)
class Lines:
    """The fitted spectrum at every node, in the units of the unsymmetrised data.

    `components` evaluates it. It is fitted, and holds, only where `fitted` says so. The fields
    that may be None are absent from older files, or where the data do not call for them.
    """

    amplitude: np.ndarray  # (band, *nodes): electrons under the whole line
    sigma: np.ndarray  # (band,): the typical line's Gaussian standard deviation, eV
    gamma: np.ndarray  # (band,): its Lorentzian half width, eV
    background: np.ndarray  # (term, *nodes)
    shapes: np.ndarray  # (term, energy)
    edge: np.ndarray  # (energy,): the mean Fermi function times each bin's efficiency, or ones
    #: (band, *nodes): the FWHM along energy in eV, slope and bins included, and its error.
    width_map: np.ndarray | None = None
    width_error: np.ndarray | None = None
    #: (band, *nodes): from 0 for a flat band to 1 for an upright one, which follows the trends.
    steepness: np.ndarray | None = None
    #: (energy,): the factors on an upright line's height, and on the inverse of its width.
    height_trend: np.ndarray | None = None
    width_trend: np.ndarray | None = None
    #: The loss tail's area over that of its line, and its length in eV.
    tail: np.ndarray | None = None
    #: (*nodes): the Fermi level in eV. ``step`` is the edge's kT, and the share left above it.
    level: np.ndarray | None = None
    step: np.ndarray | None = None
    #: (*nodes): the counts in each bin that no edge cuts off.
    dark: np.ndarray | None = None

    @property
    def width(self) -> np.ndarray:
        """Each band's typical full width at half maximum in eV."""
        return voigt_width(self.sigma, self.gamma)

    def components(self, bands: np.ndarray, energy: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """Each band's line, then the background, at flat node numbers: (node, band + 1, energy)."""
        step, edge = energy[1] - energy[0], self.edge[None, None]
        offset, scale = energy - _at(bands, nodes), self._scale(nodes)
        # The stored width is that at the band's own energy, where the trend has already acted.
        if self.width_trend is not None and self.steepness is not None:
            order = np.argsort(energy)
            there = np.interp(_at(bands, nodes), energy[order], self.width_trend[order])
            scale = scale * (1 + _at(self.steepness, nodes) * (there - 1))
        height, narrowing = (
            self._trend(trend, nodes) for trend in (self.height_trend, self.width_trend)
        )
        share = lorentzian_share(self.sigma, self.gamma)[:, None]
        lines = pseudo_voigt(offset * narrowing / scale, share) * height
        lines *= _at(self.amplitude, nodes) * abs(step) / scale
        if self.level is not None and self.step is not None:
            here = occupation(energy - _at(self.level[None], nodes), *self.step)
            edge = edge * here / occupation(energy - self.level.mean(), *self.step)
        background = (_at(self.background, nodes)[..., 0] @ self.shapes)[:, None]
        parts = np.concatenate([lines, background], axis=1) * edge
        if self.tail is not None:
            parts += self.tail[0] * loss_tail(parts, step, self.tail[1])
        if self.dark is not None:
            parts[:, -1:] += _at(self.dark[None], nodes)
        return parts

    def fitted(self, bands: np.ndarray, energy: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """Which bins lie near enough to a line to have been fitted: (node, energy)."""
        near = np.abs(energy - _at(bands, nodes)) <= REACH * self._scale(nodes)
        return np.any(near & (_at(self.amplitude, nodes) > 0), axis=1)

    def _scale(self, nodes: np.ndarray) -> np.ndarray:
        """The FWHM as (node, band, 1)."""
        return self.width[:, None] if self.width_map is None else _at(self.width_map, nodes)

    def _trend(self, trend: np.ndarray | None, nodes: np.ndarray) -> np.ndarray | float:
        if trend is None or self.steepness is None:
            return 1.0
        return 1 + _at(self.steepness, nodes) * (trend - 1)


def _at(maps: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """(map, *nodes) at flat node numbers, as (node, map, 1)."""
    return maps.reshape(len(maps), -1)[:, nodes].T[..., None]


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
