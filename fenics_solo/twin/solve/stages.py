"""The twin's solves, each of which gives some fields from earlier ones, and knows its adjoint."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from ...fem.integrals import Composite, Integral, Samples
from ...fem.layout import Field
from ...fem.systems import Solve
from ...types import Array
from .. import constants as c
from ..identify.filters import Filter

Adjoint = Callable[[Array, Array], None]  # it adds to ∂f/∂z in place, and may use the second array


@dataclass
class Context:
    """What the stages of one prediction share. Peaks are rounded off to the `sharpness`.

    Multigrid, which solves to the `tolerance`, begins afresh with each anchor, so that runs resume
    exactly. `suits_multigrid` has the matrices that it has been offered since.
    """

    loads: Array
    sharpness: float = np.inf
    tolerance: float = c.TIGHT_SOLVE
    factors: dict[Hashable, Solve] = field(default_factory=dict)
    suits_multigrid: dict[Hashable, bool] = field(default_factory=dict)
    ranks: dict[Field, int] = field(default_factory=dict)  # of each mode, from the lowest


class Stage(Protocol):
    fields: Sequence[Field]

    def load(self, solution: Array, context: Context) -> None:
        """Set its loads to those under which this is a solution."""

    def solve(self, solution: Array, context: Context) -> Adjoint:
        """Solve in place. Raises `LinAlgError` if it cannot."""


class FilterStage:
    def __init__(self, filter_: Filter) -> None:
        self._filter, self._source, self._target = (
            filter_,
            filter_.means.source,
            filter_.means.target,
        )
        self.fields: Sequence[Field] = [self._target]

    def load(self, solution: Array, context: Context) -> None:
        where = self._target.where
        context.loads[where] = solution[where] - self._filter(solution[self._source.where])

    def solve(self, solution: Array, context: Context) -> Adjoint:
        source, target = self._source.where, self._target.where
        solution[target] = self._filter(solution[source]) + context.loads[target]

        def adjoint(partial: Array, _: Array) -> None:
            partial[source] += self._filter.pulled_back(solution[source], partial[target])

        return adjoint


class Form(Protocol):
    """A weak form R(u), and a way to solve with its derivative."""

    inputs: Sequence[Field]

    def residual(self, samples: Samples) -> Array: ...

    def linearised(
        self, samples: Samples, left: Array | None, key: Hashable, context: Context | None, /
    ) -> tuple[Array, Solve]:
        """Return R, which may be known as `left`, and a solver. Forms with one `key` have one
        matrix, and with no `context` that never changes."""

    def pulled_back(self, samples: Samples) -> dict[Field, Array]:
        """Return λᵀ ∂R/∂z for its `inputs` z, where λ is the samples' test function."""


class Equilibrium:
    """Fields that are solved together, from R(u) = loads for the `integrals` of a `form`.

    Those with one `key` have one operator, and keep its solver in `fixed` if it never changes.
    """

    def __init__(
        self,
        fields: Sequence[Field],
        form: Form,
        integrals: Sequence[Integral],
        moving: Array,
        key: Hashable,
        fixed: dict[Hashable, Solve],
    ) -> None:
        self.fields, self._form, self._fixed = fields, form, fixed
        self._places = np.concatenate([np.r_[field.where] for field in fields])
        held = [
            (
                [f.field for f in factors if not isinstance(f, Composite)],
                {f.field for f in integral.arguments}.union(
                    f.field for own in factors if isinstance(own, Composite) for f in own.arguments
                ),
            )
            for integral in integrals
            for _, (_, *factors) in integral.products
        ]
        counts = [sum(f in fields for f in factors) for factors, _ in held]
        self._is_linear = max(counts) <= 1 and all(ruling.isdisjoint(fields) for _, ruling in held)
        in_matrix = (
            ruling | {*factors} for (factors, ruling), n in zip(held, counts, strict=True) if n
        )
        self._coefficients = frozenset(
            f for f in set().union(*in_matrix) - {*fields} if f.changes(moving)
        )
        self._key = (key, self._coefficients) if self._is_linear else fields[0]

    def load(self, solution: Array, context: Context) -> None:
        context.loads[self._places] = self._form.residual(Samples(solution))

    def solve(self, solution: Array, context: Context) -> Adjoint:
        """Newton's method, damped until the next correction is shorter (Deuflhard 2004, 3.3)."""
        places, loads = self._places, context.loads[self._places]
        samples, left = Samples(solution), None
        for _ in range(c.NEWTON_STEPS):
            left, solver = self._linearised(samples, left, context)
            start, step = solution[places], solver(left - loads, False)
            solution[places] = start - step
            if not np.isfinite(step).all():
                break
            if self._is_linear or self._is_small(step, solution):
                return self._adjoint(solution, solver)
            for damping in c.DAMPINGS:
                solution[places] = start - damping * step
                left = self._form.residual(samples := Samples(solution))
                correction = solver(left - loads, False)
                if np.linalg.norm(correction) < (1 - damping / 4) * np.linalg.norm(step):
                    break
            # The same factors serve for as long as they converge quickly.
            while np.linalg.norm(correction) < c.CONTRACTION * np.linalg.norm(step):
                if self._is_small(step := correction, solution):
                    break
                solution[places] -= step
                left = self._form.residual(samples := Samples(solution))
                correction = solver(left - loads, False)
        raise np.linalg.LinAlgError("its equations have no solution there")

    def _is_small(self, step: Array, solution: Array) -> bool:
        ends = np.cumsum([f.components * f.space.size for f in self.fields])[:-1]
        return all(
            np.abs(part).max() <= c.NEWTON_TOLERANCE * np.ptp(solution[f.where])
            for f, part in zip(self.fields, np.split(step, ends), strict=True)
        )

    def _adjoint(self, solution: Array, solver: Solve) -> Adjoint:
        """df/dz = ∂f/∂z - λᵀ ∂R/∂z, where (∂R/∂u)ᵀ λ = ∂f/∂u."""

        def adjoint(partial: Array, tests: Array) -> None:
            if self._form.inputs:
                tests[self._places] = solver(partial[self._places], True)
                found = self._form.pulled_back(Samples(solution, tests))
                for field_, derivative in found.items():
                    partial[field_.where] -= derivative.ravel()

        return adjoint

    def _linearised(
        self, samples: Samples, left: Array | None, context: Context
    ) -> tuple[Array, Solve]:
        if not self._is_linear:
            return self._form.linearised(samples, left, self._key, context)
        # It is fixed for a filter, or where the design is a load.
        known, during = (context.factors, context) if self._coefficients else (self._fixed, None)
        if self._key in known:
            return self._form.residual(samples), known[self._key]
        left, known[self._key] = self._form.linearised(samples, left, self._key, during)
        return left, known[self._key]
