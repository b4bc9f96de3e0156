"""A choice among explanations of one difference, each of which is a few patterns."""

from collections.abc import Hashable

import numpy as np

from ._difference import Projection

#: No pattern describes a change perfectly. What it leaves may have this share of its χ², and is no
#: second cause. Less is left by a shift, which is undone on the counts, and by a matrix element.
_LEFT_OVER, _LEFT_BY_EXACT = 0.02, 0.0025
#: A cause is explained away when others leave it less than this share of its χ².
_OWN_SHARE = 0.25


class Contest:
    """Takes, one by one, the causes that explain most of a residual beyond what noise could."""

    def __init__(
        self,
        project: Projection,
        residual: np.ndarray,
        noise: float,
        relit: float = 0.0,
        simple: tuple[Hashable, ...] = (),
    ) -> None:
        """``relit`` is the χ² that the projection has taken off. The ``simple`` are tried first."""
        self._simple = simple
        self._project, self._residual, self._noise, self._relit = project, residual, noise, relit
        self._entries: dict[Hashable, tuple[list[np.ndarray], np.ndarray, float]] = {}
        self.taken: list[Hashable] = []

    def enter(self, name: Hashable, patterns: list[np.ndarray], least: float) -> None:
        """``least`` is the χ² that it must explain."""
        columns = np.reshape([self._project(p) for p in patterns], (-1, len(self._residual)))
        sizes = np.linalg.norm(columns, axis=1, keepdims=True)
        self._entries[name] = patterns, columns / np.maximum(sizes, 1e-30), least

    def run(self) -> None:
        self.taken = []
        for name in self._simple:
            if self._margin(name) > 0:
                self.taken.append(name)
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
        if not names:
            return self._residual
        columns = np.vstack([self._entries[name][1] for name in names])
        fitted = np.linalg.pinv(columns @ columns.T, 1e-9) @ (columns @ self._residual)
        return self._residual - fitted @ columns

    def explained(self, names: list[Hashable]) -> float:
        return float(np.sum((self._residual - self.left(names)) ** 2) / self._noise)

    def allowance(self, names: list[Hashable]) -> float:
        """The χ² that these causes may leave unexplained."""
        rigid = self.explained([name for name in names if name == "shift"])
        return _LEFT_BY_EXACT * (self._relit + rigid) + _LEFT_OVER * (self.explained(names) - rigid)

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
