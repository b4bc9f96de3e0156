"""Wannier90's models: ``_hr.dat`` and ``_tb.dat``, with ``_wsvec.dat`` and ``.win``."""

import logging
import re
from pathlib import Path

import numpy as np

from ...monitor._contracts import TheorySettings
from ...monitor._offline import Theory
from ...solver._core import InputError
from ._sampled import BOHR, reciprocal_of
from ._text import NUMBER, beside, counts, floats, number_after, shaped

log = logging.getLogger(__name__)

ENDINGS = r"(?i)(_hr\.dat|_tb\.dat|_wsvec\.dat|\.win)(\.gz)?$"


def read_hr(text: str, path: Path, given: TheorySettings) -> Theory:
    values = _below_title(text)
    size, cells = counts(values, 2)
    rows = shaped(values[2 + cells :], "the hoppings", cells, size * size, 7)
    if np.any(rows[:, :, :3] != rows[:, :1, :3]):
        raise InputError("its hoppings are not grouped by lattice vector")
    return _model(rows[:, 0, :3], counts(values[2:], cells), rows[:, :, 3:], None, path, given)


def read_tb(text: str, path: Path, given: TheorySettings) -> Theory:
    values = _below_title(text)
    size, cells = counts(values[9:], 2)
    body, length = values[11 + cells :], cells * (3 + 4 * size * size)
    blocks = shaped(body[:length], "the hoppings", cells, 3 + 4 * size * size)
    if len(body) > length:
        shaped(body[length:], "the positions", cells, 3 + 8 * size * size)
    rows, cell = blocks[:, 3:].reshape(cells, -1, 4), values[:9].reshape(3, 3)
    return _model(blocks[:, :3], counts(values[11:], cells), rows, cell, path, given)


def _below_title(text: str) -> np.ndarray:
    first = re.search(rf"^[ \t]*{NUMBER}([ \t]+{NUMBER})*[ \t]*$", text, re.MULTILINE)
    return floats(text[first.start() :] if first else "")


def _model(
    vectors: np.ndarray,
    degeneracy: list[int],
    rows: np.ndarray,
    cell: np.ndarray | None,
    path: Path,
    given: TheorySettings,
) -> Theory:
    """``rows`` are (lattice vector, element, [row, column, real part, imaginary part])."""
    size, stem = round(rows.shape[1] ** 0.5), re.sub(ENDINGS, "", path.name)
    values = (rows[..., 2] + 1j * rows[..., 3]) / np.array(degeneracy)[:, None]
    keys = np.column_stack([np.repeat(vectors, size * size, 0), rows[..., :2].reshape(-1, 2)])
    keys, values = keys.astype(int), values.ravel()
    if keys[:, 3:].min() < 1 or keys[:, 3:].max() > size:
        raise InputError(f"it names an orbital outside 1 to {size}")
    if shared := beside(path, f"{stem}_wsvec.dat", lambda text: _shared_out(text, keys, values)):
        log.info("%s: using the shifts in %s_wsvec.dat", path, stem)
        keys, values = shared
    vectors, place = np.unique(keys[:, :3], axis=0, return_inverse=True)
    hoppings = np.zeros((len(vectors), size, size), complex)
    np.add.at(hoppings, (place.ravel(), keys[:, 3] - 1, keys[:, 4] - 1), values)

    def evaluate(k: np.ndarray) -> np.ndarray:
        return np.linalg.eigvalsh(np.tensordot(np.exp(2j * np.pi * k @ vectors.T), hoppings, 1))

    stated, fermi_level = beside(path, f"{stem}.win", _input_file) or (None, None)
    known = next((c for c in (given.cell, cell, stated) if c is not None), None)
    advice = f"it holds no unit cell: put {stem}.win beside it, or give bands.cell"
    return Theory(evaluate, reciprocal_of(known), fermi_level, advice)


def _shared_out(text: str, keys: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each hopping, divided among the images of its lattice vector that lie nearest."""
    numbers = _below_title(text).astype(int)
    starts, at = [], 0
    while at + 5 < len(numbers) and numbers[at + 5] > 0:
        starts.append(at)
        at += 6 + 3 * int(numbers[at + 5])
    heads = numbers[np.array(starts, int)[:, None] + np.arange(6)]
    if at != len(numbers) or len(heads) != len(keys):
        raise InputError(f"it is cut off or of another model: {len(keys):,} entries are needed")
    order, own = np.lexsort(heads[:, :5].T), np.lexsort(keys.T)
    if np.any(heads[order, :5] != keys[own]):
        raise InputError("its lattice vectors are those of another model")
    images = heads[order, 5]
    within = np.arange(images.sum()) - np.repeat(np.cumsum(images) - images, images)
    first = np.repeat(np.array(starts)[order] + 6, images) + 3 * within
    moved = np.repeat(keys[own], images, 0)
    moved[:, :3] += numbers[first[:, None] + np.arange(3)]
    return moved, np.repeat(values[own] / images, images)


def _input_file(text: str) -> tuple[np.ndarray | None, float | None]:
    """The cell and the Fermi level of a .win."""
    text = re.sub(r"[#!].*", "", text).lower().replace(",", " ")
    block = re.search(r"(?s)begin[\s:=]*unit_cell_cart\s*([a-z]*)(.*?)(end|\Z)", text)
    # Written by hand, it may lack the last line end. Only one without its cell is surely not whole.
    fermi_level = number_after(r"^[ \t]*fermi_energy[ \t]*[=:]?", f"{text}\n" if block else text)
    if block is None:
        return None, fermi_level
    if not block[3] or block[1][:3] not in ("", "ang", "boh"):
        raise InputError("its unit_cell_cart is cut off, or neither in ang nor in bohr")
    unit = BOHR if block[1].startswith("boh") else 1
    return shaped(floats(block[2]), "unit_cell_cart", 3, 3) * unit, fermi_level
