"""Reading RUN.h5, to look at a run or to carry on with it."""

import contextlib
import glob
import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import h5py

from ...monitor._contracts import LIMIT, Command, History, Result, Resume, Row, Settings, Status
from ...solver._core import InputError
from .._arrays import FORMAT_VERSION
from .._io import check_version, reading
from ._history import read_rows
from ._state import read_checkpoint, read_result


@contextlib.contextmanager
def _run_file(path: Path | str) -> Iterator[h5py.File]:
    with reading(path) as file:
        check_version(file, FORMAT_VERSION)
        if "history" not in file or "run" not in file:
            raise InputError("it is not a run file: it has no history")
        try:
            yield file
        except InputError:
            raise
        except (KeyError, ValueError) as error:
            raise InputError(f"the run file is damaged: {error}") from None


class FinishedRun:
    """A `MonitorView` of a run file, as it stood when opened."""

    def __init__(self, path: Path | str) -> None:
        with _run_file(path) as file:
            saved, rows = read_checkpoint(file), read_rows(file["history"], LIMIT)
            self._latest = read_result(file, rows[-1], saved.run)
        self.settings, self._history = saved.settings, History(rows)
        self._status = Status(
            "ended",
            "This is a stored run.",
            saved.run or Path(path).stem,
            saved.metadata,
            saved.counters,
            electrons=rows[-1].electrons,
            result_age=math.nan,
            seed_bands=len(saved.nudges),
        )

    def status(self) -> Status:
        return self._status

    def latest(self) -> Result:
        return self._latest

    def history(self, after: int = 0) -> Sequence[Row]:
        return self._history.after(after)

    def submit(self, command: Command) -> int:
        raise InputError("a stored run cannot be changed")


def open_run(path: Path | str) -> FinishedRun:
    """Open a RUN.h5: ``.latest()`` is its last refresh, and ``.history()`` its rows."""
    return FinishedRun(path)


def newest_of_series(path: Path) -> Path | None:
    """The file that a monitor given ``--out path`` wrote last, if it wrote any."""
    found = [path] if path.exists() else []
    for later in path.parent.glob(f"{glob.escape(path.stem)}-*{path.suffix}"):
        with contextlib.suppress(InputError), _run_file(later) as file:
            if file["run"].attrs["series"] == path.name:
                found.append(later)
    return max(found, key=lambda file: file.stat().st_mtime_ns, default=None)


def read_resume(path: Path, settings: Settings, bands: int) -> tuple[Resume, int]:
    """What a monitor needs to carry on, and how many rows the file has."""
    with _run_file(path) as file:
        saved = read_checkpoint(file)
        before, now = _fixed(saved.settings, len(saved.nudges)), _fixed(settings, bands)
        if changed := [name for name in now if now[name] != before[name]]:
            raise InputError(f"it cannot be resumed, since the config's {changed[0]} has changed")
        return Resume(saved, read_rows(file["history"], LIMIT)), len(file["history/time"])


def _fixed(settings: Settings, bands: int) -> dict[str, object]:
    """What must not change within a run. Files count by name, so that a folder may be moved."""

    def named(value: object) -> object:
        return value.name if isinstance(value, Path) else value

    return {name: getattr(settings, name) for name in ("axes", "symmetry", "zone", "track")} | {
        "calibration": named(settings.calibration),
        "bands": (bands, [named(value) for key, value in settings.bands or () if key != "names"]),
        "drift.order": settings.drift.order,
        "drift.reference": named(settings.drift.reference),
    }
