"""A choice among explanations of one difference, each of which is a few patterns."""

from collections.abc import Hashable

import numpy as np

from ._projection import Projection, inverse_products

#: No pattern describes a change perfectly. What it leaves may have this share of its χ², and is no
#: second cause. Less is left by a shift, which is undone on the counts, and by a matrix element.
_LEFT_OVER, _LEFT_BY_EXACT = 0.02, 0.0025
#: A cause is explained away when others leave it less than this share of its χ².
_OWN_SHARE = 0.25


class Contest:
    """Takes, one by one, the causes that explain most of a residual beyond what noise could."""

    def __init__(
        self, project: Projection, residual: np.ndarray, noise: float, relit: float = 0.0
    ) -> None:
        """``relit`` is the χ² that the projection has taken off."""
        self._project, self._noise, self._relit = project, noise, relit
        self._residual = residual.astype(float)
        self._entries: dict[Hashable, tuple[list[np.ndarray], list[np.ndarray], float]] = {}
        self._explained: dict[frozenset[Hashable], float] = {}
        self.taken: list[Hashable] = []

    def enter(self, name: Hashable, patterns: list[np.ndarray], least: float) -> None:
        """``least`` is the χ² that it must explain."""
        self._entries[name] = patterns, [self._project(p) for p in patterns], least
        self._explained.clear()

    def run(self) -> None:
        """A shift and a move of the image are the simplest causes, and are tried first."""
        self.taken = []
        for simple in ("shift", "image"):
            if simple in self._entries and self._margin(simple) > 0:
                self.taken.append(simple)
        while margins := {n: self._margin(n) for n in self._entries if n not in self.taken}:
            if margins[best := max(margins, key=margins.__getitem__)] <= 0:
                break
            self.taken.append(best)
        for name in sorted(self.taken, key=self._margin):
            if len(self.taken) > 1 and self._margin(name) <= 0:
                self.taken.remove(name)

    def patterns(self, names: list[Hashable]) -> list[np.ndarray]:
        return [pattern for name in names for pattern in self._entries[name][0]]

    def left(self, names: list[Hashable]) -> np.ndarray:
        columns = self._columns(names)
        return self._residual - inverse_products(columns) @ (columns @ self._residual) @ columns

    def explained(self, names: list[Hashable]) -> float:
        key = frozenset(names)
        if key not in self._explained:
            columns = self._columns(names)
            overlap = columns @ self._residual
            self._explained[key] = overlap @ inverse_products(columns) @ overlap / self._noise
        return self._explained[key]

    def allowance(self, names: list[Hashable]) -> float:
        """The χ² that these causes may leave unexplained."""
        rigid = self.explained([name for name in names if name == "shift"])
        return _LEFT_BY_EXACT * (self._relit + rigid) + _LEFT_OVER * (self.explained(names) - rigid)

    def _columns(self, names: list[Hashable]) -> np.ndarray:
        columns = [column for name in names for column in self._entries[name][1]]
        return np.array(columns, float).reshape(-1, len(self._residual))

    def _margin(self, name: Hashable) -> float:
        others = [other for other in self.taken if other != name]
        gain = self.explained([*others, name]) - self.explained(others)
        least = self._entries[name][2] + self.allowance(others)
        # A large shift would carry any pattern that resembles it a little, so it is taken off.
        rigid: list[Hashable] = [other for other in others if other == "shift"]
        if len(others) > len(rigid):
            least = max(
                least, _OWN_SHARE * (self.explained([*rigid, name]) - self.explained(rigid))
            )
        return gain - least
