"""The steps of a tape that follow its solves, run on the twin's fields in place of the solves' own.

They are evaluated and differentiated block by block. No solve is among them, so none is replayed,
read or swept by an adjoint.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pyadjoint import AdjFloat, Block, stop_annotating

from ...fem.layout import Unsupported
from ...outcomes import describe
from ...twin.objective.given import Linearisation
from ...types import Array
from ..controls import flatten
from ..script import is_writable
from ..stack import stack
from ..tape import TapeView, solves
from ..variables import Variables
from .functionals import Functional


class _Replayed:
    """A block, by its own methods."""

    def __init__(self, block: Block, tape: TapeView) -> None:
        self._block, self.inputs, self.outputs = (
            block,
            block.get_dependencies(),
            block.get_outputs(),
        )
        self._varying = [(k, v) for k, v in enumerate(self.inputs) if tape.depends(v)]

    def forwards(self) -> None:
        self._block.recompute()

    def backwards(self, adjoints: dict[Any, Any]) -> None:
        given = [_native(v, adjoints[v]) if v in adjoints else None for v in self.outputs]
        values = [variable.saved_output for variable in self.inputs]
        prepared = self._block.prepare_evaluate_adj(values, given, self._varying)
        for k, variable in self._varying:
            found = self._block.evaluate_adj_component(values, given, variable, k, prepared)
            if found is not None:
                adjoints[variable] = adjoints.get(variable, 0) + flatten(found)


class Assembly:
    """A functional of whole Functions, compiled once. `inputs` are by their coefficients."""

    def __init__(self, form: Any, inputs: Mapping[Any, Any], output: Any, tape: TapeView) -> None:
        self._sources, self.inputs, self.outputs = inputs, list(inputs.values()), [output]
        self._varying = {thing: v for thing, v in inputs.items() if tape.depends(v)}
        self._functional = Functional(form, [thing for thing in inputs if is_writable(thing)])

    def forwards(self) -> None:
        values = {thing: variable.saved_output for thing, variable in self._sources.items()}
        self.outputs[0].checkpoint = AdjFloat(self._functional(values))

    def backwards(self, adjoints: dict[Any, Any]) -> None:
        for thing, variable in self._varying.items():
            found = adjoints[self.outputs[0]] * self._functional.derivative(thing)
            adjoints[variable] = adjoints.get(variable, 0) + found


class Steps:
    """Gives `scale` times the value `output`, from the controls and the solved values in `names`.

    The step `last` gives it, if the tape does not. Raises `Unsupported` if it needs another solve.
    """

    def __init__(
        self,
        tape: TapeView,
        variables: Variables,
        names: Mapping[Any, str],
        output: Any,
        scale: float,
        last: Assembly | None = None,
    ) -> None:
        self._tape, self._variables, self._output, self._scale = tape, variables, output, scale
        self._steps: list[_Replayed | Assembly] = [] if last is None else [last]
        needed, known = {output, *(last.inputs if last else ())}, {*names, *tape.controls}
        for block in reversed(tape.dependent_blocks()):
            if not (needed - known).isdisjoint(block.get_outputs()):
                self._steps.insert(0, _step(block, tape))
                needed.update(block.get_dependencies())
        self._names = {variable: name for variable, name in names.items() if variable in needed}

    def __call__(
        self, design: Array, fields: Mapping[str, Array], sharpness: float, derive: bool
    ) -> Linearisation:
        touched = [*self._tape.controls, *self._names, *(v for s in self._steps for v in s.outputs)]
        saved = self._tape.snapshot(touched)
        try:
            with stop_annotating():
                self._put(design, fields)
                for step in self._steps:
                    step.forwards()
                value = np.array([self._scale * float(self._output.saved_output)])
                return self._derived(value) if derive else Linearisation(value)
        except (
            ArithmeticError,
            ValueError,
            TypeError,
            RuntimeError,
        ) as error:  # of the user's steps
            raise Unsupported(f"a step of the tape failed ({describe(error)})") from error
        finally:
            self._tape.restore(saved)
            for variable in (v for v in self._names if stack.is_mesh(v.output)):
                _ = variable.saved_output  # which puts the mesh back

    def _put(self, design: Array, fields: Mapping[str, Array]) -> None:
        controls = self._variables.controls
        for variable, value in zip(
            self._tape.controls, controls.make(self._variables.expand(design)), strict=True
        ):
            variable.checkpoint = value
        for variable, name in self._names.items():
            if stack.is_mesh(variable.output):
                stack.move_to(
                    variable, stack.function_in(variable.output._ad_function_space(), fields[name])
                )
            else:
                variable.checkpoint = stack.function_in(
                    stack.space_of(variable.output), fields[name]
                )

    def _derived(self, value: Array) -> Linearisation:
        adjoints = {self._output: np.array([self._scale])}
        for step in reversed(self._steps):
            if any(variable in adjoints for variable in step.outputs):
                step.backwards(adjoints)
        pairs = zip(self._tape.controls, self._variables.controls.layouts, strict=True)
        by_controls = np.concatenate(
            [adjoints.get(v, np.zeros(layout.size)) for v, layout in pairs]
        )
        by_field = {name: adjoints[v][None] for v, name in self._names.items() if v in adjoints}
        return Linearisation(
            value, self._variables.pull_back(by_controls[None]).toarray(), by_field
        )


def is_plain(inputs: Sequence[Any], tape: TapeView) -> bool:
    """Whether all that varies among a form's inputs is whole Functions, and all can be copied."""
    things = [(variable.output, tape.depends(variable)) for variable in inputs]
    return all(
        is_writable(thing) if stack.is_function(thing) else not varies for thing, varies in things
    )


def _step(block: Block, tape: TapeView) -> _Replayed | Assembly:
    inputs, (output, *_) = block.get_dependencies(), block.get_outputs()
    if solves(block) and not _is_arithmetic(block):
        raise Unsupported(f"{type(block).__name__} may run a solver")
    if (
        type(block).__name__ == "AssembleBlock"
        and isinstance(output.output, float)
        and is_plain(inputs, tape)
    ):
        (form,) = stack.forms_of(block)
        return Assembly(
            form, {v.output: v for v in inputs if not stack.is_mesh(v.output)}, output, tape
        )
    return _Replayed(block, tape)


def _is_arithmetic(block: Block) -> bool:
    """Whether a block of the user's only turns numbers into numbers, and has their derivative."""
    values = (variable.output for variable in (*block.get_dependencies(), *block.get_outputs()))
    derives = type(block).evaluate_adj_component is not Block.evaluate_adj_component
    return derives and all(isinstance(value, float) for value in values)


def _native(variable: Any, numbers: Array) -> Any:
    if isinstance(variable.output, float):
        return AdjFloat(numbers[0])
    return (
        stack.as_adjoint(variable.output, numbers)
        if stack.is_function(variable.output)
        else numbers
    )
