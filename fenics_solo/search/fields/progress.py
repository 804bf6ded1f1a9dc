"""What the descent has gained of late, and so whether it has settled."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from . import constants as c
from .stored import Stored


@dataclass
class Progress(Stored):
    """`age` counts the steps that were solved, and `predicted` those whose gain was predicted."""

    NAMES = "predicted", "restarts", "age", "early cost", "gains"

    predicted: int = 0
    restarts: int = 0
    age: int = 0
    early_cost: float = math.nan
    gains: list[float] = field(default_factory=list)  # of the latest loops

    @property
    def young(self) -> bool:
        return self.age <= c.YOUTH

    def note(self, solved: int, cost: float, gain: float, predicted: bool) -> None:
        self.age += solved
        self.predicted += predicted
        self.gains = [*self.gains, float(gain)][-c.SETTLING :]
        if not self.young and math.isnan(self.early_cost):
            self.early_cost = float(cost)

    def settled(self, cost: float) -> bool:
        scale = min(abs(self.early_cost - cost), abs(cost)) / (1 + self.restarts / c.PATIENT_AFTER)
        return len(self.gains) >= c.SETTLING and sum(self.gains) <= c.SETTLED * scale
