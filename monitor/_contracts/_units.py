"""The units and energy scales that files state. Each is converted here, or refused by name."""

import math
import re
import unicodedata
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import constants

from ...solver._core import InputError

Quantity = Literal["energy", "momentum", "angle", "delay", "time", "temperature"]
#: "fermi" is E − E_F, which is what bandwatch works in: occupied states are negative.
EnergyScale = Literal["fermi", "binding", "kinetic"]

#: The unit that each quantity is converted to.
STANDARD_UNITS: dict[Quantity, str] = {
    "energy": "eV",
    "momentum": "1/Å",
    "angle": "deg",
    "delay": "ps",
    "time": "s",
    "temperature": "K",
}

_HARTREE_EV = constants.value("Hartree energy in eV")
_ANGSTROM = "(å|a|aa|angs?|[aå]ngstr(o|ö|oe)ms?)"
_LENGTHS_IN_ANGSTROM = {
    _ANGSTROM: 1.0,
    "nm|nanomet(er|re)s?": 10.0,
    "pm|picomet(er|re)s?": 0.01,
    "[uμ]m|micromet(er|re)s?": 1e4,
    "cm": 1e8,
    "m|met(er|re)s?": 1e10,
    "bohrs?|a0": constants.value("Bohr radius") / constants.angstrom,
}
_SECOND = "sec(ond)?s?"
_DURATIONS_IN_PS = {
    f"as|atto{_SECOND}": 1e-6,
    f"fs|(f|femto){_SECOND}": 1e-3,
    f"ps|(p|pico){_SECOND}": 1.0,
    f"ns|(n|nano){_SECOND}": 1e3,
    f"[uμ]s|([uμ]|micro){_SECOND}": 1e6,
    f"ms|(m|milli){_SECOND}": 1e9,
    f"s|{_SECOND}": 1e12,
    "min(ute)?s?": 60e12,
    "h|hr|hours?": 3600e12,
}
_CELSIUS = "(°|deg(ree)?s?)?c(elsius)?"
#: Spellings as `_folded` leaves them, and how many standard units one of each is.
_FACTORS: dict[Quantity, dict[str, float]] = {
    "energy": {
        "ev|electronvolts?": 1.0,
        "mev|milli(ev|electronvolts?)": 1e-3,
        "[uμ]ev": 1e-6,
        "kev|kiloelectronvolts?": 1e3,
        "ha|eh|hartrees?": _HARTREE_EV,
        "ryd?|rydbergs?": _HARTREE_EV / 2,
        "j|joules?": 1 / constants.electron_volt,
    },
    "momentum": {
        f"(1?/|inv(erse)?|per|reciprocal)({length})|({length})-1": 1 / size
        for length, size in _LENGTHS_IN_ANGSTROM.items()
    }
    | {f"2(π|pi)/{_ANGSTROM}": 2 * math.pi},
    "angle": {
        "°|deg(ree)?s?": 1.0,
        "rad(ian)?s?": math.degrees(1),
        "mrad|milliradians?": math.degrees(1e-3),
    },
    "delay": _DURATIONS_IN_PS,
    "time": {spelling: ps / 1e12 for spelling, ps in _DURATIONS_IN_PS.items()},
    "temperature": {"°?k|kelvins?": 1.0, "mk|millikelvins?": 1e-3, _CELSIUS: 1.0},
}
_EXAMPLES: dict[Quantity, str] = {
    "energy": "eV, meV, keV, Ha or Ry",
    "momentum": "1/Å, 1/nm, 1/m or 1/bohr",
    "angle": "deg, rad or mrad",
    "delay": "fs, ps, ns or s",
    "time": "s, ms, µs or ns",
    "temperature": "K, mK or °C",
}
_SCALES: dict[EnergyScale, str] = {
    "fermi": r"e(nergy)?-e?f(ermi)?",
    "binding": r"(e(nergy)?)?bind(ing)?(e|energy)?|ebin|eb|be|ef(ermi)?-e",
    "kinetic": r"(e(nergy)?)?kin(etic)?(e|energy)?|ek|ke",
}


@dataclass(frozen=True)
class Conversion:
    """Takes values to the standard unit. A width or an error needs only ``abs(factor)``."""

    factor: float = 1.0
    offset: float = 0.0

    def __call__(self, values: np.ndarray) -> np.ndarray:
        if self == Conversion():
            return values
        return np.asarray(values, np.float64) * self.factor + self.offset


def conversion(what: str, unit: str | None, quantity: Quantity) -> Conversion:
    """From ``unit`` to the standard one, which no unit stands for. Errors begin with ``what``."""
    if unit is None or not _folded(unit):
        return Conversion()
    if found := _find(unit, quantity):
        return found
    other = quantity_of(unit)
    kind = f"a unit of {other.replace('delay', 'time')}, not" if other else "no known unit"
    raise InputError(
        f"{what} is in {unit[:40]!r}, which is {kind} of {quantity}; "
        f"convert it to {_EXAMPLES[quantity]}"
    )


def quantity_of(unit: str | None) -> Quantity | None:
    """What ``unit`` measures, if it is known. Any duration counts as a delay."""
    return next((quantity for quantity in _FACTORS if _find(unit or "", quantity)), None)


def split_unit(label: str) -> tuple[str, str | None]:
    """The name and unit in "kx (1/nm)", "E [meV]", "delay / fs", "E in eV" or "energy_meV"."""
    label = label.strip()
    if bracketed := re.fullmatch(r"(?s)(.+?)[ _]*(?:\((.*)\)|\[(.*)\]|\{(.*)\})", label):
        unit = next(group for group in bracketed.groups()[1:] if group is not None)
        # The braces of "k_{x}" hold no unit.
        if not label.endswith("}") or quantity_of(unit):
            return bracketed[1], unit.strip()
    for gap in re.finditer(r"[ _]in[ _]|\s*[/,]\s*|[ _]+", label):
        name, unit = label[: gap.start()], label[gap.end() :]
        # A lone letter, as in "E_k" or "sensor_c", is more often part of the name.
        if name and quantity_of(unit) and (len(unit) > 1 or unit in "sK°" or "_" not in gap[0]):
            return name, unit
    return label, None


def energy_scale(*labels: str | None) -> EnergyScale | None:
    """The scale that the first telling label names: "Binding Energy (eV)", "E-E_F", "kinetic"."""
    for label in filter(None, labels):
        for part in (label, *filter(None, split_unit(label))):
            words = _folded(split_unit(part)[0] if part != label else part).replace(".", "")
            for scale, spelling in _SCALES.items():
                if re.fullmatch(spelling, words):
                    return scale
    return None


def binding_sign(energies: np.ndarray) -> int:
    """What turns ``energies`` on a binding scale into E − E_F: −1, as a rule.

    Some programs count binding energies downwards already. Most of a spectrum is occupied, so
    energies that are mostly negative are taken as that.
    """
    energies = np.asarray(energies)
    return 1 if np.count_nonzero(energies < 0) > np.count_nonzero(energies > 0) else -1


def _find(unit: str, quantity: Quantity) -> Conversion | None:
    folded = _folded(unit)
    for spelling, factor in _FACTORS[quantity].items():
        # Case is ignored, except where it makes a thousandth a million.
        if re.fullmatch(spelling, folded) and unit.strip() != "MeV":
            return Conversion(factor, constants.zero_Celsius if spelling == _CELSIUS else 0.0)
    return None


def _folded(text: str) -> str:
    """Without case, spaces, brackets and the markup of TeX, Igor and exponents."""
    text = unicodedata.normalize("NFKC", text[:100].replace("º", "°"))
    text = re.sub(r"\\(mathrm|text|rm|mathring)|\\[SBM](?![a-z])", "", text).casefold()
    return re.sub(r"[\s\0_$\\^*(){}\[\]]", "", re.sub("[−–]", "-", text))
