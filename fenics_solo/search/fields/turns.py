"""Whose turn it is: the search on fields, or the search on values."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from ..auto.strategy import BATCH_SIZE

_PATIENCE = 6, 30  # a quarter of the variables, within these: little beside what values need
_PROBATION = 8  # evaluations without a gain, for fields that have not yet shown their worth
_STALLED = 2e-3  # the gain within the patience, as a share of the gain since the early ones
_FORETOLD_SHARE = 0.25  # gains that are predicted less often than this may be luck
_FIRST_ALLOWANCE = 48  # evaluations that the search on values needs to show what it can do
_CONVERGED = 4  # turns in a row that stalled


@dataclass
class Turns:
    """A turn lasts while it gains faster than the other search did when its turn ended.

    Each turn in which the fields lose doubles the least length of the other's, so that useless
    fields cost a share of the evaluations that dwindles.
    """

    patience: int
    on_fields: bool = True
    count: int = 0
    spent: int = 0  # in this turn
    allowance: int = _FIRST_ALLOWANCE
    rival_rate: float = 0.0
    early_cost: float = math.inf
    stalled_turns: int = 0
    recent: list[list[float]] = field(default_factory=list)  # violation, cost, gains foretold

    @classmethod
    def for_variables(cls, count: int) -> Turns:
        return cls(int(np.clip(count // 4, *_PATIENCE)))

    @property
    def trusted(self) -> bool:
        return bool(self.recent) and self.recent[-1][2] >= self.patience

    @property
    def converged(self) -> bool:
        return self.trusted and self.stalled_turns >= _CONVERGED

    def record(self, best: tuple[float, float], foretold: int) -> None:
        """Note one more evaluation, after which `best` is the best rank."""
        self.count, self.spent = self.count + 1, self.spent + 1
        self.recent = [*self.recent[-self.patience :], [*best, foretold]]
        if math.isinf(self.early_cost) and not best[0] and self.count > self.patience // 2:
            self.early_cost = best[1]

    def review(self) -> None:
        """End the turn if it is due."""
        rate = self._rate(self.patience)
        if not self.on_fields:
            if self.spent >= self.allowance and rate <= max(self.rival_rate, self._stalled_rate):
                self.switch()
        elif self.spent >= self.patience and rate <= max(self.rival_rate, self._stalled_rate):
            self.switch()
        elif not self.trusted and self.spent >= min(self.patience, _PROBATION):
            foretold = self.recent[-1][2] - self.recent[0][2]
            untested = self.count == self.spent >= self.patience
            if not self._rate(_PROBATION) or (
                untested and foretold < _FORETOLD_SHARE * self.patience
            ):
                self.switch()

    def switch(self) -> None:
        rate = self._rate(min(self.spent, self.patience))
        self.stalled_turns = self.stalled_turns + 1 if rate <= self._stalled_rate else 0
        if self.on_fields and self.count > self.spent:
            if self.spent > self.patience + BATCH_SIZE or rate > self.rival_rate:
                self.allowance = max(self.allowance // 2, BATCH_SIZE)
            elif rate < self.rival_rate or not self.trusted:
                self.allowance *= 2
        self.on_fields, self.spent = not self.on_fields, 0
        self.rival_rate = rate if math.isfinite(rate) else 0.0

    @property
    def _stalled_rate(self) -> float:
        gained = self.early_cost - self.recent[-1][1] if math.isfinite(self.early_cost) else 0.0
        return _STALLED * gained / self.patience

    def _rate(self, span: int) -> float:
        """The gain for each of the last `span` evaluations. Progress to feasibility is infinite."""
        if not (window := self.recent[-span - 1 :])[1:]:
            return 0.0
        (violation_then, then, _), (violation, now, _) = window[0], window[-1]
        if violation_then > 0:
            return math.inf if violation < (1 - _STALLED) * violation_then else 0.0
        return (then - now) / (len(window) - 1)
