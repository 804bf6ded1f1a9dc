"""What one local search remembers: its best sample, the samples near it, and its progress."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from ..strategy import Sample
from . import constants as c


class Archive:
    def __init__(self, variables: int, delay: int = 0) -> None:
        self.best: Sample | None = None
        self.count = self.successes = 0
        self.patience = c.PATIENCE[0] * variables + c.PATIENCE[1]
        self._window_size = min(c.WINDOW[0] * variables + c.WINDOW[1], c.LARGEST_WINDOW)
        self.samples: list[Sample] = []
        self._ranks: deque[tuple[float, float]] = deque(maxlen=self.patience)
        self._places: deque[Sample] = deque(maxlen=c.WATCH[0] * variables + c.WATCH[1])
        self._early_cost: float | None = None
        self._judged_from = c.GRACE * self.patience + delay

    def extend(self, samples: Sequence[Sample]) -> None:
        for sample in samples:
            self.samples.append(sample)
            self.count += 1
            if not sample.evaluation.failed:
                self.successes += 1
                if self.best is None or sample.rank < self.best.rank:
                    self.best = sample
            self._ranks.append((math.inf, math.inf) if self.best is None else self.best.rank)
            if self.best is not None:
                self._places.append(self.best)
            violation, cost = self._ranks[-1]
            if self._early_cost is None and not violation and self.count > self.patience // c.EARLY:
                self._early_cost = cost

    def window(self, best: Sample) -> list[Sample]:
        """The samples to learn from, nearest first. The latest count too, lest they be repeated."""
        samples, size = self.samples, self._window_size
        distance = np.linalg.norm(np.array([s.point for s in samples]) - best.point, axis=1)
        distance[-size // c.RECENT :] *= 1e-30
        distance[np.array([s is best for s in samples])] = -1
        order = np.argsort(distance, kind="stable")
        self.samples = [samples[i] for i in np.sort(order[: 2 * size])]
        return [samples[i] for i in order[:size]]

    def travel(self) -> float:
        """How far the best point has lately moved, in the variable that moved most."""
        if len(self._places) != self._places.maxlen:
            return math.inf
        return float(np.abs(self._places[0].point - self._places[-1].point).max())

    def progress(self) -> float:
        """The gain of the last `patience` evaluations, over that since the early ones."""
        if self.count < self._judged_from:
            return 1.0
        (violation_then, then), (violation, now) = self._ranks[0], self._ranks[-1]
        if violation_then > 0 or self._early_cost is None:
            return 1 - violation / violation_then if violation < violation_then else 0.0
        return (then - now) / (self._early_cost - now) if now < min(then, self._early_cost) else 0.0
