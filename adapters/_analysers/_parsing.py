"""What the readers share: limits, text, and putting a spectrum together."""

import math
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ...solver._core import InputError
from .._io import CODE_PAGE, detect_encoding, quoted, unix_lines

#: Twice the largest deflector maps, which have 1,000 × 800 × 300 values.
MAX_VALUES = 500_000_000
MAX_TEXT_BYTES = 1_000_000_000

#: An axis's label with its unit, as in "Kinetic Energy [eV]", and its centres.
Scale = tuple[str, np.ndarray]


def check_shape(shape: Sequence[int]) -> int:
    """The number of values that a header promises, if that can be right."""
    if not shape or min(shape) < 1:
        raise InputError(f"its header gives the impossible shape {tuple(map(int, shape))}")
    if (size := math.prod(map(int, shape))) > MAX_VALUES:
        raise InputError(f"it promises {size:,} values, beyond the limit of {MAX_VALUES:,}")
    return size


def cut_off(found: int, promised: int, what: str) -> InputError:
    cause = "is cut off" if found < promised else "is damaged"
    return InputError(f"it {cause}: it holds {found:,} {what} where {promised:,} are promised")


def mapped(path: Path) -> memoryview:
    """The file's bytes, which are read only when they are used."""
    return np.memmap(path, mode="r").data


def binary(data: memoryview, start: int, dtype: Any, shape: Sequence[int]) -> np.ndarray:
    """A copy of the array that lies at the byte ``start``, its last axis fastest."""
    kind, size = np.dtype(dtype), check_shape(shape)
    if not 0 <= start <= len(data) - size * kind.itemsize:
        raise cut_off(len(data), start + size * kind.itemsize, "bytes")
    return np.frombuffer(data, kind, size, start).astype(kind.newbyteorder("=")).reshape(shape)


def decoded(data: bytes) -> str:
    encoding, mark = detect_encoding(data[:4096])
    try:
        return unix_lines(data[mark:].decode(encoding))
    except UnicodeDecodeError:
        fallback = CODE_PAGE if encoding == "utf-8" else encoding
        return unix_lines(data[mark:].decode(fallback, "replace"))


def read_text(path: Path) -> str:
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise InputError(f"it exceeds the limit of {MAX_TEXT_BYTES:,} bytes for a text file")
    return decoded(path.read_bytes()).rstrip("\x1a")


def floats(text: str) -> np.ndarray:
    """Numbers between blanks. Acquisition computers write their own locale's decimal comma."""
    text = text.replace(",", ".").replace("−", "-").replace("\xa0", " ")
    try:
        # Older versions of numpy only warn of what they cannot read.
        with warnings.catch_warnings(action="error", category=DeprecationWarning):
            return np.fromstring(text, sep=" ") if text.strip() else np.empty(0)
    except (ValueError, DeprecationWarning):
        odd = re.search(r"(?<!\S)(?![-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?(?!\S))\S+", text)
        raise InputError(f"{quoted(odd and odd[0])} stands where a number should") from None


def table(text: str, shape: Sequence[int]) -> np.ndarray:
    """The numbers that a header promises, the last axis fastest."""
    promised, values = check_shape(shape), floats(text)
    if len(values) != promised:
        raise cut_off(len(values), promised, "numbers")
    return values.reshape(shape)


def entries(text: str, separator: str = "=") -> dict[str, str]:
    """Lines of ``key = value``. Of a repeated key the first counts."""
    pairs = (line.partition(separator) for line in reversed(text.splitlines()))
    return {key.strip(): value.strip() for key, mark, value in pairs if mark and key.strip()}


def ses_header(text: str) -> dict[str, Any]:
    """Scienta's notes, in which the motors have names of one letter under a heading."""
    motors = entries(text.partition("[Manipulator]")[2].partition("[")[0])
    header = entries(text) | {f"Manipulator {name}": value for name, value in motors.items()}
    return header | {"channel_order": int("Pass Energy" in header)}


def stepped(first: float, step: float, length: int) -> np.ndarray:
    return first + step * np.arange(length)


def spectrum(
    values: np.ndarray, scales: Sequence[Scale], header: Mapping[str, Any], name: str = ""
) -> xr.DataArray:
    lengths = tuple(len(centres) for _, centres in scales)
    if values.shape != lengths:
        raise InputError(f"the data are shaped {values.shape}, but the axes {lengths}")
    coords: dict[str, np.ndarray] = {}
    for number, (label, centres) in enumerate(scales):
        label = label.strip() or f"axis {number}"
        coords[f"axis {number} [{label}]" if label in coords else label] = centres
    return xr.DataArray(values, coords, list(coords), name or "intensity", dict(header))
