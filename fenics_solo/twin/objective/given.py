"""Outputs that the user has given as functions of the design and the fields, and that need no
solve.

A given function stands for an output only if it has reproduced that output in every solve.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from ...fem import views
from ...fem.integrals import Samples
from ...fem.layout import Field, Layout, Unsupported
from ...outcomes import Limits
from ...types import Array
from .. import constants as c
from ..library.given import Form
from ..records import Record


class Linearisation(NamedTuple):
    """Some `values`, and their derivatives by the design and by each field that they read.

    A derivative has a first axis for the values. They `have_kinks` if a maximum was rounded off.
    """

    values: Array
    by_design: Array | None = None
    by_field: Mapping[str, Array] = {}
    have_kinks: bool = False


class GivenFunction(Protocol):
    def __call__(
        self, design: Array, fields: Mapping[str, Array], sharpness: float, derive: bool
    ) -> Linearisation:
        """Raises `Unsupported` if it cannot be evaluated or differentiated."""


@dataclass(frozen=True)
class DesignLimit:
    """A nonlinear constraint on the design alone. Its values are slacks, and then residuals."""

    function: Callable[[Array], Array]
    jacobian: Callable[[Array], Array]
    limits: Limits

    def __call__(
        self, design: Array, fields: Mapping[str, Array], sharpness: float, derive: bool
    ) -> Linearisation:
        rows, signs, levels, _ = self.limits.sides((values := self.function(design)).size)
        jacobian = signs[:, None] * self.jacobian(design)[rows] if derive else None
        return Linearisation(signs * (values[rows] - levels), jacobian)

    def equalities(self, design: Array) -> Array:
        return self.limits.sides(self.function(design).size)[3]


@dataclass(frozen=True)
class Knowledge:
    """What the user has given besides the solves: `functions` of the fields, `limits`, `terms`,
    the `ties` among a field's entries, and the outputs' `gradients` at a solved design."""

    functions: Sequence[GivenFunction] = ()
    limits: Sequence[DesignLimit] = ()
    terms: Sequence[Form] = ()
    ties: Mapping[str, Any] = field(default_factory=dict)
    gradients: Callable[[Array], Array | None] | None = None


class _Function:
    """A given function on the solutions of one layout. `fault` says why it cannot be used."""

    def __init__(self, function: GivenFunction, layout: Layout) -> None:
        self._function, self._layout, self.fault = function, layout, ""
        self._last: tuple[tuple[Samples, float, bool], Linearisation] | None = None
        self._values: dict[int, Array] = {}
        self.fields, self.has_kinks = set[Field](), False

    def __call__(
        self, samples: Samples, design: Array, sharpness: float, derive: bool
    ) -> Linearisation:
        """Its values share one evaluation."""
        if self._last is None or self._last[0] != (samples, sharpness, derive):
            fields = views.named(self._layout.views, samples.solution)
            self._last = (
                (samples, sharpness, derive),
                self._function(design, fields, sharpness, derive),
            )
        return self._last[1]

    def by_solution(self, found: Linearisation, row: int) -> Array:
        partial = np.zeros(self._layout.size)
        for name, derivative in found.by_field.items():
            for places, values in views.entries(self._layout.views[name], derivative[row]):
                partial[places] += values
        return partial

    def table(self, records: Mapping[int, Record]) -> tuple[Array, Array]:
        """Evaluate it for each solve, and find the size of each value's terms in the last."""
        *_, newest = records.values()
        found = self(Samples(newest.solution), newest.design, np.inf, True)
        for number, (design, solution, *_) in records.items():
            if number not in self._values:
                self._values[number] = self(Samples(solution), design, np.inf, False).values
        read = np.zeros(self._layout.size, dtype=bool)
        for view in (self._layout.views[name] for name in found.by_field):
            read[np.concatenate([places for places, _ in views.entries(view, view)])] = True
        self.fields = {field for field in self._layout.fields if field.changes(read)}
        self.has_kinks = found.have_kinks
        sizes = [
            np.abs(self.by_solution(found, row)) @ np.abs(newest.solution)
            for row in range(found.values.size)
        ]
        sizes = np.abs(np.asarray(found.by_design)) @ np.abs(newest.design) + sizes
        return np.array([self._values[number] for number in records]), np.nan_to_num(
            sizes, posinf=0
        )


@dataclass(frozen=True)
class GivenOutput:
    """One `row` of a function, times a `sign`."""

    function: _Function
    row: int
    sign: float
    sharpness: float = np.inf
    formula, hint, is_proven, is_uncertain = "", np.empty(0), True, False

    @property
    def has_kinks(self) -> bool:
        return self.function.has_kinks

    def draw(self, rng: np.random.Generator | None, spread: float, sharpness: float) -> GivenOutput:
        return replace(self, sharpness=sharpness)

    def fields(self, layout: Layout) -> set[Field]:
        return self.function.fields

    def evaluate(self, samples: Samples, design: Array, derive: bool) -> tuple[float, Array, Array]:
        try:
            found = self.function(samples, design, self.sharpness, derive)
        except Unsupported as reason:  # as under a logarithm of what has turned negative
            raise np.linalg.LinAlgError(str(reason)) from reason
        value = self.sign * float(found.values[self.row])
        if found.by_design is None:
            return value, np.empty(0), np.empty(0)
        return (
            value,
            self.sign * self.function.by_solution(found, self.row),
            self.sign * found.by_design[self.row],
        )


class Givens:
    def __init__(self, knowledge: Knowledge, layout: Layout) -> None:
        self._functions = [_Function(f, layout) for f in (*knowledge.functions, *knowledge.limits)]

    @property
    def faults(self) -> list[str]:
        return [function.fault for function in self._functions if function.fault]

    def matched(self, records: Mapping[int, Record]) -> dict[int, GivenOutput]:
        """Find the given function that is each output, by the output's number."""
        outputs, found = np.array([record.outputs for record in records.values()]), {}
        for function in (function for function in self._functions if not function.fault):
            try:
                table, sizes = function.table(records)
            except Unsupported as reason:
                function.fault = str(reason)
                continue
            allowed = c.REPRODUCED * (np.abs(table) + sizes)
            for row in range(sizes.size):
                matches = (
                    (k, sign) for k in range(outputs.shape[1]) for sign in (1, -1)[: 1 + (not k)]
                    if k not in found
                    and np.all(np.abs(sign * table[:, row] - outputs[:, k]) <= allowed[:, row])
                )  # fmt: skip
                for k, sign in [*matches][:1]:
                    found[k] = GivenOutput(function, row, sign)
        return found
