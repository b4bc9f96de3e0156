"""What drift is measured from: a window's electrons, and perhaps bands from elsewhere."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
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


@dataclass(frozen=True, eq=False)
class ReferenceWindow:
    """A window that later ones are compared with, electron by electron."""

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

    def filled_in(self, scores: Scores) -> "ReferenceWindow":
        return replace(self, scores=self.scores + scores, extent=None)

    def arrays(self) -> dict[str, np.ndarray]:
        own = {
            "bands": self.bands,
            "regions": self.model.regions,
            "known": self.known,
        }
        own |= as_arrays("template", self.model.template) | as_arrays("scores", self.scores)
        own |= as_arrays("spectra", self.spectra)
        for name, edge in zip(_EDGES, self.edges or (), strict=False):
            own |= as_arrays(name, edge)
        return own | as_arrays("profile", self.profile) | as_arrays("offset", self.offset)

    @classmethod
    def of_arrays(
        cls, state: Mapping[str, np.ndarray], axes: tuple[np.ndarray, ...], order: int
    ) -> "ReferenceWindow | None":
        if (template := from_arrays("template", Template, state)) is None:
            return None
        stated, found = (from_arrays(name, EdgeFit, state) for name in _EDGES)
        return cls(
            ChangeModel(axes, order, Scorer(template), np.asarray(state["regions"], bool)),
            from_arrays("scores", Scores, state),
            np.asarray(state["known"], bool),
            from_arrays("profile", Profile, state),
            state["bands"],
            offset=from_arrays("offset", Offset, state),
            spectra=from_arrays("spectra", CoarseCounts, state),
            edges=(stated, found) if found else None,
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
    if record is None:
        return {}
    return {f"{prefix}_{field.name}": getattr(record, field.name) for field in fields(record)}


def from_arrays(prefix: str, kind: type, state: Mapping[str, np.ndarray]) -> Any:
    names = [f"{prefix}_{field.name}" for field in fields(kind)]
    values = (
        state[name] if np.ndim(state[name]) else np.asarray(state[name]).item() for name in names
    )
    return kind(*values) if names[0] in state else None
