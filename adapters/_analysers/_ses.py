"""Scienta SES text (.txt), also in the dialect of CASSIOPEE with its file of motor readings."""

import re
from collections.abc import Iterator
from pathlib import Path

import xarray as xr

from ...solver._core import InputError
from ._parsing import check_shape, cut_off, entries, floats, read_text, ses_header, spectrum, table

#: A slice of a CASSIOPEE scan: the scan's name, the slice's number, and the region.
SLICE = re.compile(r"(.*_)(\d+)_(ROI\d+_\.txt)", re.IGNORECASE)
_HEADING = re.compile(r"(?m)^[ \t]*\[([A-Za-z][A-Za-z ]*?) *(\d*)(?::\d+)?\]")
_ROW = re.compile(r"(?m)^[ \t]*[-+−]?[\d.,]+(?:[eE][-+]?\d+)?[ \t]+[-+−]?[\d.,][^=\n]*$")


def read_ses(path: Path) -> Iterator[xr.DataArray]:
    text = read_text(path)
    _check_last_number(text)
    _, *parts = _HEADING.split(text)
    regions: dict[str, list[tuple[str, str]]] = {}
    current = ""
    for heading, number, body in zip(parts[::3], parts[1::3], parts[2::3], strict=True):
        current = number or current
        regions.setdefault(current, []).append((heading, body))
    promised = entries(regions.pop("", [("", "")])[0][1]).get("Number of Regions", "1")
    if len(regions) < int(promised.split()[0]):
        raise cut_off(len(regions), int(promised.split()[0]), "regions")
    for sections in regions.values():
        yield _region(sections, _motors(path))


def _region(sections: list[tuple[str, str]], motors: dict[str, str]) -> xr.DataArray:
    # The dialect has no heading for its data, which simply follow the last entry.
    starts = [row.start() if (row := _ROW.search(body)) else len(body) for _, body in sections]
    notes = [f"[{head}]{body[:at]}" for (head, body), at in zip(sections, starts, strict=True)]
    headed = [body for head, body in sections if head == "Data"]
    header = motors | ses_header("\n".join(notes))
    shape = [int(header[key]) for n in "1234" if (key := f"Dimension {n} size") in header]
    check_shape(shape)
    scales = [
        (header[f"Dimension {n} name"], floats(header.pop(f"Dimension {n} scale")))
        for n in range(1, len(shape) + 1)
    ]
    # Each row starts with its energy.
    rows = (*shape[:1:-1], shape[0], 1 + (shape[1] if len(shape) > 1 else 1))
    values = table("\n".join(headed) or sections[-1][1][starts[-1] :], rows)
    values = values[..., 1:].swapaxes(-1, -2).T.reshape(shape)
    return spectrum(values, scales, header, header.get("Region Name", ""))


def _motors(path: Path) -> dict[str, str]:
    named = SLICE.fullmatch(path.name)
    sidecar = path.with_name(f"{named[1]}{named[2]}_i.txt") if named else None
    return entries(read_text(sidecar), ":") if sidecar and sidecar.exists() else {}


def _check_last_number(text: str) -> None:
    """SES gives every number the same width, so one that has lost its exponent's digits shows."""
    before, last = ["", "", *text[-200:].split()][-2:]
    if "E+" in before and len(last.lstrip("-")) < len(before.lstrip("-")) and text.endswith(last):
        raise InputError("it is cut off in the middle of a number")
