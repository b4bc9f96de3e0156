"""Igor text (.itx), as Igor Pro and SPECS Prodigy write it."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr

from ...solver._core import InputError
from ._parsing import entries, read_text, ses_header, spectrum, stepped, table

_WAVES = re.compile(r"(?im)^[ \t]*WAVES\S*?/N=\(([\d, ]+)\)\S*[ \t]+(.+)\n\s*BEGIN\b")
_END = re.compile(r"(?im)^[ \t]*END\b")
_SCALE = r'(?i)SetScale\s*(/[IP])?\s+([xyzt])[\s,]+([^\s,]+)\s*,\s*([^\s,]+)\s*,\s*"([^"]*)"\s*,\s*'


def read_itx(path: Path) -> Iterator[xr.DataArray]:
    text, at, comments = read_text(path), 0, dict[str, str]()
    while wave := _WAVES.search(text, at):
        comments |= entries("\n".join(re.findall(r"(?m)^X //(.*)", text[at : wave.start()])))
        shape, name = [int(n) for n in wave[1].split(",")], wave[2].strip(" \t'")
        if (end := _END.search(text, wave.end())) is None:
            raise InputError(f"it is cut off: the wave {name} has no END")
        body, at = text[wave.end() : end.start()].replace(",", " "), end.end()
        # Each layer is written whole, row after row.
        layers = table(body, (*shape[:1:-1], *shape[:2]))
        values = np.moveaxis(layers, range(len(shape) - 2), range(len(shape) - 1, 1, -1))
        own = rf"'?{re.escape(name)}'?(?!\w)"
        stated = {found[1].lower(): found for found in re.findall(_SCALE + own, text[at:])}
        scales = []
        for axis, length in zip("xyzt", shape, strict=False):
            if axis not in stated:
                raise InputError(f"it is cut off, or lacks SetScale {axis} for the wave {name}")
            flag, _, first, other, label = stated[axis]
            steps = {"/P": None, "/I": max(length - 1, 1), "": length}[flag.upper()]
            step = (float(other) - float(first)) / steps if steps else float(other)
            scales.append((label, stepped(float(first), step, length)))
        notes = "\n".join(re.findall(rf'(?im)^X Note\S*\s+{own}\s*,\s*"(.*)"', text[at:]))
        header = comments | ses_header(re.sub(r"\\[rn]", "\n", notes))
        if "Prodigy" in text[:1000]:
            header |= {"channel_order": 1, "adds_work_function": 1}
        yield spectrum(values, scales, header, name)
