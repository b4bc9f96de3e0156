"""A histogram that can forget its oldest electrons exactly."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from ...solver._core import Counts
from .._contracts import MAX_WINDOW_EVENTS, OUTSIDE, Grid, WindowSettings
from ._scatter import scatter

# Smaller batches are merged, so that bookkeeping never outweighs the electrons themselves.
_SMALL_BLOCK = 2048
# float32 holds the difference of two Unix times without rounding only up to about this.
_EXACT_SECONDS = 2.0


@dataclass
class _Block:
    voxels: np.ndarray
    origin: float
    #: Each electron's time after ``origin``.
    offsets: np.ndarray
    #: The mean time between electrons, where that stands in for ``offsets``.
    spacing: float = 0.0
    #: A frame's electrons in each of ``voxels``. They all leave at once.
    weights: np.ndarray | None = None

    @property
    def electrons(self) -> int:
        return len(self.voxels) if self.weights is None else int(self.weights.sum())

    def takes(self, time: float) -> bool:
        """Whether electrons up to ``time`` should join this block."""
        small = len(self.voxels) < _SMALL_BLOCK and not self.spacing and self.weights is None
        return small and time - self.origin < _EXACT_SECONDS


class RollingHistogram:
    """Counts on a grid, with a queue of the voxel numbers that are still to expire.

    A cube for each slice of time would not fit in memory in 4D. The queue takes at most 8 bytes an
    electron, and nothing for a cumulative window. It never holds more than ``capacity`` electrons.
    """

    def __init__(
        self, grid: Grid, window: WindowSettings, capacity: int = MAX_WINDOW_EVENTS
    ) -> None:
        self._shape = grid.shape
        self._cube = np.zeros(grid.size, np.uint32)
        self._blocks: deque[_Block] = deque()
        self._capacity = capacity
        self._snapshot: Counts | None = None
        self.window = window
        #: The number of the oldest electron held, and how many there are.
        self.first = 0
        self.electrons = 0

    @property
    def crowded(self) -> bool:
        """Whether electrons are leaving a window of seconds early, for want of room."""
        return bool(self.window.seconds) and self.electrons >= self._capacity

    @property
    def oldest(self) -> float | None:
        """The time of the oldest electron that is waiting to expire."""
        return self._blocks[0].origin + float(self._blocks[0].offsets[0]) if self._blocks else None

    def add(self, voxels: np.ndarray, times: np.ndarray) -> tuple[int, int]:
        """Add events in order of time, and return how many were outside and invalid."""
        outside, invalid = scatter(self._cube, voxels)
        binned = len(voxels) - outside - invalid
        if binned:
            self._snapshot = None
            self.electrons += binned
            if self.window.rolls:
                self._remember(voxels, times, whole=binned == len(voxels))
                self._forget(self.electrons - (self.window.events or self._capacity))
        return outside, invalid

    def add_frame(self, counts: np.ndarray, time: float) -> None:
        """Add the electrons of each voxel. A window of events keeps the frames that it needs."""
        voxels = np.flatnonzero(counts).astype(np.uint32)
        if len(voxels):
            weights = counts[voxels].astype(np.uint32)
            block = _Block(voxels, time, np.zeros(1, np.float32), weights=weights)
            self._cube[voxels] += weights
            self._snapshot, self.electrons = None, self.electrons + block.electrons
            if self.window.rolls:
                self._blocks.append(block)
                self._forget(self.electrons - (self.window.events or self._capacity))

    def expire(self, end: float) -> None:
        """Forget what lies before the window of seconds that closes at ``end``."""
        if not self.window.seconds:
            return
        cut, expired = end - self.window.seconds, 0
        for block in self._blocks:
            if block.origin + float(block.offsets[-1]) >= cut:
                expired += int(np.count_nonzero(block.offsets < np.float64(cut - block.origin)))
                break
            expired += block.electrons
        self._forget(expired)

    def resize(self, window: WindowSettings) -> None:
        """Change the window. A cumulative histogram cannot expire, so it is emptied instead."""
        if window.rolls and not self.window.rolls:
            self.clear()
        self.window = window
        if not window.rolls:
            self._blocks.clear()
        elif window.events:
            self._forget(self.electrons - window.events)

    def clear(self) -> None:
        if self.electrons:
            self._cube[:] = 0
        self._blocks.clear()
        self._snapshot = None
        self.first += self.electrons
        self.electrons = 0

    def snapshot(self) -> Counts:
        """An unchanging copy; the same object for as long as no electron comes or goes."""
        if self._snapshot is None:
            self._snapshot = Counts.from_dense(self._cube.reshape(self._shape))
        return self._snapshot

    def _remember(self, voxels: np.ndarray, times: np.ndarray, whole: bool) -> None:
        keep = slice(None) if whole else voxels < OUTSIDE
        voxels, origin = voxels[keep], float(times[0])
        last = self._blocks[-1] if self._blocks else None
        if last and last.takes(float(times[-1])):
            last.voxels = np.concatenate([last.voxels, voxels])
            last.offsets = np.concatenate([last.offsets, times[keep] - last.origin], dtype="f4")
        elif times[-1] == origin or (self.window.events and len(voxels) >= _SMALL_BLOCK):
            # A window of events needs times only to say where it starts, so an estimate will do.
            zeros = np.broadcast_to(np.float32(0), len(voxels))
            self._blocks.append(_Block(voxels, origin, zeros, (times[-1] - origin) / len(voxels)))
        else:
            offsets = (times - origin).astype(np.float32)
            self._blocks.append(_Block(voxels, origin, offsets[keep]))

    def _forget(self, count: int) -> None:
        while count > 0:
            block = self._blocks[0]
            gone = min(count, block.electrons)
            if block.weights is None:
                scatter(self._cube, block.voxels[:gone], -1)
            elif gone == block.electrons:
                self._cube[block.voxels] -= block.weights
            else:
                return
            block.voxels, block.offsets = block.voxels[gone:], block.offsets[gone:]
            block.origin += gone * block.spacing
            if not len(block.voxels):
                self._blocks.popleft()
            self._snapshot = None
            self.first += gone
            self.electrons -= gone
            count -= gone
