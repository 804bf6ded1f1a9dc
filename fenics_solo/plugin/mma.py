"""`MMASolver`: the adjoint baseline, on the same problems as `SOLOSolver`."""

from __future__ import annotations

from collections import defaultdict
from functools import partial

import numpy as np
from pyadjoint import stop_annotating
from scipy.optimize import OptimizeResult, approx_fprime

from ..baselines.moving_asymptotes import require_few_entries, run_mma
from ..errors import ProblemError
from ..options import Options
from ..space.linear import dense
from ..types import Array
from .blackbox import BlackBoxFunctional
from .constraints import UserConstraint
from .controls import flatten
from .problem import ArrayProblem
from .solver import Solver


class MMASolver(Solver):
    """The adjoint baseline: NLopt's method of moving asymptotes, on any `SOLOSolver` problem.

    Parameters
    ----------
    problem
        As for `SOLOSolver`.
    bounds
        As for `SOLOSolver`.
    constraints
        As for `SOLOSolver`.
    parameters
        `max_evaluations`, `max_time`, `target`, `maximize`, `constraint_tolerance`, `progress`,
        `callback`, `verify_resume` and `basis`, as for `SOLOSolver`. With `difference_step`,
        gradients come from forward differences of that share of each range, and each counts as an
        evaluation.

    Attributes
    ----------
    result : scipy.optimize.OptimizeResult
        After `solve()`, which returns the best controls. `njev` counts the adjoint solves.

    Raises
    ------
    OptionError, ProblemError
        As for `SOLOSolver`, and for a functional without an adjoint.
    EvaluationError
        If the start fails, or a gradient is not finite.
    MissingDependencyError
        Without NLopt.

    Examples
    --------
    >>> solver = MMASolver(problem, {"max_evaluations": 20})
    >>> rho_opt = solver.solve()
    >>> solver.result.feasible
    True
    """

    option_names = frozenset({
        "max_evaluations", "max_time", "target", "seed", "maximize", "constraint_tolerance",
        "progress", "callback", "basis", "difference_step", "max_iterations", "gain_tolerance",
        "verify_resume",
    })  # fmt: skip

    def _prepare(self, options: Options) -> ArrayProblem:
        problem = ArrayProblem(self.problem, options, gradient_free=False)
        adjoint = problem.variables.affine and not isinstance(
            problem.functional, BlackBoxFunctional
        )
        if not adjoint and options.difference_step is None:
            raise ProblemError(
                "A BlackBoxFunctional or a volume threshold has no adjoint gradient. "
                "Use SOLOSolver, or set difference_step."
            )
        require_few_entries(problem.task)
        return problem

    def _run(self, problem: ArrayProblem) -> OptimizeResult:
        result = run_mma(problem.task, problem.objective, partial(_gradients, problem))
        result.basis = problem.controls.controls.delist([p.basis for p in problem.variables.parts])
        return result


def _gradients(problem: ArrayProblem, design: Array, doubted: Array) -> Array | None:
    """Rows for the objective, then the inequalities and the equalities: learned, then doubted.

    None if a constraint on the state has no jacobian, which leaves all to finite differences.
    """
    rows: dict[tuple[bool, bool], list[Array]] = defaultdict(list)
    for constraint in problem.constraints:
        linear = np.zeros(0, dtype=bool) if constraint.affine is None else constraint.affine.mask
        wrong, doubted = np.split(doubted, [linear.sum()])
        if constraint.is_learned or wrong.any():
            if (jacobian := _jacobian(problem, constraint, design)) is None:
                return None
            equal = constraint.upper == 0
            rows[equal, False].append(jacobian[~linear] if linear.size else jacobian)
            rows[equal, True].append(jacobian[np.flatnonzero(linear)[wrong]])
    with stop_annotating():
        slope = flatten(problem.functional.derivative())
    ordered = (block for key in sorted(rows) for block in rows[key])
    return np.vstack([dense(problem.variables.pull_back(slope[None])), *ordered])


def _jacobian(problem: ArrayProblem, constraint: UserConstraint, design: Array) -> Array | None:
    with problem.tape.state_reused(recording=True):
        if (given := constraint.jacobian(problem.expand(design))) is not None:
            return dense(problem.variables.pull_back(given))

    def values(x: Array) -> Array:
        return constraint.function(problem.expand(x))

    with problem.tape.state_hidden():  # one that needs no solve is differenced on its own
        if not np.isfinite(here := values(design)).all():
            return None
        lower, upper = problem.variables.box()
        steps = 1e-7 * (upper - lower) * np.where(2 * design < lower + upper, 1, -1)
        return approx_fprime(design, values, np.where(steps, steps, 1.0)).reshape(here.size, -1)
