"""The monitor's state at this moment, with its real cause."""

from ...solver._core import compiling
from .._contracts import State
from ._intake import Intake
from ._solving import Solving, describe
from ._supply import SOCKET_PATIENCE, Health

# Once there are results, a step is stuck after this long, if that is ten times the last solve.
_STUCK_SECONDS = 30.0


def diagnose(intake: Intake, solving: Solving, patience: float, now: float) -> Health:
    result, supply = solving.latest, intake.supply
    if intake.end and intake.end is solving.closed:
        if result and result.row.state == "waiting":
            return Health("ended", f"The run has ended, still {describe(result)}")
        return Health("ended", "The run has ended.")
    if intake.paused:
        return Health("paused", "Paused. Events that arrive now are counted as dropped.")
    delay = _delay(intake, solving, now)
    if delay and delay.state == "fault":
        return delay
    if not intake.end:
        if trouble := supply.unusable(patience):
            return trouble
        if (silence := supply.silence()) > patience:
            return Health("beam lost", f"Nothing has arrived from the source for {silence:.0f} s.")
        trouble = supply.stalled()
        if trouble and not (result and result.row.state == trouble.state):
            return trouble
    if result and result.row.state in ("fault", "beam lost"):
        return Health(result.row.state, describe(result))
    if delay and result and result.row.state == "alarm":
        return Health("alarm", f"{describe(result)} {delay.message}")
    if delay:
        return delay
    healthy = supply.used_at is not None and not intake.end
    if result:
        return Health(result.row.state, describe(result), healthy)
    solves = solving.solving_since is not None
    first = "Reconstructing the first window." if solves else "waiting for electrons"
    return Health("waiting", first, healthy)


def _delay(intake: Intake, solving: Solving, now: float) -> Health | None:
    """What in the monitor itself holds results up."""
    result = solving.latest
    binning, solve = (
        0.0 if since is None else now - since
        for since in (intake.supply.busy_since, solving.solving_since)
    )
    last = result.row.solve_seconds if result else 0.0
    late = solve > 5 + 3 * max(intake.settings.refresh.seconds, last)
    if (line := compiling()) and (late or binning > SOCKET_PATIENCE or not (result and result.fit)):
        return Health("waiting", line)
    if binning > SOCKET_PATIENCE:
        state: State = "fault" if binning > _STUCK_SECONDS and result else "waiting"
        return Health(state, f"Binning or recording a batch has taken {binning:.0f} s so far.")
    if not late:
        return None
    who = "The disk" if solving.storing else "The solver"
    if result and result.fit and solve > max(_STUCK_SECONDS, 10 * last):
        return Health("fault", f"{who} has not answered for {solve:.0f} s.")
    return Health("waiting", f"{who} has been busy with one window for {solve:.0f} s.")
