"""`MMASolver`: the adjoint baseline, on the same problems as `SOLOSolver`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from pyadjoint import stop_annotating
from scipy.optimize import approx_fprime

from ..errors import ProblemError
from ..evaluation.mma import run_mma
from ..search.options import Options
from ..search.types import Array
from .blackbox import BlackBoxFunctional
from .constraints import UserConstraint
from .controls import flatten
from .problem import ArrayProblem
from .solver import Solver


class MMASolver(Solver):
    """The method of moving asymptotes (NLopt) on adjoint gradients.

    With `difference_step`, gradients come from finite differences, each a counted evaluation.
    """

    option_names = frozenset({
        "max_evaluations", "max_time", "target", "seed", "maximize", "constraint_tolerance",
        "progress", "callback", "basis", "difference_step",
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
        problem.task.admissible_start()
        return problem

    def _run(self, problem: ArrayProblem) -> Any:
        options = replace(problem.options, callback=problem.translated(problem.options.callback))
        result = run_mma(replace(problem.task, options=options), lambda x: _gradients(problem, x))
        result.basis = problem.controls.controls.delist([p.basis for p in problem.variables.parts])
        return result


def _gradients(problem: ArrayProblem, design: Array) -> Array | None:
    """Rows for the objective, the learned inequalities and the learned equalities.

    None if a constraint on the state has no jacobian, which leaves all to finite differences.
    """
    rows = []
    for constraint in sorted(problem.constraints, key=lambda c: -c.upper):
        if constraint.is_learned:
            if (jacobian := _jacobian(problem, constraint, design)) is None:
                return None
            linear = constraint.affine
            rows.append(jacobian if linear is None else jacobian[~linear.mask])
    with stop_annotating():
        slope = flatten(problem.functional.derivative())
    return np.vstack([problem.variables.pull_back(slope[None]), *rows])


def _jacobian(problem: ArrayProblem, constraint: UserConstraint, design: Array) -> Array | None:
    with problem.tape.state_reused():
        if (given := constraint.jacobian(problem.expand(design))) is not None:
            return problem.variables.pull_back(given)

    def values(x: Array) -> Array:
        return constraint.function(problem.expand(x))

    with problem.tape.state_hidden():  # one that needs no solve is differenced on its own
        if not np.isfinite(here := values(design)).all():
            return None
        lower, upper = problem.variables.box()
        steps = 1e-7 * (upper - lower) * np.where(2 * design < lower + upper, 1, -1)
        return approx_fprime(design, values, np.where(steps, steps, 1.0)).reshape(here.size, -1)
