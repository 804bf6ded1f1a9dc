"""The published loop: train, search the network, disturb its optimum."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..search.strategy import Batch, Sample
from ..space.linear import dense
from ..space.space import Space
from ..types import Array
from .annealing import anneal
from .bats import BINARY_BATS, Bats
from .disturbances import Disturber, searched_rows
from .networks import Architecture, ReciprocalModel, as_tensor, device

_PENALTY = 1000.0
_PATIENCE = 10  # loops with no improvement that count as convergence


@dataclass(frozen=True)
class PaperSettings:
    """Pass one as `strategy`. What is None follows the paper's choice for that kind of variable."""

    greedy: bool = False  # SOLO-G: every new design is an optimum of the network
    initial: int | None = None  # designs in the first loop
    increment: int | None = None  # designs in each later loop
    optima: int | None = None  # how many of those come from the network
    network: Architecture | None = None
    later_network: tuple[int, Architecture] | None = None  # from this loop on, this one
    epochs: int = 1000
    bats: Bats | None = None  # continuous variables go to GSA without them
    annealing_iterations: int = 1000
    convolution: bool = False

    def __call__(
        self, space: Space, start: Array, batch_size: int | None, rng: np.random.Generator
    ) -> PaperStrategy:
        settings = self if batch_size is None else replace(self, increment=batch_size)
        return PaperStrategy(settings, space, start, rng)


class PaperStrategy:
    def __init__(
        self, settings: PaperSettings, space: Space, start: Array, rng: np.random.Generator
    ) -> None:
        self.settings, self.space, self.start, self.rng = settings, space, start, rng
        self.disturber = Disturber(space, rng, settings.convolution)
        binary, discrete = space.binary, bool(space.discrete.any())
        sizing = discrete and not binary
        self.increment = settings.increment or (10 if settings.greedy or sizing else 100)
        share = max(1, self.increment // 10) if discrete else 1
        self.optima = self.increment if settings.greedy else settings.optima or share
        self.bats = settings.bats
        if self.bats is None and (discrete or self.optima > 1):
            self.bats = BINARY_BATS if binary else Bats()
        usual = Architecture((512, 256), 0.1, True, 0.001) if sizing else Architecture()
        self.model = ReciprocalModel(settings.network or usual, space.size, binary)
        self.samples: list[Sample] = []
        self.loops = self._improved_at = 0

    @property
    def converged(self) -> bool:
        return self.loops - self._improved_at >= _PATIENCE

    def observe(self, samples: Sequence[Sample]) -> None:
        if not self.samples or min(s.rank for s in samples) < min(s.rank for s in self.samples):
            self._improved_at = self.loops
        self.samples += samples

    def propose(self, batch: Batch) -> None:
        self.loops += 1
        if self.loops == 1:
            self._begin(batch)
            return
        if sum(not s.evaluation.failed for s in self.samples) >= 2:
            with self._device_seeded():
                optima = self._add_optima(batch)
            for _ in range(20):
                if len(optima) and len(batch) < self.increment:
                    disturbed = self.disturber.around(optima[0], self.increment)
                    batch.fill(disturbed, "disturbance", self.increment)
        batch.fill_at_random(self.space, self.rng, self.increment)

    def _begin(self, batch: Batch) -> None:
        space, size = self.space, self.settings.initial
        if size is None and (self.settings.greedy or space.binary):
            points = np.tile(self.start, (space.size, 1))
            np.fill_diagonal(points, self.start < 0.5)
            batch.fill(self.disturber.admissible(points), "initial", len(batch) + space.size)
            return
        size = size or 100
        batch.fill(self.disturber.admissible(space.sample(self.rng, size)), "initial", size)
        batch.fill_at_random(space, self.rng, size)

    def _add_optima(self, batch: Batch) -> Array:
        """Train the network and search it. Returns all the optima found, best first."""
        settings = self.settings
        if settings.later_network is not None and self.loops == settings.later_network[0]:
            self.model = ReciprocalModel(
                settings.later_network[1], self.space.size, self.model.binary
            )
        objectives, offset, unit = _positive_objectives(self.samples)
        with batch.training():
            points = np.array([s.point for s in self.samples])
            predict = self.model.fit(points, objectives, settings.epochs)
        cost = self._penalised(predict)
        if self.bats is not None:
            found = self.bats.search(cost, self.space, self.start)
        else:
            found = anneal(cost, self.space.size, settings.annealing_iterations, self.rng)[None]
        optima = self.disturber.admissible(found)
        batch.fill(optima, "network", min(self.optima, self.increment))
        if batch.points:
            batch.prediction = offset + unit * float(predict(as_tensor(batch.points[0][None])))
        return optima

    def _penalised(self, predict: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
        rows = searched_rows(self.space)
        if not len(rows):
            return predict
        matrix, lower, upper = (
            as_tensor(dense(rows.matrix).T),
            as_tensor(rows.lower),
            as_tensor(rows.upper),
        )

        def cost(points: Tensor) -> Tensor:
            level = points @ matrix
            return predict(points) + _PENALTY * (level - level.clamp(lower, upper)).square().sum(1)

        return cost

    @contextmanager
    def _device_seeded(self) -> Iterator[None]:
        """The loop guards the CPU's generator only."""
        if device().type != "cuda":
            yield
            return
        with torch.random.fork_rng(devices=[torch.cuda.current_device()]):
            torch.cuda.manual_seed(int(self.rng.integers(2**63)))
            yield


def _positive_objectives(samples: Sequence[Sample]) -> tuple[Array, float, float]:
    """Costs as `(cost - offset) / unit`, penalised as the paper's truss is. A failure is infinite.

    The reciprocal needs positive values, so others are shifted. The first value becomes 1.
    """
    costs = np.array([s.cost for s in samples])
    known = costs[np.isfinite(costs)]
    offset = 0.0 if known.min() > 0 else known.min() - (np.median(known - known.min()) or 1.0)
    unit = known[0] - offset
    penalty = np.array([(1 + s.evaluation.violation) ** 2 for s in samples])
    return np.where(np.isfinite(costs), (costs - offset) / unit * penalty, np.inf), offset, unit
