"""Layout problems on a grid of square bilinear cells, in NumPy: a few milliseconds a solve.

A design lists the cells column by column. Each model filters it with a cone, and uses cubic SIMP.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.linalg import solveh_banded
from scipy.signal import convolve
from scipy.sparse.linalg import splu

from fenics_solo.types import Array

_SUPPORT = 1e9  # the stiffness of a spring that holds a node
_WIDEST_BAND = 200  # beyond it a sparse factorisation is quicker
_PLANE_STRESS = np.array([[1, 0.3, 0], [0.3, 1, 0], [0, 0, 0.35]]) / (1 - 0.3**2)
_MISES = _PLANE_STRESS @ np.array([[1, -0.5, 0], [-0.5, 1, 0], [0, 0, 3]]) @ _PLANE_STRESS


def _norm(values: Array, power: float) -> tuple[float, Array]:
    """A p-norm, and its derivatives."""
    norm = values.max() * np.sum((values / values.max()) ** power) ** (1 / power)
    return norm, (values / norm) ** (power - 1)


def _strain_operator(x: float, y: float, elastic: bool) -> Array:
    """At (x, y) in the unit cell, whose corners are (0, 0), (0, 1), (1, 0) and (1, 1)."""
    by_x, by_y = np.kron([-1, 1], [1 - y, y]), np.kron([1 - x, x], [-1, 1])
    if not elastic:
        return np.array([by_x, by_y])
    first, second = np.eye(2)
    return np.array([
        np.kron(by_x, first), np.kron(by_y, second), np.kron(by_y, first) + np.kron(by_x, second)
    ])  # fmt: skip


class Layout:
    """Calling it gives the objective and, for each cell: the mean square of the solution, the
    energy at unit stiffness, and the strains. Cells outside `domain` are no variables."""

    def __init__(
        self, shape: tuple[int, int], elastic: bool, volume: float, void: float, radius: float = 2
    ) -> None:
        self.shape, self.volume, self.void = shape, volume, void
        width = 2 if elastic else 1
        self.dofs = np.arange((shape[0] + 1) * (shape[1] + 1) * width).reshape(
            shape[0] + 1, -1, width
        )
        corners = [self.dofs[i : i + shape[0], j : j + shape[1]] for i in (0, 1) for j in (0, 1)]
        self.cells = np.concatenate(corners, axis=2).reshape(-1, 4 * width)
        self.load, self.springs = np.zeros((2, self.dofs.size))
        self.domain, self.grain = np.ones(shape, dtype=bool), np.ones(len(self.cells))

        law, points = _PLANE_STRESS if elastic else np.eye(2), 0.5 + np.array([-1, 1]) / 12**0.5
        operators = [_strain_operator(x, y, elastic) for x in points for y in points]
        self.stiffness = np.mean([b.T @ law @ b for b in operators], axis=0)
        self.to_strain = _strain_operator(0.5, 0.5, elastic).T
        offsets = np.arange(1 - np.ceil(radius), np.ceil(radius))
        self.cone = np.maximum(radius - np.hypot(offsets, offsets[:, None]), 0)
        self.cone_sums = convolve(np.ones(shape), self.cone, "same")
        self.rows, self.columns = (
            np.repeat(self.cells, 4 * width, axis=1),
            np.tile(self.cells, 4 * width),
        )

    @property
    def points(self) -> Array:
        return np.argwhere(self.domain).astype(float)

    def __call__(self, design: Array) -> tuple[float, Array]:
        grid = np.zeros(self.shape)
        grid[self.domain] = design
        self.density = np.maximum(
            convolve(grid, self.cone, "same") * self.domain / self.cone_sums, 0
        ).ravel()
        self.solution = solution = self._solve(self.load)
        local = solution[self.cells]
        self.energy, self.strains = (
            np.sum(local @ self.stiffness * local, axis=1),
            local @ self.to_strain,
        )
        fields = np.column_stack([np.mean(local**2, axis=1), self.energy, self.strains])
        return float(self.objective(solution)), fields[self.domain.ravel()]

    def objective(self, solution: Array) -> float:
        return self.load @ solution

    def stand_in(self, solution: Array) -> tuple[float, Array, Array | float]:
        """What an adjoint method minimises, and its derivatives by the solution and the density."""
        return self.objective(solution), self.load, 0.0

    def gradient(self) -> Array:
        """Of the stand-in, at the design last solved. For the adjoint baseline only."""
        _, by_solution, direct = self.stand_in(self.solution)
        dual = self.solution if by_solution is self.load else self._solve(by_solution)
        mixed = np.sum(dual[self.cells] @ self.stiffness * self.solution[self.cells], axis=1)
        rates = 3 * (1 - self.void) * self.density**2 * self.grain
        by_density = (direct - rates * mixed).reshape(self.shape)
        return convolve(by_density * self.domain / self.cone_sums, self.cone, "same")[self.domain]

    def _solve(self, load: Array) -> Array:
        moduli = (self.void + (1 - self.void) * self.density**3) * self.grain
        entries, size = np.outer(moduli, self.stiffness), self.load.size
        if (band := np.ptp(self.cells[0]) + 1) > _WIDEST_BAND:
            matrix = sparse.csc_matrix((entries.ravel(), (self.rows.ravel(), self.columns.ravel())))
            factors = splu(
                matrix + sparse.diags(self.springs, format="csc"),
                "MMD_AT_PLUS_A",
                0,
                options={"SymmetricMode": True},
            )
            return factors.solve(load)
        below = self.rows[0] >= self.columns[0]
        places = (self.rows[0] - self.columns[0])[below] * size + self.columns[:, below]
        bands = np.bincount(places.ravel(), entries[:, below].ravel(), band * size).reshape(
            band, size
        )
        bands[0] += self.springs
        return solveh_banded(bands, load, lower=True, check_finite=False)


class Beam(Layout):
    """The compliance of half an MBB beam."""

    def __init__(self, columns: int = 90, rows: int = 30, radius: float = 2) -> None:
        super().__init__((columns, rows), elastic=True, volume=0.5, void=1e-6, radius=radius)
        self.springs[[*self.dofs[0, :, 0], self.dofs[-1, 0, 1]]] = _SUPPORT
        self.load[self.dofs[0, -1, 1]] = -1


class Sink(Layout):
    """The mean temperature of a heated square with one small cold patch."""

    def __init__(self, n: int = 56, radius: float = 2) -> None:
        super().__init__((n, n), elastic=False, volume=0.3, void=1e-3, radius=radius)
        self.springs[self.dofs[0, int(0.45 * n) : int(0.55 * n) + 2]] = _SUPPORT
        self.load += 1 / n**2


class Hottest(Layout):
    def objective(self, solution: Array) -> float:
        return solution.max()

    def stand_in(self, solution: Array) -> tuple[float, Array, float]:
        return (*_norm(np.maximum(solution, 0), 20), 0.0)


class HotSpot(Hottest, Sink):
    """The peak temperature of that square."""


class MostStressed(Layout):
    """The peak von Mises stress, relaxed by the root of the density. Void that has to carry the
    load counts as overstressed, or the empty design would win."""

    def objective(self, solution: Array) -> float:
        return self._stresses().max()

    def stand_in(self, solution: Array) -> tuple[float, Array, Array]:
        norm, shares = _norm(stresses := self._stresses(), 12)
        weight = self.density + self.void
        by_strain = (shares * weight / stresses)[:, None] * (self.strains @ _MISES)
        by_solution = np.bincount(self.cells.ravel(), (by_strain @ self.to_strain.T).ravel())
        return norm, by_solution, shares * stresses / (2 * weight)

    def _stresses(self) -> Array:
        squares = np.sum(self.strains @ _MISES * self.strains, axis=1)
        return np.sqrt((self.density + self.void) * squares * self.domain.ravel() + 1e-30)


class Bracket(MostStressed):
    """An L-shape."""

    def __init__(self, n: int = 50) -> None:
        super().__init__((n, n), elastic=True, volume=0.4, void=1e-6)
        arm = int(0.4 * n)
        self.domain[arm:, arm:] = False
        self.springs[self.dofs[: arm + 1, -1]] = _SUPPORT
        self.load[self.dofs[-1, arm - 5 : arm + 1, 1]] = -1 / 6


class Mechanism(Layout):
    """Half of one, pushed at its left end. The objective is the motion of its `output`."""

    output: int

    def __init__(self, columns: int, rows: int) -> None:
        super().__init__((columns, rows), elastic=True, volume=0.3, void=1e-6)
        self.springs[[*self.dofs[:, -1, 1], *self.dofs[0, :2].ravel()]] = _SUPPORT
        self.springs[self.dofs[0, -1, 0]], self.load[self.dofs[0, -1, 0]] = 0.1, 1

    def objective(self, solution: Array) -> float:
        return solution[self.output]

    def stand_in(self, solution: Array) -> tuple[float, Array, float]:
        return solution[self.output], np.eye(1, solution.size, self.output)[0], 0.0


class Inverter(Mechanism):
    """Its far end is to move against the push."""

    def __init__(self, rows: int = 30) -> None:
        super().__init__(2 * rows, rows)
        self.output = self.dofs[-1, -1, 0]
        self.springs[self.output] = 0.1


class Jaw(Mechanism):
    """A jaw at its far end is to open."""

    def __init__(self) -> None:
        super().__init__(56, 28)
        self.domain[42:, 21:], self.output = False, self.dofs[-1, 21, 1]
        self.springs[self.output] = 0.1


class Portal(MostStressed):
    """A frame over a square opening, loaded off its middle."""

    def __init__(self) -> None:
        super().__init__((66, 32), elastic=True, volume=0.4, void=1e-6)
        self.domain[14:52, :16] = False
        self.springs[[*self.dofs[:8, 0].ravel(), *self.dofs[-8:, 0, 1]]] = _SUPPORT
        self.load[self.dofs[22:30, -1, 1]] = -1 / 8


class Crane(Layout):
    """The compliance of a tall frame, pulled sideways and down at one top corner."""

    def __init__(self) -> None:
        super().__init__((64, 40), elastic=True, volume=0.4, void=1e-6)
        self.springs[self.dofs[:25, 0]] = _SUPPORT
        self.load[self.dofs[-1, -3:]] = [0.1, -0.3]
