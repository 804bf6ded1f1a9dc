"""The few numbers whose slopes are learned: the cost, and its constraints."""

from __future__ import annotations

import numpy as np
from scipy.special import logsumexp

from ...types import Array
from ..strategy import Sample

_MOST_SLACKS = 4  # inequalities that each get a regression
_SHARPNESS = 30  # of the soft minimum that stands for more inequalities than that


class Outputs:
    """`slacks` are the inequalities' at the first design, which set their scales."""

    def __init__(self, slacks: Array, equalities: int) -> None:
        self.slacks, self.equalities = slacks, equalities
        self.inequalities = slacks.size if slacks.size <= _MOST_SLACKS else 1
        self.count = 1 + self.inequalities + equalities

    def of(self, sample: Sample) -> Array:
        """The values in row 0, and in row 1 smooth stand-ins whose changes can be learned."""
        slacks = smooth = sample.evaluation.inequalities
        if slacks.size > _MOST_SLACKS:
            sizes = np.abs(self.slacks)
            scaled = slacks / np.maximum(sizes, np.median(sizes[sizes > 0]) if sizes.any() else 1)
            slacks, smooth = scaled.min(), -logsumexp(-_SHARPNESS * scaled) / _SHARPNESS
        return np.array(
            [np.r_[sample.cost, s, sample.evaluation.equalities] for s in (slacks, smooth)]
        )

    def violations(self, values: Array) -> Array:
        slacks, residuals = np.split(values[1:], [self.inequalities])
        return np.r_[np.maximum(-slacks, 0), np.abs(residuals)]
