"""Models that are not FEniCS's, and show the search their nodal fields through `mesh`.

Each has a `mesh`, a `volume`, and gives `(value, fields)` for a design. All but CalculiX also have
the `gradient` of their `stand_in`, for the adjoint baseline only.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import skfem
import skfem.helpers
from scipy import sparse
from scipy.sparse.linalg import eigsh, splu
from scipy.spatial import KDTree

from fenics_solo.types import Array
from models import ccx, layouts


class Nodal:
    """One of `layouts`. Its filter stays hidden unless it `shows_density`."""

    def __init__(self, model: layouts.Layout, shows_density: bool = False) -> None:
        self.model, self.volume, self._shows_density = model, model.volume, shows_density
        width = model.dofs.shape[2]
        points = np.argwhere(np.ones(model.dofs.shape[:2])).astype(float)
        self.mesh = points, model.cells[model.domain.ravel(), ::width] // width
        self.size, self.gradient = int(model.domain.sum()), model.gradient

    def __call__(self, design: Array) -> tuple[float, dict[str, Array]]:
        model = self.model
        value, fields = model(design)[0], {"u": model.solution.reshape(len(self.mesh[0]), -1)}
        return value, fields | (
            {"density": model.density[model.domain.ravel()]} if self._shows_density else {}
        )

    def stand_in(self) -> float:
        return self.model.stand_in(self.model.solution)[0]


class CalculixInverter:
    """A force inverter in plane strain. The design lies on the nodes, and has no filter.

    CalculiX takes one modulus for each cell, and its springs act on single nodes.
    """

    volume = 0.3

    def __init__(self, rows: int = 24) -> None:
        x, y = np.meshgrid(np.linspace(0, 2, 2 * rows + 1), np.linspace(0, 1, rows + 1))
        numbers = np.arange(x.size).reshape(x.shape)
        a, b, c, d = (
            it.ravel()
            for it in (numbers[:-1, :-1], numbers[:-1, 1:], numbers[1:, 1:], numbers[1:, :-1])
        )
        rising = np.indices((rows, 2 * rows)).sum(axis=0).ravel() % 2 == 0
        cells = np.where(rising, [[a, b, c], [a, c, d]], [[a, b, d], [b, c, d]]).swapaxes(1, 2)
        self.mesh, self.size = (np.column_stack([x.ravel(), y.ravel()]), np.vstack(cells)), x.size
        self.shares = np.bincount(self.mesh[1].ravel()) / self.mesh[1].size
        inlet, self._outlet = numbers[(x == 0) & (y < 0.05)], numbers[(x == 2) & (y < 0.05)]
        self._job = ccx.Job(
            *self.mesh, "CPE3",
            held=[(numbers[0], 2, 2), (numbers[(x == 0) & (y > 0.9)], 1, 2)],
            springs=[(inlet, 1, 0.035), (self._outlet, 1, 0.00175)], loads=[(inlet, 1, 0.035)],
        )  # fmt: skip

    def __call__(self, design: Array) -> tuple[float, dict[str, Array]]:
        motion = self._job.solve(1e-5 + design[self.mesh[1]].mean(axis=1) ** 3)
        return motion[self._outlet, 0].mean(), {"motion": motion}


class OnSquares:
    """Bilinear cells from scikit-fem, and a cone filter of two cells."""

    def __init__(self, columns: int, rows: int, elastic: bool, volume: float) -> None:
        grid = skfem.MeshQuad.init_tensor(
            np.linspace(0, columns / rows, columns + 1), np.linspace(0, 1, rows + 1)
        )
        element = skfem.ElementVector(skfem.ElementQuad1()) if elastic else skfem.ElementQuad1()
        self.basis, self.mesh = skfem.Basis(grid, element, intorder=2), (grid.p.T, grid.t.T)
        self.volume, self.size, self.dofs = volume, grid.nelements, self.basis.element_dofs.T
        tree = KDTree(grid.p[:, grid.t].mean(axis=1).T * rows)
        pairs = tree.sparse_distance_matrix(tree, 2, output_type="ndarray")
        cone = sparse.csr_matrix((2 - pairs["v"], (pairs["i"], pairs["j"])))
        self.filter = sparse.diags(1 / np.ravel(cone.sum(axis=1))) @ cone

    def local(self, integrand: Any, **fields: Any) -> Array:
        """The cells' matrices of a bilinear form."""
        return skfem.BilinearForm(integrand).coo_data(self.basis, **fields).tolocal()

    def matrix(self, local: Array, weights: Array) -> sparse.csc_matrix:
        rows, columns = np.broadcast_arrays(self.dofs[:, :, None], self.dofs[:, None])
        return sparse.csc_matrix(
            ((weights[:, None, None] * local).ravel(), (rows.ravel(), columns.ravel()))
        )

    def paired(self, left: Array, local: Array, right: Array) -> Array:
        return np.einsum("ca,cab,cb->c", left[self.dofs], local, right[self.dofs])

    def free(self, held: Any) -> Array:
        return self.basis.complement_dofs(self.basis.get_dofs(held))

    def nodal(self, values: Array) -> Array:
        return values[self.basis.nodal_dofs].T


def _conduction(u: Any, v: Any, _: Any) -> Any:
    return skfem.helpers.dot(u.grad, v.grad)


def _stress(u: Any) -> Any:
    helpers = skfem.helpers
    return 0.77 * helpers.sym_grad(u) + 0.33 * helpers.eye(helpers.div(u), 2)


def _elasticity(u: Any, v: Any, _: Any) -> Any:
    return skfem.helpers.ddot(_stress(u), v.grad)


def _mass(u: Any, v: Any, _: Any) -> Any:
    return skfem.helpers.inner(u, v)


class Membrane(OnSquares):
    """Minus the lowest eigenvalue, when it is held along part of one side. Void keeps some mass.

    Its eigensolver gives the modes with any sign.
    """

    def __init__(
        self, columns: int = 40, rows: int = 40, elastic: bool = False, modes: int = 1
    ) -> None:
        super().__init__(columns, rows, elastic, 0.4)
        self.stiffness, self.mass = (
            self.local(_elasticity if elastic else _conduction),
            self.local(_mass),
        )
        self.unknowns, self.modes = (
            self.free(lambda x: (x[0] == 0) & (elastic | (x[1] < 0.4))),
            modes,
        )
        self.extra, self._rng = np.zeros(self.basis.N), np.random.default_rng(0)

    def __call__(self, design: Array) -> tuple[float, dict[str, Array]]:
        self.density, free = self.filter @ design, self.unknowns
        stiffness = self.matrix(self.stiffness, 0.01 + self.density**3)
        mass = self.matrix(self.mass, 0.2 + self.density) + sparse.diags(self.extra)
        values, vectors = eigsh(
            stiffness[free][:, free],
            self.modes + 2,
            mass[free][:, free],
            sigma=0,
            v0=np.ones(free.size),
        )
        self.value, modes = values[0], np.zeros((self.modes, self.basis.N))
        modes[:, free] = vectors.T[: self.modes] * self._rng.choice([-1, 1], (self.modes, 1))
        self.mode = modes[0]
        return self.stand_in(), {f"mode {k}": self.nodal(it) for k, it in enumerate(modes, 1)}

    def stand_in(self) -> float:
        return -self.value

    def gradient(self) -> Array:
        stiff, heavy = (self.paired(self.mode, it, self.mode) for it in (self.stiffness, self.mass))
        return -self.filter.T @ (3 * self.density**2 * stiff - self.value * heavy)


class Tuner(Membrane):
    """Minus the lowest frequency of an elastic cantilever, with a lumped mass and a tip weight."""

    def __init__(self, columns: int = 60, rows: int = 20) -> None:
        super().__init__(columns, rows, elastic=True, modes=2)
        self.mass = self.mass.sum(axis=2)[..., None] * np.eye(8)
        tip = np.argmin(np.linalg.norm(self.mesh[0] - (columns / rows, 0.5), axis=1))
        self.extra[self.basis.nodal_dofs[:, tip]] = 0.5

    def stand_in(self) -> float:
        return -np.sqrt(self.value) / (2 * np.pi)

    def gradient(self) -> Array:
        return super().gradient() / (4 * np.pi * np.sqrt(self.value))


class Column(OnSquares):
    """Minus the buckling load of a strut that is clamped at one end and pressed at the other.

    Void has stress too. Otherwise a design gains by leaving the load in void, which cannot buckle.
    """

    def __init__(self, columns: int = 64, rows: int = 16) -> None:
        super().__init__(columns, rows, True, 0.6)
        self.stiffness, self.unknowns = self.local(_elasticity), self.free(lambda x: x[0] == 0)
        x, y = self.mesh[0].T
        self.load = np.zeros(self.basis.N)
        self.load[self.basis.nodal_dofs[0, (x == x.max()) & (np.abs(y - 0.5) < 0.2)]] = -1e-3

    def __call__(self, design: Array) -> tuple[float, dict[str, Array]]:
        self.density, free = self.filter @ design, self.unknowns
        self.moduli = 0.01 + self.density**3
        stiffness = self.matrix(self.stiffness, self.moduli)[free][:, free]
        self.factors, (self.motion, self.mode) = splu(stiffness), np.zeros((2, self.basis.N))
        self.motion[free] = self.factors.solve(self.load[free])
        self.geometric = self.local(
            lambda u, v, w: np.einsum("jk...,ij...,ik...->...", _stress(w.motion), u.grad, v.grad),
            motion=self.basis.interpolate(self.motion),
        )
        softening = -self.matrix(self.geometric, self.moduli)[free][:, free]
        rates, modes = eigsh(softening, 3, stiffness, which="LA", v0=np.ones(free.size))
        self.value, self.mode[free] = 1 / rates[-1], modes[:, -1] / np.sqrt(rates[-1])
        return self.stand_in(), {"motion": self.nodal(self.motion), "mode": self.nodal(self.mode)}

    def stand_in(self) -> float:
        return -self.value

    def gradient(self) -> Array:
        mode, free, adjoint = self.mode, self.unknowns, np.zeros(self.basis.N)
        by_motion = skfem.LinearForm(
            lambda v, w: (
                w.law * np.einsum("jk...,ij...,ik...->...", _stress(v), w.mode.grad, w.mode.grad)
            )
        ).assemble(
            self.basis,
            mode=self.basis.interpolate(mode),
            law=np.tile(self.moduli[:, None], 4),
        )
        adjoint[free] = self.factors.solve(by_motion[free])
        stiff, soft = (self.paired(mode, it, mode) for it in (self.stiffness, self.geometric))
        coupled = self.paired(adjoint, self.stiffness, self.motion)
        return -self.filter.T @ (3 * self.density**2 * (stiff + self.value * (soft - coupled)))


class Quench(OnSquares):
    """The time until the mean temperature of a plate has halved. It stops at that step."""

    def __init__(self, n: int = 30, step: float = 0.4) -> None:
        super().__init__(n, n, False, 0.3)
        self.stiffness, self.step = self.local(_conduction), step
        self.mass = self.matrix(self.local(_mass), np.ones(self.size))
        self.unknowns = self.free(lambda x: (x[0] == 0) & (np.abs(x[1] - 0.5) < 0.15))
        self.weights = self.mass @ np.ones(self.basis.N)

    def __call__(self, design: Array) -> tuple[float, dict[str, Array]]:
        self.density, free = self.filter @ design, self.unknowns
        conduction = self.matrix(self.stiffness, 0.01 + self.density**3)
        self.factors = splu((self.mass + self.step * conduction)[free][:, free].tocsc())
        self.states = [np.ones(self.basis.N)]
        while self.weights @ self.states[-1] > 0.5:
            self.states.append(np.zeros(self.basis.N))
            self.states[-1][free] = self.factors.solve((self.mass @ self.states[-2])[free])
        return self.stand_in(), {"T": np.transpose(self.states)}

    def stand_in(self) -> float:
        before, after = np.array(self.states[-2:]) @ self.weights
        return self.step * (len(self.states) - 2 + (before - 0.5) / (before - after))

    def gradient(self) -> Array:
        before, after = np.array(self.states[-2:]) @ self.weights
        rates = np.zeros(len(self.states))
        rates[-2:] = self.step * np.array([0.5 - after, before - 0.5]) / (before - after) ** 2
        adjoint, total, free = np.zeros(self.basis.N), 0.0, self.unknowns
        for rate, state in zip(rates[:0:-1], self.states[:0:-1], strict=True):
            adjoint[free] = self.factors.solve((rate * self.weights + self.mass @ adjoint)[free])
            total += self.step * self.paired(adjoint, self.stiffness, state)
        return -self.filter.T @ (3 * self.density**2 * total)
