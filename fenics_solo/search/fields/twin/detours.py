"""What the twin proposes besides its steps: an excitation, and restarts once its layout has set."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ....halting import halted
from ....twin.learner import NUMERICAL_FAILURES
from ....types import Array
from ..constants import SETTLED
from ..estimator import Estimate
from ..step import Asymptotes
from ..stored import Stored
from ..subproblem import DesignStep
from . import constants as c
from .estimator import TwinEstimator
from .inner import InnerLoop


def excited(point: Array, fields: Array, rng: np.random.Generator) -> Array:
    """A random signal shows a law over a wide range, and a filter at every wavelength, well
    above any noise in the fields (Ljung 1999, section 13.3).

    Where the `fields` peak it only rises, as a void there could cut the load off.
    """
    peaks = (np.abs(fields) / (np.abs(fields).mean(axis=0) + 1e-300)).max(axis=1)
    signs = np.where(peaks > np.quantile(peaks, 1 - c.SPARED), 1, rng.choice([-1, 1], point.size))
    return np.clip(point + signs * rng.uniform(*c.EXCITATION, point.size), 0, 1)


def descended(
    twin: TwinEstimator,
    inner_loop: Callable[[Estimate], InnerLoop],
    point: Array,
    rng: np.random.Generator,
    softened: bool,
) -> DesignStep | None:
    """Descend from `point` at no solve's cost, perhaps with the laws `softened` and then stiffened
    again, which is continuation."""
    steps = c.DEAR_CONTINUATION_STEPS if twin.is_dear and softened else c.CONTINUATION_STEPS
    try:
        for softness in c.SOFTNESSES if softened else [0]:
            estimate = twin.estimate(rng, 0, softness)
            step, _ = inner_loop(estimate).iterate(
                point, estimate(point), Asymptotes.first(point.size), steps, 1
            )
            point = step.end()
            if halted():
                break
    except NUMERICAL_FAILURES:  # under laws that were never seen, so it may still lead
        return None
    return step


@dataclass
class Tally(Stored):
    """Of the times that the twin has settled."""

    NAMES = "twin restarts", "fruitless restarts", "best before restart"

    twin_restarts: int = 0
    fruitless_restarts: int = 0
    best_before_restart: float = math.inf

    def note(self, violation: float, cost: float, dear: bool) -> bool:
        """Returns whether another restart is worth its solves, and its time if that is `dear`."""
        self.twin_restarts += 1
        self.fruitless_restarts += 1
        least, tries = (c.PAYING_RESTART, 1) if dear else (SETTLED, c.FRUITLESS_RESTARTS)
        if not violation and cost < self.best_before_restart - least * abs(cost):
            self.best_before_restart, self.fruitless_restarts = cost, 0
        return self.fruitless_restarts < tries
