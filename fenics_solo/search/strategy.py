"""What the loop asks of a strategy, and the batch that a strategy fills."""

from __future__ import annotations

import hashlib
import itertools
import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..errors import ProblemError
from ..history import Evaluation
from ..space.repair import nearest_admissible, repair
from ..space.space import Space
from ..types import Array

_ENUMERABLE = 2**16


@dataclass(frozen=True, eq=False)
class Sample:
    """An evaluation as a strategy sees it: a point, and a cost to minimise."""

    point: Array
    cost: float
    evaluation: Evaluation

    @property
    def rank(self) -> tuple[float, float]:
        return self.evaluation.violation, math.inf if self.evaluation.failed else self.cost


class Batch:
    """The points of one loop. It takes only those that `claim` finds to be new."""

    def __init__(self, claim: Callable[[Array], bool]) -> None:
        self._claim = claim
        self.points: list[Array] = []
        self.origins: list[str] = []
        self.prediction = math.nan  # of the first point's cost
        self.training_time = 0.0

    def __len__(self) -> int:
        return len(self.points)

    def add(self, point: Array, origin: str) -> bool:
        if not self._claim(point):
            return False
        self.points.append(point.copy())
        self.origins.append(origin)
        return True

    def fill(self, points: Array, origin: str, size: int) -> None:
        """Add `points` in order until the batch holds `size`."""
        for point in points:
            if len(self) >= size:
                break
            self.add(point, origin)

    def fill_at_random(self, space: Space, rng: np.random.Generator, size: int) -> None:
        """Add unseen points until the batch holds `size`, or the space has run out."""
        for _ in range(8):
            if len(self) < size:
                self.fill(repair(space, space.sample(rng, 2 * size + 16), rng), "random", size)
        if len(self) >= size:
            return
        counts = [levels.values.size**levels.columns.size for levels in space.levels]
        if space.discrete.all() and math.prod(counts) <= _ENUMERABLE:
            columns = sorted((i, tuple(lv.units)) for lv in space.levels for i in lv.columns)
            points = np.array(list(itertools.product(*(units for _, units in columns))))
            self.fill(points[space.rows.met(points)], "random", size)
            return
        for point in space.sample(rng, size - len(self) + 4):
            with suppress(ProblemError):
                self.fill(nearest_admissible(space, point, rng)[None], "random", size)

    @contextmanager
    def training(self) -> Iterator[None]:
        """Count the time inside as training."""
        began = time.perf_counter()
        yield
        self.training_time += time.perf_counter() - began


class Strategy(Protocol):
    """Chooses designs. It is built from `(space, start, batch_size, rng)`."""

    @property
    def converged(self) -> bool:
        """Whether a run with no budget should stop."""

    def propose(self, batch: Batch) -> None:
        """Fill `batch`, which holds the starting points in the first loop."""

    def observe(self, samples: Sequence[Sample]) -> None:
        """Learn from finished evaluations."""


StrategyFactory = Callable[[Space, Array, int | None, np.random.Generator], Strategy]


def fingerprint(design: Array) -> bytes:
    return hashlib.blake2b(design.tobytes(), digest_size=16).digest()
