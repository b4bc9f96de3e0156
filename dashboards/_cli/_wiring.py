"""Putting a monitor together from a config, and running it until it is told to stop."""

import ctypes
import logging
import sys
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path

from ...adapters._analysers import SweepFolder, Sweeps, spectra_among
from ...adapters._arrays import load_reference, load_seed
from ...adapters._config import SedConfig, load_sed_config, load_settings
from ...adapters._events import EventFiles, FolderSource
from ...adapters._io import check_output
from ...adapters._runfile import Recording, RunArchive, is_recording, newest_of_series, read_resume
from ...monitor._contracts import MonitorView, Settings, Source, WindowSettings, printable
from ...monitor._ingest import NO_AXES
from ...monitor._loop import Live, Monitor, check_tracked
from ...solver._core import InputError, Seed
from ...solver._mrf import choose_backend
from ._signals import on_stop

log = logging.getLogger(__name__)

_REPORT_SECONDS = 60.0


def read_config(path: Path) -> tuple[Settings, SedConfig | None]:
    settings = load_settings(path)
    sed = settings.calibration
    return settings, load_sed_config(sed, settings.merge_calibration) if sed else None


def read_monitor_config(path: Path | None) -> tuple[Settings, SedConfig | None, Seed]:
    """With neither axes, bands nor a whole calibration, the monitor shows raw events."""
    last_minute = Settings(window=WindowSettings(seconds=60))
    settings, sed = read_config(path) if path else (last_minute, None)
    if not (settings.axes or settings.bands or (sed and sed.calibration.is_whole)):
        return settings.model_copy(update={"axes": NO_AXES}), sed, Seed(1)
    for section in ("axes", "bands"):
        if getattr(settings, section) is None:
            raise InputError(f"{path}: the {section} section is missing")
    return settings, sed, load_seed(settings)


def open_events(
    files: Sequence[Path], settings: Settings, sed: SedConfig | None
) -> EventFiles | Recording | Sweeps:
    if not sed and (sweeps := spectra_among(files, settings.geometry is not None)):
        return Sweeps(sweeps, settings)
    grid = settings.grid if settings.axes else None
    return Recording(files) if all(map(is_recording, files)) else EventFiles(files, sed, grid=grid)


def follow_folder(
    folder: Path, settings: Settings, sed: SedConfig | None
) -> AbstractContextManager[Source]:
    is_cut = settings.axes and settings.grid.is_cut
    if not sed and (settings.geometry or is_cut or spectra_among([folder])):
        return SweepFolder(folder, settings)
    return FolderSource(folder, sed)


def default_output() -> Path:
    return Path(time.strftime("bandwatch-%Y%m%d-%H%M%S.h5"))


def build_monitor(
    settings: Settings,
    sed: SedConfig | None,
    seed: Seed,
    out: Path,
    overwrite: bool = False,
    resume: bool = False,
) -> tuple[Monitor, RunArchive]:
    check_tracked(settings, seed.count)
    if settings.drift.reference == "seed" and seed.energy is None:
        raise InputError("drift.reference: there is no seed, only a number of bands")
    earlier = newest_of_series(out) if resume else None
    if earlier:
        saved, rows = read_resume(earlier, settings, seed.count)
        archive = RunArchive(out, (check_output(earlier, overwrite=True), rows))
        log.info("Carrying on from refresh %d of %s.", saved.rows[-1].number, earlier)
    else:
        saved, archive = None, RunArchive(check_output(out, overwrite))
    # Chosen now, so that a missing TensorFlow is an error at the start and not at each refresh.
    choose_backend(settings.solver.backend)
    steps, reference = sed.calibration if sed else None, load_reference(settings, seed)
    monitor = Monitor(settings, seed, steps, archive=archive, reference=reference, resume=saved)
    return monitor, archive


def watch(monitor: Monitor, live: Live, done: Callable[[], bool] = lambda: False) -> None:
    """Run a live monitor until a signal or ``done``, with a line in the log now and then."""
    stop, reported = threading.Event(), time.monotonic()
    with on_stop(stop.set), live:
        state = "waiting"
        while not stop.wait(0.5) and not done():
            live.check()
            _return_free_memory()
            status = monitor.status()
            # The states that come with a result are logged with it.
            latest = monitor.latest()
            logged = "waiting" if latest is None else latest.row.state
            if status.state not in (state, logged):
                log.warning("%s", printable(status.message))
            state = status.state
            if time.monotonic() - reported >= _REPORT_SECONDS:
                reported = time.monotonic()
                log.info("%s, %.0f events/s. %s", state, status.rate, accounts(monitor))


def _return_free_memory() -> None:
    """glibc keeps what each thread has freed, which at full size comes to hundreds of megabytes."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def accounts(view: MonitorView) -> str:
    counters = view.status().counters
    main = ("binned", "outside", "rejected", "dropped")
    text = f"{counters.received:,} events received: "
    text += ", ".join(f"{getattr(counters, name):,} {name}" for name in main)
    for name, count in vars(counters).items():
        if count and name not in ("received", *main):
            text += f"; {name.replace('_', ' ')}: {count:,}"
    return text + "."


def conclude(monitor: Monitor, archive: RunArchive) -> str:
    """The run's closing lines. Raises where its results are not all in the file."""
    latest = monitor.latest()
    if not archive.complete:
        raise InputError(f"{archive.path} could not be completed; see the warnings above")
    if latest is None:
        return f"{accounts(monitor)}\nThere was no refresh, so nothing was written."
    stored = "1 refresh is" if latest.row.number == 1 else f"{latest.row.number:,} refreshes are"
    lines = [accounts(monitor), f"{stored} in {archive.path}."]
    if latest.fit is None:
        lines.append(f"The last has no bands: {printable(latest.note)}")
    return "\n".join(lines)
