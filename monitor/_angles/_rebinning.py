"""Moving an image's counts from its pixels into bins of momentum and energy.

Interpolation would lose their sum and smooth their noise, and whole pixels would leave stripes. So
each pixel is shared among the bins that it overlaps. Counted electrons are dealt out by chance,
which leaves every bin an independent Poisson count.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr
from skimage.measure import points_in_poly

from .._contracts import Axis, Geometry
from ._directions import MOMENTUM, Pose
from ._settling import energies
from ._standard import SCANS

#: Pixels that lie askew are cut into parts of at most this share of a bin, for stripes below 1 %.
_ASKEW = 1 / 3
_MOST_PARTS = 8


def edges(centres: np.ndarray) -> np.ndarray:
    """Midway between the centres, and mirrored at the ends."""
    padded = np.pad(np.asarray(centres, float), 1, "reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2


@dataclass(frozen=True, eq=False)
class Pixels:
    """The counts of a cut or a map as (scan, slit, energy), and where they lie."""

    counts: np.ndarray
    #: (axis, scan + 1, slit + 1): the share of the momentum along k, or kx and ky, at the corners.
    corners: np.ndarray
    #: The whole momentum in 1/Å at each energy.
    momentum: np.ndarray
    #: The edges of the energies, and what takes them to E − E_F at each angle along the slit.
    energy: np.ndarray
    offset: np.ndarray
    pose: Pose

    @classmethod
    def of(
        cls, image: xr.DataArray, known: Geometry, plane: bool, scanned: bool, notes: list[str]
    ) -> Self:
        """From a standard spectrum without a further axis. Without ``plane`` it is a cut."""
        pose, alpha = Pose.of(image, known, plane, notes), edges(image["slit_angle"].to_numpy())
        if image.dims[0] in SCANS:
            corners = pose.plane(alpha, edges(image[image.dims[0]].to_numpy())[:, None])
        else:
            line = pose.plane(alpha) if plane else pose.along_slit(alpha)[None]
            corners = np.stack([line, line], axis=1)
        offset, kinetic = energies(image, known, notes, scanned)
        energy = image["energy"].to_numpy()
        counts = image.to_numpy().reshape(-1, *image.shape[-2:])
        return cls(
            counts, corners, MOMENTUM * np.sqrt(energy + kinetic), edges(energy), offset, pose
        )

    def rebin(self, axes: Sequence[Axis], rng: np.random.Generator | None) -> np.ndarray:
        """The counts on (k, energy) or (kx, ky, energy). With ``rng`` they stay whole."""
        out = np.zeros(math.prod(axis.bins for axis in axes))
        across, along, middle, size = self._parts(axes[:-1])
        for number, image in enumerate(self.counts):
            slit, energy = np.nonzero(image)
            amount = image[slit, energy].astype(np.int64 if rng else float)
            whole = np.zeros(len(amount)), np.full(len(amount), float(across * along))
            pixel, part, amount = _shared(amount, *whole, across * along, rng)
            slit, energy = slit[pixel], energy[pixel]
            cell = number * across + part // along, slit * along + part % along
            boxes = [
                self.momentum[energy] * (at[cell] + np.outer([-0.5, 0.5], width[cell]))
                for at, width in zip(middle, size, strict=True)
            ]
            boxes.append(self.energy[[energy, energy + 1]] + self.offset[slit])
            box, voxel = np.arange(len(amount)), np.zeros(len(amount), np.int64)
            for axis, limits in zip(axes, boxes, strict=True):
                # Rounded, so that pixels which coincide with bins leave no slivers.
                low, high = np.round((limits[:, box] - axis.min) / axis.step, 6)
                kept, place, amount = _shared(amount, low, high, axis.bins, rng)
                box, voxel = box[kept], voxel[kept] * axis.bins + place
            np.add.at(out, voxel, amount.astype(float))
        return out.reshape([axis.bins for axis in axes])

    def covered(self, axes: Sequence[Axis]) -> np.ndarray:
        """Which bins of momentum lie wholly within the image, at every energy."""
        corners = self.corners
        limits = [np.linspace(axis.min, axis.max, axis.bins + 1) for axis in axes]
        points = np.stack(np.meshgrid(*limits, indexing="ij"), axis=-1)
        inside = np.ones(points.shape[:-1], bool)
        for shares in (points / self.momentum[0], points / self.momentum[-1]):
            if len(axes) == 1:
                inside &= (corners.min() <= shares[:, 0]) & (shares[:, 0] <= corners.max())
            else:
                sides = corners[:, 0], corners[..., -1], corners[:, -1, ::-1], corners[:, ::-1, 0]
                outline = np.hstack(sides).T
                inside &= points_in_poly(shares.reshape(-1, 2), outline).reshape(inside.shape)
        for axis in range(inside.ndim):
            inside = np.delete(inside, 0, axis) & np.delete(inside, -1, axis)
        return inside

    def _parts(self, axes: Sequence[Axis]) -> tuple[int, int, np.ndarray, np.ndarray]:
        """Into how many parts each pixel is cut, across and along the slit, and their boxes."""
        corners, counts = self.corners, [1, 1]
        bins = self.momentum.max() / np.array([axis.step for axis in axes])[:, None, None]
        for side in (1, 2) if len(axes) > 1 else ():
            askew = np.abs(np.diff(corners * bins, axis=side)).min(axis=0).max()
            parts = counts[side - 1] = int(np.clip(np.ceil(askew / _ASKEW), 1, _MOST_PARTS))
            old = np.arange(corners.shape[side])
            new = np.arange(old[-1] * parts + 1) / parts
            corners = np.apply_along_axis(
                lambda y, x, xp: np.interp(x, xp, y), side, corners, new, old
            )
        lines, rows = (corners[:, 1:] + corners[:, :-1]) / 2, np.diff(corners, axis=1)
        size = np.hypot(np.diff(lines), (rows[..., 1:] + rows[..., :-1]) / 2)
        return counts[0], counts[1], (lines[..., 1:] + lines[..., :-1]) / 2, size


def _shared(
    amount: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    bins: int,
    rng: np.random.Generator | None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Amounts spread evenly from ``low`` to ``high``, as pieces: whose, in which bin, how much."""
    whose = np.flatnonzero((high > 0) & (low < bins))
    amount, low, high = amount[whose], low[whose], high[whose]
    pieces = [(whose[:0], whose[:0], amount[:0])]
    while len(whose):
        place = np.maximum(np.floor(low), -1)
        goes_on, part = np.flatnonzero(high > place + 1), amount.copy()
        share = (place + 1 - low)[goes_on] / (high - low)[goes_on]
        part[goes_on] = rng.binomial(amount[goes_on], share) if rng else amount[goes_on] * share
        kept = (place >= 0) & (part != 0)
        pieces.append((whose[kept], place[kept].astype(np.int64), part[kept]))
        left = goes_on[place[goes_on] + 1 < bins]
        whose, amount, low, high = whose[left], (amount - part)[left], place[left] + 1, high[left]
    whose, place, part = map(np.concatenate, zip(*pieces, strict=True))
    return whose, place, part
