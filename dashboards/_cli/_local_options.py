"""The options that ask for local band parameters, shared by reconstruct and compare."""

from collections.abc import Callable
from typing import Any

import click


class _Place(click.ParamType):
    name = "point"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if not any(map(str.isdigit, value)):
            return value
        try:
            numbers = tuple(map(float, value.strip("() ").split(",")))
        except ValueError:
            numbers = ()
        if len(numbers) not in (1, 2):
            self.fail(f"{value!r} is not a name such as K, nor KX,KY", param, ctx)
        return numbers if len(numbers) == 2 else numbers[0]


def local_options(command: Callable[..., Any]) -> Callable[..., Any]:
    at = click.option(
        "--at",
        "points",
        type=_Place(),
        multiple=True,
        help="Print masses, warping and gaps at the first band's maximum, minimum or saddle near "
        "this point: a name (K), KX,KY, max or min. May be repeated.",
    )
    radius = click.option(
        "--radius",
        type=click.FloatRange(0, min_open=True),
        default=0.15,
        show_default=True,
        help="The radius of the fit for --at, in 1/Å.",
    )
    return at(radius(command))
