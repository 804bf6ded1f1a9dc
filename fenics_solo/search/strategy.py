"""What the loop asks of a strategy, and the batch that a strategy fills."""

from __future__ import annotations

import itertools
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np

from ..errors import ProblemError
from ..history import Evaluation
from ..memory import Memory
from ..space.repair import nearest_admissible, repair
from ..space.space import Space
from ..twin.model import Twin
from ..types import Array

_ENUMERABLE = 2**16
REMEMBERED = "fields"  # the origin of designs that a resumed run does not ask for again
PROBE = "scale"  # and of those that size an open variable


@dataclass(frozen=True, eq=False)
class Sample:
    """An evaluation as a strategy sees it: a point, and a cost to minimise.

    `fields` has a row for each variable of the design. `asked` is the `fingerprint` of the point
    as it was proposed, which rounding may since have changed. `solution` holds the nodal values
    that a `fem.layout.Source` lays out.
    """

    point: Array
    cost: float
    evaluation: Evaluation
    fields: Array | None = None
    asked: bytes | None = None
    solution: Mapping[str, Array] | None = None

    @property
    def rank(self) -> tuple[float, float]:
        return self.evaluation.violation, math.inf if self.evaluation.failed else self.cost


class Batch:
    """The points of one loop. It takes only those that `claim` finds to be new.

    `adjust` may first change a point, or refuse it with None. It is told whether the point is a
    draft, which need not have `min_feature_size`.
    """

    def __init__(
        self,
        claim: Callable[[Array], bool],
        adjust: Callable[[Array, bool], Array | None] | None = None,
    ) -> None:
        self._claim, self._adjust = claim, adjust
        self.replaying = False  # a stored loop, from before the stored `Memory`
        self.points: list[Array] = []
        self.origins: list[str] = []
        self.prediction = math.nan  # of the first point's cost
        self.training_time = 0.0

    def __len__(self) -> int:
        return len(self.points)

    def add(self, point: Array, origin: str, draft: bool = False) -> bool:
        taken = point if self._adjust is None else self._adjust(point, draft)
        if taken is None or not self._claim(taken):
            return False
        self.points.append(taken.copy())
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


@runtime_checkable
class Remembering(Protocol):
    """A strategy that cannot be replayed from values alone, and so has its state stored."""

    def memory(self) -> Memory: ...

    def recall(self, memory: Memory) -> None: ...


@runtime_checkable
class Inheriting(Protocol):
    """A strategy that has learned more than values, and can pass that on to its successor."""

    @property
    def is_surprised(self) -> bool:
        """Whether the last solve was not what a model that had been exact predicted."""

    def inherit(self, earlier: Any) -> None:
        """Take over from one that searched the same model in another box."""

    def continue_from(self, earlier: Any) -> None:
        """Take over from one that searched the model before a callback changed it."""


@runtime_checkable
class Explaining(Protocol):
    """A strategy that can say more of its result."""

    def sensitivity(self, best: Evaluation) -> tuple[Array | None, float]: ...

    def twin(self) -> Twin | None: ...

    def explanation(self, origins: Sequence[str]) -> list[str]: ...


StrategyFactory = Callable[[Space, Array, int | None, np.random.Generator], Strategy]
