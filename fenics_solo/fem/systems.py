"""Sparse linear systems: assembly on a fixed pattern, and direct solves by SuperLU or MUMPS."""

from __future__ import annotations

import sys
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..types import Array
from .integrals import Block

_MOST_FOR_SUPERLU = 150_000  # entries. Beyond them MUMPS is quicker, and in 3D ten times so
_PIVOT = 1e-6  # a diagonal entry is kept as the pivot down to this share of its column's largest
_SYMMETRIC_PATTERN = {"diag_pivot_thresh": _PIVOT, "options": {"SymmetricMode": True}}
_MUMPS_ORDERING, _PORD = 7, 4  # ICNTL(7). Its default may be SCOTCH, which varies from run to run
_MUMPS_SPARE_ROOM, _PERCENT = 14, 100  # ICNTL(14), for the pivoting of saddle points

Solve = Callable[[Array, bool], Array]  # a right-hand side, and whether to transpose


class System:
    """Equations for the entries `unknowns` of a vector of `size`, with the pattern of `blocks`.

    A factorisation depends on its matrix alone, never on those before it, so runs resume exactly.
    """

    def __init__(self, blocks: Sequence[Block], unknowns: Array, size: int) -> None:
        self.unknowns = unknowns
        pattern = self._index(blocks, size)
        self._mumps = pattern.nnz > _MOST_FOR_SUPERLU and running_petsc() is not None
        if not self._mumps:  # order once, by minimum degree
            dominant = (pattern + unknowns.size * sparse.identity(unknowns.size)).tocsc()
            order = splu(dominant, "MMD_AT_PLUS_A", **_SYMMETRIC_PATTERN).perm_c
            self.unknowns = unknowns[np.argsort(order)]
            self._index(blocks, size)

    def _index(self, blocks: Sequence[Block], size: int) -> sparse.csc_matrix:
        """Find each element entry's place in the matrix. Those of supports go to a spare one."""
        count = self.unknowns.size
        number = np.full(size, count)
        number[self.unknowns] = np.arange(count)
        keys = []
        for rows, columns, _ in blocks:
            row, column = number[rows][:, None], number[columns][None]
            keys.append(np.where(np.maximum(row, column) < count, column * count + row, count**2))
        entries = np.unique(np.concatenate([[count**2], *(np.unique(key) for key in keys)]))
        self._places = [np.searchsorted(entries, key.ravel()).astype(np.int32) for key in keys]
        columns, rows = np.divmod(entries[:-1], count)
        starts = np.searchsorted(columns, np.arange(count + 1))
        self._pattern = rows.astype(np.int32), starts.astype(np.int32)
        return sparse.csc_matrix((np.ones(rows.size), *self._pattern), (count, count))

    def matrix(self, blocks: Sequence[Block]) -> sparse.csc_matrix:
        count = self._pattern[0].size + 1
        entries = np.zeros(count)
        for places, (*_, local) in zip(self._places, blocks, strict=True):
            entries += np.bincount(places, local.ravel(), count)
        return sparse.csc_matrix((entries[:-1], *self._pattern), (self.unknowns.size,) * 2)

    def factorised(self, matrix: sparse.csc_matrix) -> Solve:
        """Raises `LinAlgError` if it is singular."""
        return factorised(matrix, is_ordered=not self._mumps)


def factorised(matrix: sparse.csc_matrix, is_ordered: bool = False) -> Solve:
    """Raises `LinAlgError` if it is singular."""
    is_saddle = not matrix.diagonal().all()  # its pivots would undo a symmetric ordering
    try:
        if (is_saddle or matrix.nnz > _MOST_FOR_SUPERLU) and running_petsc() is not None:
            return _by_mumps(matrix.sorted_indices())
        if is_saddle:
            return _solver_of(splu(matrix))
        ordering = "NATURAL" if is_ordered else "MMD_AT_PLUS_A"
        return _solver_of(splu(matrix, ordering, relax=1, panel_size=4, **_SYMMETRIC_PATTERN))
    except RuntimeError as error:
        raise np.linalg.LinAlgError("its matrix is singular") from error


def _solver_of(factors: Any) -> Solve:
    return lambda load, transposed: factors.solve(load, "T" if transposed else "N")


def _by_mumps(matrix: sparse.csc_matrix) -> Solve:
    petsc = running_petsc()
    rows = matrix.indptr.astype(petsc.IntType), matrix.indices.astype(petsc.IntType), matrix.data
    transpose = petsc.Mat().createAIJ(matrix.shape, csr=rows, comm=petsc.COMM_SELF)
    factors = petsc.PC().create(petsc.COMM_SELF)
    factors.setOperators(transpose)
    factors.setType("lu")
    factors.setFactorSolverType("mumps")
    factors.setFactorSetUpSolverType()
    mumps = factors.getFactorMatrix()
    mumps.setMumpsIcntl(_MUMPS_ORDERING, _PORD)
    mumps.setMumpsIcntl(_MUMPS_SPARE_ROOM, _PERCENT)
    given, found = transpose.createVecs()

    def solve(load: Array, transposed: bool) -> Array:
        given.array[:] = load
        (factors.apply if transposed else factors.applyTranspose)(given, found)
        return np.array(found.array)

    for owned in (given, found, mumps, factors, transpose):  # PETSc would keep them until it ends
        weakref.finalize(solve, owned.destroy).atexit = False
    factors.setUp()
    if mumps.getMumpsInfog(1) < 0:
        raise RuntimeError("MUMPS failed")
    return solve


def running_petsc() -> Any:
    """PETSc, if it has real numbers and MUMPS, and this process has started MPI already.

    Importing it starts MPI, after which the user's own `mpirun` would fail.
    """
    mpi = sys.modules.get("mpi4py.MPI")
    if not ({"petsc4py.PETSc", "dolfin"} & sys.modules.keys() or (mpi and mpi.Is_initialized())):
        return None
    try:
        from petsc4py import PETSc as petsc
    except ImportError:
        return None
    found: Any = petsc
    return (
        found if found.Sys.hasExternalPackage("mumps") and found.ScalarType is np.float64 else None
    )
