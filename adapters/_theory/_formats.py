"""Telling the formats apart, by what a file holds."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from ...monitor._contracts import TheorySettings
from ...monitor._offline import Theory, with_sections
from ...solver._core import InputError, naming
from ._bxsf import read_bxsf
from ._espresso import read_dat, read_gnu, read_xml
from ._text import NUMBER, read_head, read_text, sibling
from ._vasp import read_eigenval, read_vasprun
from ._wannier import ENDINGS, read_hr, read_tb


def _line(word: str, times: int) -> str:
    return rf"[ \t]*{word}(?:[ \t]+{word}){{{times - 1}}}[ \t]*\n\s*?"


#: Lines of text and empty lines, before the first that holds only numbers.
_TITLE = r"\A(?:(?:[ \t]*|.*[^-+.\deE\s].*)\n)*+"
#: What each format's first lines match, and its reader. The first match counts.
_FORMATS = {
    r"<modeling\b": read_vasprun,
    r"<(\w+:)?espresso\b": read_xml,
    r"(?i)BANDGRID|BEGIN_INFO": read_bxsf,
    r"(?i)&plot\s": read_dat,
    _TITLE + _line(r"\d+", 1) * 2: read_hr,
    _TITLE + _line(NUMBER, 3) * 3 + _line(r"\d+", 1) * 2: read_tb,
    _TITLE + _line(r"\d+", 4) + _line(NUMBER, 5): read_eigenval,
    _TITLE + _line(r"-?\d+\.\d+", 2) * 3: read_gnu,
}
_IN_A_FOLDER = ("vasprun.xml*", "EIGENVAL*", "data-file-schema.xml", "*_hr.dat", "*_tb.dat")


def is_theory(path: Path | str) -> bool:
    """Whether ``path`` is for `read_theory`: a folder, or a file of text."""
    path = Path(path)
    with naming(path):
        return path.is_dir() or (path.is_file() and "\0" not in read_head(path, 1024))


def read_theory(path: Path | str, **given: Any) -> Theory:
    """A calculation by Wannier90, VASP or Quantum ESPRESSO, or a .bxsf grid.

    Keywords supply what the files lack, as in the config's ``bands`` section: ``cell``,
    ``fermi_level``, ``alat``, ``k_unit`` and ``energy_unit``.
    """
    settings = with_sections(None, {"bands": {**given, "seed": path}}).bands or TheorySettings()
    with naming(path):
        source = _main_file(Path(path))
        head = read_head(source, 4096)
        reader = next((read for start, read in _FORMATS.items() if re.search(start, head)), None)
        if reader is None:
            raise InputError(
                "it is empty, cut off, or neither an HDF5 file, a MATLAB file, Wannier90's "
                "_hr.dat or _tb.dat, a .bxsf, VASP's vasprun.xml or EIGENVAL, nor Quantum "
                "ESPRESSO's XML, bands.dat or bands.dat.gnu"
            )
        theory = reader(read_text(source), source, settings)
    level = theory.fermi_level if settings.fermi_level is None else settings.fermi_level
    return replace(theory, fermi_level=level, name=str(path))


def _main_file(path: Path) -> Path:
    """The file with the bands, given a run's folder or one of Wannier90's companions."""
    if path.is_dir():
        found = next(filter(None, (sorted(path.glob(name)) for name in _IN_A_FOLDER)), [])
        if len(found) != 1:
            raise InputError("the folder holds no calculation or several; name the file")
        return found[0]
    if not path.is_file():
        raise InputError("no such file")
    if path.name.lower().endswith((".win", "_wsvec.dat")):
        models = (sibling(path, re.sub(ENDINGS, end, path.name)) for end in ("_hr.dat", "_tb.dat"))
        if (model := next(filter(None, models), None)) is None:
            raise InputError("it holds no bands, and no _hr.dat or _tb.dat lies beside it")
        return model
    return path
