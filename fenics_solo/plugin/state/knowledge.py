"""What a FEniCS problem gives the twin besides its solves: its objective and its constraints."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from pyadjoint import AdjFloat, stop_annotating

from ...fem.layout import Unsupported
from ...outcomes import Limits
from ...ranks import Collective
from ...space.linear import dense
from ...twin.library.given import Form
from ...twin.objective.given import DesignLimit, GivenFunction, Knowledge, Linearisation
from ...types import Array
from ..blackbox import BlackBoxFunctional
from ..constraints import UserConstraint
from ..controls import flatten
from ..stack import stack
from ..tape import TapeView
from ..variables import Variables
from .functionals import Functional
from .steps import Assembly, Steps, is_plain


class KnowledgeReader:
    """`names` are those of a `SolutionReader`, or None if there is no twin."""

    def __init__(
        self, functional: Any, tape: TapeView, variables: Variables, names: Mapping[Any, str] | None
    ) -> None:
        self._functional, self._tape, self._variables, self._names = (
            functional,
            tape,
            variables,
            names,
        )

    def read(
        self, constraints: Sequence[UserConstraint], terms: Sequence[Form], collective: Collective
    ) -> Knowledge:
        functions, limits = list(self._objective()), []
        for constraint in (c for c in constraints if c.is_learned and self._variables.affine):
            with self._tape.state_hidden():
                jacobian = constraint.differentiator(self._variables.controls.start)
            if jacobian is not None:
                values, rows = (
                    partial(self._values, constraint),
                    partial(self._rows, constraint, jacobian),
                )
                sides = Limits(np.zeros(1), np.array([constraint.upper]))
                limits.append(
                    DesignLimit(collective.shared(values), collective.shared(rows), sides)
                )
            elif constraint.form is not None:
                functions += self._on_state(constraint)
        return Knowledge([collective.shared(function) for function in functions], limits, terms)

    def _objective(self) -> Iterator[GivenFunction]:
        functional, names = self._functional, self._names
        if names is None:
            return
        if not isinstance(functional, BlackBoxFunctional):
            with suppress(Unsupported):
                yield Steps(
                    self._tape,
                    self._variables,
                    names,
                    functional.functional.block_variable,
                    functional.scale,
                )
        elif functional.objective is not None:
            yield _InState(
                functional.objective, functional.originals, functional.scale, self._variables, names
            )

    def _on_state(self, constraint: Any) -> Iterator[GivenFunction]:
        tape, names, own = self._tape, self._names, constraint.constraint.u
        if names is None:
            return
        if isinstance(self._functional, BlackBoxFunctional):
            controls = {own: constraint.owner} | self._functional.originals
            yield _InState(constraint.form, controls, 1.0, self._variables, names)
            return
        inputs = {thing: thing.block_variable for thing in constraint.given if tape.varies(thing)}
        inputs |= (
            {own: tape.controls[constraint.owner]} if own in constraint.form.coefficients() else {}
        )
        if is_plain(list(inputs.values()), tape):
            last = Assembly(constraint.form, inputs, AdjFloat(0).block_variable, tape)
            with suppress(Unsupported):
                yield Steps(tape, self._variables, names, last.outputs[0], 1.0, last)

    def _values(self, constraint: UserConstraint, design: Array) -> Array:
        with self._tape.state_hidden():
            return constraint.learned_rows(constraint.function(self._variables.expand(design)))

    def _rows(
        self, constraint: UserConstraint, jacobian: Callable[[Array], Any], design: Array
    ) -> Array:
        with self._tape.state_hidden():
            rows = jacobian(self._variables.expand(design))
        return constraint.learned_rows(dense(self._variables.pull_back(rows)))


class _InState:
    """`scale` times a form in a black box's named state, and in the Functions for its
    `controls`."""

    def __init__(
        self,
        form: Any,
        controls: Mapping[Any, int],
        scale: float,
        variables: Variables,
        names: Mapping[Any, str],
    ) -> None:
        self._form, self._scale, self._variables, self._names = form, scale, variables, names
        self._controls = {f: controls[f] for f in form.coefficients() if f in controls}
        self._functional: Functional | None = None  # which waits for the first solve's names

    def __call__(
        self, design: Array, fields: Mapping[str, Array], sharpness: float, derive: bool
    ) -> Linearisation:
        controls = self._variables.controls
        state = {
            f: self._names[id(f)]
            for f in self._form.coefficients()
            if self._names.get(id(f)) in fields
        }
        if not all(map(stack.is_function, self._controls)):
            raise Unsupported("its form holds a control that is no Function")
        with stop_annotating():
            self._functional = functional = self._functional or Functional(
                self._form, [*state, *self._controls]
            )
            designs = controls.make(self._variables.expand(design))
            values = {
                f: stack.function_in(stack.space_of(f), fields[name]) for f, name in state.items()
            }
            value = self._scale * flatten(
                functional(values | {f: designs[k] for f, k in self._controls.items()})
            )
            if not derive:
                return Linearisation(value)
            by_controls = np.zeros((1, controls.start.size))
            for function, k in self._controls.items():
                by_controls[0, controls.slices[k]] += self._scale * functional.derivative(function)
            by_field = {
                name: self._scale * functional.derivative(f)[None]
                for f, name in state.items()
                if f not in self._controls
            }
        return Linearisation(value, self._variables.pull_back(by_controls).toarray(), by_field)
