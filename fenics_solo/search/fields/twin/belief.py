"""When to believe the twin: `transition(state, event) -> (state, action)`, and nothing else."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from ....memory import Memory
from ....twin.constants import CONVINCING, SOLVES_KEPT, USEFUL_FORECAST
from . import constants as c


class Status(Enum):
    LEARNING = "learning"  # it predicts each solve, and is then refitted to it
    LEADING = "leading"  # and it chooses the designs
    RESTING = "resting"  # it only keeps the solves, until there are twice as many
    CONVERGED = "converged"  # likewise, but because it has found its optimum
    DISMISSED = "dismissed"  # for good, as it is right and yet of no use


class Action(Enum):
    NONE = auto()
    REFIT = auto()
    SEARCH = auto()  # with all libraries, and with no regard to earlier forecasts
    TAKE_LEAD = auto()
    FORGET = auto()  # the equations, but not the solves


@dataclass(frozen=True)
class Belief:
    """A trial or a rest lasts `until` so many solves. `strikes` counts useless steps in a row.

    It is `misled` if equations that fit gave a wrong forecast or none, which a random design may
    mend. `reason` says why it rests.
    """

    status: Status = Status.LEARNING
    until: int = c.FIRST_TRIAL
    strikes: int = 0
    misled: bool = False
    reason: str = ""

    @property
    def is_active(self) -> bool:
        return self.status in (Status.LEARNING, Status.LEADING)

    @property
    def is_in_doubt(self) -> bool:
        return self.status in (Status.LEARNING, Status.RESTING)

    def memory(self) -> Memory:
        return {
            name: np.array(value)
            for name, value in (vars(self) | {"status": self.status.value}).items()
        }

    @classmethod
    def recalled(cls, memory: Memory) -> Belief:
        status, *others = (memory[name].item() for name in vars(cls()))
        return cls(Status(status), *others)


# The events. `solves` counts those that the twin has seen.


class Forecast(NamedTuple):
    """It predicted a solve with this `error`, which nothing but the equations is `to_blame` for."""

    error: float
    to_blame: bool


class Added(NamedTuple):
    """It was given solves, and may now have `enough` to be fitted."""

    solves: int
    enough: bool


class Fitted(NamedTuple):
    """It was fitted. `errors` are its latest forecasts', and it is `proven` if all fits exactly.

    Its gradients `overshoot` if they say little of the jumps of a discrete design.
    """

    solves: int
    found: bool = True
    errors: tuple[float, ...] = ()
    exact_equations: bool = False
    proven: bool = False
    overshoot: bool = False
    rivalled: bool = False  # by optimality criteria, which do better than a rough twin


class Stepped(NamedTuple):
    """A design that it chose was solved, which was `useful` if it gained or was predicted."""

    solves: int
    useful: bool


class Stalled(NamedTuple):
    """It sees no better design. `error` is that of its last forecast."""

    solves: int
    error: float
    proven: bool


class Failed(NamedTuple):
    """It could not be fitted or solved, for which its equations may be `to_blame`."""

    solves: int
    cause: str
    to_blame: bool


class Excited(NamedTuple):
    """A random design is about to be solved."""

    solves: int


class Displaced(NamedTuple):
    """Another search has taken its turn."""

    solves: int


class Reframed(NamedTuple):
    """The box round the designs has changed, so an optimum that it found is none."""

    fitted: bool


Event = Forecast | Added | Fitted | Stepped | Stalled | Failed | Excited | Displaced | Reframed


def transition(state: Belief, event: Event) -> tuple[Belief, Action]:
    def resting(count: int, reason: str, status: Status = Status.RESTING) -> Belief:
        return replace(state, status=status, until=c.REST * count, reason=reason)

    match event, state.status:
        case Forecast(error, to_blame), _:
            return replace(state, misled=to_blame and error > USEFUL_FORECAST), Action.NONE
        case Added(count, enough), Status.RESTING | Status.CONVERGED if count >= state.until:
            until = max(count + c.LATER_TRIAL, c.FIRST_TRIAL)
            return replace(
                state, status=Status.LEARNING, until=until
            ), Action.SEARCH if enough else Action.NONE
        case Added(enough=True), Status.LEARNING | Status.LEADING:
            return state, Action.REFIT
        case Fitted(count, found=False), _:
            return resting(count, "no equation was found"), Action.NONE
        case Fitted(count, overshoot=True, exact_equations=exact), Status.LEARNING:
            reason = "its gradients say little of the jumps between the allowed values"
            return resting(
                count, reason, Status.DISMISSED if exact else Status.RESTING
            ), Action.NONE
        case Fitted(count, errors=errors, exact_equations=exact, proven=proven), Status.LEARNING:
            latest = errors[-CONVINCING:]
            is_close = not event.rivalled or min(latest, default=0) < c.BEATS_CRITERIA
            convincing = len(latest) == CONVINCING and max(latest) < USEFUL_FORECAST and is_close
            if convincing or (proven and not state.misled):
                return replace(state, status=Status.LEADING, strikes=0), Action.TAKE_LEAD
            # With exact equations, each solve adds to what is known of the objective.
            hopeless = not (is_close or exact) and count >= c.WARNING_SOLVES
            if hopeless or count >= max(state.until, SOLVES_KEPT * exact):
                return resting(count, "it did not predict the solves"), Action.NONE
        case Stepped(count, useful=False), Status.LEADING if state.strikes + 1 >= c.STRIKES:
            reason = f"{c.STRIKES} of its steps in a row did not gain what it predicted"
            return resting(count, reason), Action.NONE
        case Stepped(useful=useful), _:
            return replace(state, strikes=0 if useful else state.strikes + 1), Action.NONE
        case Stalled(count, error, proven), _:
            if np.isinf(error) or (error > USEFUL_FORECAST and not proven):  # so that says nothing
                return replace(
                    state, status=Status.LEARNING, until=count + c.LATER_TRIAL
                ), Action.NONE
            return resting(count, "", Status.CONVERGED), Action.NONE
        case Failed(count, cause, to_blame), _:
            reason = f"it could not be fitted or solved ({cause})"
            return replace(resting(count, reason), misled=to_blame), Action.FORGET
        case Excited(count), _:
            waiting = resting(count, "its equations fit only roughly")
            return replace(waiting, until=count + 1, misled=False), Action.NONE
        case Displaced(count), Status.LEADING:
            return resting(count, "its steps had stopped gaining"), Action.NONE
        case Reframed(fitted=True), Status.CONVERGED:
            return replace(state, status=Status.LEADING), Action.NONE
    return state, Action.NONE
