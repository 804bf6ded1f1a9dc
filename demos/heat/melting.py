"""Charging of wax and copper through a wall: P1 temperature, lumped enthalpy, BDF2 in time."""

from __future__ import annotations

from dataclasses import dataclass

import dolfin
import numpy as np
from dolfin import Function, FunctionSpace, TestFunction, TrialFunction, assemble, dx, grad, inner
from numpy.typing import NDArray
from petsc4py import PETSc

Array = NDArray[np.float64]

COPPER_CONDUCTIVITY, COPPER_CAPACITY = 400.0, 8940.0 * 385.0
START, WALL_LIMIT, FLUX = 25.0, 60.0, 10_000.0
_CONTACT = 1e9  # W/(m2 K): holds the wall at its limit, and measures the heat that this takes


class Wax:
    """Liquid share and enthalpy per volume, tabulated against temperature."""

    def __init__(self, melting_range: float = 6.0) -> None:
        s = np.linspace(0, 1, 61)
        self.temperatures = np.concatenate([[-1e3], 53.5 + melting_range * (s - 0.5), [1e4]])
        self.liquid = np.concatenate([[0], s**2 * (3 - 2 * s), [1]])
        density = 850 - 50 * (self.liquid[1:] + self.liquid[:-1]) / 2
        steps = density * (2000 * np.diff(self.temperatures) + 200e3 * np.diff(self.liquid))
        self.enthalpies = np.concatenate([[0], np.cumsum(steps)])
        self.capacities = steps / np.diff(self.temperatures)

    def melted(self, temperature: Array) -> Array:
        return np.interp(temperature, self.temperatures, self.liquid)

    def enthalpy(self, temperature: Array) -> Array:
        return np.interp(temperature, self.temperatures, self.enthalpies)

    def temperature(self, enthalpy: Array) -> Array:
        return np.interp(enthalpy, self.enthalpies, self.temperatures)

    def capacity(self, temperature: Array) -> Array:
        return self.capacities.take(
            np.searchsorted(self.temperatures, temperature) - 1, mode="clip"
        )


@dataclass
class State:
    time: float
    temperature: Array
    enthalpy: Array  # J/m at each node
    entered: float  # J/m through the wall so far
    power: float  # W/m through the wall now
    exposure: Array | float = 0.0  # K s: the temperature's integral so far


class Store:
    """`copper` marks cells of `mesh`; the heated wall is where `wall` holds."""

    def __init__(self, mesh: dolfin.Mesh, copper: Array, wall: str, wax: Wax) -> None:
        self.wax, self.copper, self.space = wax, copper, FunctionSpace(mesh, "P", 1)
        u, v = TrialFunction(self.space), TestFunction(self.space)
        cells = FunctionSpace(mesh, "DG", 0)
        metal, self.liquid = Function(cells), Function(self.space)
        metal.vector()[cells.dofmap().entity_dofs(mesh, 2)] = copper.astype(float)
        facets = dolfin.MeshFunction("size_t", mesh, 1, 0)
        dolfin.CompiledSubDomain(wall, mpi_comm=mesh.mpi_comm()).mark(facets, 1, False)
        self.wall = assemble(v * dolfin.ds(1, subdomain_data=facets)).get_local()
        self.copper_capacity = COPPER_CAPACITY * assemble(metal * v * dx).get_local()
        self.wax_volume = assemble((1 - metal) * v * dx).get_local()
        conductivity = COPPER_CONDUCTIVITY * metal + (1 - metal) * (0.2 - 0.1 * self.liquid)
        self.conduction = conductivity * inner(grad(u), grad(v)) * dx
        self.matrix = dolfin.as_backend_type(assemble(self.conduction))
        self.factors = PETSc.PC().create(mesh.mpi_comm())
        self.factors.setType("lu")
        self.factors.setFactorOrdering("nd")
        self.operator = self.matrix.mat()
        self.factors.setOperators(self.operator)
        self.right, self.solution = self.operator.createVecs()

    def __del__(self) -> None:
        """petsc4py defers its own clean-up, which would leak a megabyte a design."""
        for held in (self.factors, self.operator, self.right, self.solution):
            held.destroy()

    def stored(self, temperature: Array) -> Array:
        return self.copper_capacity * temperature + self.wax_volume * self.wax.enthalpy(temperature)

    def charge(
        self, heat: float, steps: int = 20, start: float = START, flux: float = FLUX
    ) -> State:
        """Heat at `flux`, then at the wall's limit, until `heat` J/m have entered."""
        temperature = np.full(self.space.dim(), start)
        now = before = State(
            0.0, temperature, self.stored(temperature), 0.0, flux * self.wall.sum()
        )
        held, dt = False, heat / steps / now.power / 4
        while now.entered < heat:
            new = self.step(before, now, dt, None if held else flux)
            if not held and self.wall @ new.temperature > WALL_LIMIT * self.wall.sum():
                held = True
                new = self.step(before, now, dt, None)
            before, now = now, new
            # Each step takes in about the same heat, whatever the design's time scale.
            dt = min(1.6 * dt, heat / steps / max(now.power, 1e-9))
        share = (heat - before.entered) / (now.entered - before.entered)
        enthalpy = before.enthalpy + share * (now.enthalpy - before.enthalpy)
        temperature = before.temperature + share * (now.temperature - before.temperature)
        time = before.time + share * (now.time - before.time)
        exposure = before.exposure + share * (now.exposure - before.exposure)
        return State(time, temperature, enthalpy, heat, now.power, exposure)

    def step(self, before: State, now: State, dt: float, flux: float | None) -> State:
        """Advance by `dt`, at `flux` or, if that is None, with the wall at its limit."""
        ratio = dt / (now.time - before.time) if now.time else 0.0
        memory, tau = ratio**2 / (1 + 2 * ratio), dt * (1 + ratio) / (1 + 2 * ratio)
        known = now.enthalpy + memory * (now.enthalpy - before.enthalpy)
        contact = self.wall * (_CONTACT if flux is None else 0.0)
        source = contact * WALL_LIMIT if flux is None else self.wall * flux

        old, older = self.wax.enthalpy(now.temperature), self.wax.enthalpy(before.temperature)
        guess = np.minimum(self.wax.temperature(old + ratio * (old - older)), WALL_LIMIT)
        self.liquid.vector().set_local(self.wax.melted(guess))
        assemble(self.conduction, tensor=self.matrix)
        matrix, right, solution = self.operator, self.right, self.solution
        diagonal = matrix.getDiagonal(right).array + contact
        for _ in range(40):
            slope = self.wax.capacity(guess)
            capacity = self.copper_capacity + self.wax_volume * slope
            right.array[:] = diagonal + capacity / tau
            matrix.setDiagonal(right)
            right.array[:] = source + (known - self.stored(guess) + capacity * guess) / tau
            self.factors.apply(right, solution)
            temperature = solution.array.copy()
            enthalpy = self.stored(guess) + capacity * (temperature - guess)
            # Newton's step is taken in enthalpy: in temperature it jumps over the melting range.
            guess = self.wax.temperature(self.wax.enthalpy(guess) + slope * (temperature - guess))
            guess = np.where(self.wax_volume > 0, guess, temperature)
            mismatch = np.abs(self.stored(temperature) - enthalpy).sum()
            if mismatch < 0.02 * np.abs(enthalpy - now.enthalpy).sum():
                power = float((source - contact * temperature).sum())
                entered = now.entered + memory * (now.entered - before.entered) + tau * power
                exposure = now.exposure + dt * temperature
                return State(now.time + dt, temperature, enthalpy, entered, power, exposure)
        raise RuntimeError("The melting step did not converge.")
