"""A large field's weak form on some of the cells, assembled piece by piece.

Each piece is small enough for the processor's cache, and only its tables outlast it.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from ..types import Array
from .integrals import (
    Factor,
    Integral,
    Samples,
    element_matrices,
    end_to_end,
    gradient,
    inputs_of,
    is_test,
    is_value_of,
)
from .layout import Field, Kind
from .mesh import Space
from .quadrature import Quadrature

Pieces = Sequence[Sequence[Integral]]


class Pattern:
    """Which nodes of two spaces share a `used` cell, and where each element's entries go."""

    def __init__(self, rows: Space, columns: Space, used: Array) -> None:
        self._spaces = rows, columns
        graph = _incidence(rows, used).T.tocsr() @ _incidence(columns, used)
        graph.sort_indices()
        numbers = np.arange(graph.nnz, dtype=graph.indices.dtype)
        self.numbers = sparse.csr_matrix((numbers, graph.indices, graph.indptr), graph.shape)
        self._places: dict[int, Array] = {}

    def places(self, quadrature: Quadrature) -> Array:
        """Rules of any degree share them, on a mesh that has moved too."""
        if (key := id(quadrature.cells)) not in self._places:
            rows, columns = (quadrature.nodes(space) for space in self._spaces)
            pairs = (own.ravel() for own in np.broadcast_arrays(rows[:, None], columns[None]))
            self._places[key] = np.ravel(self.numbers[tuple(pairs)])
        return self._places[key]


def _incidence(space: Space, cells: Array) -> sparse.csr_matrix:
    nodes = space.nodes.T[cells].astype(np.int32)
    starts = np.arange(len(nodes) + 1) * nodes.shape[1]
    entries = np.ones(nodes.size, dtype=bool), nodes.ravel(), starts
    return sparse.csr_matrix(entries, (len(nodes), space.size))


class Assembly:
    """The share that some `pieces` have in the form of a `field`. Forms share the `patterns`.

    Matrices are laid out node by node, as multigrid wants them, and vectors as in a solution.
    """

    def __init__(
        self, field: Field, pieces: Pieces, patterns: Callable[[Space, Space], Pattern]
    ) -> None:
        self.field, self._pieces, self._patterns = field, pieces, patterns

    def residual(self, solution: Array) -> Array:
        found: dict[Field, Array] = {}
        for piece in self._pieces:
            gradient(piece, Samples(solution), is_test, found)
        return end_to_end(found, [self.field])

    def linearised(self, solution: Array) -> tuple[Array, sparse.bsr_matrix]:
        """Return the residual and its derivative by the field, from one pass over the cells."""
        found: dict[Field, Array] = {}
        matrix = self._derivative(solution, self.field, found)
        return end_to_end(found, [self.field]), matrix

    def pulled_back(
        self, solution: Array, tests: Array, inputs: Collection[Field]
    ) -> dict[Field, Array]:
        """Differentiate the form by some `inputs`, with the `tests` as its test function."""
        found: dict[Field, Array] = {}
        for piece in self._pieces:
            gradient(piece, Samples(solution, tests), is_value_of(inputs), found)
        return found

    def _derivative(
        self, solution: Array, by: Field, residuals: dict[Field, Array] | None = None
    ) -> sparse.bsr_matrix:
        pattern = self._patterns(self.field.space, by.space)
        numbers = pattern.numbers
        entries = np.zeros((self.field.components, by.components, numbers.nnz))
        for piece in self._pieces:
            samples = Samples(solution)
            if residuals is not None:
                gradient(piece, samples, is_test, residuals)
            for (at, row, column), local in element_matrices(piece, samples, [by]).items():
                own = entries[row.component, column.component]
                np.add.at(own, pattern.places(at), np.ravel(local))
        blocks = np.ascontiguousarray(entries.transpose(2, 0, 1))
        shape = np.multiply(numbers.shape, blocks.shape[1:])
        return sparse.bsr_matrix((blocks, numbers.indices, numbers.indptr), tuple(shape))


class ConstantAssembly(Assembly):
    """A form that is linear in all that varies, as a filter's is. Its matrices are built once."""

    @staticmethod
    def suits(form: Sequence[Integral]) -> bool:
        def is_linear(factors: Sequence[Factor]) -> bool:
            plain = all(type(factor) is Factor for factor in factors)
            return plain and sum(factor.field.kind is not Kind.GIVEN for factor in factors) == 1

        return all(
            not integral.arguments and all(is_linear(fs[1:]) for _, fs in integral.products)
            for integral in form
        )

    @cached_property
    def _matrices(self) -> dict[Field, sparse.bsr_matrix]:
        fields = inputs_of(integral for piece in self._pieces for integral in piece)
        solution = np.zeros(fields[-1].where.stop)
        matrices = {field: self._derivative(solution, field) for field in fields}
        self._pieces = []
        return matrices

    def residual(self, solution: Array) -> Array:
        found = sum(matrix @ f.of(solution).T.ravel() for f, matrix in self._matrices.items())
        return np.reshape(found, (-1, self.field.components)).T.ravel()

    def linearised(self, solution: Array) -> tuple[Array, sparse.bsr_matrix]:
        return self.residual(solution), self._matrices[self.field]

    def pulled_back(
        self, solution: Array, tests: Array, inputs: Collection[Field]
    ) -> dict[Field, Array]:
        test = self.field.of(tests).T.ravel()
        return {
            field: (self._transposed[field] @ test).reshape(-1, field.components).T
            for field in inputs
            if field in self._matrices
        }

    @cached_property
    def _transposed(self) -> dict[Field, sparse.csc_matrix]:
        return {field: matrix.tocsr().T for field, matrix in self._matrices.items()}
