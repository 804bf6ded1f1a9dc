"""What the two solvers share."""

from __future__ import annotations

from collections.abc import Collection, Mapping

from pyadjoint.optimization.optimization_solver import OptimizationSolver
from scipy.optimize import OptimizeResult

from ..options import Options, parse_options
from ..ranks import collecting_together
from .controls import Design
from .posing import ControlBounds, ControlConstraints, ProblemLike, as_problem
from .problem import ArrayProblem


class Solver(OptimizationSolver):
    """Checks the problem when it is built, so that bad input costs no solve."""

    option_names: Collection[str] = ()

    @collecting_together()
    def __init__(
        self,
        problem: ProblemLike,
        parameters: Mapping[str, object] | None = None,
        *,
        bounds: ControlBounds = None,
        constraints: ControlConstraints = None,
    ) -> None:
        options = parse_options(parameters, self.option_names, type(self).__name__)
        super().__init__(as_problem(problem, bounds, constraints), dict(parameters or {}))
        self.result: OptimizeResult = None
        self._prepared_for = dict(self.parameters)
        self._prepared: ArrayProblem | None = self._prepare(options)

    @collecting_together()
    def solve(self) -> Design:
        """Return copies of the best controls, as `IPOPTSolver` does. `result` has the rest."""
        problem, self._prepared = self._prepared, None
        now, then = self.parameters, self._prepared_for
        if problem is None or now.keys() != then.keys() or any(now[k] is not then[k] for k in now):
            problem = self._prepare(parse_options(now, self.option_names, type(self).__name__))
        replays = problem.check_replay()
        self.result = self._run(problem)
        self.result.extra_solves += replays
        return problem.settle(self.result, may_solve=not self.result.interrupted)

    def _prepare(self, options: Options) -> ArrayProblem:
        raise NotImplementedError

    def _run(self, problem: ArrayProblem) -> OptimizeResult:
        raise NotImplementedError
