"""The text that Fortran programs write."""

import gzip
import re
import warnings
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar
from xml.etree import ElementTree

import numpy as np

from ...solver._core import InputError, naming
from .._io import MINUS_SIGNS, ODD_SPACES, detect_encoding, quoted, unix_lines

T = TypeVar("T")

#: A Wannier model of 150 orbitals on 500 lattice vectors takes about half of this.
MAX_BYTES = 2**30
#: Twice what such a model holds.
MAX_NUMBERS = 160_000_000
HEAD_BYTES = 65_536
NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?"

_PLAIN = str.maketrans(dict.fromkeys(MINUS_SIGNS, "-") | dict.fromkeys(ODD_SPACES, " "))


def read_head(path: Path, size: int = HEAD_BYTES) -> str:
    opener: Callable = gzip.open if path.suffix.lower() == ".gz" else open
    try:
        with opener(path, "rb") as file:
            raw = file.read(size)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"it cannot be read: {getattr(error, 'strerror', '') or error}") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"unpacked, it exceeds the limit of {MAX_BYTES:,} bytes")
    encoding, mark = detect_encoding(raw[:HEAD_BYTES])
    text = unix_lines(raw[mark:].decode(encoding, errors="replace"))
    return text if text.isascii() else text.translate(_PLAIN)


def read_text(path: Path) -> str:
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"it exceeds the limit of {MAX_BYTES:,} bytes")
    text = read_head(path, MAX_BYTES + 1)
    # Columns have a fixed number of decimals, so a short last number has lost some.
    last = re.search(r"\.(\d+)(\S*)\s+[-+]?\d*\.?(\d*)(\S*)\Z", text[-80:])
    if last and text[-1] in "0123456789.-+E" and len(last[3] + last[4]) < len(last[1] + last[2]):
        raise InputError("it is cut off in its last number")
    return text


def sibling(path: Path, name: str) -> Path | None:
    """The file ``name`` in the folder of ``path``, perhaps gzipped or in another letter case."""
    names = name.casefold(), f"{name.casefold()}.gz"
    alike = (other for other in path.parent.iterdir() if other.name.casefold() in names)
    return min(filter(Path.is_file, alike), key=lambda p: (p.name != name, p), default=None)


def beside(path: Path, name: str, parse: Callable[[str], T]) -> T | None:
    """What ``parse`` makes of the file ``name`` in the folder of ``path``, if there is one."""
    if (other := sibling(path, name)) is None:
        return None
    with naming(other.name):
        return parse(read_text(other))


def floats(text: str) -> np.ndarray:
    """All numbers of ``text``, which holds nothing else but comments."""
    with warnings.catch_warnings(action="error"):  # Before 2.3, numpy only warns of a bad word.
        try:
            values = np.fromstring(text.strip(), sep=" ")
        except (ValueError, DeprecationWarning):
            # Wide negative numbers touch their neighbours, and exponents may have a D.
            words = re.sub(r"(?<=\d)-", " -", re.sub(r"[#!].*", "", text)).split()
            if odd := next((word for word in words if not re.fullmatch(NUMBER, word)), None):
                fault = "cut off" if odd is words[-1] else "damaged"
                raise InputError(f"it is {fault}: {quoted(odd)} is no number") from None
            values = np.array([word.lower().replace("d", "e") for word in words], float)
    if not np.isfinite(values).all():
        raise InputError("it holds numbers that are not finite")
    return values


def counts(values: np.ndarray, how_many: int) -> list[int]:
    """The sizes that a header begins with."""
    sizes = values[:how_many]
    if len(sizes) < how_many or np.any((sizes < 1) | (sizes % 1 != 0)):
        raise InputError("its header is cut off, or lacks a size")
    if sizes.max() > MAX_NUMBERS:
        raise InputError(f"its header promises more than the limit of {MAX_NUMBERS:,} numbers")
    return [int(size) for size in sizes]


def shaped(values: np.ndarray, what: str, *shape: int) -> np.ndarray:
    """``values`` in the shape that the header promises. Nothing is allotted on its word."""
    if (promised := np.prod(shape, dtype=object)) > MAX_NUMBERS:
        raise InputError(f"its header promises more than the limit of {MAX_NUMBERS:,} numbers")
    if values.size != promised:
        fault = "it is cut off" if values.size < promised else "its header does not fit"
        raise InputError(f"{fault}: expected {promised:,} numbers for {what}, not {values.size:,}")
    return values.reshape(shape)


def number_after(pattern: str, text: str) -> float | None:
    """The number that follows the last match of ``pattern``."""
    flags = re.IGNORECASE | re.MULTILINE
    found = list(re.finditer(rf"{pattern}\s*({NUMBER})(?![^\s<!#])", text, flags))
    if found and found[-1].end() == len(text):
        raise InputError(f"it is cut off in the number {found[-1][1]}")
    return float(floats(found[-1][1])[0]) if found else None


def parse_xml(text: str) -> ElementTree.Element:
    if "<!ENTITY" in text:
        raise InputError("it declares XML entities, which no band calculation does")
    try:
        return ElementTree.fromstring(text.strip())
    except ElementTree.ParseError as error:
        raise InputError(f"its XML is cut off or damaged: {error}") from None


def xml_floats(parent: ElementTree.Element, path: str) -> np.ndarray:
    """The numbers within all elements at ``path``."""
    values = floats(" ".join(" ".join(found.itertext()) for found in parent.iterfind(path)))
    if not values.size:
        raise InputError(f"it lacks {path}")
    return values
