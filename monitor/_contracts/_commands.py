"""What a person or a plan can ask of a running monitor, and the face it shows them."""

from collections.abc import Sequence
from typing import Annotated, Literal, Protocol

from pydantic import Field, JsonValue

from ._result import Result, Row, Status
from ._section import Section
from ._settings import LEAST_TARGET_MEV, Settings, WindowSettings


class Reset(Section):
    """Empty the window. Later results hold only electrons that arrived after this."""

    command: Literal["reset"] = "reset"


class SetReference(Section):
    """Measure drift from the present window, the next full one, or the seed."""

    command: Literal["set_reference"] = "set_reference"
    to: Literal["now", "first", "seed"] = "now"


class Pause(Section):
    """Stop or resume. Live, events that arrive meanwhile are counted as dropped."""

    command: Literal["pause"] = "pause"
    paused: bool = True


class SetWindow(Section):
    """Replace the config's window."""

    command: Literal["set_window"] = "set_window"
    window: WindowSettings


class SetTarget(Section):
    """Replace the precision that the time to target aims at."""

    command: Literal["set_target"] = "set_target"
    mev: float = Field(ge=LEAST_TARGET_MEV)


class ChooseBands(Section):
    """Follow only these of the seed's bands, counted from 0. The reference starts afresh."""

    command: Literal["choose_bands"] = "choose_bands"
    bands: tuple[int, ...] = Field(min_length=1)


class NudgeSeed(Section):
    """Move one band of the seed, and reconstruct from there. The reference starts afresh."""

    command: Literal["nudge_seed"] = "nudge_seed"
    band: int = Field(ge=0)
    ev: float


class Save(Section):
    """Write the latest result to a file of its own, beside the run file."""

    command: Literal["save"] = "save"


class NewRun(Section):
    """Empty the window and the history, forget the reference, and begin another run file."""

    command: Literal["new_run"] = "new_run"
    name: str = Field(max_length=1000)
    metadata: dict[str, JsonValue] = Field(default_factory=dict)


class SetSpeed(Section):
    """Replay at this multiple of the recorded speed; None is flat out."""

    command: Literal["set_speed"] = "set_speed"
    speed: float | None = Field(gt=0)


class Seek(Section):
    """Replay from this Unix time."""

    command: Literal["seek"] = "seek"
    time: float


Command = Annotated[
    Reset
    | SetReference
    | Pause
    | SetWindow
    | SetTarget
    | ChooseBands
    | NudgeSeed
    | Save
    | NewRun
    | SetSpeed
    | Seek,
    Field(discriminator="command"),
]


class MonitorView(Protocol):
    """A live monitor, a replay or a finished run. Any thread may call this, and nothing blocks."""

    @property
    def settings(self) -> Settings:
        """As they stand now, after any commands."""
        ...

    def status(self) -> Status: ...

    def latest(self) -> Result | None: ...

    def history(self, after: int = 0) -> Sequence[Row]:
        """The rows numbered above ``after``, oldest first."""
        ...

    def submit(self, command: Command) -> int:
        """Queue a command and return its ticket, or raise `InputError` where it cannot apply."""
        ...
