"""Which few causes explain a change, each tested at its share of the false-alarm rate."""

import math
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import Literal

import numpy as np
from scipy.special import chdtri, ndtr

from ...solver._change import LINE, SURFACE, ChangeModel, Evidence

Kind = Literal["shift", "band", "shape", "width"]

#: Each test's share of the false-alarm rate: for all bands together, and divided among the single
#: bands. Shape is tested twice, on the few lowest terms and on all, and has that share each time.
_SHARES = {"shift": (0.3, 0.2), "shape": (0.09, 0.09), "width": (0.07, 0.07)}
#: Tilts, the bowl and astigmatism, which a drifting lens or a stray field gives.
_LOW_TERMS = 5
#: A cause this much smaller than the largest is within that one's error of description.
#: Widths are the more easily disturbed, as when a window spans a jump.
_OVERSHADOWED = {"shift": 0.05, "band": 0.05, "shape": 0.05, "width": 0.25}


@dataclass(frozen=True, eq=False)
class Cause:
    kind: Kind
    #: None for all bands together.
    band: int | None
    share: float
    #: The entries of the flattened change that it touches, and how: (entry, parameter).
    entries: np.ndarray
    pattern: np.ndarray


@dataclass(frozen=True, eq=False)
class Finding:
    """A significant cause. ``size`` is signed, except for a shape: an RMS with the noise off."""

    cause: Cause
    parameters: np.ndarray
    #: The part of the change that it explains, flattened.
    change: np.ndarray
    size: float
    error: float
    #: χ² as a multiple of the threshold.
    strength: float

    @property
    def kind(self) -> Kind:
        return self.cause.kind

    @property
    def band(self) -> int | None:
        return self.cause.band


def possible_causes(model: ChangeModel) -> list[Cause]:
    """Everything that is tested, the rigid shift first."""
    entry = np.arange(math.prod(model.shape)).reshape(model.shape)
    bases = {band: basis for band, basis in enumerate(model.bases) if basis}
    bands, terms = list(bases), len(model.whole.orders) - 1
    # A shape that all bands share is a sum of terms of the whole region, seen in each band's own.
    common = np.vstack(
        [
            (basis.values.T * basis.area) @ model.whole.values[basis.region[model.whole.region], 1:]
            for basis in bases.values()
        ]
    )
    alike, one = np.ones((len(bands), 1)), np.ones((1, 1))
    tests: list[tuple[Kind, slice, np.ndarray, np.ndarray]] = [
        ("shift", np.s_[:1], alike, one),
        ("width", LINE, np.kron(alike, np.eye(2)), np.eye(2)),
    ]
    for count in sorted({min(terms, _LOW_TERMS), terms} - {0}):
        tests.append(("shape", SURFACE, common[:, :count], np.eye(terms + 1, count, -1)))
    causes = []
    for kind, columns, together, alone in tests:
        for_all, for_each = _SHARES[kind]
        share = for_all + (for_each if len(bands) == 1 else 0)
        causes.append(Cause(kind, None, share, entry[bands, columns].ravel(), together))
        if len(bands) > 1:
            name: Kind = "band" if kind == "shift" else kind
            causes += [
                Cause(name, b, for_each / len(bands), entry[b, columns], alone) for b in bands
            ]
    return causes


def looks_per_window(fresh: float, rate: float) -> float:
    """How many independent tests the refreshes of one window amount to.

    ``fresh`` is the share of a window that each refresh replaces. This is Siegmund's approximation
    to the rate at which a moving sum, sampled in steps, crosses a high level.
    """
    if fresh >= 1:
        return 1.0
    level = threshold(1, rate * _SHARES["shift"][0] / 4)
    half = math.sqrt(max(fresh, 1e-6) * level / 2)
    density = math.exp(-(half**2) / 2) / math.sqrt(2 * math.pi)
    sampled = (ndtr(half) - 0.5) / (half * (half * ndtr(half) + density))
    return float(1 + (1 - fresh) * (level + 1) * sampled)


def diagnose(evidence: Evidence, causes: list[Cause], rate: float) -> list[Finding]:
    """The causes that are significant given each other, the strongest first.

    The chance that an unchanged sample yields any is at most ``rate``.
    """
    accepted: list[Cause] = []
    rest, waiting = evidence, list(causes)
    while waiting:
        margins = [_margin(rest, evidence, cause, rate) for cause in waiting]
        if max(margins) <= 0:
            break
        accepted.append(waiting.pop(int(np.argmax(margins))))
        rest = _without(rest, accepted[-1])
    accepted = [c for c in accepted if not any(_contains(other, c) for other in accepted)]
    while accepted:
        findings = sorted(_fitted(evidence, accepted, rate), key=lambda f: -f.strength)
        if findings[-1].strength > 1 or len(findings) == 1:
            return findings
        accepted.remove(findings[-1].cause)
    return []


def rigid_shift(
    evidence: Evidence, causes: list[Cause], findings: list[Finding], compared: np.ndarray
) -> tuple[float, float]:
    """The change of the bands' grand mean and its error, allowing only for significant causes.

    While all bands move alike, each so counts by how well it is measured.
    """
    if not compared.any():
        return math.nan, math.nan
    others = [finding.cause for finding in findings if finding.cause.kind != "shift"]
    design, _, solve = _solver(evidence, [causes[0], *others])
    offsets = design[:: len(design) // len(compared)]
    mean = compared @ offsets @ solve / compared.sum()
    return float(mean @ evidence.score), math.sqrt(max(mean @ evidence.variance @ mean, 0))


def worth_naming(findings: list[Finding]) -> list[Finding]:
    # A change of a line's tails alone is what a change of the background looks like.
    findings = [f for f in findings if f.cause.kind != "width" or abs(f.size) > 2.5 * f.error]
    largest = max((abs(finding.size) for finding in findings), default=0.0)
    return [f for f in findings if abs(f.size) >= _OVERSHADOWED[f.cause.kind] * largest]


@lru_cache(maxsize=1024)
def threshold(freedom: int, chance: float) -> float:
    return float(chdtri(freedom, chance)) if freedom else math.inf


def _chi_squared(value: np.ndarray, covariance: np.ndarray, scale: float) -> tuple[float, int]:
    """χ² and its degrees of freedom, over the directions with a variance that is not rounding."""
    variances, directions = np.linalg.eigh(covariance)
    real = variances > 1e-7 * scale
    return float(np.sum((value @ directions[:, real]) ** 2 / variances[real])), int(real.sum())


def _within(matrix: np.ndarray, cause: Cause) -> np.ndarray:
    return cause.pattern.T @ matrix[np.ix_(cause.entries, cause.entries)] @ cause.pattern


def _margin(rest: Evidence, whole: Evidence, cause: Cause, rate: float) -> float:
    scale = np.max(np.diag(whole.variance)[cause.entries] @ cause.pattern**2)
    if scale <= 0:
        return -math.inf
    score = rest.score[cause.entries] @ cause.pattern
    chi_squared, freedom = _chi_squared(score, _within(rest.variance, cause), scale)
    return chi_squared - threshold(freedom, rate * cause.share)


def _without(evidence: Evidence, cause: Cause) -> Evidence:
    """What is left once ``cause`` has been fitted and taken off."""
    entries, pattern = cause.entries, cause.pattern
    inverse = np.linalg.pinv(_within(evidence.slope, cause), 1e-7)
    gain = evidence.slope[:, entries] @ pattern @ inverse

    def less(rows: np.ndarray) -> np.ndarray:
        return rows - gain @ (pattern.T @ rows[entries])

    return Evidence(less(evidence.score), less(evidence.slope), less(less(evidence.variance).T))


def _contains(wide: Cause, narrow: Cause) -> bool:
    alike = (wide.kind, wide.band) == (narrow.kind, narrow.band)
    return alike and wide.pattern.shape[1] > narrow.pattern.shape[1]


def _solver(evidence: Evidence, causes: list[Cause]) -> tuple[np.ndarray, list[slice], np.ndarray]:
    """From parameters to a change; each cause's parameters; and from scores to parameters."""
    ends = np.cumsum([0] + [cause.pattern.shape[1] for cause in causes])
    spans = [slice(a, b) for a, b in pairwise(ends)]
    design = np.zeros((len(evidence.score), ends[-1]))
    for cause, span in zip(causes, spans, strict=True):
        design[cause.entries, span] = cause.pattern
    return design, spans, np.linalg.pinv(design.T @ evidence.slope @ design, 1e-7) @ design.T


def _fitted(evidence: Evidence, causes: list[Cause], rate: float) -> list[Finding]:
    design, spans, solve = _solver(evidence, causes)
    values, covariance = solve @ evidence.score, solve @ evidence.variance @ solve.T
    findings = []
    for cause, span in zip(causes, spans, strict=True):
        value, own = values[span], covariance[span, span]
        chi_squared, freedom = _chi_squared(value, own, np.diag(own).max())
        size, direction = float(value[0]), np.eye(len(value))[0]
        if cause.kind == "shape":
            direction = value / (np.linalg.norm(value) or 1.0)
            size = math.sqrt(max(value @ value - np.trace(own), value @ value / 4))
        error = math.sqrt(max(direction @ own @ direction, 0))
        strength = chi_squared / threshold(freedom, rate * cause.share)
        findings.append(Finding(cause, value, design[:, span] @ value, size, error, strength))
    return findings
