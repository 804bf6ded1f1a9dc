"""The twin's solves, each of which gives some fields from earlier ones, and knows its adjoint."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse

from ...fem import multigrid
from ...fem.integrals import (
    Block,
    Composite,
    Factor,
    Integral,
    Samples,
    gradient,
    jacobian,
    residual,
)
from ...fem.layout import MOST_UNKNOWNS, Field, Kind
from ...fem.systems import Solve, System, factorised
from ...fem.ties import motions
from ...types import Array
from .. import constants as c
from ..identify.filters import Filter

Adjoint = Callable[[Array, Array], None]  # it adds to ∂f/∂z in place, and may use the second array


@dataclass
class Context:
    """What the stages of one prediction share. Peaks are rounded off to the `sharpness`.

    The `multigrids` serve all predictions from one anchor, and no others, so runs resume exactly.
    """

    loads: Array
    sharpness: float = np.inf
    factors: dict[Hashable, Solve] = field(default_factory=dict)
    multigrids: dict[Hashable, multigrid.Multigrid] = field(default_factory=dict)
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


class Unknowns:
    """The matrices on the `free` ones among some `places`, under any `ties`. Time steps share
    them."""

    def __init__(
        self, fields: Sequence[Field], free: Array, ties: sparse.csr_matrix | None = None
    ) -> None:
        self._field, self._free, self._ties = fields[0], free, ties
        self.suit_multigrid = len(fields) == 1 and ties is None and multigrid.suits(fields[0])
        self._blocks: multigrid.NodeBlocks | None = None
        self._system: System | None = None
        self.order = np.empty(0, dtype=int)  # of a matrix's rows, among the places
        self.fixed: Solve | None = None

    def matrix(self, blocks: Sequence[Block], places: Array, size: int) -> sparse.csc_matrix:
        if not blocks:
            raise np.linalg.LinAlgError("an equation does not hold its own field")
        if self._system is None:
            self._system, ranks = System(blocks, places[self._free], size), np.argsort(places)
            self.order = ranks[np.searchsorted(places, self._system.unknowns, sorter=ranks)]
        return self._system.matrix(blocks)

    def factorised(self, matrix: sparse.csc_matrix) -> Solve:
        """On vectors with an entry for each place."""
        return self._on_places(self._direct(matrix))

    def iterated(self, matrix: sparse.csc_matrix, context: Context | None, key: Hashable) -> Solve:
        """Likewise by multigrid, which a `context` keeps under a `key`."""
        self._blocks = self._blocks or multigrid.NodeBlocks(self._field, self.order, matrix)
        fresh = multigrid.Multigrid(self._blocks, self._direct, remembers=context is not None)
        kept = fresh if context is None else context.multigrids.setdefault(key, fresh)
        return self._on_places(kept.take(matrix))

    def _direct(self, matrix: sparse.csc_matrix) -> Solve:
        assert self._system is not None
        if matrix.shape[0] > (most := MOST_UNKNOWNS[self._field.space.mesh.dimension]):
            raise np.linalg.LinAlgError(f"it needs a direct solver, which takes {most:,} unknowns")
        return self._system.factorised(matrix) if self._ties is None else self._reduced(matrix)

    def _on_places(self, inner: Solve) -> Solve:
        def solve(load: Array, transposed: bool) -> Array:
            found = np.zeros(load.size)
            found[self.order] = inner(load[self.order], transposed)
            return found

        return solve

    @cached_property
    def _motions(self) -> sparse.csr_matrix:
        assert self._ties is not None
        return motions(self._ties[:, self.order])

    def _reduced(self, matrix: sparse.csc_matrix) -> Solve:
        basis = self._motions
        solve = factorised((basis.T @ matrix @ basis).tocsc())
        return lambda load, transposed: basis @ solve(basis.T @ load, transposed)


class Equilibrium:
    """Fields that are solved together, from R(u) = loads for the weak form `form`.

    Those with one `signature` have one operator, and keep their `Unknowns` in `shared`. With
    `supports`, the adjoint is also taken by the values there.
    """

    def __init__(
        self,
        fields: Sequence[Field],
        form: Sequence[Integral],
        moving: Array,
        signature: bytes,
        shared: dict[Hashable, Unknowns],
        supports: bool = False,
        ties: sparse.csr_matrix | None = None,
    ) -> None:
        self.fields, self.form, self._supports = fields, form, supports
        self._places = np.concatenate([np.r_[field.where] for field in fields])
        held = [
            (
                [f.field for f in factors if not isinstance(f, Composite)],
                {f.field for f in integral.arguments}.union(
                    f.field for own in factors if isinstance(own, Composite) for f in own.arguments
                ),
            )
            for integral in form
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
        self._key = signature, moving[self._places].tobytes()
        self._unknowns = shared.setdefault(self._key, Unknowns(fields, moving[self._places], ties))

    def load(self, solution: Array, context: Context) -> None:
        context.loads[self._places] = residual(self.form, Samples(solution), self.fields)

    def solve(self, solution: Array, context: Context) -> Adjoint:
        """Newton's method, damped until the next correction is shorter (Deuflhard 2004, 3.3)."""
        places, loads = self._places, context.loads[self._places]
        samples = Samples(solution)
        left = residual(self.form, samples, self.fields) - loads
        for _ in range(c.NEWTON_STEPS):
            solver = self._factorised(samples, context)
            start, step = solution[places], solver(left, False)
            solution[places] = start - step
            if not np.isfinite(step).all():
                break
            if self._is_linear or self._is_small(step, solution):
                return self._adjoint(solution, solver)
            for damping in c.DAMPINGS:
                solution[places] = start - damping * step
                left = residual(self.form, samples := Samples(solution), self.fields) - loads
                if np.linalg.norm(solver(left, False)) < (1 - damping / 4) * np.linalg.norm(step):
                    break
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
            tests[self._places] = solver(partial[self._places], True)
            for field_, derivative in gradient(
                self.form, Samples(solution, tests), self._is_input
            ).items():
                partial[field_.where] -= derivative.ravel()

        return adjoint

    def _is_input(self, factor: Factor) -> bool:
        own = factor.field in self.fields and not self._supports
        return not (own or factor.test or factor.field.kind is Kind.GIVEN)

    def _factorised(self, samples: Samples, context: Context) -> Solve:
        unknowns, key = self._unknowns, (self._key, self._coefficients)
        if self._is_linear and (
            known := context.factors.get(key) if self._coefficients else unknowns.fixed
        ):
            return known
        blocks = jacobian(self.form, samples, self.fields)
        matrix = unknowns.matrix(blocks, self._places, samples.solution.size)
        if not unknowns.suit_multigrid:
            solver = unknowns.factorised(matrix)
        elif self._is_linear:
            solver = unknowns.iterated(matrix, context if self._coefficients else None, key)
        else:
            solver = unknowns.iterated(matrix, context, self)
        if self._is_linear and self._coefficients:
            context.factors[key] = solver
        elif self._is_linear:  # as for a filter, or where the design is a load
            unknowns.fixed = solver
        return solver
