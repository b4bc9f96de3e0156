"""Raw events in their own units, for as long as there is no calibration."""

import math
from collections import deque

import numpy as np

from ...solver._core import InputError
from .._contracts import Axis, EventBatch, RawView, Settings
from ._columns import find
from ._steps import Calibration, Roles

#: Stands in for the axes of a config that has none. Such a monitor shows only raw events.
NO_AXES = dict.fromkeys(("kx", "ky", "energy"), Axis(min=0, max=1, bins=16))
#: The pictures hold at most this many of a window's events, the latest: 60 for each pixel.
MOST_EVENTS = 1_000_000
_PIXELS, _FLIGHT_BINS = 128, 600


def _columns(batch: EventBatch, roles: Roles) -> np.ndarray | None:
    """x, y and the flight time as (3, event), if the batch has them."""
    found = [find(batch, name) for name in (roles.x, roles.y, roles.tof)]
    if all(isinstance(column, np.ndarray) for column in found):
        return np.array(found, float)
    return None


def _view(events: np.ndarray) -> RawView:
    events = events[:, np.isfinite(events).all(axis=0)]
    x, y, tof = map(_edges, events, (_PIXELS, _PIXELS, _FLIGHT_BINS))
    image = np.histogram2d(events[0], events[1], [x, y])[0]
    return RawView(image, x, y, np.histogram(events[2], tof)[0], tof, np.array(events.shape[1]))


def _edges(values: np.ndarray, bins: int) -> np.ndarray:
    """Round limits that hold still, and leave out the stray counts that reach to any time."""
    some = values[:: len(values) // 50_000 + 1] if len(values) else np.zeros(1)
    low, high = np.quantile(some, [0.005, 0.995])
    span = high - low or 1.0
    coarse = 2.0 ** math.floor(math.log2(span / 12))
    low, high = coarse * (low // coarse - 1), coarse * (high // coarse + 2)
    step = (high - low) / bins
    if not np.any(some % 1):
        # Bins that held unequal numbers of whole steps would show as stripes.
        low, step = math.floor(low), math.ceil(step)
    return low + step * np.arange(math.ceil((high - low) / step) + 1)


class FirstLight:
    """Keeps the latest raw events of a monitor that cannot calibrate them. One thread calls it."""

    def __init__(self, settings: Settings, calibration: Calibration | None) -> None:
        steps = calibration or Calibration()
        self._roles, self._only = steps.roles, settings.axes == NO_AXES
        self._lacks_momentum, self._lacks_energy = steps.momentum is None, steps.energy is None
        self._batches: deque[np.ndarray] = deque()
        self._until = 0
        self._over = False

    @property
    def active(self) -> bool:
        return bool(self._batches)

    def take(self, batch: EventBatch, received: int) -> bool:
        """Whether this batch is kept as raw. ``received`` events came before it."""
        lacking = self._lacks_momentum and find(batch, "kx") is None
        lacking |= self._lacks_energy and find(batch, "energy") is None
        if not (lacking or self._only):
            # From now on a raw batch is a sender's mistake, which the binner reports.
            self._over = True
            self._batches.clear()
        if self._over or (events := _columns(batch, self._roles)) is None:
            if self._only:
                raise InputError(
                    f"the events ({', '.join(list(batch.columns)[:30])}) are not raw ones, so a "
                    "config with axes and bands is needed; `bandwatch init` writes one"
                )
            return False
        kept = sum(earlier.shape[1] for earlier in self._batches)
        while self._batches and (kept := kept - self._batches[0].shape[1]) > MOST_EVENTS:
            self._batches.popleft()
        self._batches.append(events)
        self._until = received + len(batch)
        return True

    def view(self, received: int, electrons: int) -> RawView | None:
        """The last ``electrons`` of the ``received``, which may end within the newest batch."""
        if not self.active:
            return None
        events = np.concatenate(self._batches, axis=1)
        stop = max(events.shape[1] - max(self._until - received, 0), 0)
        return _view(events[:, max(stop - min(electrons, MOST_EVENTS), 0) : stop])
