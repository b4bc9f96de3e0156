"""Telling the user where the events are when they are not on the grid."""

from collections.abc import Mapping

import numpy as np

from .._contracts import Grid

#: The share of events on the grid below which the axes are probably wrong.
NEARLY_NONE = 0.05


def nearly_all_miss(binned: int, received: int) -> bool:
    return binned < NEARLY_NONE * received


def describe_misses(grid: Grid, coordinates: Mapping[str, np.ndarray]) -> str:
    """Name the axes that lose the events of a sample from ``Binner.coordinates``, in a sentence."""
    findings = []
    for name, values in coordinates.items():
        axis, unit = grid.axes[name], f" {grid.unit(name)}".rstrip()
        finite = values[np.isfinite(values)]
        kept = np.count_nonzero((finite >= axis.min) & (finite <= axis.max)) / max(len(values), 1)
        if len(finite) <= len(values) / 2:
            text = f"{name} is NaN for {1 - len(finite) / max(len(values), 1):.0%} of the events"
        else:
            low, high = np.quantile(finite, [0.05, 0.95], method="nearest")
            text = (
                f"90% of the events have {name} from {low:.5g} to {high:.5g}{unit}, "
                f"and the axis runs from {axis.min:g} to {axis.max:g}"
            )
        findings.append((kept, text))
    findings.sort()
    return "; ".join([text for kept, text in findings if kept < 0.5] or [findings[0][1]])
