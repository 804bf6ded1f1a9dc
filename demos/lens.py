"""A slab that focuses a plane wave on a spot off its axis."""

from __future__ import annotations

from typing import Any

import numpy as np
from dolfin import *
from dolfin_adjoint import *

from common import indicator, triangles
from harness import beside_mma, draw_panels, parse_flags, report

WAVENUMBER, SLAB, FOCUS, SPOT = 18.0, (0.3, 0.8), (1.15, 0.35), 0.06


class Lens:
    """Helmholtz's equation with absorbing walls, in the real and imaginary parts of the wave."""

    def __init__(self, rows: int = 40) -> None:
        set_working_tape(Tape())
        self.mesh = RectangleMesh(Point(0, 0), Point(1.5, 1), 3 * rows // 2, rows, "right/left")
        glass = Function(FunctionSpace(self.mesh, "DG", 0), name="glass")
        glass.vector()[:] = 0.5
        permittivity = 1 + 1.5 * indicator(f"x[0] > {SLAB[0]} && x[0] < {SLAB[1]}", "slab") * glass

        linear, k = FiniteElement("P", triangle, 1), WAVENUMBER
        waves = FunctionSpace(self.mesh, linear * linear)
        u, v, wave = TrialFunction(waves), TestFunction(waves), Function(waves, name="wave")
        inside = (inner(grad(u), grad(v)) - k**2 * permittivity * inner(u, v)) * dx
        walls = k * (u[1] * v[0] - u[0] * v[1]) * ds
        solve(inside + walls == k * indicator("x[0] < 0.02", "inlet") * v[0] * ds, wave)

        spot = indicator(f"hypot(x[0] - {FOCUS[0]}, x[1] - {FOCUS[1]}) < {SPOT}", "spot")
        power = assemble(spot * inner(wave, wave) * dx)
        functional = ReducedFunctional(-power / float(power), Control(glass))
        self.problem = MinimizationProblem(functional, (0.0, 1.0))
        self.fields = Control(glass), Control(wave)

    def draw(self, axes: Any, glass: Any, wave: Any) -> None:
        """The intensity, with the glass in white over it."""
        mesh = triangles(self.mesh, self.mesh.coordinates())
        intensity = np.sum(wave.compute_vertex_values().reshape(2, -1) ** 2, axis=0)
        shown = axes.tripcolor(mesh, intensity, shading="gouraud", cmap="inferno", vmin=0, vmax=2.5)
        axes.figure.colorbar(shown, label="intensity", shrink=0.6)
        x, filled = self.mesh.coordinates()[:, 0], glass.compute_vertex_values()
        filled *= (SLAB[0] < x) & (x < SLAB[1])
        axes.tricontourf(mesh, filled, [0.5, 2], colors="white", alpha=0.45)
        turn = np.linspace(0, 2 * np.pi)
        axes.plot(FOCUS[0] + SPOT * np.cos(turn), FOCUS[1] + SPOT * np.sin(turn), color="cyan")


if __name__ == "__main__":
    flags = parse_flags(__doc__, {40: 25, 80: 25}, ["solo", "mma"])
    results = beside_mma(Lens, flags)
    draw_panels(results).savefig(flags.out / "lens.png", dpi=110)
    report(results, flags.out)
