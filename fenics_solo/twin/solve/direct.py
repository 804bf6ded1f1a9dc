"""A weak form that is assembled whole, and solved by a sparse factorisation."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from ...fem.integrals import Block, Integral, Samples, gradient, is_value_of, jacobian, residual
from ...fem.layout import MOST_UNKNOWNS, Field
from ...fem.systems import Solve, System, factorised
from ...fem.ties import motions
from ...types import Array


class Unknowns:
    """The matrices on the `free` entries of some `fields`, under any `ties`."""

    def __init__(
        self, fields: Sequence[Field], free: Array, ties: sparse.csr_matrix | None = None
    ) -> None:
        self._field, self._free, self._ties = fields[0], free, ties
        self._system: System | None = None
        self.order = np.empty(0, dtype=int)  # of a matrix's rows, among the places

    def matrix(self, blocks: Sequence[Block], places: Array, size: int) -> sparse.csc_matrix:
        if not blocks:
            raise np.linalg.LinAlgError("an equation does not hold its own field")
        if self._system is None:
            require_direct(self._field, int(self._free.sum()))
            self._system, ranks = System(blocks, places[self._free], size), np.argsort(places)
            self.order = ranks[np.searchsorted(places, self._system.unknowns, sorter=ranks)]
        return self._system.matrix(blocks)

    def factorised(self, matrix: sparse.csc_matrix) -> Solve:
        """Return a solver for vectors with an entry for each place."""
        assert self._system is not None
        if self._ties is None:
            return on_entries(self.order, self._system.factorised(matrix))
        basis = self._motions
        solve = factorised((basis.T @ matrix @ basis).tocsc())
        return on_entries(self.order, lambda load, turned: basis @ solve(basis.T @ load, turned))

    @cached_property
    def _motions(self) -> sparse.csr_matrix:
        assert self._ties is not None
        return motions(self._ties[:, self.order])


def require_direct(field: Field, unknowns: int) -> None:
    if unknowns > (most := MOST_UNKNOWNS[field.space.mesh.dimension]):
        raise np.linalg.LinAlgError(f"it needs a direct solver, which takes {most:,} unknowns")


def on_entries(entries: Array, inner: Solve) -> Solve:
    """Extend a solver for some entries of a vector, with zero in the others."""

    def solve(load: Array, transposed: bool) -> Array:
        found = np.zeros(load.size)
        found[entries] = inner(load[entries], transposed)
        return found

    return solve


class DirectForm:
    def __init__(
        self,
        fields: Sequence[Field],
        form: Sequence[Integral],
        inputs: Sequence[Field],
        unknowns: Unknowns,
    ) -> None:
        self._fields, self._form, self.inputs, self._unknowns = fields, form, inputs, unknowns
        self._places = np.concatenate([np.r_[field.where] for field in fields])

    def residual(self, samples: Samples) -> Array:
        return residual(self._form, samples, self._fields)

    def linearised(self, samples: Samples, left: Array | None, *_: object) -> tuple[Array, Solve]:
        blocks = jacobian(self._form, samples, self._fields)
        matrix = self._unknowns.matrix(blocks, self._places, samples.solution.size)
        return self.residual(samples) if left is None else left, self._unknowns.factorised(matrix)

    def pulled_back(self, samples: Samples) -> dict[Field, Array]:
        return gradient(self._form, samples, is_value_of(self.inputs))
