"""What each command does. A new command gets a case here, and nothing else tells them apart."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, assert_never

from ...solver._core import Seed
from .._contracts import (
    ChooseBands,
    Command,
    NewRun,
    NudgeSeed,
    Pause,
    Reset,
    Save,
    Seek,
    SetReference,
    SetSpeed,
    SetTarget,
    SetWindow,
)
from ._intake import Intake
from ._solving import Solving


class Player(Protocol):
    def hold(self, paused: bool) -> None: ...

    def seek(self, time: float) -> None: ...

    def set_speed(self, speed: float | None) -> None: ...


@dataclass(frozen=True)
class Effect:
    """A command's steps, each of which runs in the thread that owns what it changes."""

    intake: Callable[[Intake], None] | None = None
    solving: Callable[[Solving], None] | None = None
    #: In a replay this is done in place of the other two.
    player: Callable[[Player], None] | None = None
    #: Whether later results must hold no electron from before the command.
    empties: bool = False
    #: Whether it changes what a window gives, so that the last is solved again if no more come.
    shows: bool = False


def effect_of(command: Command) -> Effect:
    match command:
        case Reset():
            return Effect(lambda intake: intake.ingest.reset(), empties=True)
        case NewRun(name=name, metadata=metadata):
            return Effect(
                lambda intake: intake.announce(name),
                lambda solving: solving.begin(name, metadata),
                empties=True,
            )
        case Pause(paused=paused):
            return Effect(
                lambda intake: intake.pause(paused), player=lambda player: player.hold(paused)
            )
        case SetWindow(window=window):
            return Effect(lambda intake: intake.set_window(window))
        case SetTarget(mev=mev):
            return Effect(lambda intake: intake.configure(target_mev=mev), shows=True)
        case SetReference(to=to):
            return Effect(
                lambda intake: intake.ingest.trust_rate(),
                lambda solving: solving.refresher.set_reference(to),
                shows=True,
            )
        case ChooseBands(bands=bands):
            return Effect(solving=lambda solving: solving.refresher.choose(bands), shows=True)
        case NudgeSeed(band=band, ev=ev):
            return Effect(solving=lambda solving: solving.refresher.nudge(band, ev), shows=True)
        case Save():
            return Effect(solving=Solving.save)
        case Seek(time=time):
            return Effect(player=lambda player: player.seek(time))
        case SetSpeed(speed=speed):
            return Effect(player=lambda player: player.set_speed(speed))
    assert_never(command)


def refusal(command: Command, seed: Seed, can_save: bool) -> str | None:
    """Why a monitor with this seed cannot obey ``command``."""
    match command:
        case Seek() | SetSpeed():
            return "only a replay has a speed and a position"
        case Save() if not can_save:
            return "this monitor has nowhere to save to"
        case ChooseBands() | NudgeSeed() | SetReference(to="seed") if seed.energy is None:
            return "there is no seed: the bands are found from the data"
        case ChooseBands(bands=bands) if len(set(bands) & set(range(seed.count))) != len(bands):
            return f"choose each band at most once, out of the seed's {seed.count}"
        case NudgeSeed(band=band) if band >= seed.count:
            return f"the seed has only {seed.count} bands"
    return None
