"""Igor Pro's binary waves (.ibw) and packed experiments (.pxt), after its technical note 003."""

import struct
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np
import xarray as xr

from ...solver._core import InputError
from ._parsing import binary, cut_off, decoded, mapped, ses_header, spectrum, stepped

_TYPES = {2: "f4", 4: "f8", 8: "i1", 16: "i2", 32: "i4", 72: "u1", 80: "u2", 96: "u4"}
#: Only version 5 holds images. Its two headers come before the values.
_VERSION, _BIN_HEADER, _HEADERS = 5, 64, 384
_WAVE_RECORD = 3
_LABEL_BYTES = 32


def read_ibw(path: Path) -> Iterator[xr.DataArray]:
    return _wave(mapped(path))


def read_pxt(path: Path) -> Iterator[xr.DataArray]:
    data, at = mapped(path), 0
    # Types of record are small numbers, whose top bit marks one that a later one replaces.
    order = ">" if data[0] in (0, 0x80) and data[1] else "<"
    while at < len(data):
        kind, _, size = struct.unpack_from(f"{order}HhI", data, at)
        at += 8 + size
        if at > len(data):
            raise cut_off(len(data), at, "bytes")
        if kind == _WAVE_RECORD:
            yield from _wave(data[at - size : at])


def _wave(data: memoryview) -> Iterator[xr.DataArray]:
    """The wave, unless it is text or complex, or of a version that has only one dimension."""
    order = "<" if data[0] else ">"
    version, _, size, formula, note, unit, *sizes = struct.unpack_from(f"{order}2h12I", data)
    if version not in (1, 2, 3, _VERSION):
        raise InputError(f"it is no Igor wave of the versions 1 to {_VERSION}; save it as one")
    if version != _VERSION:
        return
    kind, name, *numbers = struct.unpack_from(
        f"{order}16xh10x32s8x4i8d4x4s4s4s4s", data, _BIN_HEADER
    )
    shape = [length for length in numbers[:4] if length]
    if kind not in _TYPES or not shape:
        return
    values = binary(data, _HEADERS, order + _TYPES[kind], shape[::-1]).T
    ends = _BIN_HEADER + size + np.cumsum([formula, note, unit, *sizes])
    if ends[-1] > len(data):
        raise cut_off(len(data), int(ends[-1]), "bytes")
    note, _, *texts = (bytes(data[a:b]) for a, b in pairwise(ends))
    scales = []
    for axis, length in enumerate(shape):
        step, first, short_unit = numbers[4 + axis :: 4]
        unit, label = _text(texts[axis]) or _text(short_unit), _text(texts[4 + axis][:_LABEL_BYTES])
        label = f"{label} [{unit}]" if label and unit and "[" not in unit + label else unit or label
        scales.append((label, stepped(first, step, length)))
    yield spectrum(values, scales, ses_header(decoded(note)), _text(name))


def _text(data: bytes) -> str:
    return decoded(data.partition(b"\0")[0]).strip()
