"""A linear deck solved without CalculiX, from the element matrices and the ties that it gave.

Nothing in it is fitted. Its loads are the nodal forces of the deck's own run, so it is believed
only if it then finds that run's energies.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from ..fem.systems import System, factorised
from ..memory import Memory
from ..types import Array
from .analysis import Analysis, Solution, shares_of
from .corners import interpolation, on_corners
from .matrices import WIDTH, MatrixJob
from .running import SolverError
from .steps import Procedure, Step
from .writing import Shares

FAILURES = SolverError, np.linalg.LinAlgError, ArpackError
_SHIFT = 1e-13  # of the diagonal: it holds what nothing else does, such as a shell's drilling


class Replica:
    """It answers as a `Runner` does, for static and frequency steps that share their supports.

    A `coarse` one has only the corners of quadratic solids, and so is too stiff.
    """

    def __init__(self, analysis: Analysis, original: Solution, coarse: bool = False) -> None:
        runner, self._steps, self._original = analysis.runner, analysis.steps, original
        self.deck = deck = on_corners(runner.deck) if coarse else runner.deck
        job = MatrixJob(deck, runner.writer.prefix)
        found = runner.submit("matrices", job.text(), job.read)
        self._stiffness, self._mass = (
            [found[f"{k}/{name}"] for k in range(len(deck.blocks))]
            for name in ("stiffness", "mass")
        )
        self._places = [
            np.add.outer(WIDTH * block.nodes, found[f"{k}/slots"]).reshape(len(block.nodes), -1)
            for k, block in enumerate(deck.blocks)
        ]
        self._size = WIDTH * deck.model.numbers.size
        self._used = np.unique(np.concatenate(self._places, axis=None))
        following = sparse.kron(interpolation(runner.deck, deck), sparse.identity(WIDTH), "csr")
        self._ties = following @ self._read_ties(found, deck.steps[0])
        self._loaded = np.flatnonzero(following[:, self._used].getnnz(axis=1))
        blocks = [(own.T, own.T, np.empty(0)) for own in self._places]
        self._system = System(blocks, self._used, self._size)
        self._moduli = np.empty(0)

    def _read_ties(self, found: Memory, held: Step) -> sparse.csr_matrix:
        """All but a node's motions are its own unknowns, unless they are held rotations."""
        nodes, axes = np.divmod(found["ties/rows"], 3)
        fixed = [WIDTH * node + dof - 1 for node, dof in held.prescribed if 3 < dof <= 6]
        own = np.setdiff1d(self._used[self._used % WIDTH > 2], fixed)
        rows = np.r_[WIDTH * nodes + axes, own]
        columns = np.r_[found["ties/columns"], found["ties/columns"].size + np.arange(own.size)]
        weights = np.r_[found["ties/weights"], np.ones(own.size)]
        ties = sparse.csc_matrix((weights, (rows, columns)), (self._size, columns.max() + 1))
        diagonal = self._summed([np.einsum("eii->ei", own) for own in self._stiffness])
        return ties[:, abs(ties).T @ diagonal > _SHIFT**2 * diagonal.max()].tocsr()

    def solved(self, density: Array) -> Solution:
        return Solution(density, self.run("design", shares_of(density), self._steps), self)

    def error(self) -> float:
        """Return the largest share of the energy that it misplaces in a step of the deck's run."""
        true, mine = self._original.results, self.solved(self._original.density).results
        names = [f"{k}/energies" for k in range(len(self._steps))]
        return max(np.abs(mine[n][0] - true[n][0]).sum() / (true[n][0].sum() or 1) for n in names)

    def run(self, role: str, shares: Shares, steps: Sequence[Step]) -> Memory:
        if not np.array_equal(shares.moduli, self._moduli):
            matrix = self._assembled(self._stiffness, shares.moduli)
            self._matrix = (matrix + sparse.diags(_SHIFT * matrix.diagonal())).tocsc()
            self._solve, self._moduli = factorised(self._matrix), shares.moduli
        results, spectra = {}, 0
        for k, step in enumerate(steps):
            if step.procedure is Procedure.FREQUENCY:
                name, spectra = f"eigenvalues {spectra}", spectra + 1
                results[name], motions = self._modes(shares, self._original.results[name].size)
            else:
                motions = [self._static(shares, step)]
            each = [self._described(motion) for motion in motions]
            results |= {f"{k}/{name}": np.array([own[name] for own in each]) for name in each[0]}
        return results

    def _static(self, shares: Shares, step: Step) -> Array:
        """The deck's own solution meets any prescribed motion, so only its change is sought."""
        deck = self.deck
        k = next(k for k, own in enumerate(deck.steps) if own.cards[0] is step.cards[0])
        start, forces = (self._padded(self._original.of(k, n)) for n in ("displacements", "forces"))
        loads = np.zeros(self._size)
        loads[self._loaded] = forces[self._loaded]
        if deck.is_axisymmetric:  # the radial forces that CalculiX prints lack the hoop stress's
            inner = self._on_cells(self._stiffness, self._original.shares.moduli, start)
            loads[::WIDTH] = self._summed(inner)[::WIDTH]
        for (node, dof), value in step.forces.items():  # nor does it print moments
            if 0 < dof <= 6:
                known = deck.steps[k].forces.get((node, dof), 0) if dof <= 3 else 0
                loads[WIDTH * node + dof - 1] += value - known
        for cells, pull in deck.accelerations(step, deck.model.points):
            lost = self._on_cells(self._mass, cells * (1 - shares.masses), self._padded(pull))
            loads -= self._summed(lost)
        loads -= self._summed(self._on_cells(self._stiffness, shares.moduli, start))
        return start + self._ties @ self._solve(self._ties.T @ loads, False)

    def _modes(self, shares: Shares, count: int) -> tuple[Array, list[Array]]:
        matrix = self._matrix
        inverse = LinearOperator(matrix.shape, lambda load: self._solve(load, False), dtype=float)
        mass, first = self._assembled(self._mass, shares.masses), np.ones(matrix.shape[0])
        values, modes = eigsh(matrix, count, mass, sigma=0, OPinv=inverse, v0=first, tol=1e-8)
        return values, [*(self._ties @ modes).T]

    def _described(self, motion: Array) -> Memory:
        forces = self._on_cells(self._stiffness, self._moduli, motion)
        pairs = zip(forces, self._places, strict=True)
        energies = np.concatenate([(own * motion[places]).sum(axis=1) for own, places in pairs])
        return {
            "energies": energies, "total": energies.sum(),
            "displacements": motion.reshape(-1, WIDTH)[:, :3],
            "forces": self._summed(forces).reshape(-1, WIDTH)[:, :3],
        }  # fmt: skip

    def _assembled(self, matrices: Sequence[Array], shares: Array) -> sparse.csc_matrix:
        each = zip(self._places, matrices, self.deck.by_block(shares), strict=True)
        whole = self._system.matrix([(at.T, at.T, own.T * share) for at, own, share in each])
        ties = self._ties[self._system.unknowns]
        return ties.T @ whole @ ties

    def _on_cells(self, matrices: Sequence[Array], shares: Array, vector: Array) -> list[Array]:
        each = zip(self._places, matrices, self.deck.by_block(shares), strict=True)
        return [
            share[:, None] * np.einsum("eij,ej->ei", own, vector[at]) for at, own, share in each
        ]

    def _summed(self, local: Sequence[Array]) -> Array:
        places, values = (np.concatenate(own, axis=None) for own in (self._places, local))
        return np.bincount(places, values, self._size)

    def _padded(self, vectors: Array) -> Array:
        return np.pad(vectors, ((0, 0), (0, WIDTH - 3))).ravel()
