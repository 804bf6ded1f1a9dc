"""The few numbers whose slopes are learned: the cost, and its constraints."""

from __future__ import annotations

import numpy as np
from scipy.special import logsumexp

from ....types import Array
from ..estimator import Solved
from . import constants as c


class Outputs:
    """`slacks` are the inequalities' at the first design, which set their scales."""

    def __init__(self, slacks: Array, equalities: int) -> None:
        self.slacks, self.equalities = slacks, equalities
        self.inequalities = slacks.size if slacks.size <= c.MOST_SLACKS else 1
        self.count = 1 + self.inequalities + equalities

    def of(self, solved: Solved) -> Array:
        """The values in row 0, and in row 1 smooth stand-ins whose changes can be learned."""
        slacks = smooth = solved.slacks
        if slacks.size > c.MOST_SLACKS:
            sizes = np.abs(self.slacks)
            scaled = slacks / np.maximum(sizes, np.median(sizes[sizes > 0]) if sizes.any() else 1)
            slacks, smooth = scaled.min(), -logsumexp(-c.SOFT_MINIMUM * scaled) / c.SOFT_MINIMUM
        return np.array([np.r_[solved.cost, s, solved.residuals] for s in (slacks, smooth)])
