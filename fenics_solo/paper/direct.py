"""The bat algorithm run on the objective itself: the paper's baseline without a network."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..search.strategy import Batch, Sample
from ..space.repair import repair
from ..space.space import Space
from ..types import Array
from .bats import BINARY_BATS, Bats, Swarm
from .networks import as_tensor


@dataclass(frozen=True)
class DirectBats:
    """Pass one as `strategy`. Binary variables get BBA, and others BA."""

    population: int = 25
    steps: int = 200

    def __call__(
        self, space: Space, start: Array, batch_size: int | None, rng: np.random.Generator
    ) -> _Direct:
        bats = BINARY_BATS if space.binary else Bats()
        bats = replace(bats, population=self.population, steps=self.steps)
        return _Direct(bats, space, start, rng)


class _Direct:
    converged = False

    def __init__(self, bats: Bats, space: Space, start: Array, rng: np.random.Generator) -> None:
        self.bats, self.space, self.start, self.rng = bats, space, start, rng
        self.swarm = Swarm(bats, space.size, start)
        self.known: dict[bytes, float] = {}
        self.flown: list[bytes] = []

    def observe(self, samples: Sequence[Sample]) -> None:
        for sample in samples:
            penalty = abs(sample.cost) * ((1 + sample.evaluation.violation) ** 2 - 1)
            cost = math.inf if sample.evaluation.failed else sample.cost + penalty
            self.known[_key(sample.point)] = cost

    def propose(self, batch: Batch) -> None:
        """Fly until some bat is somewhere new. Known places cost no evaluation."""
        before = len(batch)
        for _ in range(self.bats.steps):
            if self.flown:
                self.swarm.settle(
                    as_tensor(np.array([self.known.get(k, math.inf) for k in self.flown]))
                )
            if self.swarm.step >= self.bats.steps:
                self.swarm = Swarm(self.bats, self.space.size, self.start)
            self.flown = []
            for trial in self.swarm.fly().double().cpu().numpy():
                repaired = repair(self.space, trial[None], self.rng)
                batch.fill(repaired, "bat", len(batch) + 1)
                self.flown.append(_key(repaired))
            if len(batch) > before:
                return


def _key(point: Array) -> bytes:
    return (point.round(9) + 0.0).tobytes()
