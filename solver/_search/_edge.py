"""Where the intensity ends."""

import numpy as np
from scipy import ndimage
from scipy.special import logit

#: The energy over which intensities just below and just above an edge are compared, in eV.
_SIDE = 0.12


def find_edge(spectra: np.ndarray, energy: np.ndarray) -> tuple[np.ndarray | None, bool]:
    """Where the intensity of (*nodes, energy) ends for good, as the edge's parameters.

    Also whether that is plainly a Fermi edge, which cuts off the background at the same energy
    everywhere. The top of a valence band does not. ``energy`` ascends.
    """
    side = max(round(_SIDE / (energy[1] - energy[0])), 2)
    patches = spectra
    for axis, length in enumerate(spectra.shape[:-1]):
        firsts = np.unique(np.linspace(0, length, 5 if spectra.ndim > 2 else 12, False, dtype=int))
        patches = np.add.reduceat(patches, firsts, axis)
    patches = patches.reshape(-1, len(energy))
    patches = patches[patches.sum(axis=1) >= 0.2 * patches.sum(axis=1).mean()]
    level = ndimage.uniform_filter1d(patches, side, mode="nearest")
    total, at = level.sum(axis=0), np.arange(2 * side, len(energy) - side // 2 - 1)
    below = total[at - side // 2 - 1]
    above = np.maximum.accumulate(total[::-1])[::-1][np.minimum(at + side, len(energy) - 1)]
    ends = (above < 0.2 * below) & (below > 0.02 * total.max())
    if not ends.any():
        return None, False
    drop = below - total[np.minimum(at + side // 2, len(energy) - 1)]
    edge = at[np.argmax(np.where(ends, drop, -np.inf))]
    under, over = level[:, edge - side], level[:, min(edge + side, len(energy) - 1)]
    # The patches with least weight near the edge show the background alone.
    near = patches[:, max(edge - 4 * side, 0) : edge].sum(axis=1) / (patches.sum(axis=1) + 1e-30)
    dim = near <= np.quantile(near, 0.3)
    plateau = level[dim, max(edge - 3 * side, 0) : edge - side + 1].sum(axis=0)
    plain = plateau.min() > 0.55 * plateau.max() and over[dim].sum() < 0.2 * under[dim].sum()
    left = total[min(edge + 2 * side, len(energy) - 1) :].mean() / below[edge - at[0]]
    left = np.clip(left, 1e-4, 0.2)
    return np.array([energy[edge], np.log(0.03), logit(left)]), bool(plain)
