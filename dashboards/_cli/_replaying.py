"""Replaying one run, here or on a Dask worker."""

import logging
import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path

from tqdm import tqdm
from tqdm.contrib.logging import logging_redirect_tqdm

from ...adapters._events._files import EventFiles
from ...adapters._files._recording import Recording, is_recording
from ...adapters._files._sed_config import SedConfig
from ...monitor._commands import Command
from ...monitor._events import EventBatch, Item
from ...monitor._replay import Replay
from ...solver._errors import InputError
from . import _wiring as wiring
from ._page_options import PageOptions
from ._signals import on_stop

log = logging.getLogger(__name__)


def open_events(files: Sequence[Path], sed: SedConfig | None) -> EventFiles | Recording:
    return Recording(files) if all(map(is_recording, files)) else EventFiles(files, sed)


class _WithProgress:
    def __init__(self, items: Iterable[Item | Command], total: int | None) -> None:
        self._items, self._total = items, total

    def __iter__(self) -> Iterator[Item | Command]:
        with tqdm(total=self._total, unit=" events", unit_scale=True, disable=None) as bar:
            for item in self._items:
                yield item
                bar.update(len(item) if isinstance(item, EventBatch) else 0)


def replay_run(
    files: Sequence[Path],
    config: Path,
    out: Path,
    overwrite: bool,
    speed: float = math.inf,
    page: PageOptions | None = None,
) -> str:
    """Play ``files`` as one run, and return its closing lines. A page stays up until a signal."""
    settings, sed, seed = wiring.read_monitor_config(config)
    if any(file.resolve() == out.resolve() for file in files):
        raise InputError(f"{out} is one of the files to replay")
    events = open_events(files, sed)
    total, start, end = events.size()
    monitor, archive = wiring.build_monitor(settings, sed, seed, out, overwrite)
    replay = Replay(monitor, _WithProgress(events, total), start, end, speed, name=files[0].stem)
    with ExitStack() as stack:
        stack.enter_context(on_stop(replay.stop))
        stack.enter_context(logging_redirect_tqdm())
        if page:
            stack.enter_context(wiring.serving(replay, page, headless=False))
        replay.run(linger=page is not None)
    latest, counters = monitor.latest(), monitor.status().counters
    if latest and counters.failed_refreshes == latest.row.number:
        raise InputError(f"every refresh failed. {latest.note}")
    return wiring.conclude(monitor, archive)
