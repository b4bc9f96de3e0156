"""What a reconstruction is given, apart from the counts."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal, Protocol

import numpy as np

from ._errors import InputError
from ._geometry import Symmetry
from ._seed import Seed

PerBand = float | tuple[float, ...]


def per_band(name: str, value: PerBand | None, bands: int) -> np.ndarray | None:
    """The option ``name`` for each band, or None if it is left to the data."""
    if value is None:
        return None
    values = np.atleast_1d(np.asarray(value, float))
    if values.shape not in ((1,), (bands,)) or not np.isfinite(values).all():
        raise InputError(f"solver.{name} needs one finite number, or one for each of {bands} bands")
    if name != "shift" and values.min() <= 0:
        raise InputError(f"solver.{name} must be positive")
    return np.broadcast_to(values, bands).copy()


@dataclass(frozen=True)
class Preprocessing:
    """The paper's preprocessing. Sizes are in bins; None is chosen from the data."""

    equalise: bool = True
    #: MCLAHE's tile along (kx, ky, energy) or (k, energy); by default at least (20, 20, 25).
    kernel_size: tuple[int, ...] | None = None
    n_bins: int = 256
    clip_limit: float = 0.15
    #: The Gaussian's standard deviations, in the same order; by default at least (0.8, 0.8, 1).
    smoothing: tuple[float, ...] | None = None


@dataclass(frozen=True)
class SolverOptions:
    """The config's ``solver`` section. Whatever is None is chosen from the data."""

    method: Literal["refined", "mrf"] = "refined"
    #: "auto" takes TensorFlow only if it sees a GPU that, for "refined", proves the faster.
    backend: Literal["auto", "numba", "tensorflow"] = "auto"
    #: Fewer are not fitted. The default is 100 for each band, or 300 with "mrf".
    min_electrons: float | None = None
    #: Whether neighbours along a fourth axis inform each other, or each slice stands alone.
    coupled: bool = True
    #: The seed's point q lands at k_scale · R(k_angle) q + k_offset, in degrees and 1/Å.
    k_scale: float | None = None
    k_offset: tuple[float, float] | None = None
    k_angle: float | None = None
    #: eV added to the seed, to pick another ridge. This and the next three may be lists by band.
    shift: PerBand | None = None
    #: The usual step in eV between neighbouring nodes, for the ridge search and the MRF's prior.
    eta: PerBand | None = None
    #: The lines' full width in eV, which is then the same at every momentum.
    width: PerBand | None = None
    #: The 1/Å over which a band is averaged. Too much biases it, unseen by its error bars.
    smoothness: PerBand | None = None
    #: Whether the intensity ends at a Fermi edge, whose place and width are then fitted.
    fermi_edge: bool | None = None
    preprocessing: Preprocessing = field(default_factory=Preprocessing)


class Onlooker(Protocol):
    """Someone who cannot wait for a search. It is called from within a fit."""

    def sketch(self, bands: np.ndarray) -> None:
        """Take a cold start's present guess, as (band, *momentum nodes) with NaN out of view."""
        ...

    def takes_search(self) -> bool:
        """Whether it will look for a missing band with a new tracker, so that this one need not."""
        ...


@dataclass(frozen=True, eq=False)
class Problem:
    """``axes`` holds the node centres: (k,), (kx, ky) or (kx, ky, fourth axis).

    ``energy`` holds the bin centres in eV, evenly spaced, ascending or descending.
    """

    axes: tuple[np.ndarray, ...]
    energy: np.ndarray
    seed: Seed
    symmetry: Symmetry = field(default_factory=Symmetry)
    options: SolverOptions = field(default_factory=SolverOptions)
    #: In seconds. With it, the back end ``auto`` takes a GPU only if that proves the faster.
    clock: Callable[[], float] | None = None
    onlooker: Onlooker | None = None
    #: Whether the spectra are MDCs. Their totals say nothing of the bands, and their lines broaden
    #: from the resolution to many times that.
    transposed: bool = False

    @property
    def nodes(self) -> tuple[int, ...]:
        return tuple(len(axis) for axis in self.axes)
