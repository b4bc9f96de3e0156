"""Checking and reading the arguments that several commands share."""

from collections.abc import Sequence
from pathlib import Path

from ... import solver
from ...adapters import _analysers, _io
from ...monitor import _angles, _contracts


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
            raise solver.InputError(
                f"{path} is also an input or another output; choose another name"
            )
        taken.add(_io.check_output(path, overwrite).resolve())
    if figure and figure.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg", ".jpeg"):
        raise solver.InputError(f"{figure}: a figure's name must end in .png, .pdf, .svg or .jpg")


def band_numbers(words: str) -> tuple[int, ...]:
    """From ``0,1,4`` or ``0-3``."""
    numbers: list[int] = []
    for word in words.split(","):
        ends = word.strip().split("-")
        if len(ends) > 2 or not all(end.isdecimal() and len(end) < 5 for end in ends):
            raise solver.InputError(
                f"--select: {words!r} is not a list of bands such as 0,1,4 or 0-3"
            )
        numbers += range(int(ends[0]), int(ends[-1]) + 1)
    return tuple(numbers)


def with_keys(geometry: "_contracts.Geometry | None", keys: Sequence[str]) -> "_contracts.Geometry":
    """The config's section, with what ``--geometry`` says in its place."""
    given: dict[str, object] = {}
    for key, _, value in (words.partition("=") for words in keys):
        listed = key in ("flip", "axes", "fermi_curve")
        given[key] = value.strip("[]").replace(" ", "").split(",") if listed else value
    return _analysers.load_geometry(_angles.as_geometry(geometry, given))
