"""Which few causes explain a change, each tested at its share of the false-alarm rate."""

import math
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import pairwise

import numpy as np
from scipy.special import chdtri, ndtr

from ...solver._change import LINE, SHAPE, SURFACE, ChangeModel, Evidence
from .._contracts import AlarmKind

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
    kind: AlarmKind
    #: None for all bands together.
    band: int | None
    share: float
    #: The entries of the flattened change that it touches, and how: (entry, parameter).
    entries: slice
    pattern: np.ndarray


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """A significant cause, with the fields that its `Alarm` will have."""

    kind: AlarmKind
    size: float
    error: float
    band: int | None = None
    details: dict[str, float] = field(default_factory=dict)
    #: What it amounts to in eV, where the smallest size applies to it.
    energy: float = math.inf


@dataclass(frozen=True, eq=False, kw_only=True)
class Finding(Diagnosis):
    """One that the lines' tests have found. The size of a shape is an RMS with the noise off."""

    cause: Cause
    parameters: np.ndarray
    #: The part of the change that it explains, flattened.
    change: np.ndarray
    #: χ² as a multiple of the threshold.
    strength: float


def possible_causes(model: ChangeModel) -> list[Cause]:
    """Everything that is tested, the rigid shift first."""
    whole, columns = model.whole, model.shape[1]
    bases = {band: basis for band, basis in enumerate(model.bases) if basis}
    # A shape that all bands share is a sum of terms of the whole region, seen in each band's own.
    alone, common = np.eye(columns), np.zeros((*model.shape, columns))
    for band, basis in bases.items():
        common[band], terms = alone, whole.values[basis.region[whole.region], 1:]
        common[band, SURFACE, SHAPE] = (basis.values.T * basis.area) @ terms
    shapes = len(whole.orders) - 1
    tests: list[tuple[AlarmKind, slice]] = [("shift", np.s_[:1]), ("width", LINE)]
    tests += [("shape", np.s_[1 : 1 + n]) for n in sorted({min(shapes, _LOW_TERMS), shapes} - {0})]
    causes = []
    for kind, tested in tests:
        for_all, for_each = _SHARES[kind]
        share = for_all + (for_each if len(bases) == 1 else 0)
        causes.append(Cause(kind, None, share, np.s_[:], common.reshape(-1, columns)[:, tested]))
        for band in bases if len(bases) > 1 else ():
            name: AlarmKind = "band" if kind == "shift" else kind
            entries = slice(band * columns, (band + 1) * columns)
            causes.append(Cause(name, band, for_each / len(bases), entries, alone[:, tested]))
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
    others = [finding.cause for finding in findings if finding.kind != "shift"]
    design, _, solve = _solver(evidence, [causes[0], *others])
    offsets = design[:: len(design) // len(compared)]
    weights = compared @ offsets / compared.sum()
    variance = weights @ solve @ evidence.variance @ solve.T @ weights
    return float(weights @ (solve @ evidence.score)), math.sqrt(max(variance, 0))


def worth_naming(findings: list[Finding]) -> list[Finding]:
    # A change of a line's tails alone is what a change of the background looks like.
    findings = [f for f in findings if f.kind != "width" or abs(f.size) > 2.5 * f.error]
    largest = max((abs(finding.size) for finding in findings), default=0.0)
    return [f for f in findings if abs(f.size) >= _OVERSHADOWED[f.kind] * largest]


@lru_cache(maxsize=1024)
def threshold(freedom: int, chance: float) -> float:
    return float(chdtri(freedom, chance)) if freedom else math.inf


def _chi_squared(value: np.ndarray, covariance: np.ndarray, scale: float) -> tuple[float, int]:
    """χ² and its degrees of freedom, over the directions with a variance that is not rounding."""
    variances, directions = np.linalg.eigh(covariance)
    real = variances > 1e-7 * scale
    return float(np.sum((value @ directions[:, real]) ** 2 / variances[real])), int(real.sum())


def _within(matrix: np.ndarray, cause: Cause) -> np.ndarray:
    return cause.pattern.T @ matrix[cause.entries, cause.entries] @ cause.pattern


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
        findings.append(
            Finding(
                cause.kind,
                size,
                error,
                cause.band,
                energy=abs(size),
                cause=cause,
                parameters=value,
                change=design[:, span] @ value,
                strength=strength,
            )
        )
    return findings
