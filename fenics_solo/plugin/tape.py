"""What a solver needs of a tape besides replaying it, all without a further solve."""

from __future__ import annotations

import copy
import functools
import math
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
from pyadjoint import (
    AdjFloat,
    Block,
    ReducedFunctional,
    Tape,
    get_working_tape,
    set_working_tape,
    stop_annotating,
)
from pyadjoint.block_variable import BlockVariable

from ..types import Array
from .controls import flatten
from .stack import stack

_SOLVING = re.compile("Solve|Problem")
Snapshot = list[tuple[BlockVariable, object]]


def _remember_pruning() -> None:
    """`optimize_tape()` leaves no trace of the solves that only a constraint needed."""
    prune = Tape.optimize_for_functionals

    @functools.wraps(prune)
    def remembering(tape: Tape, functionals: object) -> None:
        before = list(tape.get_blocks())
        prune(tape, functionals)
        kept = set(tape.get_blocks())
        for block in before:
            inputs = block.get_dependencies()
            for variable in () if block in kept else block.get_outputs():
                for source in inputs:
                    vars(source).setdefault("_solo_pruned", []).append(variable)

    Tape.optimize_for_functionals = remembering


_remember_pruning()


def is_plain_replay(functional: ReducedFunctional) -> bool:
    """A subclass with a call of its own may do anything, and need not use its tape."""
    return type(functional).__call__ is ReducedFunctional.__call__


def is_foreign(block: Block) -> bool:
    return not type(block).__module__.startswith(
        ("pyadjoint", "fenics_adjoint", "dolfin_adjoint", "dolfinx_adjoint")
    )


def solves(block: Block) -> bool:
    """Blocks from outside dolfin-adjoint might do anything, so they count as solves."""
    return is_foreign(block) or any(
        map(_SOLVING.search, (it.__name__ for it in type(block).__mro__))
    )


class TapeView:
    def __init__(self, functional: ReducedFunctional) -> None:
        self.tape, self._value = functional.tape, functional.functional.block_variable
        self.controls = [control.block_variable for control in functional.controls]
        self.is_hidden = False

    @cached_property
    def _traced(self) -> tuple[set[BlockVariable], set[BlockVariable], list[Block]]:
        """What depends on the controls, the part of it behind a solve, and the other blocks."""
        dependent, cheap = set(self.controls), []
        state: set[BlockVariable] = set()
        for block in self.tape.get_blocks():
            inputs, outputs = (
                block.get_dependencies(),
                set(block.get_outputs()) - set(self.controls),
            )
            if dependent.isdisjoint(inputs):
                continue
            dependent |= outputs
            if solves(block) or not state.isdisjoint(inputs):
                state |= outputs
            else:
                cheap.append(block)
        return dependent, state, cheap

    def dependent_blocks(self) -> list[Block]:
        dependent = self._traced[0]
        return [b for b in self.tape.get_blocks() if not dependent.isdisjoint(b.get_dependencies())]

    @cached_property
    def dependent_variables(self) -> list[BlockVariable]:
        """In the order of the tape, which all ranks share."""
        outputs = (v for block in self.dependent_blocks() for v in block.get_outputs())
        return list(dict.fromkeys([*self.controls, *outputs]))

    def inputs(self) -> list[BlockVariable]:
        """The values that the blocks use, and that none of them gives."""
        blocks = self.tape.get_blocks()
        given = {variable for block in blocks for variable in block.get_outputs()}
        used = (variable for block in blocks for variable in block.get_dependencies())
        return [variable for variable in dict.fromkeys(used) if variable not in given]

    @cached_property
    def settings(self) -> list[BlockVariable]:
        """The inputs that are no controls, and no meshes."""
        kinds = stack.Function | stack.Constant | float
        return [v for v in self.inputs() if isinstance(v.output, kinds) and not self.depends(v)]

    def pruned_variables(self) -> list[BlockVariable]:
        """Values that depended on the controls, until their blocks were taken off the tape."""
        found = dict.fromkeys(self.dependent_variables)
        for variable in (waiting := list(found)):
            waiting += (
                new := [v for v in vars(variable).get("_solo_pruned", ()) if v not in found]
            )
            found |= dict.fromkeys(new)
        return [variable for variable in found if not self.depends(variable)]

    def looks_pruned(self) -> bool:
        """Whether every block lies on a path from the controls to the functional."""
        needed, blocks = self._needed(), self.tape.get_blocks()
        on_path = [b for b in self.dependent_blocks() if not needed.isdisjoint(b.get_outputs())]
        return 0 < len(on_path) == len(blocks)

    def unused_controls(self) -> list[int]:
        """The numbers of those that the functional does not depend on."""
        needed = self._needed()
        return [i for i, control in enumerate(self.controls) if control not in needed]

    def _needed(self) -> set[BlockVariable]:
        needed = {self._value}
        for block in reversed(self.tape.get_blocks()):
            if not needed.isdisjoint(block.get_outputs()):
                needed.update(block.get_dependencies())
        return needed

    def depends(self, variable: BlockVariable) -> bool:
        return variable in self._traced[0]

    def is_state(self, variable: BlockVariable) -> bool:
        return variable in self._traced[1]

    def varies(self, coefficient: object) -> bool:
        return getattr(coefficient, "block_variable", None) in self._traced[0]

    def holds(self, numbers: Array) -> bool:
        return np.array_equal(self._design(), numbers)

    def snapshot(self, variables: Iterable[BlockVariable] | None = None) -> Snapshot:
        """A replay puts new values on the tape, so holding the old ones is mostly enough."""
        reused = self._reused

        def held(variable: BlockVariable) -> object:
            if variable in reused and variable.checkpoint is not None:
                return variable.checkpoint._ad_create_checkpoint()
            return copy.copy(it) if isinstance(it := variable.checkpoint, dict) else it

        return [(variable, held(variable)) for variable in variables or self.dependent_variables]

    @cached_property
    def _reused(self) -> set[BlockVariable]:
        """dolfinx-adjoint interpolates into the value that is already on the tape."""
        blocks = (b for b in self.dependent_blocks() if "Interpolation" in type(b).__name__)
        return {variable for block in blocks for variable in block.get_outputs()}

    @staticmethod
    def restore(snapshot: Snapshot) -> None:
        for variable, checkpoint in snapshot:
            variable.checkpoint = checkpoint

    @property
    def keeps_all_values(self) -> bool:
        """False under a checkpointing schedule, which discards them."""
        return getattr(self.tape, "_checkpoint_manager", None) is None

    @contextmanager
    def state_hidden(self) -> Iterator[None]:
        """Skip all solves, and make whatever they give NaN, to expose constraints that need it."""
        _, state, cheap = self._traced
        saved, hidden, self.is_hidden = self.snapshot(), self.is_hidden, True
        try:
            with stop_annotating(), self._replaying(lambda: cheap):
                fill([v for v in self.dependent_variables if v in state], math.nan)
                yield
        finally:
            self.is_hidden = hidden
            self.restore(saved)

    @contextmanager
    def scratch(self) -> Iterator[None]:
        """Let the user's code record on this tape, and then take off what it has added."""
        blocks, working = self.tape._blocks, get_working_tape()
        self.tape._blocks = type(blocks)(blocks)  # a copy, as newer tapes refuse a deletion
        set_working_tape(self.tape)
        try:
            yield
        finally:
            self.tape._blocks = blocks
            set_working_tape(working)

    @contextmanager
    def state_reused(self, recording: bool = False) -> Iterator[None]:
        """Let other functionals on this tape skip their replay at the design just solved."""
        solved = [self._design()]

        def needed() -> list[Block]:
            if np.array_equal(design := self._design(), solved[0]):
                return []
            solved[0] = design
            return self.tape.get_blocks()

        with self.scratch() if recording else stop_annotating(), self._replaying(needed):
            yield

    def _design(self) -> Array:
        return flatten([variable.saved_output for variable in self.controls])

    @contextmanager
    def _replaying(self, blocks: Callable[[], list[Block]]) -> Iterator[None]:
        """Within this, a replay recomputes only what `blocks()` lists as the replay begins."""
        everything = list(self.tape.get_blocks())
        chosen: set[Block] = set()

        def recompute(block: Block, plain: Callable[..., None], *args: Any, **kwargs: Any) -> None:
            if block is everything[0]:
                chosen.clear()
                chosen.update(blocks())
            if block in chosen:
                plain(*args, **kwargs)

        before = [vars(block).get("recompute") for block in everything]
        for block in everything:
            block.recompute = functools.partial(recompute, block, block.recompute)
        try:
            yield
        finally:
            for block, own in zip(everything, before, strict=True):
                del block.recompute
                if own is not None:
                    block.recompute = own


def fill(variables: Iterable[BlockVariable], number: float) -> None:
    """Put `number` everywhere in their values on the tape."""
    blanks = {}
    for variable in variables:
        if isinstance(variable.output, float):
            variable.checkpoint = AdjFloat(number)
        elif stack.is_function(variable.output):
            space = stack.space_of(variable.output)
            if (key := stack.identity(space)) not in blanks:
                blanks[key] = stack.function_in(space)
                stack.write(blanks[key], number)
            variable.checkpoint = blanks[key]
