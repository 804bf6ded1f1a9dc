"""From the grey design to the outline of a solid-and-void part."""

from __future__ import annotations

from contextlib import suppress
from functools import partial

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from ..search.fields.known import descended
from ..types import Array
from .analysis import Analysis
from .problem import Problem
from .replica import FAILURES, Replica

_SHARPNESSES, _STEPS = (8, 16, 32, 64), 12  # of the projection, and the steps at each


def outline(problem: Problem, design: Array, replica: Replica | None) -> Array:
    """A cut loses members that are thinner than a cell. Where the `replica` shows that, the design
    goes on under an ever sharper projection, which thickens some and drops the others."""
    analysis, found = problem.analysis, [_unblurred(problem.analysis, design)]
    if replica is None:
        return found[0]

    def rank(density: Array) -> tuple[float, float]:
        cost, *slacks = problem.outputs(replica.solved(density))
        return -min(0, *slacks, 0), cost

    grey, ranks = rank(analysis.density(design)), [rank(solid(analysis, found[0]))]
    with suppress(*FAILURES):
        for sharpness in _SHARPNESSES:
            if ranks[-1] <= grey:
                break
            model = partial(_linearised, problem, replica, sharpness)
            design = descended(problem.task, model, design, _STEPS)
            found.append(_projected(analysis, design, sharpness)[0])
            ranks.append(rank(solid(analysis, found[-1])))
    return found[ranks.index(min(ranks))]


def solid(analysis: Analysis, density: Array) -> Array:
    """Fill the densest cells, until they hold the design's volume."""
    own, found = density[analysis.free], density.copy()
    order = np.argsort(-own, kind="stable")
    filled = np.cumsum(analysis.volumes[order]) <= own @ analysis.volumes * (1 + 1e-12)
    found[analysis.free[order]] = filled
    return found


def _unblurred(analysis: Analysis, design: Array) -> Array:
    """Undo half of the filter's blur, in which thin members would be lost. The volume stays."""
    found = analysis.density(design)
    own = found[analysis.free]
    sharper = design + own
    found[analysis.free] = sharper * (own @ analysis.volumes) / (sharper @ analysis.volumes or 1)
    return found


def _projected(analysis: Analysis, design: Array, sharpness: float) -> tuple[Array, Array]:
    """Return the density under a step that keeps its volume (Xu, Cai and Cheng 2010), and the
    step's derivative."""
    found, volumes = analysis.density(design), analysis.volumes
    own = found[analysis.free]
    level = brentq(lambda level: (expit(sharpness * (own - level)) - own) @ volumes, -9, 9)
    found[analysis.free] = stepped = expit(sharpness * (own - level))
    return found, sharpness * stepped * (1 - stepped)


def _linearised(
    problem: Problem, replica: Replica, sharpness: float, design: Array
) -> tuple[Array, Array]:
    analysis, volumes = problem.analysis, problem.analysis.volumes
    density, rates = _projected(analysis, design, sharpness)
    solution = replica.solved(density)
    rows = problem.by_density(solution) * rates
    rows += np.outer(rows.sum(axis=1), volumes * (1 - rates)) / (volumes @ rates)  # as it shifts
    return problem.outputs(solution), rows @ analysis.filter
