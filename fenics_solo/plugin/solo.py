"""`SOLOSolver`: the gradient-free search as a pyadjoint solver."""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import ProblemError, SoloError
from ..evaluation.driver import run
from ..evaluation.mpi import parallel_world
from ..search.optimizer import strategy_factory
from ..search.options import RUN, SEARCH
from ..search.refining import Refining
from .problem import ArrayProblem
from .solver import Solver


class SOLOSolver(Solver):
    """Optimises a reduced functional by evaluating it, never by differentiating it.

    Takes a `MinimizationProblem` or `MaximizationProblem`, or a bare reduced functional with
    `bounds` and `constraints`. docs/options.md lists the `parameters`.
    """

    option_names = SEARCH | RUN | {"basis"}

    def _prepare(self, options: Any) -> ArrayProblem:
        problem = ArrayProblem(self.problem, options, gradient_free=True)
        problem.keep_starts_exact(problem.task.optimizer().starts)
        if (world := parallel_world()) is not None:
            ours = np.concatenate(list(problem.task.identity.values()))
            theirs = world.bcast(ours)
            same = ours.shape == theirs.shape and np.allclose(ours, theirs, rtol=1e-10)
            if not all(world.allgather(same)):
                raise ProblemError(
                    "The ranks do not agree on the controls. Every group of ranks needs the same "
                    "mesh, numbered alike, so the groups must be of one size."
                )
        return problem

    def _run(self, problem: ArrayProblem) -> Any:
        options, stages = problem.options, problem.variables.stages()
        strategy, searches = options.strategy, []
        if stages:
            refining = functools.partial(Refining, strategy_factory(options), stages)

            def strategy(*arguments: Any) -> Refining:
                searches.append(refining(*arguments))
                return searches[-1]

        options = replace(options, strategy=strategy, callback=problem.translated(options.callback))
        try:
            result = run(replace(problem.task, options=options))
        except SoloError as error:
            if error.result is not None:
                problem.settle(error.result, may_solve=False)
                self.result = error.result
            raise
        stage = searches[-1].stage if searches else 0
        if (world := parallel_world()) is not None:
            stage = world.bcast(stage)
        result.basis = problem.controls.controls.delist(problem.variables.bases(stage))
        return result
