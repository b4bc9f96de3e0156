"""What drift is measured from: a window's electrons, and perhaps bands from elsewhere."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ...solver._analysis import EdgeFit
from ...solver._change import SURFACE, ChangeModel, CoarseCounts, Profile, Scorer, Scores, Template
from .._contracts import Extent, Window

_EDGES = "stated_edge", "found_edge"


@dataclass(frozen=True, eq=False)
class GivenBands:
    """Theory or a saved result, as (band, kx, ky). Theory has no uncertainty."""

    energy: np.ndarray
    uncertainty: np.ndarray
    supported: np.ndarray


@dataclass(frozen=True, eq=False)
class Offset:
    """The change from given bands to the reference window, with its covariance."""

    change: np.ndarray
    covariance: np.ndarray


_RECORDS = {"scores": Scores, "profile": Profile, "offset": Offset, "spectra": CoarseCounts}


@dataclass(eq=False)
class ReferenceWindow:
    """A window that later ones are compared with. They fill in the slices that it lacks."""

    model: ChangeModel
    scores: Scores
    #: (slice,): those that the template and the profile were made from.
    known: np.ndarray
    profile: Profile
    #: (band, kx, ky): its fitted bands.
    bands: np.ndarray
    #: None once no later window can share electrons with it.
    extent: Extent | None = None
    offset: Offset | None = None
    #: Its counts, which older files lack, and its Fermi edge.
    spectra: CoarseCounts | None = None
    edges: tuple[EdgeFit, EdgeFit] | None = None

    def shared(self, window: Window) -> int:
        return window.shared(self.extent) if self.extent else 0

    def is_of(self, window: Window) -> bool:
        own = self.extent
        return own is not None and own.electrons == window.electrons == window.shared(own)

    def arrays(self) -> dict[str, np.ndarray]:
        records = {name: getattr(self, name) for name in _RECORDS}
        records |= dict(zip(_EDGES, self.edges or (), strict=False), template=self.model.template)
        own = {"bands": self.bands, "regions": self.model.regions, "known": self.known}
        for name, record in records.items():
            own |= as_arrays(name, record)
        return own

    @classmethod
    def of_arrays(
        cls, state: Mapping[str, np.ndarray], axes: tuple[np.ndarray, ...], order: int
    ) -> "ReferenceWindow | None":
        if (template := from_arrays("template", Template, state)) is None:
            return None
        stated, found = (from_arrays(name, EdgeFit, state) for name in _EDGES)
        return cls(
            ChangeModel(axes, order, Scorer(template), np.asarray(state["regions"], bool)),
            known=np.asarray(state["known"], bool),
            bands=state["bands"],
            edges=(stated, found) if found else None,
            **{name: from_arrays(name, kind, state) for name, kind in _RECORDS.items()},
        )


def offset_from(
    given: GivenBands,
    model: ChangeModel,
    scores: Scores,
    bands: np.ndarray,
    uncertainty: np.ndarray,
) -> Offset:
    """The difference of two fits, of which only the second has its electrons at hand.

    Its Poisson errors stand in for those of the first. A fit's prior also biases it by an amount
    that depends on the counts, so all of the stated uncertainty is allowed on top.
    """
    ours, theirs = (
        np.array(
            [np.mean(e[r] ** 2) if r.any() else 0.0 for e, r in zip(u, model.regions, strict=True)]
        )
        for u in (uncertainty, given.uncertainty)
    )
    # A smoothed fit's uncertainty falls more slowly with the counts than Poisson errors do.
    ratio = theirs / np.maximum(ours, 1e-18)
    scale = np.zeros(model.shape)
    scale[:, SURFACE] = np.sqrt(1 + np.maximum(ratio, ratio**1.5))[:, None]
    poisson = model.estimate(model.compare(scores, scores)).covariance / 2
    bias = (scale > 0) * (ours + theirs)[:, None] / len(model.whole.orders)
    covariance = poisson * np.outer(scale, scale) + np.diag(bias.ravel())
    return Offset(model.coefficients(bands - given.energy), covariance)


def as_arrays(prefix: str, record: Any) -> dict[str, np.ndarray]:
    return {f"{prefix}_{name}": value for name, value in vars(record).items()} if record else {}


def from_arrays(prefix: str, kind: type, state: Mapping[str, np.ndarray]) -> Any:
    names = [f"{prefix}_{field.name}" for field in fields(kind)]
    values = (
        state[name] if np.ndim(state[name]) else np.asarray(state[name]).item() for name in names
    )
    return kind(*values) if names[0] in state else None
