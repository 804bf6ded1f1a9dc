"""The bat algorithm (BA) and its binary version (BBA), with all bats moving at once."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..space.space import Space
from ..types import Array
from .networks import as_tensor, device

_KEPT_EACH_STEP = 32


@dataclass(frozen=True)
class Bats:
    """The paper's constants. Its populations, 100,000 and more, were for a GPU."""

    population: int = 1000
    steps: int = 200
    frequency: float = 1.0
    loudness: float = 0.95
    pulse_rate: float = 0.85
    alpha: float = 0.999
    gamma: float = 0.1
    inertia: tuple[float, float] = (0.9, 0.2)
    noise: float = 0.001
    binary: bool = False

    @torch.no_grad()
    def search(
        self, cost: Callable[[Tensor], Tensor], space: Space, start: Array | None = None
    ) -> Array:
        """Minimise `cost` on the unit cube. Returns the best points met, best first."""
        swarm, met = Swarm(self, space.size, start), []
        for _ in range(self.steps + 1):
            points = swarm.fly() if self.binary else _snapped(swarm.fly(), space)
            values = cost(points)
            swarm.settle(values)
            order = values.argsort()
            distinct = order[values[order].diff(prepend=values.new_full((1,), -math.inf)) > 0]
            met.append((values[distinct[:_KEPT_EACH_STEP]], points[distinct[:_KEPT_EACH_STEP]]))
        values, points = (torch.cat(part) for part in zip(*met, strict=True))
        return points[values.argsort()].double().cpu().numpy()


class Swarm:
    """Call `fly` for trial positions and `settle` with their costs, in turn."""

    def __init__(self, bats: Bats, size: int, start: Array | None) -> None:
        self.bats, self.step = bats, -1
        spread = _uniform(bats.population, size)
        self.position = self.trial = (spread < 0.1).float() if bats.binary else spread
        if bats.binary and start is not None:
            # A binary bat's velocity never decays, so one that begins far away never settles.
            self.position[::2] = as_tensor(start)
        self.velocity = torch.zeros_like(spread)
        self.values = spread.new_full((bats.population,), math.inf)

    @property
    def loudness(self) -> float:
        return self.bats.loudness * self.bats.alpha**self.step

    def fly(self) -> Tensor:
        self.step += 1
        if self.step == 0:
            return self.trial
        bats, position, shape = self.bats, self.position, self.position.shape
        best = position[self.values.argmin()]
        follows = _uniform(*shape) > bats.pulse_rate * (1 - math.exp(-bats.gamma * self.step))
        # Towards the best bat, as in the authors' runs. The printed formula leads away.
        pull = (best - position) * bats.frequency * _uniform(bats.population, 1)
        if bats.binary:
            self.velocity += pull
            chance = (2 / math.pi * torch.atan(math.pi / 2 * self.velocity)).abs() + 1 / shape[1]
            flipped = torch.where(_uniform(*shape) < chance, 1 - position, position)
            self.trial = torch.where(follows, best, flipped)
        else:
            first, last = bats.inertia
            inertia = (1 - self.step / bats.steps) ** 2 * (first - last) + last
            self.velocity = inertia * self.velocity + pull
            near_best = best + bats.noise * self.loudness * torch.randn_like(position)
            self.trial = torch.where(follows, near_best, position + self.velocity).clamp(0, 1)
        return self.trial

    def settle(self, values: Tensor) -> None:
        heard = (_uniform(len(values)) <= self.loudness) | (self.step == 0)
        accepted = heard & (values <= self.values)
        self.position = torch.where(accepted[:, None], self.trial, self.position)
        self.values = torch.where(accepted, values, self.values)


BINARY_BATS = Bats(frequency=2.0, loudness=0.25, pulse_rate=0.4, gamma=10.0, binary=True)


def _uniform(*size: int) -> Tensor:
    return torch.rand(size, device=device(), dtype=torch.float32)


def _snapped(points: Tensor, space: Space) -> Tensor:
    points = points.clone()
    for levels in space.levels:
        units = as_tensor(levels.units)
        nearest = torch.bucketize(points[:, levels.columns], (units[1:] + units[:-1]) / 2)
        points[:, levels.columns] = units[nearest]
    return points
