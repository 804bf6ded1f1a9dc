"""Describe the mesh and the fields of a model to `fem/`, and read their nodal values.

From a tape this takes which values each solve gives and uses, and the marks of its measures. It
never looks at an integrand.
"""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyadjoint import Block, stop_annotating
from scipy import sparse

from ...fem.blackbox import BlackBox
from ...fem.layout import (
    FEWEST_STEPS,
    VIEW,
    Field,
    Kind,
    Layout,
    Shapes,
    Source,
    Unsupported,
    require_room,
)
from ...fem.mesh import Space
from ...types import Array
from ..controls import flatten
from ..stack import stack
from ..tape import TapeView, solves
from ..variables import Variables
from .spaces import Spaces

_MOST_NUMBERS = 8  # of a Constant control, each of which is a field that is the same everywhere
_EXPRESSION_DEGREE = 2  # the highest to which an Expression is interpolated
_MOST_MARKS = 16  # of a MeshFunction
_EARLIER_STEPS = 3  # on one space that a solve may use, through whatever is not itself a solve


@dataclass
class Taped:
    """The source for a tape, whose one layout is known beforehand."""

    layout: Layout

    def layout_of(self, shapes: Shapes) -> Layout:
        return self.layout

    def roomier(self, before: Shapes, now: Shapes) -> Shapes:
        return {}

    def flattened(self, design: Array, arrays: Mapping[str, Array]) -> tuple[Array, int] | None:
        values = arrays.get("values", np.empty(0))
        return (values, 0) if values.size == self.layout.size else None


class SolutionReader:
    """Call it after each solve. Raises `Unsupported` for a model that has no `source`.

    `names` has the name of the view of each solved value on the tape, or of each Function of a
    black box.
    """

    def __init__(self, variables: Variables, tape: TapeView | None, state: object) -> None:
        controls, self._taped = variables.controls, tape is not None
        # The user's own list, which a transient may fill anew in each solve.
        self._named: Sequence[Any] = state if isinstance(state, list | tuple) else [state]
        named = [f for f in self._named if stack.is_function(f)]
        solved: list[Any] = named if tape is None else [v.output for v in _solved(tape)]
        if not variables.affine:
            raise Unsupported("a volume threshold has no derivative")
        if not solved:
            raise Unsupported("no solve gives a Function")
        counts = Counter(stack.size_of(stack.space_of(f)) for f in solved)
        mesh = stack.mesh_of(stack.space_of(solved[-1]))
        once = sum(size * (1 if steps >= FEWEST_STEPS else steps) for size, steps in counts.items())
        require_room(stack.cells_of(mesh).dimension, once, sum(counts.elements()), self._taped)
        self._spaces, self.names = _spaces_before_moves(mesh, tape), dict[Any, str]()
        self._views: dict[str, Array] = {}
        self._fields: list[Field] = []
        self._sources: list[tuple[Callable[[], Any], Array]] = []
        self._given_fields: dict[int, tuple[Any, list[Field]]] = {}
        with stop_annotating():
            designs = [self._add_control(control) for control in controls.controls]
            rows = np.concatenate(
                [s.start + at for s, (_, at) in zip(controls.slices, self._sources, strict=True)]
            )
            if tape is not None:
                self._add_taped(tape, dict(zip(tape.controls, designs, strict=True)))
        matrix = sparse.block_diag([part.matrix for part in variables.parts], format="csr")[rows]
        offset = np.concatenate([part.offset for part in variables.parts])[rows]
        described = self._fields, matrix, offset
        self.source: Source
        if tape is None:
            spaces = {name: space for name, _, space, _ in self._arrays()}
            self.source = BlackBox(self._spaces.mesh, lambda name, _: spaces.get(name), *described)
        else:
            self.source = Taped(Layout(self._spaces.mesh, *described, views=self._views))

    def __call__(self) -> dict[str, Array] | None:
        try:
            if self._taped:
                return {"values": np.concatenate([flatten(it())[at] for it, at in self._sources])}
            arrays, start = dict[str, Array](), 0
            for name, functions, _, numbers in self._arrays():
                arrays[name] = np.array([flatten(function)[numbers] for function in functions])
                for step, function in enumerate(functions):
                    label = name.partition("[")[0] + (f"({step})" if len(functions) > 1 else "")
                    size, self.names[id(function)] = stack.size_of(stack.space_of(function)), label
                    view = arrays.setdefault(VIEW + label, np.full(size, -1))
                    view[numbers.ravel()], start = (
                        start + np.arange(numbers.size),
                        start + numbers.size,
                    )
            return arrays
        except (IndexError, RuntimeError, TypeError, AttributeError, Unsupported):
            return None  # the solve's value is worth keeping anyway

    def _arrays(self) -> Iterator[tuple[str, list[Any], Space, Array]]:
        """Many Functions on one space are time steps, but the first, which may be a density."""
        alike = defaultdict(list)
        for function in self._named:
            alike[stack.identity(stack.space_of(function))].append(function)
        groups = [
            group for it in alike.values()
            for group in ([it[:1], it[1:]] if len(it) > FEWEST_STEPS else [[one] for one in it])
        ]  # fmt: skip
        names: list[str] = []
        for number, group in enumerate(groups, 1):
            name = _own_name(group[0])
            names.append(name if name and name not in names else f"u{number}")
            parts = self._spaces.parts(stack.space_of(group[0]))
            for i, (space, numbers) in enumerate(parts):
                yield f"{names[-1]}[{i}]" if len(parts) > 1 else names[-1], group, space, numbers

    def _add_control(self, control: Any) -> list[Field]:
        value = control.control
        if stack.is_function(value):
            parts = self._spaces.parts(stack.space_of(value))
        elif (count := flatten(value).size) <= _MOST_NUMBERS:
            parts = [(self._spaces.uniform, np.array([[i]])) for i in range(count)]
        else:
            raise Unsupported(f"a control of over {_MOST_NUMBERS} numbers is not a Function")
        return self._add(value, Kind.DESIGN, parts, control.tape_value)

    def _add(
        self, function: Any, kind: Kind, parts: Sequence[Any], source: Callable[[], Any]
    ) -> list[Field]:
        added, whole = [], self._name(function, kind)
        for i, (space, numbers) in enumerate(parts):
            start = self._fields[-1].where.stop if self._fields else 0
            name = f"{whole}[{i}]" if len(parts) > 1 else whole
            added.append(Field(name, kind, space, len(numbers), start, len(self._sources)))
            self._fields.append(added[-1])
        self._sources.append((source, np.concatenate([numbers.ravel() for _, numbers in parts])))
        return added

    def _name(self, function: Any, kind: Kind) -> str:
        earlier = {f.name.partition("[")[0] for f in self._fields if f.kind is kind}
        letter = {Kind.DESIGN: "x", Kind.SOLVED: "u", Kind.GIVEN: "g"}[kind]
        return _own_name(function) or f"{letter}{len(earlier) + 1}"

    def _add_taped(self, tape: TapeView, behind: dict[Any, list[Field]]) -> None:
        """`behind` holds the fields that each value on the tape stands for, or is made from."""
        moves = (v for v in tape.dependent_variables if stack.is_mesh(v.output))
        outputs = {*_solved(tape), *moves}
        for variable in (v for v in tape.dependent_variables if v in outputs):
            behind[variable] = self._add_output(variable)
        for block in tape.dependent_blocks():
            used = [v for v in block.get_dependencies() if v in behind]
            moved = [behind[v][0] for v in used if stack.is_mesh(v.output) and solves(block)]
            inputs = [f for v in used for f in behind[v] if f not in moved]
            inputs += [f for thing in self._given(block, tape) for f in self._add_given(thing)]
            for variable in block.get_outputs():
                if variable not in outputs:
                    behind.setdefault(variable, _latest(inputs))
                    continue
                for field in behind[variable]:
                    others = dict.fromkeys([*inputs, *behind[variable]])
                    field.inputs = [other for other in others if other is not field]
                    field.positions = next(iter(moved), None)
        for steps in _time_steps(self._fields):
            for field in steps:
                field.siblings = steps

    def _add_output(self, variable: Any) -> list[Field]:
        """The points of a mesh that has moved are one more solved field."""

        def source() -> Any:
            value = variable.saved_output
            return stack.positions_of(value) if stack.is_mesh(value) else value

        function = source() if stack.is_mesh(variable.output) else variable.output
        if stack.is_mesh(variable.output):
            function.rename("mesh", "")
        fields = self._add(
            function, Kind.SOLVED, self._spaces.parts(stack.space_of(function)), source
        )
        name = fields[0].name.partition("[")[0]
        name += f"({len(self._views)})" * (name in self._views)
        self.names[variable], self._views[name] = (
            name,
            np.full(stack.size_of(stack.space_of(function)), -1),
        )
        self._views[name][self._sources[-1][1]] = np.arange(fields[0].start, fields[-1].where.stop)
        return fields

    @staticmethod
    def _given(block: Block, tape: TapeView) -> Iterator[Any]:
        """The Functions, Expressions and marks that a block uses, and that no design changes."""
        guesses = [variable.output for variable in block.get_outputs()]
        for variable in block.get_dependencies():
            thing = variable.output
            if tape.depends(variable) or any(thing is guess for guess in guesses):
                continue
            if stack.is_function(thing):
                yield variable.saved_output
            elif stack.is_expression(thing):
                yield thing
        for thing in (it for form in stack.forms_of(block) for it in form.coefficients()):
            if stack.is_function(thing) and not hasattr(thing, "block_variable"):
                yield thing
        yield from (marks for form in stack.forms_of(block) for marks in _marks(form))

    def _add_given(self, thing: Any) -> list[Field]:
        if id(thing) not in self._given_fields:
            added: list[Field] = []
            self._given_fields[id(thing)] = thing, added  # which keeps its id its own
            for name, space, values in self._nodal(thing):
                if np.ptp(values, axis=1).any() and np.isfinite(values).all():
                    name = name or self._name(thing, Kind.GIVEN)
                    added.append(Field(name, Kind.GIVEN, space, len(values), values=values.ravel()))
                    self._fields.append(added[-1])
        return self._given_fields[id(thing)][1]

    def _nodal(self, thing: Any) -> Iterator[tuple[str, Any, Array]]:
        """Nothing, for what cannot be described: the twin then has to learn it."""
        spaces, mesh = self._spaces, self._spaces.source
        try:
            if (tags := stack.cell_tags(mesh, thing)) is not None:
                for tag in np.unique(tags)[:_MOST_MARKS]:
                    yield f"dx({tag})", spaces.cellwise, 1.0 * (tags == tag)[None]
                return
            if stack.is_expression(thing) and len(thing.ufl_shape) < 2:
                degree = thing.ufl_element().degree()
                degree = _EXPRESSION_DEGREE if degree is None else min(degree, _EXPRESSION_DEGREE)
                thing = stack.interpolated(
                    thing, stack.discontinuous_space(mesh, degree, thing.ufl_shape)
                )
            if stack.is_function(thing):
                values = flatten(thing)
                for space, numbers in spaces.parts(stack.space_of(thing)):
                    yield "", space, values[numbers]
        except (Unsupported, RuntimeError):
            return


def _spaces_before_moves(mesh: Any, tape: TapeView | None) -> Spaces:
    """Reading a mesh on the tape puts it in that shape, so the last is put back."""
    moved = [v for v in tape.dependent_variables if stack.is_mesh(v.output)] if tape else []
    if tape is None or not moved:
        return Spaces(mesh)
    move = next(b for b in tape.dependent_blocks() if moved[0] in b.get_outputs())
    spaces = Spaces(
        next(v for v in move.get_dependencies() if stack.is_mesh(v.output)).saved_output
    )
    spaces.parts(stack.space_of(stack.positions_of(mesh)))
    for block in tape.dependent_blocks():  # while their nodes lie where the points do
        for variable in (*block.get_dependencies(), *block.get_outputs()):
            if stack.is_function(variable.output) and not stack.is_part(variable.output):
                with suppress(Unsupported):
                    spaces.parts(stack.space_of(variable.output))
    _ = moved[-1].saved_output
    return spaces


def _marks(form: Any) -> list[Any]:
    return [m for integral in form.integrals() if (m := integral.subdomain_data()) is not None]


def _solved(tape: TapeView) -> Iterator[Any]:
    for block in filter(solves, tape.dependent_blocks()):
        for variable in block.get_outputs():
            if stack.is_function(variable.output):
                yield variable


def _own_name(function: Any) -> str:
    """The user's, if FEniCS did not make it up."""
    name = stack.name_of(function).removesuffix("_checkpoint")
    return "" if re.fullmatch(r"f|f_\d+(-.*)?", name) else name


def _latest(fields: Sequence[Field]) -> list[Field]:
    """Each once. Of many alike ones, the first, which may be a density, and the last few."""
    alike = defaultdict(list)
    for field in (fields := list(dict.fromkeys(fields))):
        alike[field.kind, field.space, field.components].append(field)
    ordered = (
        sorted(it, key=lambda f: f.start)
        for it in alike.values()
        if len(it) > FEWEST_STEPS and it[0].values is None
    )
    old = {field for it in ordered for field in it[1:-_EARLIER_STEPS]}
    return [field for field in fields if field not in old]


def _time_steps(fields: Sequence[Field]) -> Iterator[list[Field]]:
    """Many solved fields on one space that one field drives, as a density does."""
    driven = defaultdict(list)
    for u in fields:
        for driver in (it for it in u.inputs if it.kind is not Kind.GIVEN):
            driven[driver, u.space, u.components].append(u)
    return (steps for steps in driven.values() if len(steps) >= FEWEST_STEPS)
