"""MB Scientific's images and deflector maps (.krx)."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr

from ._parsing import binary, check_shape, decoded, entries, mapped, spectrum, stepped


def read_krx(path: Path) -> Iterator[xr.DataArray]:
    data = mapped(path)
    word = np.dtype("<i4" if any(data[4:8]) else "<i8")
    count = int(binary(data, 0, word, (1,))[0]) // 3
    images = binary(data, word.itemsize, word, (count, 3)).tolist()
    offset, angles, energies = images[0]
    check_shape((count, angles, energies))
    values = np.array([binary(data, 4 * at, "<i4", (angles, energies)) for at, _, _ in images])
    header = _header(data, 4 * (offset + angles * energies))
    _header(data, 4 * (images[-1][0] + angles * energies))

    def number(key: str) -> float:
        return float(header[key].replace(",", "."))

    unit = "mm" if "mm" in header.get("ScaleName", "") else "deg"
    scales = [
        (f"Y-Scale [{unit}]", stepped(number("ScaleMin"), number("ScaleMult"), angles)),
        ("Kinetic Energy [eV]", stepped(number("Start K.E."), number("Step Size"), energies)),
    ]
    spans = [(number(f"MapStart{a}"), number(f"MapEnd{a}")) for a in "XY" if f"MapEnd{a}" in header]
    moved = [("deflector [deg]", np.linspace(*span, count)) for span in spans if span[0] != span[1]]
    if count > 1:
        scales.insert(0, moved[0] if len(moved) == 1 else ("image", np.arange(count)))
    yield spectrum(values if count > 1 else values[0], scales, header)


def _header(data: memoryview, at: int) -> dict[str, str]:
    length = int(binary(data, at, "<u4", (1,))[0])
    return entries(decoded(binary(data, at + 4, "u1", (length,)).tobytes().rstrip(b"\0")), "\t")
