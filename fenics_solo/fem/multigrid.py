"""Conjugate gradients under PETSc's algebraic multigrid, for one large field in 3D."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from ..types import Array
from .layout import Field
from .systems import Solve, running_petsc

FEWEST_UNKNOWNS = 25_000  # smaller systems are left to a direct solver
_TOLERANCE = 1e-3  # of a solution's change, and of an adjoint. An output's error is far less
_MOST_ITERATIONS = 400
_SLOWER = 12  # iterations beyond those of fresh levels, after which new ones pay
_ASYMMETRY = 1e-6
_PREFIX, _KEEP_LEVELS = "fenics_solo_", "pc_gamg_reuse_interpolation"


def suits(field: Field) -> bool:
    space = field.space
    large = space.mesh.dimension == 3 and field.components * space.size >= FEWEST_UNKNOWNS
    return large and space.is_nodal and running_petsc() is not None


class NodeBlocks:
    """Lays out a matrix on some `entries` of a field as multigrid wants it: node by node, with a
    row of its own for each entry that is held. `modes` are a vector's rigid motions."""

    def __init__(self, field: Field, entries: Array, matrix: sparse.csc_matrix) -> None:
        component, node = np.divmod(entries, field.space.size)
        self.width, self.size = field.components, field.components * field.space.size
        self.rows = node * self.width + component
        held, pattern = np.setdiff1d(np.arange(self.size), self.rows), matrix.tocoo()
        places = [np.r_[self.rows[own], held] for own in (pattern.row, pattern.col)]
        sources = np.r_[np.arange(matrix.nnz), np.full(held.size, matrix.nnz)]
        self._pattern = sparse.csr_matrix((sources, places), (self.size,) * 2)
        self.modes = list(_rigid_modes(field.space.places)) if self.width == 3 else []

    def rows_of(self, matrix: sparse.csc_matrix, index: type) -> tuple[Array, Array, Array]:
        values = np.r_[matrix.data, matrix.diagonal().mean()][self._pattern.data]
        return self._pattern.indptr.astype(index), self._pattern.indices.astype(index), values


def _rigid_modes(places: Array) -> Array:
    arms, axes = places - places.mean(axis=0), np.eye(3)
    modes = [*(np.tile(a, len(arms)) for a in axes), *(np.cross(a, arms).ravel() for a in axes)]
    return np.linalg.qr(np.transpose(modes))[0].T


class Multigrid:
    """Solves with a sequence of like matrices, and keeps its levels while they serve.

    From the first that is not symmetric and positive, as a wave's or a flow's, they go to `direct`.
    If it `remembers`, each adjoint starts from the last.
    """

    def __init__(
        self, blocks: NodeBlocks, direct: Callable[[sparse.csc_matrix], Solve], remembers: bool
    ) -> None:
        self._blocks, self._direct, self._remembers = blocks, direct, remembers
        self._factors: Solve | None = None
        self._owned: list[Any] = []
        self._fresh, self._latest, self._adjoint = 0, 0, np.zeros(blocks.size)
        weakref.finalize(self, _destroy, self._owned).atexit = False  # PETSc would keep them

    def take(self, matrix: sparse.csc_matrix) -> Solve:
        self._matrix, probe = matrix, np.cos(np.arange(matrix.shape[0]))
        asymmetry = np.linalg.norm((image := matrix @ probe) - matrix.T @ probe)
        suited = asymmetry < _ASYMMETRY * np.linalg.norm(image) and matrix.diagonal().min() > 0
        if self._factors or not suited:
            self._factors = self._direct(matrix)
            return self._factors
        rows = self._blocks.rows_of(matrix, running_petsc().IntType)
        if not self._owned or self._latest > self._fresh + _SLOWER:
            self._coarsen(rows)
        else:
            solver, operator, *_ = self._owned
            operator.setValuesCSR(*rows)
            operator.assemble()
            solver.setOperators(operator)
        return self._solve

    def _coarsen(self, rows: tuple[Array, Array, Array]) -> None:
        _destroy(self._owned)
        petsc, blocks = running_petsc(), self._blocks
        alone, self._fresh = petsc.COMM_SELF, 0
        operator = petsc.Mat().createAIJ(blocks.size, blocks.width, csr=rows, comm=alone)
        operator.setOption(petsc.Mat.Option.SPD, True)
        self._owned += [solver := petsc.KSP().create(alone), operator, *operator.createVecs()]
        if modes := [petsc.Vec().createWithArray(own.copy(), comm=alone) for own in blocks.modes]:
            self._owned += [*modes, space := petsc.NullSpace().create(False, modes, alone)]
            operator.setNearNullSpace(space)
        solver.setOperators(operator)
        solver.setType("cg")
        solver.setTolerances(_TOLERANCE, 0, max_it=_MOST_ITERATIONS)
        solver.setInitialGuessNonzero(True)
        solver.getPC().setType("gamg")
        solver.setOptionsPrefix(_PREFIX)
        options = petsc.Options(_PREFIX)
        options[_KEEP_LEVELS] = True
        solver.setFromOptions()
        del options[_KEEP_LEVELS]

    def _solve(self, load: Array, transposed: bool) -> Array:
        if self._factors:
            return self._factors(load, transposed)
        if not load.any():
            return np.zeros(load.size)
        solver, _, given, found, *_ = self._owned
        remembers, rows = transposed and self._remembers, self._blocks.rows
        given.array[rows], found.array[:] = load, self._adjoint * remembers
        solver.solve(given, found)
        if solver.getConvergedReason() < 0:
            self._factors = self._direct(self._matrix)
            return self._factors(load, transposed)
        if remembers:
            self._adjoint = np.array(found.array)
        elif not transposed:
            self._latest = solver.getIterationNumber()
            self._fresh = self._fresh or self._latest
        return found.array[rows]


def _destroy(owned: list[Any]) -> None:
    while owned:
        owned.pop().destroy()
