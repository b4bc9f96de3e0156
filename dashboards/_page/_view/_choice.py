"""What one viewer has chosen to look at. It changes nothing for anyone else."""

from typing import Annotated, Literal

from pydantic import Field

from ....monitor._contracts import Section

Momentum = Annotated[float, Field(ge=-1e9, le=1e9)]


class Choice(Section):
    """None leaves the choice to the page."""

    #: The panels on screen.
    panels: tuple[str, ...] = Field((), max_length=50)
    #: The seed's number of the band in the large map.
    band: int | None = None
    quantity: Literal["energy", "uncertainty", "difference"] = "energy"
    #: Width over height of the room for the band maps.
    aspect: float = Field(1.0, ge=0.05, le=20)
    source: Literal["raw", "preprocessed"] = "raw"
    energy: float | None = None
    line: tuple[Momentum, Momentum, Momentum, Momentum] | None = None
    point: tuple[Momentum, Momentum] | None = None
    #: The bin of the fourth axis.
    delay: int | None = Field(None, ge=0)
    #: A position on the time axis, whose bands are wanted instead of the latest.
    past: float | None = None
    #: How many seconds of history to draw.
    span: float | None = Field(None, gt=0)
    trace: Literal["shift", "distance", "width"] = "shift"
    pumped: Literal["scan", "cut"] = "scan"
    tracked: str | None = None
