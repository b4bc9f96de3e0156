"""The measured cases with their fitted bands drawn over them, for the eye to judge.

    python -m benchmarks.overlays OUT.png [CASE]...

A map is cut through the node where its first band is highest. The README's picture is of the
cases bkbo and wse2_map.
"""

import math
from pathlib import Path

import click
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bandwatch.adapters import read_bands, read_cube
from bandwatch.adapters._config import load_settings
from bandwatch.dashboards._reports._figures import _overlay
from bandwatch.monitor import reconstruct
from bandwatch.monitor._offline import as_cut, standard_bands
from bandwatch.solver._core import TooFewElectrons
from benchmarks import DATA

MEASURED = DATA / "measured"
TITLES = {"bkbo": "(Ba,K)BiO₃, seeded with a parabola", "wse2_map": "WSe₂ through K, with no seed"}


def draw(panel: Axes, name: str) -> None:
    cube, given = read_cube(MEASURED / f"{name}.h5"), load_settings(MEASURED / f"{name}.yaml")
    seed = MEASURED / f"{name}.seed.h5"
    panel.set_title(TITLES.get(name, name))
    try:
        bands = reconstruct(cube, read_bands(seed) if seed.exists() else given.bands.count, given)
    except TooFewElectrons as refusal:
        panel.text(0.5, 0.5, str(refusal), ha="center", wrap=True, transform=panel.transAxes)
        return
    bands, cube = standard_bands(bands), as_cut(cube)
    if "ky" in bands.dims:
        top = bands["energy"].where(bands["supported"])[0].max("kx").idxmax("ky").item()
        bands = bands.sel(ky=top, drop=True).rename(kx="k")
        cube = cube.sel(ky=top, drop=True).rename(kx="k") if "ky" in cube.dims else cube
    _overlay(panel, bands, cube)


@click.command(help=__doc__)
@click.argument("out", type=Path)
@click.argument("cases", nargs=-1)
def main(out: Path, cases: tuple[str, ...]) -> None:
    names = cases or sorted(path.stem for path in MEASURED.glob("*.yaml"))
    rows, columns = math.ceil(len(names) / 4), min(len(names), 4)
    figure = Figure((5 * columns, 3.9 * rows), layout="constrained")
    for number, name in enumerate(names, 1):
        draw(figure.add_subplot(rows, columns, number), name)
    figure.savefig(out, dpi=100)


if __name__ == "__main__":
    main()
