"""Descend on a model whose gradients are known, and whose solves cost none of the user's."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...halting import halted
from ...types import Array
from ..task import Task
from . import constants as c
from .drafts import Drafting
from .estimator import Sensitivity
from .regions import Regions
from .step import Asymptotes, CriteriaStep
from .subproblem import Subproblem
from .trust import TrustRegion
from .twin.inner import InnerLoop


def descended(
    task: Task,
    model: Callable[[Array], tuple[Array, Array]],
    start: Array,
    steps: int,
    by_criteria: int = 0,
) -> Array:
    """The `model` gives a design's cost and slacks, and a row of derivatives for each.

    The first steps go `by_criteria`, unless a limit forbids such long ones. Those choose the
    members well, but then creep, so moving asymptotes finish.
    """
    space, regions = task.space, Regions(task.space, task.parts)

    def estimate(point: Array) -> Sensitivity:
        values, gradients = model(space.to_design(point))
        return Sensitivity(values, [*map(regions.per_measure, gradients)])

    point = space.to_point(start)
    at, drafting = estimate(point), Drafting(False)
    limits = at.values.size - 1
    trust = TrustRegion(1, 1, np.zeros(limits))
    criteria = Subproblem(regions, drafting, _Given(limits, trust, is_noisy=True), CriteriaStep)
    momentum = Asymptotes(np.ones(point.size), np.zeros(point.size))
    opening = 0 if limits else by_criteria
    for _ in range(opening):
        if halted():
            return space.to_design(point)
        step = criteria.solve(point, at, momentum, 1, trust.margins)
        growth = np.log1p(step.move / (point + regions.zero + c.LEAST_BASE))
        point, at, momentum = step.end(), estimate(step.end()), replace(momentum, last=growth)
    loop = InnerLoop(Subproblem(regions, drafting, _Given(limits, trust, is_noisy=False)), estimate)
    step, _ = loop.iterate(point, at, Asymptotes.first(point.size), steps - opening, 1)
    return space.to_design(step.end())


@dataclass
class _Given:
    inequalities: int
    trust: TrustRegion
    is_noisy: bool
