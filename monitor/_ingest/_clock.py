"""Clocks that cannot be taken at their word: they wrap, stand still or tick too rarely."""

import math

import numpy as np

#: The years 1990 to 2100. They span less than a factor of 1000, so at most one unit fits.
PLAUSIBLE_SECONDS = (6.3e8, 4.1e9)
#: So many times on each side of a step tell a wrap from a stray timestamp.
_WITNESSES = 32
#: A counter that wraps falls below this share of its last value.
_WRAP_SHARE = 0.1
#: Of so many events one is looked at; two that agree show that all between share a time.
_STRIDE = 16
#: A clock stands still once this many events share a time, and that many times the usual number.
_STILL_EVENTS, _STILL_FACTOR = 1000, 5


class Turns:
    """Lets the turns of a counter that wraps to zero follow one another."""

    def __init__(self) -> None:
        #: A sentence, once the counter has wrapped.
        self.finding = ""
        self._offset = 0.0
        self._before = np.empty(0)

    def unwrap(self, times: np.ndarray) -> np.ndarray:
        if not self._offset and min(times[0], times[-1]) >= PLAUSIBLE_SECONDS[0]:
            return times
        known = len(self._before)
        both = np.concatenate([self._before, times], dtype=np.float64)
        self._before = both[-_WITNESSES:].copy()
        falls = np.flatnonzero((both[1:] < _WRAP_SHARE * both[:-1]) & (both[:-1] > 0)) + 1
        steps, last = np.zeros(len(times)), -math.inf
        # Rows in no order at all fall more often than any clock.
        for at in falls[falls >= known] if len(falls) <= len(both) / _WITNESSES else ():
            before, after = both[max(at - _WITNESSES, 0) : at], both[at : at + _WITNESSES]
            top, rises = before.max(), np.diff(after)
            steady = np.median(before) > top / 2 > np.median(after) and top < PLAUSIBLE_SECONDS[0]
            if steady and at - last > _WITNESSES and (rises > 0).sum() > (rises < 0).sum():
                steps[at - known], last = top - min(after.min(), 0), at
                self.finding = f"The clock wraps after {top:.4g} s; its turns are put in a row."
        offsets = self._offset + np.cumsum(steps)
        self._offset = float(offsets[-1])
        return times + offsets if self._offset else times


class Ticks:
    """Watches how many events share a time. One thread calls it, with times that ascend."""

    def __init__(self, interval: float) -> None:
        self._interval = interval
        self._time = math.nan
        self._skip = self._ticks = 0
        # How many sampled events have the latest time, and had any earlier one at most.
        self._sharing = self._most = 0
        self._long_steps = 0

    def add(self, times: np.ndarray, rate: float) -> str:
        """What is wrong with the clock, if these times show it. ``rate`` is in events a second."""
        sample, self._skip = times[self._skip :: _STRIDE], (self._skip - len(times)) % _STRIDE
        if not len(sample):
            return ""
        steps = np.diff(sample, prepend=self._time)
        ticks = np.flatnonzero(steps)
        sharing = np.diff(ticks, prepend=-self._sharing, append=len(sample))
        self._time, self._sharing = float(sample[-1]), int(sharing[-1])
        self._ticks += len(ticks)
        if len(ticks):
            self._most = max(self._most, int(np.median(sharing[:-1])))
            long = (sharing[:-1] > 1) & (steps[ticks] > 1.01 * self._interval)
            self._long_steps = self._long_steps + len(long) if long[1:].all() and long[-1] else 0
            if self._long_steps > 1:
                return (
                    f"The clock is too coarse: its timestamps move in steps of "
                    f"{steps[ticks[-1]]:.3g} s, longer than a refresh. Use 64-bit floats."
                )
        usual = max(self._most * _STRIDE, rate * self._interval)
        return self._still(int(sharing.max()), usual) if self._ticks > 2 else ""

    def close(self) -> str:
        """What is wrong with a clock that has hardly moved when the events end."""
        return self._still(self._sharing, self._most * _STRIDE) if self._ticks <= 2 else ""

    @staticmethod
    def _still(sharing: int, usual: float) -> str:
        if sharing * _STRIDE < max(_STILL_EVENTS, _STILL_FACTOR * usual):
            return ""
        return (
            f"The clock stands still or is too coarse: about {sharing * _STRIDE:,} events "
            "share one timestamp, so rates and windows in seconds are wrong."
        )
