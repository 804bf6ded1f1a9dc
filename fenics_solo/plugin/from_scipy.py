"""SciPy's constraints on the flat array of all controls, restated as pyadjoint's."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from pyadjoint.optimization.constraints import Constraint, EqualityConstraint, InequalityConstraint
from scipy import optimize, sparse

from ..errors import ProblemError
from ..ranks import parallel_world
from ..types import Array
from .controls import Controls, flatten


class _Sides:
    """`signs * (values[rows] - limits)`, for those limits that are finite and of this kind."""

    def __init__(self, given: Any, matrix: sparse.csr_matrix | None) -> None:
        self._given, self._matrix = given, matrix

    def _chosen(self, count: int) -> tuple[Array, Array, Array]:
        lower, upper = (np.broadcast_to(it, count) for it in (self._given.lb, self._given.ub))
        limits, equal = np.r_[lower, upper], lower == upper
        is_equality = isinstance(self, EqualityConstraint)
        wanted = np.r_[equal, equal & False] if is_equality else np.r_[~equal, ~equal]
        sides = np.flatnonzero(wanted & np.isfinite(limits))
        return sides % count, np.where(sides < count, 1.0, -1.0), limits[sides]

    def function(self, numbers: Array) -> Array:
        values = (
            flatten(self._given.fun(numbers)) if self._matrix is None else self._matrix @ numbers
        )
        rows, signs, limits = self._chosen(values.size)
        return signs * (values[rows] - limits)

    def jacobian(self, numbers: Array) -> sparse.csr_matrix | None:
        matrix = self._matrix
        if matrix is None and callable(self._given.jac):
            matrix = sparse.csr_matrix(self._given.jac(numbers))
        if matrix is None:
            return None
        rows, signs, _ = self._chosen(matrix.shape[0])
        return sparse.diags(signs) @ matrix[rows]


def restated(given: Any, controls: Controls) -> Iterator[Constraint]:
    linear = isinstance(given, optimize.LinearConstraint)
    if not linear and np.any(given.keep_feasible):
        raise ProblemError("keep_feasible on a NonlinearConstraint works in `minimize` only.")
    matrix = _whole(sparse.csr_matrix(given.A), controls.start.size) if linear else None
    equal = np.equal(given.lb, given.ub)
    bounded = ~equal & (np.isfinite(given.lb) | np.isfinite(given.ub))
    for kind, present in ((InequalityConstraint, bounded), (EqualityConstraint, equal)):
        if present.any():
            yield type(type(given).__name__, (_Sides, kind), {})(given, matrix)


def _whole(matrix: sparse.csr_matrix, size: int) -> sparse.csr_matrix:
    """Under `mpirun`, each rank may give just the columns of the coefficients that it owns."""
    world = parallel_world()
    widths = [matrix.shape[1]] if world is None else world.allgather(matrix.shape[1])
    if set(widths) == {size}:
        return matrix
    if world is not None and sum(widths) == size:
        return sparse.hstack(world.allgather(matrix), format="csr")
    raise ProblemError(
        f"A LinearConstraint has {' + '.join(map(str, widths))} columns, but the controls have "
        f"{size} entries. Under mpirun, give all of them, or each rank's own without its ghosts."
    )
