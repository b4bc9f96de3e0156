"""A first look at a window: where the detector is, and how wide, strong and noisy the lines are."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse

from .._core import Counts

#: A region with less than this share of the usual rate is off the detector.
_DIM = 0.05


@dataclass(frozen=True, eq=False)
class Survey:
    measured: np.ndarray  # (slice, kx, ky): whether the detector covers the node
    signal: np.ndarray  # (slice,): the sum of each slice

    @classmethod
    def of(cls, counts: Counts) -> "Survey":
        per_node = counts.node_totals.reshape(*(*counts.nodes, 1)[:2], -1).transpose(2, 0, 1)
        measured = per_node != 0
        if counts.are_counts:
            measured = np.array([on_detector(plane) for plane in per_node])
        return cls(measured, _without_hot_pixels(per_node).sum(axis=(1, 2)))


def _without_hot_pixels(per_node: np.ndarray) -> np.ndarray:
    size = np.abs(per_node)
    return np.minimum(size, 10 * np.quantile(size[size > 0], 0.98)) if size.any() else size


def on_detector(electrons: np.ndarray) -> np.ndarray:
    """Which nodes of a (kx, ky) map are lit, telling a dark region from nodes empty by chance."""
    electrons = np.abs(electrons).astype(float)
    if not electrons.any():
        return np.zeros(electrons.shape, bool)
    # Quantiles, since a hot pixel would raise a mean above every honest node.
    rate = np.minimum(electrons, np.quantile(electrons[electrons > 0], 0.9)).mean()
    dimensions = max(1, sum(size > 1 for size in electrons.shape))
    size = min(2 * round((20 / rate) ** (1 / dimensions) / 2) + 1, max(electrons.shape) | 1)
    local = ndimage.uniform_filter(electrons, size)
    usual = np.quantile(local[local > 1e-9 * local.max()], 0.8)
    # A dim box may still have a lit corner, so only its middle is taken as dark.
    return ~ndimage.maximum_filter(local < _DIM * usual, int(0.7 * size) | 1)


@dataclass(frozen=True)
class LineStatistics:
    width: float  # a typical line's standard deviation, in bins
    gain: float  # signal per electron; for other intensities, that which gives their noise
    share: float  # of all the signal, that which is worth as much as one typical line
    resolved: bool = False  # whether there are lines at all, or only broad humps

    @classmethod
    def of(cls, counts: Counts, span: slice, bands: int) -> "LineStatistics":
        """From the mean power of the spectra within the energy bins ``span``.

        Shot noise is its plateau, and lines of width σ answer most strongly to a second-derivative
        filter of that scale.
        """
        inside = float(_without_hot_pixels(counts.per_node(span.start, span.stop)).sum())
        spectra = _pooled_spectra(counts, inside)[:, span]
        bins, weight = spectra.shape[1], np.abs(spectra).sum(axis=1)
        if bins < 8 or not weight.any():
            return cls(1.0, 1.0, 1 / bands)
        # The brightest spectra are held back, and a hot pixel's is left out, or they would decide.
        bright = np.quantile(weight[weight > 0], 0.9)
        voice = (bright / np.maximum(weight, bright)) ** 2 * (weight < 30 * bright)
        power = voice @ np.abs(np.fft.rfft(np.hstack([spectra, spectra[:, ::-1]]))) ** 2 / 2
        total = voice @ weight
        plateau = power[3 * bins // 4 :].mean()
        gain = max(plateau / total, 1e-7 * weight.mean())
        # Whole numbers can be noisier than electrons, as a camera's are. Sharp lines raise the
        # plateau too, so it is believed only if it is level.
        level = power[bins // 2 : 3 * bins // 4].mean() < 1.5 * plateau
        if counts.are_counts and not (level and gain > 2):
            gain = 1.0
        omega = np.pi * np.arange(bins + 1) / bins
        scales = np.geomspace(0.8, max(bins / 12, 1), 60)[:, None]
        filters = scales**2.5 * omega**4 * np.exp(-((omega * scales) ** 2))
        noise = gain * total
        answer = filters @ (power - noise)
        doubt = noise * np.sqrt((filters**2).sum(axis=1) * 2 / np.count_nonzero(weight))
        best = np.argmax(answer - 3 * doubt)
        # A Gaussian line of N electrons and no background lifts the answer by N / 2^2.5.
        worth = 2**2.5 * answer[best] / (filters[best].sum() * (voice @ weight**2))
        share = np.clip(worth, 0.1 / bands, 1 / bands)
        everything = float(_without_hot_pixels(counts.node_totals).sum())
        share *= inside / max(everything, inside)
        return cls(float(scales[best, 0]), float(gain), float(share), bool(best < len(scales) - 1))


def _pooled_spectra(counts: Counts, electrons: float, most: int = 1500) -> np.ndarray:
    """A sample of spectra, with neighbours added together until each has electrons to compare."""
    rows = len(counts.start) - 1
    wanted = 30 * rows / max(electrons, 1) if counts.are_counts else 1
    index = np.indices(counts.nodes).reshape(len(counts.nodes), -1)
    index[:2] //= max(1, round(wanted ** (1 / len(index[:2]))))
    block = np.ravel_multi_index(tuple(index), tuple(index.max(axis=1) + 1))
    chosen = np.random.default_rng(0).permutation(block.max() + 1)[:most]
    pool = sparse.csr_array((np.ones(rows, np.float32), (block, np.arange(rows))))[chosen]
    voxels = sparse.csr_array((counts.value, counts.bin, counts.start), (rows, counts.shape[-1]))
    return (pool @ voxels).toarray().astype(float)
