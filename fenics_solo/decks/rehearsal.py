"""Optimise a linear deck on its replica, so that CalculiX begins near the end."""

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
from .corners import corner_count
from .goals import Mass, Stress
from .problem import Problem
from .replica import FAILURES, Replica
from .steps import Procedure

logger = logging.getLogger("fenics_solo")
_MOST_NODES = 5000  # beyond them its solves take longer than all of CalculiX's runs
_MOST_CORNERS, _CORNER_SHARE = 20_000, 0.35  # of a coarse one's nodes, which are then far cheaper
_FEWEST_RUNS = 4  # the deck's own, its matrices, and two designs
_STEPS, _BY_CRITERIA = 42, 12  # on it, and how many of those are by optimality criteria
_TOLERANCE = 0.15  # CalculiX leaves the hourglass energy out of what it prints
_COARSE_TOLERANCE = 0.6  # linear tetrahedra may be twice as stiff


def rehearse(problem: Problem, original: Solution) -> tuple[Replica, Array] | tuple[None, None]:
    """Return the replica and its optimum, if CalculiX bore them out.

    The verdict is kept, so that a resumed run begins where the first did.
    """
    replica = cache(lambda: Replica(problem.analysis, original, _is_large(problem)))
    kept = problem.analysis.runner.kept("rehearsal", lambda: _rehearsed(problem, replica))
    return (replica(), kept["start"]) if kept else (None, None)


def _rehearsed(problem: Problem, build: Callable[[], Replica]) -> Memory:
    analysis, task = problem.analysis, problem.task
    deadline = time.perf_counter() + (task.options.max_time or math.inf) / 2
    tolerance = _COARSE_TOLERANCE if _is_large(problem) else _TOLERANCE

    def model(design: Array) -> tuple[Array, Array]:
        bar.update()
        solution = build().solved(analysis.density(design))
        return problem.outputs(solution), problem.by_density(solution) @ analysis.filter

    try:
        if not (_suits(problem) and build().error() < tolerance):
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
    agrees = all(math.isclose(*map(goal.value, both), rel_tol=tolerance) for goal in goals)
    return {"start": start} if agrees else {}


def _suits(problem: Problem) -> bool:
    """A spring or a point mass may do next to nothing in the solid, and yet decide the layout."""
    analysis, deck, options = problem.analysis, problem.analysis.deck, problem.task.options
    elements = sum(b.numbers.size for b in deck.model.blocks if b.type != "DCOUP3D")
    return (
        deck.is_linear
        and elements == deck.numbers.size
        and (not _is_large(problem) or _may_be_coarse(problem))
        and {step.procedure for step in analysis.steps} <= {Procedure.STATIC, Procedure.FREQUENCY}
        and len({frozenset(step.prescribed) for step in analysis.steps}) == 1
        and not any(isinstance(goal, Stress) for goal in (problem.goal, *problem.limits))
        and options.min_feature_size is None
        and (options.max_evaluations or 0) >= _FEWEST_RUNS
    )


def _is_large(problem: Problem) -> bool:
    return len(problem.analysis.deck.model.points) > _MOST_NODES


def _may_be_coarse(problem: Problem) -> bool:
    """A replica that is too stiff still finds the layout, but would break a limit on a motion."""
    deck = problem.analysis.deck
    most = min(_MOST_CORNERS, _CORNER_SHARE * len(deck.model.points))
    only_mass = all(isinstance(goal, Mass) for goal in problem.limits)
    return only_mass and corner_count(deck) <= most
