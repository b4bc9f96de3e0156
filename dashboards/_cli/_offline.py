"""What reconstruct, compare and simulate share. It imports much, so they import it late."""

from collections.abc import Sequence
from pathlib import Path

import xarray as xr

from ...adapters._analysers import load_geometry
from ...adapters._io import check_output
from ...monitor._angles import as_geometry
from ...monitor._contracts import Geometry
from ...solver._core import InputError


def check_outputs(
    outputs: Sequence[Path | None],
    figure: Path | None,
    inputs: Sequence[Path | None],
    overwrite: bool,
) -> None:
    """Refuse, before any work, outputs that would replace an input or each other."""
    taken = {path.resolve() for path in inputs if path}
    for path in filter(None, [*outputs, figure]):
        if path.resolve() in taken:
            raise InputError(f"{path} is also an input or another output; choose another name")
        taken.add(check_output(path, overwrite).resolve())
    if figure and figure.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg", ".jpeg"):
        raise InputError(f"{figure}: a figure's name must end in .png, .pdf, .svg or .jpg")


def band_numbers(words: str) -> tuple[int, ...]:
    """From ``0,1,4`` or ``0-3``."""
    numbers: list[int] = []
    for word in words.split(","):
        ends = word.strip().split("-")
        if len(ends) > 2 or not all(end.isdecimal() and len(end) < 5 for end in ends):
            raise InputError(f"--select: {words!r} is not a list of bands such as 0,1,4 or 0-3")
        numbers += range(int(ends[0]), int(ends[-1]) + 1)
    return tuple(numbers)


def selected(bands: xr.Dataset, numbers: Sequence[int]) -> xr.Dataset:
    present = bands["band"].to_numpy().tolist()
    if not numbers or not set(numbers) <= set(present):
        raise InputError(f"--select: its bands are {', '.join(map(str, present))}")
    return bands.sel(band=list(numbers))


def with_keys(geometry: Geometry | None, keys: Sequence[str]) -> Geometry:
    """The config's section, with what ``--geometry`` says in its place."""
    given: dict[str, object] = {}
    for key, _, value in (words.partition("=") for words in keys):
        listed = key in ("flip", "axes", "fermi_curve")
        given[key] = value.strip("[]").replace(" ", "").split(",") if listed else value
    return load_geometry(as_geometry(geometry, given))
