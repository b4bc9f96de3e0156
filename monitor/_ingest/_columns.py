"""Finding a batch's columns, and the offsets that are made of them."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ...solver._core import InputError
from .._contracts import EventBatch
from ._steps import Offsets, mean_value

Values = np.ndarray | float


def find(batch: EventBatch, name: str) -> Values | None:
    """A column or a per-batch value. Letter case matters only where it tells two names apart."""
    known: Mapping[str, Values] = {**batch.values, **batch.columns}
    if name in known:
        return known[name]
    alike = [key for key in known if key.casefold() == name.casefold()]
    return known[alike[0]] if len(alike) == 1 else None


def require(batch: EventBatch, name: str, purpose: str) -> Values:
    found = find(batch, name)
    if found is None:
        present = ", ".join([*batch.columns, *batch.values][:30])
        missing = f"the events have no column {name!r} {purpose}".rstrip()
        raise InputError(f"{missing}; they have: {present}")
    return found


@dataclass
class Means:
    """Means of columns over the events seen so far, skipping NaN."""

    sums: dict[str, tuple[float, int]] = field(default_factory=dict)

    def add(self, name: str, total: float, count: int) -> None:
        before, counted = self.sums.get(name, (0.0, 0))
        self.sums[name] = before + total, counted + count

    def include(self, batch: EventBatch, names: frozenset[str]) -> None:
        for name in names:
            if (found := find(batch, name)) is not None:
                values = np.broadcast_to(found, len(batch))
                finite = np.isfinite(values)
                with np.errstate(over="ignore"):
                    self.add(name, float(values.sum(where=finite, dtype=float)), int(finite.sum()))

    def values(self) -> dict[str, float]:
        """The means under their keys in ``EventBatch.values``."""
        return {mean_value(name): total / n for name, (total, n) in self.sums.items() if n}


def total_offset(batch: EventBatch, offsets: Offsets, means: Mapping[str, float]) -> Values:
    """The batch's own means, which cover its whole run, win over ``means``."""
    total: Values = offsets.constant
    for term in offsets.terms:
        key = mean_value(term.column)
        mean = batch.values.get(key, means.get(key, np.nan))
        values = require(batch, term.column, "for an offset of the sed config")
        values = mean if term.use == "mean" else np.asarray(values, float)
        total = total + term.weight * (values - mean if term.use == "deviation" else values)
    return total
