"""The FITS tables of the Advanced Light Source's acquisition software."""

import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr

from ...solver._core import InputError
from ._parsing import Scale, binary, check_shape, cut_off, mapped, spectrum, stepped

_BLOCK, _CARD = 2880, 80
_TYPES = dict(zip("LABIJKED", ("u1", "u1", "u1", ">i2", ">i4", ">i8", ">f4", ">f8"), strict=True))


def read_fits(path: Path) -> Iterator[xr.DataArray]:
    data = mapped(path)
    header, at = _cards(data, 0)
    table, at = _cards(data, at)
    rows, width, columns = int(table["NAXIS2"]), int(table["NAXIS1"]), {}
    fields = range(1, int(table["TFIELDS"]) + 1)
    forms = [re.match(r"(\d*)(.)", table[f"TFORM{n}"]) for n in fields]
    if not all(form and form[2] in _TYPES for form in forms):
        raise InputError("its table has a column of varying length or of an unknown type")
    repeats = [(int(form[1] or 1), _TYPES[form[2]]) for form in forms if form]
    check_shape((rows, sum(repeat for repeat, _ in repeats)))
    if len(data) < at + rows * width:
        raise cut_off(len(data), at + rows * width, "bytes")
    layout = np.dtype([(str(n), kind, (repeat,)) for n, (repeat, kind) in enumerate(repeats, 1)])
    records = binary(data, at, layout, (rows,))
    for n in fields:
        scale, zero = float(table.get(f"TSCAL{n}", 1)), float(table.get(f"TZERO{n}", 0))
        columns[n] = records[str(n)] if (scale, zero) == (1, 0) else records[str(n)] * scale + zero
    order, scans = _scans(header, table, columns)
    kinetic = [value for key, value in header.items() if re.fullmatch(r"S[FS]KE_0", key)]
    stated = {"Energy Scale": "Kinetic" if kinetic[0] == "T" else "Binding"} if kinetic else {}
    images = [n for n in fields if f"TDESC{n}" in table]
    # Pictures of the sample's surface are stored in the same way.
    for n in [n for n in images if "spectra" in table[f"TTYPE{n}"].lower()] or images:
        scales = scans + _scales(table, n, columns[n].shape[1])
        values = columns[n][order].reshape([len(centres) for _, centres in scales])
        yield spectrum(values, scales, header | stated | {"channel_order": 1}, table[f"TTYPE{n}"])


def _cards(data: memoryview, start: int) -> tuple[dict[str, str], int]:
    """A header's values as text, which spares those that break the standard, and its end."""
    cards: dict[str, str] = {}
    for at in range(start, len(data) - _CARD + 1, _CARD):
        card = bytes(data[at : at + _CARD]).decode("latin-1")
        if card.strip() == "END":
            return cards, (at // _BLOCK + 1) * _BLOCK
        if found := re.match(r"([\w-]+) *= *(?:'(.*?)'(?!')|([^/]*))", card):
            cards[found[1]] = (found[2] or found[3] or "").strip()
    raise InputError("it is cut off within a header, or holds no table")


def _scales(table: dict[str, str], column: int, size: int) -> list[Scale]:
    """The keys list the fastest axis first."""
    defaults = {"TDIM": str(size), "TRPIX": "1,1,1"}
    listed = [
        (table.get(f"{key}{column}") or defaults[key]).strip("()").split(",")
        for key in ("TDESC", "TDIM", "TRVAL", "TDELT", "TRPIX")
    ]
    check_shape([int(length) for length in listed[1]])
    return [
        (label, stepped(float(at) + (1 - float(pixel)) * float(step), float(step), int(length)))
        for label, length, at, step, pixel in zip(*listed, strict=False)
    ][::-1]


def _scans(
    header: dict[str, str], table: dict[str, str], columns: dict[int, np.ndarray]
) -> tuple[np.ndarray, list[Scale]]:
    """The order of the rows, and the axes of the motors that step from one to the next."""
    numbers = {table[f"TTYPE{n}"].lower(): n for n in columns}
    rows, scales, places = len(columns[1]), list[Scale](), []
    for key, name in header.items():
        if re.fullmatch(r"NM_\d_\d", key) and (n := numbers.get(name.lower())):
            steps, place = np.unique(columns[n][:, 0], return_inverse=True)
            # Motors that move along with an earlier one add no axis.
            if len(steps) > 1 and len(steps) * math.prod(len(s) for _, s in scales) <= rows:
                unit = table.get(f"TUNIT{n}") or header.get(f"UN{key[2:]}")
                angle = re.search("(?i)theta|beta|phi|alpha|defl", name)
                name = {"alpha": "polar", "phi": "azimuth"}.get(name.lower(), name)
                scales.append((f"{name} [{unit or 'deg'}]" if unit or angle else name, steps))
                places.append(place)
    if rows > 1 and not scales:
        return np.arange(rows), [("sweep", np.arange(rows))]
    if math.prod(len(steps) for _, steps in scales) != rows:
        raise InputError(f"its {rows} rows do not fill a grid of its motors' steps")
    return np.lexsort(places[::-1]) if places else np.arange(rows), scales
