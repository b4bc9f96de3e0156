"""Findings as sentences."""

import numpy as np

from .._contracts import Alarm
from ._causes import Finding

#: A Zernike term is named if it has this share of the leading one's size. At most three are.
_NOTABLE = 0.4


def alarms_for(
    findings: list[Finding], names: tuple[str, ...], labels: tuple[str, ...], creep: bool
) -> tuple[Alarm, ...]:
    """``names`` are the Zernike terms'; ``labels`` are the bands', as they begin a sentence."""
    common = {finding.cause.kind for finding in findings if finding.cause.band is None}
    return tuple(_alarm(finding, names, labels, creep, common) for finding in findings)


def _alarm(
    finding: Finding, names: tuple[str, ...], labels: tuple[str, ...], creep: bool, common: set
) -> Alarm:
    kind, band = finding.cause.kind, finding.cause.band
    digits = 1 if finding.error >= 1e-4 else 2
    amount = f"{1e3 * abs(finding.size):.{digits}f} ± {1e3 * finding.error:.{digits}f} meV"
    way, slowly = "up" if finding.size > 0 else "down", " slowly" * creep
    one = labels[band or 0] if band is not None or len(labels) == 1 else ""
    if kind == "shift":
        text = f"{one or 'All bands'} moved{slowly} {way} by {amount}"
        text += ", as with charging or space charge."
    elif kind == "band":
        text = f"{one} moved{slowly} {way} by {amount} relative to the others."
    elif kind == "shape":
        sizes = np.abs(finding.parameters)
        leading = [i for i in np.argsort(-sizes)[:3] if sizes[i] >= _NOTABLE * sizes.max()]
        terms = ", ".join(f"{names[i + 1]} {1e3 * finding.parameters[i]:+.1f}" for i in leading)
        text = f"{one or 'All bands'} changed shape{slowly} by {amount} RMS, led by {terms} meV"
        text += "." if one else ", as with a stray field or a moved sample."
    elif band is not None and kind in common:
        text = (
            f"{one} broadened by {amount} {'more' if finding.size > 0 else 'less'} than the rest."
        )
    else:
        text = f"{one or 'All lines'}{slowly} {'broadened' if finding.size > 0 else 'narrowed'}"
        text += f" by {amount}" + (", as with an ageing surface." if finding.size > 0 else ".")
    return Alarm(kind, text, finding.size, finding.error, band, creep)


def unrecognised(distance: float) -> Alarm:
    text = "The spectrum no longer resembles the reference, or it jumped within this window."
    return Alarm("shape", text, distance, np.nan)
