"""Notice that the model has changed during a run, as it does under continuation.

A callback can change anything, so only solving a design again can tell.
"""

from __future__ import annotations

import logging
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..history import Evaluation, Outcome
from ..ranks import is_root
from ..search.ledger import Ledger
from .objective import Objective
from .resuming import change_of

logger = logging.getLogger("fenics_solo")
# Evaluations between two checks. A change restarts the search, which needs about so many to gain.
_LEAST_GAP = 10
_GAP_SHARE = 0.25  # of those since the last change, so that a callback that only logs costs little
_NOISE = 30  # times the difference of two solves of one design: a smaller change is none
_SLIGHT = 1e-4  # of a value: an iterative solver's first guess may do that, so it is no new start
UNCHECKED = " The model may have changed since that design was solved."


class Change(NamedTuple):
    """The best design's `outcome` under today's model."""

    outcome: Outcome
    is_slight: bool


class ModelWatch:
    """It is `suspicious` once a callback has run, until the best design has been solved again."""

    def __init__(self, objective: Objective, ledger: Ledger) -> None:
        self._objective, self._ledger = objective, ledger
        self._settings, self._settings_changed = objective.settings(), False
        self._earliest, self._due, self.suspicious = 0, _LEAST_GAP, False

    def callback_verdict(self, message: str | None = None) -> str | None:
        """As the ledger's, with an eye on what the callback does."""
        ledger, options = self._ledger, self._ledger.options
        verdict = ledger.callback_verdict(message)
        settings, self._settings = self._settings, self._objective.settings()
        self._settings_changed |= settings != self._settings
        self.suspicious |= ledger.told_of_change or self._settings_changed
        self.suspicious |= options.callback is not None and options.verify_resume
        return verdict

    def expect_change(self) -> None:
        self.suspicious = self._settings_changed = True

    def is_due(self, ending: bool, surprised: bool = False) -> bool:
        history = self._ledger.history
        due = len(history) >= (self._earliest if surprised or self._settings_changed else self._due)
        due |= ending or self._ledger.told_of_change
        return self.suspicious and due and history.best is not None

    def changed(self, solve: Callable[[Evaluation], Outcome], ending: bool) -> Change | None:
        """Solve the best design again. A slight change is left until the run is `ending`."""
        ledger, history, best = self._ledger, self._ledger.history, self._ledger.history.best
        assert best is not None
        told, expected, fresh = ledger.told_of_change, self._settings_changed, solve(best)
        change, slight = change_of(best, fresh, history.current, ledger), False
        if change and not (told or expected):
            slight = _is_within(best, fresh, _SLIGHT * np.abs(best.numbers))
            if ending or not slight:
                first, fresh = fresh, solve(best)
                fresh = first if fresh.failed else fresh
                noisy = _is_within(best, fresh, _NOISE * _distance(first, fresh))
                change = None if noisy else change_of(best, fresh, history.current, ledger)
        deferred = slight and not ending
        self.suspicious, self._settings_changed, ledger.told_of_change = deferred, False, False
        found = told or bool(change and not deferred)
        gap = max(_LEAST_GAP, 0 if found else int(_GAP_SHARE * len(history.current)))
        self._due, self._earliest = (
            len(history) + gap,
            len(history) + _LEAST_GAP * (found or expected),
        )
        if found and is_root():
            logger.info(
                "The model has changed after %d evaluations, which no longer compete: the best "
                "design %s.", len(history), change or "is solved again",
            )  # fmt: skip
        return Change(fresh, slight) if found else None


def _distance(one: Outcome, other: Outcome) -> np.ndarray:
    """NaN if they cannot be compared."""
    if one.numbers.shape != other.numbers.shape:
        return np.array(np.nan)
    return np.abs(one.numbers - other.numbers)


def _is_within(one: Outcome, other: Outcome, reach: np.ndarray) -> bool:
    same_rows = one.levels.shape == other.levels.shape and np.allclose(one.levels, other.levels)
    return bool(
        np.any(distance := _distance(one, other)) and same_rows and np.all(distance <= reach)
    )
