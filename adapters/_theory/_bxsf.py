"""XCrySDen's band grids, which many programs write and each in its own units."""

import logging
import re
from pathlib import Path

import numpy as np

from ...monitor._contracts import TheorySettings
from ...monitor._offline import Theory
from ...solver._core import InputError
from ._sampled import BOHR, HARTREE, on_mesh, reciprocal_of
from ._text import counts, floats, number_after, shaped

log = logging.getLogger(__name__)

_K_UNITS = {
    "1/angstrom": 1.0,
    "2pi/angstrom": 2 * np.pi,
    "1/bohr": 1 / BOHR,
    "2pi/bohr": 2 * np.pi / BOHR,
}
_ENERGY_UNITS = {"eV": 1.0, "Ry": HARTREE / 2, "Ha": HARTREE}
_NO_UNIT = (
    "it does not state the unit of its vectors: give bands.alat in Å if they are in 2π/alat, as "
    f"Quantum ESPRESSO's are, or bands.cell, or bands.k_unit ({', '.join(_K_UNITS)})"
)
#: The number of bands, three sizes, the origin and three vectors.
_HEADER_NUMBERS = 16


def read_bxsf(text: str, path: Path, given: TheorySettings) -> Theory:
    head, *blocks = re.split(r"(?im)^[ \t]*BAND[ \t]*:.*$", text)
    header = floats(" ".join(re.sub(r"#.*", "", head).split()[-_HEADER_NUMBERS:] if blocks else []))
    count, *shape = counts(header, 4)
    origin, *vectors = shaped(header[4:], "the origin and the vectors", 4, 3)
    body, *end = re.split(r"(?i)END_", " ".join(blocks), maxsplit=1)
    mesh = shaped(floats(body), "the bands", count, *shape)
    if not end or np.linalg.matrix_rank(vectors) < 3 or max(shape) < 3:
        raise InputError("it is cut off, or its grid spans no volume")
    # Where the ends repeat, they differ far less from each other than from their neighbours.
    axes = [np.moveaxis(mesh, axis, 0) for axis, size in enumerate(shape, 1) if size > 1]
    ends, neighbours = (sum(np.abs(m[0] - m[i]).mean() for m in axes) for i in (-1, 1))
    if ends <= 0.1 * neighbours:
        mesh = mesh[:, *(slice(max(size - 1, 1)) for size in shape)]
    else:
        log.info("%s: its end points do not repeat, so the step is taken as 1/n", path)
    if given.energy_unit is None:
        log.info("%s states no unit of energy; taking eV. bands.energy_unit says otherwise", path)
    unit = _ENERGY_UNITS[given.energy_unit or "eV"]
    level, scale = number_after(r"Fermi[ \t]+Energy[ \t]*[:=]", head), _scale(head, vectors, given)
    return Theory(
        on_mesh(mesh * unit, origin @ np.linalg.inv(vectors)),
        scale * np.array(vectors) if scale else None,
        None if level is None else level * unit,
        _NO_UNIT,
    )


def _scale(head: str, vectors: list[np.ndarray], given: TheorySettings) -> float | None:
    """The unit of the vectors in 1/Å."""
    if given.alat:
        return 2 * np.pi / given.alat
    if given.k_unit:
        return _K_UNITS[given.k_unit]
    if (reciprocal := reciprocal_of(given.cell)) is not None:
        return float(np.cbrt(abs(np.linalg.det(reciprocal) / np.linalg.det(vectors))))
    return 1.0 if "wannier" in head.lower() else None
