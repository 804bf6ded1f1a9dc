"""Read the solution's fields after each solve, with one row for each variable."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from pyadjoint import stop_annotating
from scipy import sparse

from ...errors import ProblemError
from ...outcomes import MOST_COLUMNS, describe
from ...types import Array
from ..blackbox import BlackBoxFunctional
from ..controls import Controls, Field, Plain, flatten
from ..series import blocks_by_step
from ..tape import TapeView
from ..variables import Variables
from .averages import Averages
from .expressions import Quantity
from .quantities import named_quantities, taped_quantities

Batches = Sequence[Sequence[Quantity]]


def find_state(
    functional: Any, controls: Controls, tape: TapeView, state: object, series: list[int]
) -> StateReader | None:
    """What the option `state` asks for, or None if there are no fields to read."""
    flag = state is None or isinstance(state, bool | np.bool_)
    if flag and state is not None and not state:
        return None
    taped = not isinstance(functional, BlackBoxFunctional)
    if state is None and not any(map(_is_spatial, controls.layouts)):
        return None
    reader, everyone, own_tape = (
        StateReader(controls),
        range(len(controls.layouts)),
        tape if taped else None,
    )
    with stop_annotating():
        if series and flag and tape.keeps_all_values:
            steps = [taped_quantities(tape, blocks) for blocks in blocks_by_step(tape, series)]
            reader.add_steps(steps, series)
        elif series and isinstance(state, list | tuple) and len(state) == len(series):
            reader.add_steps([named_quantities(function, own_tape) for function in state], series)
        elif flag:
            reader.add(taped_quantities(tape, tape.dependent_blocks()), everyone)
        else:
            reader.add(named_quantities(state, own_tape), everyone)
    if reader.width or state is None:
        return reader if reader.width else None
    raise ProblemError(
        "state needs a control that is a Function, and fields on a mesh. "
        + ("None was found on the tape." if taped else "A black box must name its Functions.")
    )


class StateReader:
    """Call `attach` once, and then this after each solve."""

    def __init__(self, controls: Controls) -> None:
        self._controls = controls
        self._blocks: list[tuple[slice, slice, Averages]] = []
        self._steps: list[slice] = []
        self.width = 0

    def add(self, batches: Batches, numbers: Iterable[int]) -> None:
        """Read `batches` of quantities beside the controls of these `numbers`."""
        layouts, slices = self._controls.layouts, self._controls.slices
        spatial = [
            (it, slices[i])
            for i in numbers
            if isinstance(it := layouts[i], Field) and it.is_spatial
        ]
        start = 0
        for batch in batches if spatial else ():
            for _, same in itertools.groupby(batch, _mesh_id):
                quantities = list(same)
                columns = slice(start, start + len(quantities))
                try:
                    self._blocks += [
                        (rows, columns, Averages(quantities, it)) for it, rows in spatial
                    ]
                except Exception as error:  # the fields are a help, and must not stop a run
                    warnings.warn(
                        f"Some of the solution's fields cannot be read: {describe(error)}",
                        stacklevel=2,
                    )
                else:
                    start = columns.stop
        self.width = max(self.width, start)

    def add_steps(self, steps: Sequence[Batches], series: list[int]) -> None:
        """Each control of a series gets the fields of its own step."""
        for batches, number in zip(steps, series, strict=True):
            self.add(batches, [number])
        self._steps = [self._controls.slices[number] for number in series]

    def attach(self, variables: Variables) -> None:
        """Fit the fields to these variables."""
        means = []
        for layout, reduction in zip(self._controls.layouts, variables.parts, strict=True):
            weighted = reduction.shares.T.tocsr().multiply(layout.measures)
            means.append(sparse.diags(1 / (np.ravel(weighted.sum(axis=1)) + 1e-300)) @ weighted)
        self._means = None if variables.direct else sparse.block_diag(means, format="csr")

    def __call__(self) -> Array | None:
        fields = np.zeros((self._controls.start.size, self.width))
        try:
            for rows, columns, averages in self._blocks:
                fields[rows, columns] = averages()
        except Exception as error:  # the solve's value is worth keeping without them
            warnings.warn(
                f"The solution's fields could not be read: {describe(error)}", stacklevel=2
            )
            return None
        fields = self._with_time(fields) if self._steps else fields
        return fields if self._means is None else self._means @ fields

    def _with_time(self, fields: Array) -> Array:
        """Add each column's sum over the steps to come, and the control's bend in time."""
        rows = np.array([np.arange(step.start, step.stop) for step in self._steps])
        values = flatten([control.tape_value() for control in self._controls.controls])[rows]
        more = np.zeros((len(fields), self.width + 1))
        more[rows, :-1] = np.cumsum(fields[rows[::-1]], axis=0)[::-1]
        more[rows, -1] = np.diff(np.pad(values, ((1, 1), (0, 0)), "edge"), 2, axis=0)
        return np.hstack([fields, more])[:, :MOST_COLUMNS]


def _is_spatial(layout: Plain) -> bool:
    return isinstance(layout, Field) and layout.is_spatial


def _mesh_id(quantity: Quantity) -> int:
    return quantity.measure.ufl_domain().ufl_id()
