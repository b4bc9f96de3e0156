"""Findings as sentences."""

import math

import numpy as np

from ...solver._change import HotSpot
from .._contracts import Alarm
from ._causes import Diagnosis, Finding

#: A Zernike term is named if it has this share of the leading one's size. At most three are.
_NOTABLE = 0.4


def alarms_for(
    findings: list[Diagnosis], names: tuple[str, ...], labels: tuple[str, ...], creep: bool
) -> tuple[Alarm, ...]:
    """``names`` are the Zernike terms'; ``labels`` are the bands', as they begin a sentence."""
    common = {finding.kind for finding in findings if finding.band is None}
    return tuple(_alarm(finding, names, labels, creep, common) for finding in findings)


def _alarm(
    finding: Diagnosis, names: tuple[str, ...], labels: tuple[str, ...], creep: bool, common: set
) -> Alarm:
    kind, band, details = finding.kind, finding.band, finding.details
    digits = 1 if finding.error >= 1e-4 else 2
    amount = f"{1e3 * abs(finding.size):.{digits}f} ± {1e3 * finding.error:.{digits}f} meV"
    creep &= isinstance(finding, Finding)
    way, slowly = "up" if finding.size > 0 else "down", " slowly" * creep
    one = labels[band or 0] if band is not None or len(labels) == 1 else ""
    if kind == "shift":
        text = f"{one or 'All bands'} moved{slowly} {way} by {amount}"
        text += ", as with charging or space charge."
    elif kind == "band":
        text = f"{one} moved{slowly} {way} by {amount} relative to the others."
    elif kind == "doping":
        text = f"{one or 'All bands'} moved {way} by {amount} against the Fermi edge"
        text += ", as with doping."
    elif kind == "temperature":
        text = f"The Fermi edge's kT went {way} by {amount}"
        text += f", as with a {'warmer' if finding.size > 0 else 'colder'} sample."
    elif kind == "weight":
        text = f"{one} {'gained' if finding.size > 0 else 'lost'} {_percent(abs(finding.size))}"
        text += " of its weight against the rest of the spectrum."
    elif kind == "new_state":
        text = f"A new state at {_place(details)}, {details['energy']:.2f} eV holds about"
        text += f" {_percent(finding.size)} of the electrons."
    elif kind == "image":
        places = max(3, -math.floor(math.log10(finding.error or 1)))
        move = _place(details, places).replace(" 1/Å", f" ± {finding.error:.{places}f} 1/Å")
        turn = f" and turned by {details['angle']:z.2f} ± {details['angle_error']:.2f}°"
        text = f"The image moved by {move}{turn * bool(details['angle_error'])}"
        text += ", as with a moved sample or a drifting lens."
    elif kind == "shape" and isinstance(finding, Finding):
        sizes = np.abs(finding.parameters)
        leading = [i for i in np.argsort(-sizes)[:3] if sizes[i] >= _NOTABLE * sizes.max()]
        terms = ", ".join(f"{names[i + 1]} {1e3 * finding.parameters[i]:+.1f}" for i in leading)
        text = f"{one or 'All bands'} changed shape{slowly} by {amount} RMS, led by {terms} meV"
        text += "." if one else ", as with a stray field."
    elif band is not None and kind in common:
        text = (
            f"{one} broadened by {amount} {'more' if finding.size > 0 else 'less'} than the rest."
        )
    else:
        text = f"{one or 'All lines'}{slowly} {'broadened' if finding.size > 0 else 'narrowed'}"
        text += f" by {amount}" + (", as with an ageing surface." if finding.size > 0 else ".")
    return Alarm(kind, text, finding.size, finding.error, band, creep, details)


def hot_spot(spots: list[HotSpot], axes: tuple[np.ndarray, ...], masked: float) -> Alarm:
    """One alarm for all the spots, at the place of the brightest."""
    place = {n: float(k[i]) for n, k, i in zip(("kx", "ky"), axes, spots[0].peak, strict=False)}
    share, more = (
        sum(spot.share for spot in spots),
        f" and {len(spots) - 1} more" * (len(spots) > 1),
    )
    text = f"The detector has a hot spot at {_place(place)}{more}, with {_percent(share)} of the"
    text += f" events. {masked:,.0f} events there are masked."
    return Alarm("detector", text, share, share / masked**0.5, details=place)


def _place(details: dict[str, float], digits: int = 2) -> str:
    return f"({details['kx']:z.{digits}f}, {details['ky']:z.{digits}f}) 1/Å"


def _percent(share: float) -> str:
    return f"{100 * share:.{0 if share > 0.095 else 1 if share > 0.005 else 3}f} %"


def unrecognised(distance: float) -> Alarm:
    text = "The spectrum no longer resembles the reference, or it jumped within this window."
    return Alarm("shape", text, distance, np.nan)
