"""What one local search remembers: its best sample, the samples near it, and its progress."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from ..strategy import Sample

_LARGEST_WINDOW = 700  # bounds the time and memory of a loop, however long the run


class Trail:
    def __init__(self, variables: int, delay: int = 0) -> None:
        self.best: Sample | None = None
        self.count = self.successes = 0
        self.patience = 2 * variables + 60
        self._window_size = min(3 * variables + 40, _LARGEST_WINDOW)
        self._samples: list[Sample] = []
        self._ranks: deque[tuple[float, float]] = deque(maxlen=self.patience)
        self._early_cost: float | None = None
        self._judged_from = 1.2 * self.patience + delay

    def extend(self, samples: Sequence[Sample]) -> None:
        for sample in samples:
            self._samples.append(sample)
            self.count += 1
            if not sample.evaluation.failed:
                self.successes += 1
                if self.best is None or sample.rank < self.best.rank:
                    self.best = sample
            self._ranks.append((math.inf, math.inf) if self.best is None else self.best.rank)
            violation, cost = self._ranks[-1]
            if self._early_cost is None and not violation and self.count > self.patience // 6:
                self._early_cost = cost

    def window(self, best: Sample) -> list[Sample]:
        """The samples to learn from, nearest first. The latest count too, lest they be repeated."""
        samples, size = self._samples, self._window_size
        distance = np.linalg.norm(np.array([s.point for s in samples]) - best.point, axis=1)
        distance[-size // 4 :] *= 1e-30
        distance[np.array([s is best for s in samples])] = -1
        order = np.argsort(distance, kind="stable")
        self._samples = [samples[i] for i in np.sort(order[: 2 * size])]
        return [samples[i] for i in order[:size]]

    def progress(self) -> float:
        """The gain of the last `patience` evaluations, over that since the early ones."""
        if self.count < self._judged_from:
            return 1.0
        (violation_then, then), (violation, now) = self._ranks[0], self._ranks[-1]
        if violation_then > 0 or self._early_cost is None:
            return 1 - violation / violation_then if violation < violation_then else 0.0
        return (then - now) / (self._early_cost - now) if now < min(then, self._early_cost) else 0.0
