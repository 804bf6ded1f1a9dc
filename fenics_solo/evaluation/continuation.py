"""Notice that the model has changed during a run, as it does under continuation."""

from __future__ import annotations

import logging
from collections.abc import Callable

from ..history import Evaluation, Outcome
from ..ranks import is_root
from ..search.ledger import Ledger
from .objective import Objective
from .reach import reached
from .resuming import change_of

logger = logging.getLogger("fenics_solo")

# Evaluations between two checks. A change restarts the search, which needs about so many to gain.
_LEAST_GAP = 10
UNCHECKED = " The model may have changed since that design was solved."


class ModelWatch:
    """It is `suspicious` once something that the model reads has another value. Only a solve
    tells whether that mattered."""

    def __init__(self, objective: Objective, ledger: Ledger) -> None:
        self._objective, self._ledger = objective, ledger
        self._settings = objective.settings()
        self._due, self._gap, self.suspicious = 0, _LEAST_GAP, False

    def callback_verdict(self, message: str | None = None) -> str | None:
        """As the ledger's, with an eye on what the callback does."""
        ledger, objective = self._ledger, self._objective
        # A noisy model would seem changed whenever it was checked.
        roots = (
            objective.roots() if ledger.options.callback and ledger.options.verify_resume else ()
        )
        before = reached(roots)
        verdict = ledger.callback_verdict(message)
        settings, self._settings = self._settings, objective.settings()
        self.suspicious |= ledger.told_of_change or reached(roots) != before
        self.suspicious |= settings != self._settings
        return verdict

    def is_due(self, ending: bool) -> bool:
        history = self._ledger.history
        due = ending or len(history) >= self._due or self._ledger.told_of_change
        return self.suspicious and due and history.best is not None

    def changed(self, solve: Callable[[Evaluation], Outcome]) -> Outcome | None:
        """The best design's outcome under today's model, if that is not the one it was found in."""
        ledger, history = self._ledger, self._ledger.history
        assert history.best is not None
        told, self.suspicious = ledger.told_of_change, False
        fresh = solve(history.best)
        change = change_of(history.best, fresh, history.current, ledger)
        ledger.told_of_change = False
        # Something else that the callback changes each time, such as a log, must cost little.
        self._gap = _LEAST_GAP if change or told else 2 * self._gap
        self._due = len(history) + self._gap
        if change is None and not told:
            return None
        if is_root():
            logger.info(
                "The model has changed after %d evaluations, which no longer compete: the best "
                "design %s.", len(history), change or "is solved again",
            )  # fmt: skip
        return fresh
