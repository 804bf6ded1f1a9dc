"""Optimise a small linear deck on its replica, so that CalculiX begins near the end."""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Callable
from functools import cache

from tqdm import tqdm

from ..halting import halting
from ..memory import Memory
from ..search.fields.known import descended
from ..types import Array
from .analysis import Solution
from .goals import Stress
from .problem import Problem
from .replica import FAILURES, Replica
from .steps import Procedure

logger = logging.getLogger("fenics_solo")
_MOST_NODES = 5000  # beyond them its solves take longer than all of CalculiX's runs
_FEWEST_RUNS = 4  # the deck's own, its matrices, and two designs
_STEPS, _BY_CRITERIA = 42, 12  # on it, and how many of those are by optimality criteria
_TOLERANCE = 0.15  # CalculiX leaves the hourglass energy out of what it prints


def rehearse(problem: Problem, original: Solution) -> tuple[Replica, Array] | tuple[None, None]:
    """Return the replica and its optimum, if CalculiX bore them out.

    The verdict is kept, so that a resumed run begins where the first did.
    """
    replica = cache(lambda: Replica(problem.analysis, original))
    kept = problem.analysis.runner.kept("rehearsal", lambda: _rehearsed(problem, replica))
    return (replica(), kept["start"]) if kept else (None, None)


def _rehearsed(problem: Problem, build: Callable[[], Replica]) -> Memory:
    analysis, task = problem.analysis, problem.task
    deadline = time.perf_counter() + (task.options.max_time or math.inf) / 2

    def model(design: Array) -> tuple[Array, Array]:
        bar.update()
        solution = build().solved(analysis.density(design))
        return problem.outputs(solution), problem.by_density(solution) @ analysis.filter

    try:
        if not (_suits(problem) and build().error() < _TOLERANCE):
            return {}
        hidden = None if task.options.progress else True
        with (
            tqdm(desc="On its element matrices", total=1 + _STEPS, disable=hidden) as bar,
            halting(lambda: time.perf_counter() > deadline),
        ):
            start = descended(task, model, task.starts[0], _STEPS, _BY_CRITERIA)
        both = [solver.solved(analysis.density(start)) for solver in (build(), analysis)]
    except FAILURES as error:
        logger.info("The search goes on without a replica. %s", error)
        return {}
    goals = problem.goal, *problem.limits
    agrees = all(math.isclose(*map(goal.value, both), rel_tol=_TOLERANCE) for goal in goals)
    return {"start": start} if agrees else {}


def _suits(problem: Problem) -> bool:
    """A spring or a point mass may do next to nothing in the solid, and yet decide the layout."""
    analysis, deck, options = problem.analysis, problem.analysis.deck, problem.task.options
    elements = sum(b.numbers.size for b in deck.model.blocks if b.type != "DCOUP3D")
    return (
        deck.is_linear
        and elements == deck.numbers.size
        and len(deck.model.points) <= _MOST_NODES
        and {step.procedure for step in analysis.steps} <= {Procedure.STATIC, Procedure.FREQUENCY}
        and len({frozenset(step.prescribed) for step in analysis.steps}) == 1
        and not any(isinstance(goal, Stress) for goal in (problem.goal, *problem.limits))
        and options.min_feature_size is None
        and (options.max_evaluations or 0) >= _FEWEST_RUNS
    )
