"""A pyadjoint problem, restated on arrays."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeAlias

import dolfin
import numpy as np
from pyadjoint import ReducedFunctional, stop_annotating
from pyadjoint.optimization.constraints import Constraint
from pyadjoint.optimization.optimization_problem import (
    MaximizationProblem,
    MinimizationProblem,
    OptimizationProblem,
)
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeResult

from ..errors import ProblemError
from ..evaluation.objective import Objective
from ..history import EarlierLike, History, Outcome
from ..options import Options
from ..search.strategy import fingerprint
from ..search.task import read_earlier, read_task
from ..space.bounds import bound_pairs
from ..storage.identity import summary
from ..types import Array, Callback, Communicator, Value
from .blackbox import BlackBoxFunctional
from .constraints import UserConstraint, wrap_constraints
from .controls import Design, Field
from .tape import Snapshot, TapeView
from .variables import Variables

ProblemLike: TypeAlias = OptimizationProblem | ReducedFunctional
ControlBounds: TypeAlias = (
    Sequence[object] | None
)  # numbers, Constants, Functions, or pairs of them
ControlConstraints: TypeAlias = Constraint | Sequence[Constraint] | None


def as_problem(
    given: ProblemLike, bounds: ControlBounds, constraints: ControlConstraints
) -> OptimizationProblem:
    """Take a problem as it is, or wrap a bare reduced functional in one."""
    if isinstance(given, OptimizationProblem):
        if bounds is not None or constraints is not None:
            raise ProblemError(
                "Give bounds and constraints to the problem, not also to the solver."
            )
        return given
    functional = getattr(given, "rf", given)  # a ReducedFunctionalNumPy wraps the real one
    if not isinstance(functional, ReducedFunctional):
        raise ProblemError(f"Expected a MinimizationProblem or a ReducedFunctional, not {given!r}.")
    problem, count = MinimizationProblem(functional), len(functional.controls)
    problem.constraints = constraints
    if bounds is not None:  # set afterwards, as pyadjoint refuses a Constant for a Function
        pairs = bound_pairs(bounds, count, (list, tuple))
        problem.bounds = pairs * (count // len(pairs))
    return problem


class ArrayProblem:
    """Holds the `task` for the search, and turns its result back into controls."""

    def __init__(self, problem: OptimizationProblem, options: Options, gradient_free: bool) -> None:
        self._always_admissible = gradient_free  # MMA's iterates may break linear constraints
        self.functional = problem.reduced_functional
        self.tape = TapeView(self.functional)
        self.variables = variables = Variables(problem, options, reduce_large=gradient_free)
        self.controls = variables.controls
        self._exact: dict[bytes, Array] = {}
        self._kept: tuple[tuple[float, float], bytes, Snapshot] | None = None
        self.constraints = wrap_constraints(problem.constraints, variables, self.tape)
        if self.constraints:
            with self.tape.state_hidden():
                for constraint in self.constraints:
                    constraint.recognise(variables)

        known = () if options.initial_designs is None else options.initial_designs
        if not isinstance(known, list | tuple | np.ndarray):
            raise ProblemError("initial_designs must be a list of designs.")
        self.starts = [self.controls.start, *(self.controls.read(d, "A design") for d in known)]
        restricted = [variables.restrict(start) for start in self.starts]
        self.options = replace(
            options,
            maximize=options.maximize or isinstance(problem, MaximizationProblem),
            values=variables.values,
            coordinates=variables.coordinates()
            if options.coordinates is None
            else options.coordinates,
            initial_designs=restricted[1:],
            callback=self.translated(options.callback),
            initial_evaluations=self._earlier(options.initial_evaluations),
            comm=self._mesh_comm() if options.comm is None else options.comm,
        )
        bounds = Bounds(variables.lower, variables.upper)
        self.task = read_task(restricted[0], bounds, self._array_constraints(), self.options)
        parsed, self.identity = self.task.constraints, self._identity()
        self.objective = Objective(
            self._solve, parsed.functions, parsed.limits, self._check_linear, self._keep_if_best
        )

    def keep_starts_exact(self, designs: list[Array]) -> None:
        """Let `designs`, the starts as the basis sees them, stand for the starts themselves.

        A basis blurs a detailed start, and the result must be no worse than a feasible one.
        """
        for design, start in zip(designs, self.starts, strict=True):
            if (
                self.variables.reduced
                and self.variables.allows(start)
                and self._meets_linear(start)
            ):
                self._exact.setdefault(fingerprint(design), start)

    def _meets_linear(self, numbers: Array) -> bool:
        with self.tape.state_hidden():
            return all(
                c.affine is None or c.linear_rows_met(c.function(numbers), 1e-9)
                for c in self.constraints
            )

    def expand(self, design: Array) -> Array:
        exact = self._exact.get(fingerprint(design))
        return self.variables.expand(design) if exact is None else exact

    def _solve(self, design: Array) -> Value:
        return self._evaluate(self.expand(design))

    def _evaluate(self, numbers: Array) -> Value:
        return self.functional(self.controls.controls.delist(self.controls.make(numbers)))

    def _check_linear(self, design: Array) -> None:
        for constraint in self.constraints:
            if self._always_admissible and not constraint.is_learned:
                self._constraint_values(constraint, design)

    def _constraint_values(self, constraint: UserConstraint, design: Array) -> Array:
        with self.tape.state_reused():
            return constraint.learned(self.expand(design), self._always_admissible)

    def _array_constraints(self) -> list[LinearConstraint | NonlinearConstraint]:
        linear = [
            LinearConstraint(c.affine.matrix, -c.affine.offset, c.upper - c.affine.offset)
            for c in self.constraints
            if c.affine is not None
        ]
        return linear + [
            NonlinearConstraint(functools.partial(self._constraint_values, c), 0.0, c.upper)
            for c in self.constraints
            if c.is_learned
        ]

    def _keep_if_best(self, design: Array, outcome: Outcome) -> None:
        rank = outcome.excess(self.options.constraint_tolerance), self.options.sign * outcome.value
        if not outcome.failed and (self._kept is None or rank < self._kept[0]):
            self._kept = rank, fingerprint(design), self.tape.snapshot()

    def in_controls(self, result: OptimizeResult) -> OptimizeResult:
        """Make `x` the controls' numbers. The search's own go to `variables`."""
        result.variables = result.x
        if result.x is not None:
            result.x = self.expand(result.x).copy()
        return result

    def translated(self, callback: Callback | None) -> Callback | None:
        return None if callback is None else lambda result: callback(self.in_controls(result))

    def settle(self, result: OptimizeResult, may_solve: bool) -> Design:
        """Leave the tape at the best design, and return fresh copies of that design."""
        self.in_controls(result)
        numbers = self.controls.start if result.x is None else result.x
        kept, self._kept = self._kept, None
        ours = (
            kept is not None and result.x is not None and kept[1] == fingerprint(result.variables)
        )
        if kept is not None and ours and self.tape.keeps_all_values:
            self.tape.restore(kept[2])
        elif may_solve and not isinstance(self.functional, BlackBoxFunctional):
            self._evaluate(numbers)
            result.extra_solves += 1
        else:
            with stop_annotating():
                for control, value in zip(
                    self.controls.controls, self.controls.make(numbers), strict=True
                ):
                    control.update(value)
        result.control = self.controls.controls.delist(self.controls.make(numbers))
        return result.control

    def _earlier(self, earlier: EarlierLike) -> EarlierLike:
        if earlier is None or isinstance(earlier, History):
            return earlier
        pairs = read_earlier(earlier, self.controls.read)
        kept = []
        for numbers, value in pairs:
            design = self.variables.restrict(numbers)
            if (
                np.abs(self.variables.expand(design) - numbers).max()
                <= 1e-8 * np.abs(numbers).max()
            ):
                kept.append((design, value))
        if len(kept) < len(pairs):
            warnings.warn(
                f"{len(pairs) - len(kept)} earlier evaluations lie outside the bounds or basis, "
                "and are not used. Pass good ones as initial_designs.",
                stacklevel=2,
            )
        return kept

    def _mesh_comm(self) -> Communicator:
        """The ranks that must solve together. If no mesh is in sight, all of them."""
        meshes = [it.space.mesh() for it in self.controls.layouts if isinstance(it, Field)]
        meshes += [
            variable.output.function_space().mesh()
            for block in self.functional.tape.get_blocks()
            for variable in block.get_outputs()
            if isinstance(variable.output, dolfin.Function)
        ]
        comms = [mesh.mpi_comm() for mesh in meshes] or [dolfin.MPI.comm_world]
        return max(comms, key=lambda comm: comm.size)

    def _identity(self) -> dict[str, list[float]]:
        """Sums that tell this layout of controls, and this basis, from any other."""
        lower, upper = self.variables.box()
        ramp = lower + (upper - lower) * (np.arange(lower.size) * 0.618 % 1)
        points = [it.points for it in self.controls.layouts if isinstance(it, Field)]
        return {
            "mesh or its numbering": summary(*points),
            "bounds or basis": summary(self.variables.expand(ramp)),
        }
