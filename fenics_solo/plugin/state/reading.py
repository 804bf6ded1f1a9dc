"""Read the solution's fields after each solve, with one row for each variable."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from pyadjoint import stop_annotating
from scipy import sparse

from ...errors import ProblemError
from ...outcomes import describe
from ...space.parts import Part
from ...types import Array
from ..blackbox import BlackBoxFunctional
from ..controls import Controls, Field, Plain
from ..tape import TapeView
from ..variables import Variables
from .averages import Averages
from .expressions import Quantity
from .influence import influences
from .quantities import named_quantities, taped_quantities

_FEW_NUMBERS = 8  # of a Constant: up to here each is a quantity of its own, and not a field


def find_state(
    functional: Any, controls: Controls, tape: TapeView, state: object
) -> StateReader | None:
    """What the option `state` asks for, or None if there are no fields to read."""
    flag = state is None or isinstance(state, bool | np.bool_)
    if flag and state is not None and not state:
        return None
    taped = not isinstance(functional, BlackBoxFunctional)
    if state is None and not any(map(_is_spatial, controls.layouts)):
        return None
    with stop_annotating():
        quantities = (
            taped_quantities(tape) if flag else named_quantities(state, tape if taped else None)
        )
        reader = StateReader(quantities, controls, tape)
    if reader.width or state is None:
        return reader if reader.width else None
    raise ProblemError(
        "state needs a control that is a Function, and fields on a mesh. "
        + ("None was found on the tape." if taped else "A black box must name its Functions.")
    )


class StateReader:
    """Call `attach` once, and then this after each solve."""

    def __init__(
        self, batches: Sequence[Sequence[Quantity]], controls: Controls, tape: TapeView
    ) -> None:
        self._controls, self._tape = controls, tape
        self._blocks: list[tuple[slice, slice, Averages]] = []
        self.width = 0
        for quantities in (
            list(same) for batch in batches for _, same in itertools.groupby(batch, _mesh_id)
        ):
            columns = slice(self.width, self.width + len(quantities))
            try:
                self._blocks += [
                    (rows, columns, Averages(quantities, layout))
                    for layout, rows in zip(controls.layouts, controls.slices, strict=True)
                    if isinstance(layout, Field) and layout.is_spatial
                ]
            except Exception as error:  # the fields are a help, and must not stop a run
                warnings.warn(
                    f"Some of the solution's fields cannot be read: {describe(error)}", stacklevel=2
                )
            else:
                self.width = columns.stop if self._blocks else 0

    def attach(self, variables: Variables) -> list[Part]:
        """Fit the fields to these variables, and say what parts those make up."""
        parts, means, start = [], [], 0
        controls = zip(
            self._controls.layouts, self._controls.controls, variables.parts, strict=True
        )
        for layout, control, reduction in controls:
            count, volumes = reduction.lower.size, _volumes(layout)
            gathering = reduction.shares.T.tocsr()
            totals = gathering @ volumes + 1e-300
            means.append(sparse.diags(1 / totals) @ gathering.multiply(volumes))
            if isinstance(layout, Field) and layout.is_spatial and reduction.points is not None:
                with stop_annotating():
                    measures = influences(layout, control, self._tape, volumes)
                for component in layout.components:
                    own = np.flatnonzero(gathering[:, component].getnnz(axis=1))
                    parts += [
                        Part(
                            start + own,
                            reduction.points[own],
                            totals[own],
                            (gathering @ measure)[own],
                        )
                        for measure in measures
                    ]
            else:
                pieces = np.array_split(np.arange(count), count if 0 < count <= _FEW_NUMBERS else 1)
                parts += [Part.even(start + piece) for piece in pieces]
            start += count
        self._means = None if variables.direct else sparse.block_diag(means, format="csr")
        return parts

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
        return fields if self._means is None else self._means @ fields


def _is_spatial(layout: Plain) -> bool:
    return isinstance(layout, Field) and layout.is_spatial


def _mesh_id(quantity: Quantity) -> int:
    return quantity.measure.ufl_domain().ufl_id()


def _volumes(layout: Plain) -> Array:
    return (
        layout.volumes
        if isinstance(layout, Field) and layout.has_positive_basis
        else np.ones(layout.size)
    )
