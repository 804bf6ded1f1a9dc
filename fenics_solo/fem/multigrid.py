"""Conjugate gradients under smoothed-aggregation multigrid: PETSc's, on any ranks, or pyamg's."""

from __future__ import annotations

import itertools
import warnings
import weakref
from typing import Any

import numpy as np
from scipy import sparse

from ..ranks import summed
from ..types import Array, Communicator
from .layout import Field, Kind, Layout
from .systems import running_petsc

FEWEST_UNKNOWNS = 25_000  # smaller systems are left to a direct solver
_MOST_ITERATIONS = 400
_LEVELS_WORTH = 200  # iterations on old levels, after which new ones pay
_ASYMMETRY = 1e-6
_PREFIX = "fenics_solo_"
_OPTIONS = {
    "mg_levels_ksp_max_it": 1,
    "pc_use_amat": False,
    "ksp_converged_use_initial_residual_norm": True,
}


def suits(field: Field, layout: Layout) -> bool:
    """A filter beside a large field goes the same way, as its matrices are then built once."""
    largest = max(f.components * f.space.size for f in layout.each(Kind.SOLVED))
    return layout.mesh.dimension == 3 and largest >= FEWEST_UNKNOWNS and field.space.is_nodal


def rigid_motions(places: Array) -> Array:
    """Tabulate the shifts and the turns of some points, as (motion, point, axis)."""
    arms, axes = places - places.mean(axis=0), np.eye(places.shape[1])
    arms = arms / np.abs(arms).max()
    turns = (np.outer(q, p) - np.outer(p, q) for p, q in itertools.combinations(axes, 2))
    return np.array([*(np.tile(a, (len(arms), 1)) for a in axes), *(arms @ t for t in turns)])


class Multigrid:
    """Solves for the `free` entries of a `field`, and keeps its levels while they serve.

    Each of the ranks of `comm` gives its cells' share of a matrix, and has every vector whole.
    """

    def __init__(self, field: Field, free: Array, comm: Communicator | None) -> None:
        self._width, self._comm = field.components, comm
        self._free = self._by_node(free)
        modes = np.eye(self._width)[:, None] * np.ones((field.space.size, 1))
        modes = rigid_motions(field.space.places) if self._width == 3 else modes
        modes = np.linalg.qr(modes.reshape(len(modes), -1).T)[0]
        self._solver = _Petsc(modes, self._width, comm) if running_petsc() else _Pyamg(modes)
        self._kept: Array | None = None
        self._is_new = True  # the matrix, so that the levels are an earlier one's
        self.forget()

    def forget(self) -> None:
        """Let nothing that it has solved bear on what follows."""
        self._spent, self._adjoint = np.inf, np.zeros(self._free.size)

    def take(self, matrix: sparse.bsr_matrix) -> bool:
        """Return False if it is not symmetric with a positive diagonal, as a flow's is not."""
        if self._kept is None:
            self._kept = self._kept_entries(matrix)
        matrix = sparse.bsr_matrix(
            (matrix.data * self._kept, matrix.indices.copy(), matrix.indptr.copy()), matrix.shape
        )
        a, b = (np.cos(np.arange(matrix.shape[0]) ** power) for power in (1.5, 2.0))
        of_a, of_b, diagonal = summed(
            np.array([matrix @ a, matrix @ b, matrix.diagonal()]), self._comm
        )
        if not (
            abs(b @ of_a - a @ of_b) < _ASYMMETRY * np.linalg.norm(of_a) and diagonal.min() > 0
        ):
            return False
        self._solver.take(matrix)
        self._is_new = True
        return True

    def _kept_entries(self, matrix: sparse.bsr_matrix) -> Array:
        """A support keeps only its diagonal entry."""
        free, columns = self._free.reshape(-1, self._width), matrix.indices
        rows = np.repeat(np.arange(len(free)), np.diff(matrix.indptr))
        diagonal = (rows == columns)[:, None, None] & np.eye(self._width, dtype=bool)
        return diagonal | (free[rows][:, :, None] & free[columns][:, None])

    def solve(self, load: Array, tolerance: float, is_adjoint: bool) -> Array | None:
        """Return None if it does not converge, as on a wave. An adjoint starts from the last."""
        if not (load := self._by_node(load) * self._free).any():
            return load
        guess, found = self._adjoint * is_adjoint, None
        if not (self._is_new and self._spent > _LEVELS_WORTH):
            most = _LEVELS_WORTH if self._is_new else _MOST_ITERATIONS
            found, iterations = self._solver.solve(load, guess, tolerance, most)
            self._spent += iterations
        if found is None and self._is_new:
            self._solver.coarsen()
            self._spent, self._is_new = 0, False
            found = self._solver.solve(load, guess, tolerance, _MOST_ITERATIONS)[0]
        if found is None:
            return None
        if is_adjoint:
            self._adjoint = found
        return (found * self._free).reshape(-1, self._width).T.ravel()

    def _by_node(self, vector: Array) -> Array:
        return vector.reshape(self._width, -1).T.ravel()


class _Petsc:
    def __init__(self, modes: Array, width: int, comm: Communicator | None) -> None:
        self._petsc, self._modes, self._width, self._comm = running_petsc(), modes, width, comm
        self._system: list[Any] = []
        self._levels: list[Any] = []
        for owned in (self._system, self._levels):  # PETSc would keep them
            weakref.finalize(self, _destroy, owned).atexit = False

    def take(self, matrix: sparse.bsr_matrix) -> None:
        rows, index = matrix.tocsr(), self._petsc.IntType
        if not self._system:
            self._create(summed(np.diff(rows.indptr), self._comm).astype(index))
        operator, every = self._system[0], np.arange(rows.shape[0], dtype=index)
        layout = (own.astype(index, copy=False) for own in (rows.indptr, rows.indices))
        operator.zeroEntries()
        operator.setValuesIJV(*layout, rows.data, addv=True, rowmap=every)
        operator.assemble()

    def _create(self, counts: Array) -> None:
        """`counts` bound the entries in each row."""
        petsc, size = self._petsc, counts.size
        comm = petsc.COMM_SELF if self._comm is None else self._comm
        given = petsc.Vec().createMPI(size, self._width, comm)
        self._rows = rows = slice(*given.getOwnershipRange())
        own = rows.stop - rows.start
        room = np.minimum(counts[rows], own), np.minimum(counts[rows], size - own)
        operator = petsc.Mat().createAIJ(((own, size),) * 2, self._width, room, comm=comm)
        modes = [given.duplicate() for _ in self._modes.T]
        for mode, values in zip(modes, self._modes.T, strict=True):
            mode.array[:] = values[rows]
        space = petsc.NullSpace().create(False, modes, comm)
        self._system += [operator, space, given, given.duplicate(), *modes]

    def coarsen(self) -> None:
        _destroy(self._levels)
        petsc, (operator, space, *_) = self._petsc, self._system
        solver, frozen = petsc.KSP().create(operator.comm), operator.copy()
        self._levels += [solver, frozen]
        frozen.setOption(petsc.Mat.Option.SPD, True)
        frozen.setNearNullSpace(space)
        solver.setOperators(operator, frozen)
        solver.setType("cg")
        solver.setInitialGuessNonzero(True)
        solver.getPC().setType("gamg")
        solver.setOptionsPrefix(_PREFIX)
        options = petsc.Options(_PREFIX)
        for name, value in _OPTIONS.items():
            options[name] = value
        solver.setFromOptions()
        solver.setUp()
        for name in _OPTIONS:
            del options[name]

    def solve(
        self, load: Array, guess: Array, tolerance: float, most: int
    ) -> tuple[Array | None, int]:
        solver, (given, found), whole = self._levels[0], self._system[2:4], np.zeros(load.size)
        given.array[:], found.array[:] = load[self._rows], guess[self._rows]
        solver.setTolerances(tolerance, 0, max_it=most)
        solver.solve(given, found)
        whole[self._rows] = found.array
        converged = solver.getConvergedReason() > 0
        return summed(whole, self._comm) if converged else None, solver.getIterationNumber()


def _destroy(owned: list[Any]) -> None:
    while owned:
        owned.pop().destroy()


class _Pyamg:
    """Importing PETSc starts MPI, after which an outside code's own `mpirun` would fail."""

    def __init__(self, modes: Array) -> None:
        self._modes = modes

    def take(self, matrix: sparse.bsr_matrix) -> None:
        self._matrix = matrix if matrix.blocksize[0] > 1 else matrix.tocsr()
        self._matrix.eliminate_zeros()

    def coarsen(self) -> None:
        from pyamg import smoothed_aggregation_solver

        smoothing = "jacobi", {"weighting": "local"}  # the default draws random numbers
        levels = smoothed_aggregation_solver(self._matrix, self._modes, smooth=smoothing)
        self._levels = levels.aspreconditioner()

    def solve(
        self, load: Array, guess: Array, tolerance: float, most: int
    ) -> tuple[Array | None, int]:
        from pyamg.krylov import cg

        steps: list[float] = []
        with warnings.catch_warnings(record=True):  # that a matrix is indefinite
            left = load - self._matrix @ guess
            change, failed = cg(
                self._matrix, left, None, tolerance, "MrMr", most, self._levels, residuals=steps
            )
        return None if failed else guess + change, len(steps)
