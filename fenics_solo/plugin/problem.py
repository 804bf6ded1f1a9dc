"""A pyadjoint problem, restated on arrays."""

from __future__ import annotations

import functools
import logging
import os
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from pyadjoint import stop_annotating
from pyadjoint.optimization.optimization_problem import (
    MaximizationProblem,
    OptimizationProblem,
)
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeResult

from ..api.strategies import MOST_VARIABLES, require_few_variables
from ..errors import JournalError, ProblemError
from ..evaluation.objective import Objective
from ..fem.layout import TooLarge, Unsupported
from ..history import History, Outcome
from ..memory import fingerprint
from ..options import Options
from ..ranks import Collective, is_root, parallel_world
from ..search.feasibility import Feasibility
from ..search.task import read_task
from ..space.parts import Part
from ..stacks import fenics_in_use
from ..storage.journal import stored_meta
from ..twin.library.given import require_usable
from ..twin.objective.given import Knowledge
from ..types import Array, Callback, Communicator, Value, Verbatim
from .blackbox import BlackBoxFunctional
from .constraints import UserConstraint, wrap_constraints
from .controls import Controls, Design, flatten
from .earlier import in_variables
from .parts import parts_of
from .posing import constraints_of
from .replay import Recording
from .script import Script
from .series import find_series
from .settings import Assignments, settings_of
from .stack import stack
from .stale import require_fresh
from .state.knowledge import KnowledgeReader
from .state.reading import StateReader, find_state
from .state.solutions import SolutionReader, Taped
from .tape import Snapshot, TapeView, is_foreign, is_plain_replay
from .variables import Variables

logger = logging.getLogger("fenics_solo")


class ArrayProblem:
    """Holds the `task` for the search, and turns its result back into controls."""

    def __init__(self, problem: OptimizationProblem, options: Options, gradient_free: bool) -> None:
        self.functional = problem.reduced_functional
        self.tape, self.controls = TapeView(self.functional), Controls(self.functional.controls)
        self._meshes, stored = (
            stack.MovingMeshes(self.tape.dependent_variables),
            _stored_meta(options),
        )
        self._name_unused_controls(constrained=bool(problem.constraints))
        self.series = find_series(self.functional, self.controls, self.tape)
        if (stored and not stored.get("series")) or options.basis is not None:
            self.series = []
        self.meta = {"series": bool(self.series), "own_units": stored.get("own_units", not stored)}
        self.state = self._find_state(options, stored) if gradient_free else None
        on_values = gradient_free and self.state is None
        sized = options.min_feature_size is not None or bool(options.rules)
        plain = options.strategy == "auto" and options.basis is None
        self.coarsened = on_values and plain and bool(self.series)  # by the search, and no basis
        self.variables = variables = Variables(
            problem, self.controls, options,
            reduce_large=on_values and not (sized or self.coarsened),
            keep_frozen=self.state is not None or sized or bool(self.series),
            own_units=self.meta["own_units"],
        )  # fmt: skip
        free = int((variables.lower < variables.upper).sum())
        self.coarsened |= on_values and plain and free > MOST_VARIABLES
        if on_values and not self.coarsened:
            require_few_variables(free)
        self.constraints = self._read_constraints(problem, thorough="problem" in stored)
        self._recording = (
            options.verify_resume and Recording.of(self.functional, self.tape)
        ) or None
        self._resumes = bool(stored)

        known = () if options.initial_designs is None else options.initial_designs
        known = [known] if isinstance(known, str | os.PathLike) else known
        if not isinstance(known, list | tuple | np.ndarray):
            raise ProblemError("initial_designs must be a list of designs.")
        starts = [self.controls.start, *(self._read(design) for design in known)]
        restricted, meaning = [variables.restrict(start) for start in starts], variables.meaning()
        points = options.coordinates
        self.options = replace(
            options,
            maximize=options.maximize or isinstance(problem, MaximizationProblem),
            values=variables.values,
            coordinates=variables.coordinates() if points is None else points,
            initial_designs=restricted[1:],
            callback=self._translated(options.callback),
            initial_evaluations=in_variables(options.initial_evaluations, variables, meaning),
            comm=self._mesh_comm() if options.comm is None else options.comm,
        )
        bounds = Bounds(variables.lower, variables.upper)
        layouts = (
            variables.layouts(self._spaces(options.state)) if sized and points is None else None
        )
        task = read_task(restricted[0], bounds, self._array_constraints(), self.options, layouts)
        solution = self._find_solution(options)
        collective, knowledge = Collective(), Knowledge()
        if self.state is not None:
            names = None if isinstance(solution, str) else solution.names
            reader = KnowledgeReader(self.functional, self.tape, variables, names)
            knowledge = reader.read(self.constraints, options.terms, collective)
        self.task = replace(
            task,
            knowledge=knowledge,
            source=solution if isinstance(solution, str) else solution.source,
            parts=self._parts(task.parts),
            controls=self._detailed(task.starts, starts) if gradient_free and not sized else {},
            meaning=meaning,
            audit=self._audit,
        )
        self._values: dict[UserConstraint, tuple[Array, Array]] = {}
        self._kept: tuple[tuple[float, float], bytes, Snapshot] | None = None
        self._failed = False
        self._feasibility = Feasibility(
            task.space, task.constraints.limits, options.constraint_tolerance
        )
        self.objective = Objective(
            self._solve, task.constraints.functions, task.constraints.limits, fields=self.state,
            solution=None if isinstance(solution, str) else solution,
            levels=self._levels if len(task.space.rows) else None, observer=self._keep_if_best,
            settings=functools.partial(settings_of, self.tape),
            collective=collective,
        )  # fmt: skip

    def _read_constraints(
        self, problem: OptimizationProblem, thorough: bool
    ) -> list[UserConstraint]:
        """`thorough` is for a run of version 1, which probed every coefficient."""
        script, tape, may_store = Script(self.tape, self.controls), self.tape, self._may_store()
        constraints = wrap_constraints(constraints_of(problem), script, self.variables, tape)
        for constraint in constraints:
            with tape.state_hidden():
                constraint.recognise(self.variables, thorough)
            require_fresh(constraint, tape, script, self.controls.start, may_store)
        return constraints

    def _may_store(self) -> bool:
        """Whether a replay runs code of the user's, which could leave values for a constraint."""
        functional = self.functional
        callbacks = functional.eval_cb_pre, functional.eval_cb_post
        return (
            not is_plain_replay(functional)
            or any(not getattr(it, "__module__", "").startswith("pyadjoint") for it in callbacks)
            or any(map(is_foreign, self.tape.dependent_blocks()))
        )

    def _spaces(self, state: object) -> list[Any]:
        named = state if isinstance(state, list | tuple) else [state]
        things = [*named, *(variable.output for variable in self.tape.dependent_variables)]
        return [stack.space_of(it) for it in things if stack.is_function(it)]

    def check_replay(self) -> int:
        """Returns how many solves that took: none if the run itself begins with the recording."""
        recording, first = self._recording, self.task.starts[0]
        if recording is None:
            return 0
        numbers = self.task.controls.get(fingerprint(first), self.expand(first))
        if recording.is_of(numbers) and not (self.task.earlier or self._resumes):
            return 0
        self._recording = None
        return recording.verify()

    def _audit(self, design: Array, outcome: Outcome) -> None:
        recording = self._recording
        if recording is not None and recording.is_of(self.expand(design)):
            self._recording = None
            if not outcome.failed and self.functional.scale:
                recording.compare(outcome.value / self.functional.scale)

    def _name_unused_controls(self, constrained: bool) -> None:
        functional = self.functional
        if not is_plain_replay(functional):
            return
        moving = getattr(functional, "derivative_components", None) or range(
            len(self.tape.controls)
        )
        if unused := [i for i in self.tape.unused_controls() if i in moving]:
            names = ", ".join(f"{i} ({self.controls.controls[i].control})" for i in unused)
            message = (
                f"On the tape, the functional does not depend on control {names}. Steps done "
                "through vector() or NumPy are not taped: a BlackBoxFunctional runs them all."
            )
            if len(unused) == len(moving) and not constrained:
                raise ProblemError(message)
            warnings.warn(message, stacklevel=2)

    def _find_state(self, options: Options, stored: Mapping[str, Any]) -> StateReader | None:
        """None also if what is to be continued was made in the variables of a grid basis."""
        earlier = options.initial_evaluations
        coarse = (
            isinstance(earlier, History)
            and len(earlier)
            and earlier[0].x.size != self.controls.start.size
        )
        if options.strategy != "auto" or (coarse and options.basis is None):
            return None
        if stored and not stored.get("fields"):
            if options.state is not None and options.state is not False and is_root():
                logger.warning("The stored run was made without fields, and goes on without them.")
            return None
        return find_state(self.functional, self.controls, self.tape, options.state, self.series)

    def _find_solution(self, options: Options) -> SolutionReader | str:
        """What the twin learns from, or why there is no twin."""
        if self.state is None or options.sensitivity == "local":
            return 'sensitivity is "local"'
        tape = None if isinstance(self.functional, BlackBoxFunctional) else self.tape
        try:
            reader = SolutionReader(self.variables, tape, options.state)
        except Unsupported as reason:
            if is_root() and (isinstance(reason, TooLarge) or options.sensitivity == "twin"):
                logger.warning("The twin stands aside: %s.", reason)
            return str(reason)
        if isinstance(reader.source, Taped):
            require_usable(reader.source.layout, options.terms)
        return reader

    def _parts(self, whole: list[Part]) -> list[Part]:
        if self.state is None and not self.coarsened:
            return whole
        if self.state is not None:
            self.state.attach(self.variables)
        return parts_of(self.variables, self.tape, self.series)

    def _read(self, design: object) -> Array:
        """Any control's part of a design may be the path of a file that `write_design` made."""
        parts = design if isinstance(design, list | tuple) else [design]
        if any(isinstance(part, str | os.PathLike) for part in parts):
            if fenics_in_use() != "dolfin":
                raise ProblemError("Under DOLFINx, initial_designs takes Functions, and no paths.")
            from .dolfin.meshes.designs import read_design

            layouts = self.controls.layouts
            if len(parts) != len(layouts):
                raise ProblemError(
                    f"A design needs a path or a value for each of the {len(layouts)} controls."
                )
            design = [
                read_design(part, getattr(layout, "space", None))
                if isinstance(part, str | os.PathLike)
                else part
                for part, layout in zip(parts, layouts, strict=True)
            ]
        return self.controls.read(design, "A design")

    def _detailed(self, designs: list[Array], starts: list[Array]) -> dict[bytes, Array]:
        """Starts that are solved in place of `designs`, which are how the basis sees them.

        A basis blurs a detailed start, and the result must be no worse than a feasible one.
        """
        detailed: dict[bytes, Array] = {}
        for design, start in zip(designs, starts, strict=True):
            blurred = self.variables.reduced and not np.array_equal(self.expand(design), start)
            if blurred and self.variables.allows(start) and self._meets_linear(start):
                detailed.setdefault(fingerprint(design), start)
        return detailed

    def _meets_linear(self, numbers: Array) -> bool:
        with self.tape.state_hidden():
            return all(
                c.affine is None or c.linear_rows_met(c.function(numbers), 1e-9)
                for c in self.constraints
            )

    def expand(self, design: Array) -> Array:
        return np.asarray(design) if isinstance(design, Verbatim) else self.variables.expand(design)

    def _solve(self, design: Array) -> Value:
        self._values = {}
        if self._failed and self._kept is not None and self.tape.keeps_all_values:
            self.tape.restore(self._kept[2])  # dolfinx-adjoint starts each solve from the last
            self._kept = *self._kept[:2], self.tape.snapshot()
        value = self._evaluate(self.expand(design))
        self._meshes.check()
        return value

    def _evaluate(self, numbers: Array) -> Value:
        return self.functional(self.controls.controls.delist(self.controls.make(numbers)))

    def _split(self, constraint: UserConstraint, design: Array) -> tuple[Array, Array]:
        if constraint not in self._values:
            with self.tape.state_reused():
                values = constraint.function(self.expand(design))
            constraint.watch(values)
            self._values[constraint] = constraint.split(values)
        return self._values[constraint]

    def _learned(self, constraint: UserConstraint, design: Array) -> Array:
        return self._split(constraint, design)[0]

    def _levels(self, design: Array) -> Array:
        return np.concatenate([self._split(c, design)[1] for c in self.constraints])

    def _array_constraints(self) -> list[LinearConstraint | NonlinearConstraint]:
        linear = [
            LinearConstraint(c.affine.matrix, -c.affine.offset, c.upper - c.affine.offset)
            for c in self.constraints
            if c.affine is not None
        ]
        return linear + [
            NonlinearConstraint(functools.partial(self._learned, c), 0.0, c.upper)
            for c in self.constraints
            if c.is_learned
        ]

    def _keep_if_best(self, design: Array, outcome: Outcome) -> None:
        """Hold on to the tape's values at what will most likely be the result."""
        self._failed = outcome.failed
        if outcome.failed:
            return
        with suppress(ValueError):  # the number of constraint values has changed
            judged = self.task.starts[0] if isinstance(design, Verbatim) else design
            self._feasibility.learn(judged, outcome)
            rank = self._feasibility.violation(judged, outcome), self.options.sign * outcome.value
            key = fingerprint(self.expand(design))  # if solved again, the model may have changed
            if self._kept is None or rank < self._kept[0] or key == self._kept[1]:
                self._kept = rank, key, self.tape.snapshot()

    def _in_controls(self, result: OptimizeResult) -> OptimizeResult:
        """Make `x` the controls' numbers. The search's own go to `variables`."""
        result.variables, best = result.x, result.history.best
        if best is not None:
            result.x = self.expand(best.x) if best.control is None else best.control.copy()
        if result.sensitivity is not None:
            result.sensitivity = self.variables.spread(result.sensitivity)
        return result

    def _translated(self, callback: Callback | None) -> Callback | None:
        if callback is None:
            return None
        assignments = Assignments(self.tape)

        def call(result: OptimizeResult) -> None:
            with assignments.carried():
                callback(self._in_controls(result))

        return call

    def settle(self, result: OptimizeResult, may_solve: bool) -> Design:
        """Leave the tape at the best design, and return fresh copies of that design."""
        self._in_controls(result)
        numbers = self.controls.start if result.x is None else result.x
        kept, self._kept = None if result.x is None else self._kept, None
        if kept is not None and kept[1] == fingerprint(numbers) and self.tape.keeps_all_values:
            self.tape.restore(kept[2])
        elif may_solve and not isinstance(self.functional, BlackBoxFunctional):
            self._evaluate(numbers)
            result.extra_solves += 1
        elif not self.tape.holds(numbers):
            with stop_annotating():
                for control, value in zip(
                    self.controls.controls, self.controls.make(numbers), strict=True
                ):
                    control.update(value)
        self._meshes.place()
        result.control_bounds = [
            (low.min(), high.max()) for low, high in (part.limits for part in self.variables.parts)
        ]
        result.control_sizes = [layout.size for layout in self.controls.layouts]
        result.control = self.controls.controls.delist(self.controls.make(numbers))
        if result.sensitivity is not None:
            densities = result.sensitivity / flatten([it.measures for it in self.controls.layouts])
            result.sensitivity_field = self.controls.controls.delist(self.controls.make(densities))
        return result.control

    def _mesh_comm(self) -> Communicator:
        """The ranks that must solve together. If no mesh is in sight, all of them."""
        blocks = self.functional.tape.get_blocks()
        outputs = [variable.output for block in blocks for variable in block.get_outputs()]
        functions = filter(
            stack.is_function, [*(it.example for it in self.controls.layouts), *outputs]
        )
        comms = [stack.comm_of(stack.mesh_of(stack.space_of(it))) for it in functions] or [
            stack.WORLD
        ]
        return max(comms, key=lambda comm: comm.size)


def _stored_meta(options: Options) -> dict[str, Any]:
    """Rank 0 looks, so that all ranks choose the same variables."""
    meta, world = None, parallel_world()
    if options.run_dir is not None and is_root():
        with suppress(JournalError):  # the run itself will say what is wrong
            meta = stored_meta(options.run_dir)
    return (meta if world is None or options.run_dir is None else world.bcast(meta)) or {}
