"""`SOLOSolver`: the gradient-free search as a pyadjoint solver."""

from __future__ import annotations

from functools import partial
from typing import Any

from scipy.optimize import OptimizeResult

from ..api.strategies import strategy_factory
from ..errors import ProblemError, SoloError
from ..evaluation.driver import run
from ..options import RUN, SEARCH, Options
from ..ranks import parallel_world
from ..search.coarse import value_search
from ..search.refining import Refining
from ..storage.identity import difference
from .problem import ArrayProblem
from .solver import Solver


class SOLOSolver(Solver):
    """Optimises a reduced functional by evaluating it, never by differentiating it.

    Parameters
    ----------
    problem
        A `MinimizationProblem` or `MaximizationProblem`, or a bare reduced functional.
    parameters
        A dict of options. Most often `max_evaluations` (the budget), `seed`, `values` (the allowed
        ones, such as `(0, 1)`), `basis` (few variables for a large control), `workers` and
        `run_dir` (to keep every evaluation, and resume). The search learns from the solution's
        fields, which it finds on the tape. `state` names them for a black box, and
        `state=False` uses the objective's value alone. `sensitivity` chooses between the twin,
        which learns the equations, and the local estimator. docs/options.md has them all.
    bounds
        For a bare functional: `(lower, upper)`, or a pair for each control. Each bound is a
        number, a Constant or a Function.
    constraints
        For a bare functional: pyadjoint's constraints. Linear ones are met by every design that
        is solved, and others are learned.

    Attributes
    ----------
    result : scipy.optimize.OptimizeResult
        After `solve()`, which returns the best controls and leaves the tape at them. It has `x`,
        `fun`, `feasible`, `success`, `message`, `nfev`, `seed` and the whole `history`.
        `sensitivity` is the estimated derivative, and `explanation` says what was learned.

    Raises
    ------
    OptionError, ProblemError
        For an unknown option, or a start, bound or constraint that cannot be used.
    ProblemError
        From `solve()`, if a replay of the tape does not give the script's value.
    EvaluationError
        If nearly all evaluations fail. It holds the `result` so far.
    JournalError
        If `run_dir` holds another problem, is in use, or cannot be written.

    Examples
    --------
    >>> solver = SOLOSolver(problem, {"max_evaluations": 40, "seed": 0})
    >>> rho_opt = solver.solve()
    >>> solver.result.feasible, solver.result.nfev
    (True, 40)
    """

    option_names = SEARCH | RUN | {"basis"}

    def _prepare(self, options: Options) -> ArrayProblem:
        problem = ArrayProblem(self.problem, options, gradient_free=True)
        if (world := parallel_world()) is not None:
            same = difference(problem.task.meaning, world.bcast(problem.task.meaning)) is None
            if not all(world.allgather(same)):
                raise ProblemError(
                    "The ranks do not agree on the controls. Every group of ranks needs the same "
                    "mesh, numbered alike, so the groups must be of one size."
                )
        return problem

    def _run(self, problem: ArrayProblem) -> OptimizeResult:
        fields, stages = problem.state is not None, problem.variables.stages()
        task = problem.task
        factory = (
            partial(value_search, task.parts)
            if problem.coarsened
            else strategy_factory(task, fields)
        )
        searches: list[Refining] = []

        def refining(*arguments: Any) -> Refining:
            searches.append(Refining(factory, stages, *arguments))
            return searches[-1]

        try:
            chosen = refining if stages else factory
            result = run(task, problem.objective, chosen, problem.meta | {"fields": fields})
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
