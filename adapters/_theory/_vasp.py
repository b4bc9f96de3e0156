"""VASP: vasprun.xml, or EIGENVAL with the structure and the Fermi level from files beside it."""

import re
from functools import partial
from pathlib import Path

import numpy as np

from ...monitor._contracts import TheorySettings
from ...monitor._offline import Theory
from ...solver._core import InputError
from ._sampled import Structure, from_points, reciprocal_of
from ._text import NUMBER, beside, counts, floats, number_after, parse_xml, shaped, xml_floats

_FERMI_LEVELS = {
    "vasprun.xml": r'name="efermi">',
    "OUTCAR": r"E-fermi\s*:",
    "DOSCAR": r"\A(?:.*\n){5}\s*\S+\s+\S+\s+\S+\s",
}


def read_vasprun(text: str, path: Path, given: TheorySettings) -> Theory:
    # The projections on orbitals can be a hundred times the rest.
    for tag in ("projected", "partial"):
        if 0 <= (start := text.find(f"<{tag}>")) < (end := text.rfind(f"</{tag}>")):
            text = text[:start] + text[end + len(tag) + 3 :]
    root = parse_xml(text)
    tables = root.findall("calculation/eigenvalues/array") or root.findall("eigenvalues/array")
    if not tables or not (spins := tables[-1].findall("set/set")) or not root.findall("structure"):
        raise InputError("it holds no eigenvalues, or no structure")
    weights = xml_floats(root, "kpoints/varray[@name='weights']")
    points = xml_floats(root, "kpoints/varray[@name='kpointlist']")
    shape = len(weights), len(spins[0].findall("set[1]/r")), len(tables[-1].findall("field"))
    energies = [shaped(xml_floats(spin, "set"), "the bands", *shape)[..., 0] for spin in spins]
    last, species = root.findall("structure")[-1], root.findall("atominfo/array[@name='atoms']//rc")
    structure = Structure(
        shaped(xml_floats(last, "crystal/varray[@name='basis']"), "the cell", 3, 3),
        shaped(xml_floats(last, "varray[@name='positions']"), "the atoms", len(species), 3),
        ["".join("".join(atom.itertext()).split()) for atom in species],
    )
    return from_points(
        shaped(points, "the k points", len(weights), 3),
        np.hstack(energies),
        reciprocal_of(given.cell or structure.cell),
        number_after(_FERMI_LEVELS["vasprun.xml"], text),
        structure=structure,
        weights=weights,
    )


def read_eigenval(text: str, path: Path, given: TheorySettings) -> Theory:
    # Between the first line and the sizes lie four of no use here, one of them free text.
    parts = re.match(r"\s*(.*)\n(?s:.*?)\n[ \t]*[\d.]+[ \t]+(\d+[ \t]+\d+)[ \t]*\n", text)
    if parts is None:
        raise InputError("it is cut off in its header")
    spins, (size, bands) = counts(floats(parts[1])[3:], 1)[0], counts(floats(parts[2]), 2)
    body = text[parts.end() :]
    # Occupations follow the energies since VASP 5.4.
    first_band = re.match(r"\s*.*\n\s*(.*)", body)
    columns = max(len(floats(first_band[1])) if first_band else 0, 1 + spins)
    rows = shaped(floats(body), "the bands", size, 4 + bands * columns)
    energies = rows[:, 4:].reshape(size, bands, columns)[..., 1 : 1 + spins]
    structure = beside(path, "CONTCAR", _structure) or beside(path, "POSCAR", _structure)
    levels = (beside(path, name, partial(number_after, at)) for name, at in _FERMI_LEVELS.items())
    return from_points(
        rows[:, :3],
        energies.transpose(0, 2, 1).reshape(size, -1),
        reciprocal_of(given.cell or (structure and structure.cell)),
        next((level for level in levels if level is not None), None),
        "it holds no unit cell: put the run's POSCAR beside it",
        structure,
        rows[:, 3],
    )


def _structure(text: str) -> Structure | None:
    """A POSCAR. Its title may be empty, and its line of elements missing."""
    if not text.strip():
        return None  # CONTCAR is empty until the first ionic step ends.
    lines = [re.sub(r"[#!].*", "", line).strip() for line in text.split("\n")[1:]]
    lines = list(filter(None, lines))
    numeric = [bool(re.match(NUMBER, line)) for line in lines]
    if len(lines) < 7 or not any(numeric[4:]):
        raise InputError("it is cut off")
    at = numeric.index(True, 4)
    at_mode = at + 1 + "".join(lines[at + 1 : at + 2]).lower().startswith("s")  # Selective dynamics
    scale, cell = _leading(lines[0]), shaped(_leading(*lines[1:4]), "the cell", 3, 3)
    if len(scale) not in (1, 3) or not np.all(scale) or not np.linalg.det(cell):
        raise InputError("its scale or its cell is missing or zero")
    if scale[0] < 0:  # The cell's volume.
        scale = np.cbrt(-scale[:1] / abs(np.linalg.det(cell)))
    each = counts(floats(lines[at]), len(lines[at].split()))
    positions = shaped(_leading(*lines[at_mode + 1 :][: sum(each)]), "the atoms", sum(each), 3)
    if lines[at_mode][0] in "cCkK":
        positions = positions @ np.linalg.inv(cell)
    return Structure(cell * scale, positions, np.repeat(range(len(each)), each).tolist())


def _leading(*lines: str) -> np.ndarray:
    """Up to three numbers from the start of each line; flags and labels may follow them."""
    starts = (re.match(rf"({NUMBER}\s*){{0,3}}", line) for line in lines)
    return floats(" ".join(start[0] for start in starts if start))
