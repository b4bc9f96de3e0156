"""The rows that viewers can look back on."""

from bisect import bisect_right
from collections.abc import Iterable

from ._result import Row

LIMIT = 4000


class History:
    """A bounded history that spans the whole run. The run file keeps every row.

    When it is full, its older half is thinned out, sparing the rows at which the state changed.
    One thread appends, and any may read.
    """

    def __init__(self, rows: Iterable[Row] = ()) -> None:
        self._rows: tuple[Row, ...] = ()
        for row in rows:
            self.append(row)

    def append(self, row: Row) -> None:
        rows = (*self._rows, row)
        if len(rows) > LIMIT:
            old = rows[: LIMIT // 2]
            kept = [r for i, r in enumerate(old) if i % 2 == 0 or r.state != old[i - 1].state]
            # A state that flickers must not defeat the bound.
            rows = (*(kept if len(kept) < 0.9 * len(old) else old[::2]), *rows[LIMIT // 2 :])
        self._rows = rows

    def after(self, number: int) -> tuple[Row, ...]:
        rows = self._rows
        return rows[bisect_right(rows, number, key=lambda row: row.number) :]
