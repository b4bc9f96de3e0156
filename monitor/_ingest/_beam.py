"""Telling beam loss from a change of flux."""

from collections import deque
from statistics import median_low

# With fewer events expected than this, an empty interval may be chance.
_FEWEST_EXPECTED = 20
# The usual rate is the median over this many refreshes, so that a burst does not raise it.
_MEMORY = 15
# Below this share of the former rate, what arrives is taken for dark counts, however long it lasts.
_DARK_SHARE = 0.01
_HALF_LIFE_SECONDS = 300.0


class BeamWatch:
    """The beam is lost while the rate is below ``fraction`` of its usual value.

    A weak but steady beam, as after closing a slit, becomes the usual one within minutes.
    """

    def __init__(self, fraction: float) -> None:
        self._fraction = fraction
        self._recent: deque[float] = deque(maxlen=_MEMORY)
        self._usual = 0.0
        self._before_loss = 0.0
        self.lost = False

    def update(self, rate: float, seconds: float) -> None:
        if rate >= self._fraction * self._usual:
            self.lost = False
            self._recent.append(rate)
            self._usual = self._before_loss = median_low(self._recent)
        elif self._usual * seconds >= _FEWEST_EXPECTED:
            self.lost = True
            if rate > _DARK_SHARE * self._before_loss:
                self._usual *= 0.5 ** (seconds / _HALF_LIFE_SECONDS)
                self._recent.clear()
