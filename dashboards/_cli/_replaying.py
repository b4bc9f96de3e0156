"""Replaying one run, here or on a Dask worker."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import nullcontext
from pathlib import Path

from tqdm import tqdm
from tqdm.contrib.logging import logging_redirect_tqdm

from ...adapters._dask import dask_client, spread
from ...adapters._io import check_output
from ...adapters._runfile import Recording
from ...monitor._contracts import Command, EventBatch, Item
from ...monitor._loop import Replay
from ...solver._core import InputError
from . import _wiring as wiring
from ._page_options import PageOptions
from ._signals import on_stop

# The run's number in the names of METIS, FLASH and SXP files.
_RUN = re.compile(r"Scan\d+|(?<![A-Za-z])run\d+|(?<=RAW-)R\d+")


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
    config: Path | None,
    out: Path,
    overwrite: bool,
    speed: float = math.inf,
    page: PageOptions | None = None,
    headless: bool = True,
) -> str:
    """Play ``files`` as one run, and return its closing lines. A page stays up until a signal."""
    settings, sed, seed = wiring.read_monitor_config(config)
    check_output(out, overwrite, inputs=files)
    events = wiring.open_events(files, settings, sed)
    total, start, end = events.size()
    monitor, archive = wiring.build_monitor(settings, sed, seed, out, overwrite)
    items, strict = _WithProgress(events, total), not isinstance(events, Recording)
    replay = Replay(monitor, items, start, end, speed, files[0].stem, strict)
    serving = page.serving(replay, headless) if page else nullcontext()
    with on_stop(replay.stop), logging_redirect_tqdm(), serving:
        replay.run(linger=not headless)
    latest, counters = monitor.latest(), monitor.status().counters
    if latest and counters.failed_refreshes == latest.row.number:
        raise InputError(f"every refresh failed. {latest.note}")
    return wiring.conclude(monitor, archive)


def group_runs(paths: Sequence[Path]) -> dict[str, list[Path]]:
    """Files by the name of their run. Without a run number, ``a_1`` and ``a_2`` make up ``a``."""
    runs: dict[tuple[Path, str], list[Path]] = {}
    for path in paths:
        number = _RUN.search(path.name)
        name = number[0] if number else re.sub(r"(?<=.)[_-]\d+$", "", path.stem)
        runs.setdefault((path.absolute().parent, name), []).append(path.absolute())
    named = {name: files for (_, name), files in runs.items()}
    if len(named) < len(runs):
        named = {f"{i}-{name}": files for i, ((_, name), files) in enumerate(runs.items(), 1)}
    return named


def replay_runs(
    files: Sequence[Path],
    config: Path,
    out: Path,
    overwrite: bool,
    scheduler: str | None,
    workers: int | None,
) -> Iterator[str]:
    """Replay each run on a worker. A run is never split, since each refresh needs the last."""
    settings, sed, _ = wiring.read_monitor_config(config)
    runs = group_runs(wiring.open_events(files, settings, sed).paths)
    calls = []
    for name, paths in runs.items():
        target = out.with_stem(f"{out.stem}-{name}") if len(runs) > 1 else out
        check_output(target, overwrite, inputs=files)
        calls.append((list(map(str, paths)), str(config.absolute()), str(target.absolute())))
    with dask_client(scheduler, workers) as client:
        done = spread(client, _replay_on_worker, calls)
        for _, lines in tqdm(done, total=len(calls), unit=" runs", disable=None):
            yield lines


def _replay_on_worker(files: list[str], config: str, out: str) -> str:
    # Overwriting was settled beforehand; a file there now is that of a worker that died.
    return replay_run(list(map(Path, files)), Path(config), Path(out), overwrite=True)
