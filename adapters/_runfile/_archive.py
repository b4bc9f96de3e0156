"""Writing RUN.h5, and a further file for each later run."""

import logging
import re
from itertools import count
from pathlib import Path

import h5py
import numpy as np
import xarray as xr

from ...monitor._contracts import Checkpoint, Result, Row
from ._history import append, append_rows
from ._state import write_counts, write_state
from ._twin import TwinFile

log = logging.getLogger(__name__)

#: How many refreshes are kept in memory while the disk refuses them.
MOST_UNWRITTEN = 20_000


class RunFile:
    """One run's file, whole after every write."""

    def __init__(self, path: Path, series: str, rows: int = 0) -> None:
        self._twin, self._series = TwinFile(path, carry_on=rows > 0), series
        self.path = path
        # The rows that either copy of the file may lack, and the position of the first of them.
        self._rows: list[Row] = []
        self._first = self._stored = rows
        self._commands: list[tuple[float, str]] = []
        #: The state whose writing has failed, if the latest has.
        self.unwritten: tuple[Result, Checkpoint] | None = None

    def log(self, time: float, command: str) -> None:
        self._commands.append((time, command))

    def add(self, row: Row) -> None:
        if len(self._rows) >= MOST_UNWRITTEN:
            log.error("Refresh %d will be missing from %s.", row.number, self.path)
        else:
            self._rows.append(row)

    def write(self, result: Result, checkpoint: Checkpoint, final: bool = False) -> None:
        self.unwritten = result, checkpoint
        with self._twin.update() as (file, held):
            history = file.require_group("history")
            rows = self._rows[len(history.get("time", ())) - self._first :]
            if rows:
                append_rows(history, rows, len(checkpoint.nudges), list(checkpoint.settings.track))
            write_state(file, result, checkpoint, held)
            self._write_commands(file.require_group("commands"), held.get("commands", 0))
            held["commands"] = len(self._commands)
            if "series" not in file["run"].attrs:
                file["run"].attrs["series"] = self._series
            if final and result.counts:
                write_counts(file, result.counts)
            if final and result.evidence is not None:
                file["evidence"] = result.evidence
        total = self._first + len(self._rows)
        del self._rows[: self._stored - self._first]
        self._first, self._stored, self.unwritten = self._stored, total, None
        if final:
            self._twin.tidy()

    def _write_commands(self, group: h5py.Group, written: int) -> None:
        if new := self._commands[written:]:
            start = len(group.get("time", ()))
            append(group, "time", np.array([time for time, _ in new]), start)
            append(group, "command", np.array([c for _, c in new], h5py.string_dtype()), start)


class RunArchive:
    """An `Archive` whose first run goes to ``path``, and later ones to ``path`` plus their name.

    ``resumed`` is a file of this series to carry on with, and its number of rows.
    """

    def __init__(self, path: Path, resumed: tuple[Path, int] | None = None) -> None:
        self._base = path
        file, rows = resumed or (path, 0)
        self._file = RunFile(file, path.name, rows)
        self._unfinished: list[RunFile] = []
        # At its first index xarray imports Dask if it can, which must not hold up the first bands.
        xr.Dataset(coords={"band": [0]})

    @property
    def path(self) -> Path:
        return self._file.path

    @property
    def complete(self) -> bool:
        """Whether everything given so far is on the disk."""
        return not (self._file.unwritten or self._unfinished)

    def begin(self, name: str) -> None:
        if self._file.unwritten:
            self._unfinished.append(self._file)
        label = re.sub(r"[^\w.-]+", "_", name, flags=re.ASCII).strip("._")[:80] or "run"
        self._file = RunFile(self._unused(self._base, label), self._base.name)
        log.info("A new run begins; its results go to %s", self.path)

    def log(self, time: float, command: str) -> None:
        self._file.log(time, command)

    def write(self, result: Result, checkpoint: Checkpoint) -> None:
        self._file.add(result.row)
        self._file.write(result, checkpoint)
        self._catch_up()

    def finish(self, result: Result, checkpoint: Checkpoint) -> None:
        self._file.write(result, checkpoint, final=True)
        self._catch_up()

    def save(self, result: Result, checkpoint: Checkpoint) -> str:
        snapshot = RunFile(self._unused(self.path, f"snapshot-{result.row.number}"), series="")
        snapshot.add(result.row)
        snapshot.write(result, checkpoint, final=True)
        return str(snapshot.path)

    def _catch_up(self) -> None:
        while self._unfinished:
            if unwritten := self._unfinished[0].unwritten:
                self._unfinished[0].write(*unwritten, final=True)
            del self._unfinished[0]

    def _unused(self, beside: Path, label: str) -> Path:
        taken = {file.path for file in (self._file, *self._unfinished)}
        names = (f"{beside.stem}-{label}{f'-{n}' if n > 1 else ''}" for n in count(1))
        paths = (beside.with_name(name + beside.suffix) for name in names)
        return next(path for path in paths if path not in taken and not path.exists())
