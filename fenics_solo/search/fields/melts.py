"""When to blur a layout that has set, so that the descent can find a better one.

A layout stops moving once its edges are sharp, though another nearby may be better. Blurring it
lets thin members merge or go, and with the law already learned it sets again in some twenty steps.
This is iterated local search (Lourenço, Martin and Stützle 2003).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from ...types import Array

_WAIT, _STALLED = 8, 1e-3  # steps, and the relative gain in them that shows a layout has set
_PATIENT = 6  # melts after which that gain is halved, so that a long run also polishes
_YOUTH = 16  # steps in which the law is still to be found. Gains are measured against those since
_NEAR, _SET = 0.1, 0.5  # a layout has this near to a bound that share of its variables
_STAGE, _SHARPEST = 16, 8  # drafts at each sharpness, which doubles up to the second
_SCALES = 1, 3, 2  # of the blur, in turn


@dataclass
class Melts:
    count: int = 0
    drafts: int | None = None  # since the last proof, while designs are drafts
    sharpness: int = 1
    staged: int = -_YOUTH  # steps at that sharpness, not counting those that find the law
    age: int = 0
    spreading: bool | None = None  # for a layout with no filter: which kind of step is next
    early_cost: float = math.nan
    gains: list[float] = field(default_factory=list)  # of the latest steps

    @property
    def young(self) -> bool:
        return self.age <= _YOUTH

    def note(self, solved: int, cost: float, gain: float) -> None:
        self.age, self.staged = self.age + solved, self.staged + 1
        self.gains = [*self.gains, float(gain)][-_WAIT:]
        self.drafts = None if self.drafts is None else self.drafts + 1
        if not self.young and math.isnan(self.early_cost):
            self.early_cost = float(cost)

    def gaining(self, cost: float) -> bool:
        scale = min(abs(self.early_cost - cost), abs(cost)) / (1 + self.count / _PATIENT)
        return len(self.gains) < _WAIT or not sum(self.gains) <= _STALLED * scale

    def sharpen(self, settled: bool) -> bool:
        """Go on to sharper drafts, if that is due."""
        due = settled or self.staged >= _STAGE
        if due := due and self.drafts is not None and self.sharpness < _SHARPEST:
            self.sharpness, self.staged = 2 * self.sharpness, 0
        return due

    def begin(self, drafting: bool) -> int:
        """Returns the scale of the blur."""
        self.count, self.gains, self.drafts = self.count + 1, [], 0 if drafting else None
        self.sharpness, self.staged = 2, 0
        return _SCALES[(self.count - 1) % len(_SCALES)]


def is_layout(point: Array) -> bool:
    return bool(np.mean(np.abs(point - 0.5) > 0.5 - _NEAR) >= _SET)
