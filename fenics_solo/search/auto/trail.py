"""What one local search remembers: its best sample, the samples near it, and its progress."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from ..strategy import Sample
from .metric import Metric

_LARGEST_WINDOW = 700  # bounds the time and memory of a loop, however long the run
# Each is so many samples for each variable, and so many besides.
_WINDOW = 3, 40  # enough for a slope and a curvature along every axis
_PATIENCE = 2, 60  # enough to try every variable both ways
_GRACE = 1.2  # patiences before progress is judged, so that the first big gains are left out
_EARLY = 6  # gains count from a sixth of the patience on, as a bad start would dwarf the rest
_AMPLE, _FEWEST = 0.6, 20  # samples for each term of a quadratic, and in all
_AMPLE_WINDOW, _MOST_TERMS = 1.5, 500  # likewise; and the most terms that a loop has time for
_FAR = 50  # times the distance of the nearest few: such a sample would drown them in round-off
_WATCH = 2, 14  # as `_PATIENCE`: long enough for a search that is under way to move
_RECENT = 4  # a quarter of the window is kept for the latest samples


class Trail:
    def __init__(self, variables: int, delay: int = 0) -> None:
        self.best: Sample | None = None
        self.count = self.successes = 0
        self.patience = _PATIENCE[0] * variables + _PATIENCE[1]
        self._window_size = min(_WINDOW[0] * variables + _WINDOW[1], _LARGEST_WINDOW)
        terms = (variables + 1) * (variables + 2) // 2
        self._terms = terms if terms <= _MOST_TERMS else 0
        self._samples: list[Sample] = []
        self._ranks: deque[tuple[float, float]] = deque(maxlen=self.patience)
        self._places: deque[Sample] = deque(maxlen=_WATCH[0] * variables + _WATCH[1])
        self._early_cost: float | None = None
        self._judged_from = _GRACE * self.patience + delay

    def extend(self, samples: Sequence[Sample]) -> None:
        for sample in samples:
            self._samples.append(sample)
            self.count += 1
            if not sample.evaluation.failed:
                self.successes += 1
                if self.best is None or sample.rank < self.best.rank:
                    self.best = sample
            self._ranks.append((math.inf, math.inf) if self.best is None else self.best.rank)
            if self.best is not None:
                self._places.append(self.best)
            violation, cost = self._ranks[-1]
            if self._early_cost is None and not violation and self.count > self.patience // _EARLY:
                self._early_cost = cost

    @property
    def ample(self) -> bool:
        """Whether there are samples enough to learn how variables act together."""
        return bool(self._terms) and self.successes >= max(_AMPLE * self._terms, _FEWEST)

    def window(self, best: Sample, metric: Metric) -> list[Sample]:
        """The samples to learn from, nearest first. The latest count too, lest they be repeated."""
        samples, size = self._samples, self._window_size
        size = max(size, int(_AMPLE_WINDOW * self._terms) * self.ample)
        distance = metric.lengths(np.array([s.point for s in samples]) - best.point)
        far = distance > _FAR * np.sort(distance)[: 2 * best.point.size + 3][-1]
        distance[-size // _RECENT :] *= 1e-30
        distance[np.array([s is best for s in samples])] = -1
        order = np.argsort(distance, kind="stable")
        self._samples = [samples[i] for i in np.sort(order[: max(2 * size, self._terms)])]
        return [samples[i] for i in order[:size] if not (self.ample and far[i])]

    def travel(self) -> float:
        """How far the best point has lately moved, in the variable that moved most."""
        return float(np.abs(self._places[0].point - self._places[-1].point).max())

    def progress(self) -> float:
        """The gain of the last `patience` evaluations, over that since the early ones."""
        if self.count < self._judged_from:
            return 1.0
        (violation_then, then), (violation, now) = self._ranks[0], self._ranks[-1]
        if violation_then > 0 or self._early_cost is None:
            return 1 - violation / violation_then if violation < violation_then else 0.0
        return (then - now) / (self._early_cost - now) if now < min(then, self._early_cost) else 0.0
