"""Whose turn it is: the search on fields, or the search on values."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from ..values.local import BATCH_SIZE
from . import constants as c
from .stored import Stored


@dataclass
class Schedule(Stored):
    """A turn lasts while it gains faster than the other search did when its turn ended.

    Each turn in which the fields lose doubles the least length of the other's, so that useless
    fields cost a share of the evaluations that dwindles. A batch makes one step, so it counts as
    fewer evaluations than it has: `pace` of them make a step's worth.
    """

    NAMES = (
        "on fields", "count", "spent", "gains", "fruitless", "allowance", "rival rate",
        "first cost", "early cost", "stalled turns", "recent",
    )  # fmt: skip

    variables: int
    pace: float
    on_fields: bool = True
    count: int = 0
    spent: int = 0  # in this turn
    gains: int = 0  # by the fields
    fruitless: int = 0  # evaluations since the last gain, or since the turn began
    allowance: int = c.FIRST_ALLOWANCE
    rival_rate: float = 0.0
    first_cost: float = math.inf
    early_cost: float = math.inf
    stalled_turns: int = 0
    recent: list[list[float]] = field(default_factory=list)  # violation, cost, gains predicted

    @property
    def steps(self) -> int:
        return int(np.clip(self.variables // 4, *c.PATIENCE))

    @property
    def patience(self) -> int:
        return round(self.steps * self.pace)

    @property
    def trusted(self) -> bool:
        return self.gains >= c.SKILL * self.steps

    @property
    def converged(self) -> bool:
        return self.trusted and self.stalled_turns >= c.STALLED_TURNS

    def record(self, best: tuple[float, float], predicted: int) -> None:
        """Note one more evaluation, after which `best` is the best rank."""
        self.count, self.spent = self.count + 1, self.spent + 1
        gained = bool(self.recent) and list(best) < self.recent[-1][:2]
        self.gains += self.on_fields and gained
        self.fruitless = 0 if gained else self.fruitless + 1
        self.recent = [*self.recent[-self.patience :], [*best, predicted]]
        if not best[0]:
            self.first_cost = best[1] if math.isinf(self.first_cost) else self.first_cost
            if math.isinf(self.early_cost) and self.count > self.patience // 2:
                self.early_cost = best[1]

    def review(self, indulgence: int) -> None:
        """End the turn if it is due, and the fields have had `indulgence` barren patiences."""
        if self.on_fields and self.fruitless < indulgence * self.patience:
            return
        slow = self._rate(self.patience) <= max(self.rival_rate, self._stalled_rate)
        due = self.spent >= (self.patience if self.on_fields else self.allowance)
        if (slow and due) or (self.on_fields and (self._barren() or self._unproven())):
            self.switch()

    def switch(self) -> None:
        rate = self._rate(min(self.spent, self.patience))
        self.stalled_turns = self.stalled_turns + 1 if rate <= self._stalled_rate else 0
        if self.count == self.spent and self.trusted:  # the more variables, the poorer its chances
            self.allowance = c.FIRST_ALLOWANCE * c.PATIENCE[0] // self.steps
        elif self.on_fields and self.count > self.spent:
            if self.spent > self.patience + BATCH_SIZE or rate > self.rival_rate:
                self.allowance = max(self.allowance // 2, BATCH_SIZE)
            elif rate < self.rival_rate or not self.trusted:
                self.allowance *= 2
        self.on_fields, self.spent, self.fruitless = not self.on_fields, 0, 0
        self.rival_rate = rate if math.isfinite(rate) else 0.0

    def _barren(self) -> bool:
        probation = round(min(c.PROBATION, self.steps) * self.pace)
        unknown = not self.trusted and bool(self.recent) and self.recent[-1][2] < c.PROBATION // 2
        return unknown and self.spent >= probation and not self._rate(probation)

    def _unproven(self) -> bool:
        """Whether the first turn gains, but in a way that says little for the fields."""
        if not self.count == self.spent > self.patience:
            return False
        predicted = (self.recent[-1][2] - self.recent[0][2]) / self.steps
        return predicted < c.SKILL and (
            not self.trusted or c.HEAD_START * self.count >= self.variables * self.pace
        )

    @property
    def _stalled_rate(self) -> float:
        gained = self.early_cost - self.recent[-1][1] if math.isfinite(self.early_cost) else 0.0
        return c.STALLED * gained / self.patience

    def _rate(self, span: int) -> float:
        """The gain for each of the last `span` evaluations. Progress to feasibility is infinite."""
        if not (window := self.recent[-span - 1 :])[1:]:
            return 0.0
        (violation_then, then), (violation, now) = window[0][:2], window[-1][:2]
        if violation_then > 0:
            return math.inf if violation < (1 - c.STALLED) * violation_then else 0.0
        return (then - now) / (len(window) - 1)
