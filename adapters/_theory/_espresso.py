"""Quantum ESPRESSO: the XML of pw.x, and the two files of bands.x."""

import logging
import re
from pathlib import Path

import numpy as np

from ...monitor._contracts import TheorySettings
from ...monitor._offline import Theory
from ...solver._core import InputError
from ._sampled import BOHR, HARTREE, Structure, from_points, reciprocal_of
from ._text import beside, counts, floats, parse_xml, shaped, xml_floats

log = logging.getLogger(__name__)

_NO_ALAT = "its momenta are in 2π/alat, and alat is not in it: give bands.alat, in Å"


def read_xml(text: str, path: Path, given: TheorySettings) -> Theory:
    root = parse_xml(text)
    crystal, bands = root.find("output/atomic_structure"), root.find("output/band_structure")
    if crystal is None or bands is None:
        raise InputError("it holds no output/band_structure")
    cell = shaped(xml_floats(crystal, "cell"), "the cell", 3, 3) * BOHR
    reciprocal_of(cell)  # Refuses a flat cell.
    alat = shaped(floats(crystal.get("alat", "")), "alat", 1) * BOHR
    species = [atom.get("name") for atom in crystal.iterfind("*/atom")]
    atoms = shaped(xml_floats(crystal, "atomic_positions"), "the atoms", len(species), 3) * BOHR
    (size,) = counts(xml_floats(bands, "nks"), 1)
    spins = ("nbnd_up", "nbnd_dw") if bands.find("nbnd_up") is not None else ("nbnd",)
    count = sum(counts(xml_floats(bands, name), 1)[0] for name in spins)
    if spins == ("nbnd",) and bands.findtext("lsda", "").strip() == "true":
        count *= 2
    points = shaped(xml_floats(bands, "ks_energies/k_point"), "the k points", size, 3)
    weights = floats(" ".join(k.get("weight", "1") for k in bands.iterfind("ks_energies/k_point")))
    levels = [n for n in ("fermi_energy", "highestOccupiedLevel") if bands.find(n) is not None]
    return from_points(
        points @ cell.T / alat,
        shaped(xml_floats(bands, "ks_energies/eigenvalues"), "the bands", size, count) * HARTREE,
        reciprocal_of(given.cell or cell),
        float(xml_floats(bands, levels[0])[0] * HARTREE) if levels else None,
        structure=Structure(cell, atoms @ np.linalg.inv(cell), species),
        weights=weights,
    )


def read_dat(text: str, path: Path, given: TheorySettings) -> Theory:
    header = re.search(r"(?i)&plot\s+nbnd\s*=\s*(\d+)\s*,\s*nks\s*=\s*(\d+)\s*/", text)
    if header is None:
        raise InputError("its header is cut off, or lacks nbnd or nks")
    bands, size = counts(floats(" ".join(header.groups())), 2)
    rows = shaped(floats(text[header.end() :]), "the bands", size, 3 + bands)
    return from_points(rows[:, :3], rows[:, 3:], _unit(given), None, _NO_ALAT)


def read_gnu(text: str, path: Path, given: TheorySettings) -> Theory:
    """Only the distance along the path is in it, so the file that it was made from is better."""
    values = floats(text)
    rows = shaped(values, "two columns", (len(values) + 1) // 2, 2)
    restarts = np.flatnonzero(np.diff(rows[:, 0]) < 0)
    if not len(restarts):
        raise InputError("it is cut off in its first band")
    rows = shaped(rows, "the bands", len(restarts) + 1, restarts[0] + 1, 2)
    name = re.sub(r"\.gnu(\.gz)?$", "", path.name)
    if name != path.name and (whole := beside(path, name, lambda t: read_dat(t, path, given))):
        return whole
    # A line end and an empty line close each band. Nothing tells how many bands there were.
    if "\n" not in text[len(text.rstrip()) :] and re.search(r"\d\s*\n[ \t]*\n", text):
        raise InputError("it is cut off: its last band lacks the empty line that closes the others")
    log.warning("%s holds no directions, so its path is laid out along kx", path)
    log.warning("%s ends after %d bands; it cannot show whether it was cut off", path, len(rows))
    return from_points(rows[0, :, :1] * [1, 0, 0], rows[..., 1].T, _unit(given), None, _NO_ALAT)


def _unit(given: TheorySettings) -> np.ndarray | None:
    return 2 * np.pi / given.alat * np.eye(3) if given.alat else None
