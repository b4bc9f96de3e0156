"""SPECS Prodigy's curves (.xy) and images (.sp2). Their kinetic scale has E_F at hν."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr

from ...solver._core import InputError
from ._parsing import Scale, cut_off, entries, floats, read_text, spectrum, stepped, table

_PRODIGY = {"channel_order": 1, "adds_work_function": 1}
_COMMENTS = re.compile(r"(?m)((?:^[ \t]*#.*\n\s*)+)")
_NUMBER = r"[-+]?\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?"
#: Lens modes that image the sample, so that the ordinate is a length.
_SPATIAL = re.compile("(?i)magnification|area")


def read_xy(path: Path) -> Iterator[xr.DataArray]:
    _, *parts = _COMMENTS.split(read_text(path))
    header: dict[str, str] = {}
    curves: list[tuple[dict[str, str], np.ndarray]] = []
    for comments, rows in zip(parts[::2], parts[1::2], strict=True):
        new = entries(re.sub(r"(?m)^[ \t]*#", "", comments), ":")
        if "Region" in new and curves:
            yield _region(curves)
            curves, header = [], {"Energy Axis": header.get("Energy Axis", "")}
        header = header | new
        columns, values = len(rows.partition("\n")[0].split()), floats(rows)
        if columns < 2 or len(values) % columns:
            raise InputError("it is cut off, or has a row without an intensity")
        curves.append((header, values.reshape(-1, columns)[:, :2]))
    if curves:
        yield _region(curves)


def _region(curves: list[tuple[dict[str, str], np.ndarray]]) -> xr.DataArray:
    header, first = curves[0]
    if short := [len(rows) for _, rows in curves if len(rows) != len(first)]:
        raise cut_off(short[0], len(first), "rows in a curve")
    if any(not np.allclose(rows[:, 0], first[:, 0]) for _, rows in curves):
        raise InputError("its curves differ in their energies; export it without channel data")
    ordinates = floats(" ".join(notes.get("NonEnergyOrdinate", "0") for notes, _ in curves))
    angles = np.array(list(dict.fromkeys(ordinates)))
    count = max(len(angles), int(header.get("Curves/Scan", 1)))
    if len(curves) % count:
        raise cut_off(len(curves), len(curves) + -len(curves) % count, "curves")
    # Scans and cycles repeat the ordinates, and separate scans may each repeat a single one.
    order = np.argsort([np.flatnonzero(angles == at)[0] for at in ordinates], kind="stable")
    values = np.array([curves[i][1][:, 1] for i in order]).reshape(len(angles), -1, len(first))
    unit = "mm" if _SPATIAL.search(header.get("Analyzer Lens", "")) else "deg"
    scales = [(f"{header.get('Energy Axis') or 'Energy'} [eV]", first[:, 0])]
    scales += [(f"NonEnergyOrdinate [{unit}]", angles)]
    outer = [curves[i][0].get("Parameter", "") for i in order[: values.shape[1]]]
    values, scale = _cycles(values.transpose(2, 0, 1), outer)
    return spectrum(values, scales + scale, header | _PRODIGY, header.get("Region", ""))


def _cycles(values: np.ndarray, parameters: list[str]) -> tuple[np.ndarray, list[Scale]]:
    """The last axis by its scanned parameter, as in ``"Polar [deg]" = 3``, or as plain sweeps."""
    if len(parameters) == 1:
        return values[..., 0], []
    distinct = list(dict.fromkeys(parameters))
    if len(distinct) == 1:
        return values, [("sweep", np.arange(len(parameters)))]
    sums = [values[..., np.equal(parameters, one)].sum(axis=-1) for one in distinct]
    steps = floats(" ".join(one.rpartition("=")[2] for one in distinct))
    return np.stack(sums, axis=-1), [(distinct[0].rpartition("=")[0].strip(' "'), steps)]


def read_sp2(path: Path) -> Iterator[xr.DataArray]:
    """Only the first image, which is the corrected one where the raw one is stored too."""
    _, comments, rest = _COMMENTS.split(read_text(path), maxsplit=1)
    lines = [line.lstrip(" \t#").partition(" #")[0] for line in comments.splitlines()]
    header = {key: value.strip('" ') for key, value in entries("\n".join(lines)).items()}
    size, _, rows = rest.partition("\n")
    width, height = map(int, size.split()[:2])
    values = table(re.split("P2|#", rows, maxsplit=1)[0], (height, width))
    energies = header.get("X Range") or header["ERange"]
    angles = header.get("Y Range") or header["aRange"]
    first, last = floats(" ".join(re.findall(_NUMBER, energies)))
    low, high = floats(" ".join(re.findall(_NUMBER, angles)))
    unit = angles.partition("]")[2].strip() or header.get("aUnit", "")
    step = (high - low) / height
    scales = [
        (f"Y-Scale [{unit}]", stepped(low + step / 2, step, height)),
        (f"{header.get('X Label', 'Kinetic Energy')} [eV]", np.linspace(first, last, width)),
    ]
    yield spectrum(values, scales, header | _PRODIGY)
