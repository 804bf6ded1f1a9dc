"""The filter -ℓ² Δρ + ρ = x of Lazarov and Sigmund (2011), for a model that does not show ρ."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from ...fem.mesh import Space
from ...fem.quadrature import Rules
from ...fem.systems import System
from ...types import Array

_RADIUS_BY_LENGTH = np.sqrt(12)  # of the cone that is as wide


class Helmholtz:
    """ρ is continuous. A `design` on cells gets back its means, as in Andreassen et al. (2011)."""

    def __init__(self, design: Space, rules: Rules) -> None:
        mesh = design.mesh
        space = (
            design
            if design.degree
            else Space(
                mesh, 1, np.unique(mesh.cells, return_inverse=True)[1].reshape(mesh.cells.shape)
            )
        )
        at = rules(2 * space.degree)
        values, *derivatives = (at.table(space, axis) for axis in range(1 + mesh.dimension))
        self._nodes, self._mass = space.nodes, at.paired(values, values, at.weights)
        self._stiffness = sum(at.paired(table, table, at.weights) for table in derivatives)
        self._system = System(
            [(space.nodes, space.nodes, self._mass)], np.arange(space.size), space.size
        )
        local = at.paired(values, at.table(design, 0), at.weights)
        rows, columns = np.broadcast_arrays(space.nodes[:, None], design.nodes[None])
        loads = sparse.csr_matrix((local.ravel(), (rows.ravel(), columns.ravel())))
        means = (
            sparse.identity(space.size, format="csr")
            if design.degree
            else loads.multiply(1 / loads.sum(axis=0)).tocsr()
        )
        self._loads, self._means = (matrix[self._system.unknowns] for matrix in (loads, means))

    def operator(self, radius: float) -> LinearOperator:
        """Cᵀ (ℓ² K + M)⁻¹ B, where B gives the loads and C the means."""
        local = (radius / _RADIUS_BY_LENGTH) ** 2 * self._stiffness + self._mass
        solve = self._system.factorised(self._system.matrix([(self._nodes, self._nodes, local)]))

        def forwards(design: Array) -> Array:
            return self._means.T @ solve(self._loads @ design.ravel(), False)

        def backwards(partial: Array) -> Array:
            return self._loads.T @ solve(self._means @ partial.ravel(), True)

        return LinearOperator((self._loads.shape[1],) * 2, forwards, backwards, dtype=float)
