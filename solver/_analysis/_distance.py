"""How far apart two band structures are (Xian, Stimper et al., arXiv:2005.10210, Methods)."""

import math
from dataclasses import dataclass

import numpy as np

#: A band with less dispersion than this RMS, in eV, is flat and has no direction to compare.
_FLAT = 1e-9


@dataclass(frozen=True, eq=False)
class BandDistance:
    """A second band structure against a first, in eV. A band that cannot be compared has NaN."""

    #: The mean of ``band_distance``, and its standard error over the bands (NaN for one band).
    distance: float
    error: float
    #: The change of the grand mean, which the distances leave out.
    shift: float
    band_distance: np.ndarray
    cosine: np.ndarray


def cosine_similarity(first: np.ndarray, second: np.ndarray | None = None) -> np.ndarray:
    """Each band of ``first`` against each of ``second`` (or itself), from (band, term) arrays.

    The piston is left out. A flat band gives NaN.
    """

    def directions(coefficients: np.ndarray) -> np.ndarray:
        length = np.linalg.norm(coefficients[:, 1:], axis=1, keepdims=True)
        return coefficients[:, 1:] / np.where(length > _FLAT, length, np.nan)

    if first.shape[1] == 1:
        return np.full((len(first), len(first if second is None else second)), np.nan)
    return np.clip(directions(first) @ directions(first if second is None else second).T, -1, 1)


def coefficient_distance(first: np.ndarray, second: np.ndarray) -> BandDistance:
    """The distance between two (band, term) arrays of Zernike coefficients."""
    change = second - first
    compared = np.isfinite(change).all(axis=1)
    change[~compared] = np.nan
    count = int(compared.sum())
    shift = float(change[compared, 0].mean()) if count else math.nan
    each = np.hypot(change[:, 0] - shift, np.linalg.norm(change[:, 1:], axis=1))
    return BandDistance(
        distance=float(each[compared].mean()) if count else math.nan,
        error=float(each[compared].std(ddof=1) / math.sqrt(count)) if count > 1 else math.nan,
        shift=shift,
        band_distance=each,
        cosine=np.diag(cosine_similarity(first, second)).copy(),
    )
