"""The least peak stress in a solid-or-void bracket from Gmsh. SOLO starts from thresholded MMA."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from dolfin import *
from dolfin_adjoint import *

from common import count_in, parse_flags, report
from fenics_solo import (
    BlackBoxFunctional,
    MMASolver,
    SOLOSolver,
    SpaceBasis,
    plot,
    read_mesh,
    volume_threshold,
    write_design,
)

VOLUME, NORM = 0.5, 8


class Bracket:
    """Clamped at the top and loaded at the tip. The pads at both places stay solid."""

    def __init__(self) -> None:
        set_working_tape(Tape())
        part = read_mesh(Path(__file__).parent / "meshes" / "bracket.msh")
        cells, motions = FunctionSpace(part.mesh, "DG", 0), VectorFunctionSpace(part.mesh, "P", 2)
        self.areas = assemble(TestFunction(cells) * dx).get_local()
        self.basis = SpaceBasis(cells, fixed=[((part.regions, part.names["pads"]), 1.0)])
        self.pads = assemble(TestFunction(cells) * part.dx(part.names["pads"])).get_local() > 0

        def stress(w: Any) -> Any:  # plane stress in solid material, with Poisson's ratio 0.3
            return (0.7 * sym(grad(w)) + 0.3 * div(w) * Identity(2)) / 0.91

        rho, state = interpolate(Constant(VOLUME), cells), Function(motions)
        u, v = TrialFunction(motions), TestFunction(motions)
        clamp = DirichletBC(motions, Constant((0, 0)), part.boundaries, part.names["clamp"])
        stiffness = (1e-6 + rho**3) * inner(stress(u), grad(v)) * dx
        equation = stiffness == -v[1] * part.ds(part.names["load"])
        solve(equation, state, clamp)
        mises = 1.5 * inner(stress(state), stress(state)) - 0.5 * tr(stress(state)) ** 2
        squared = (rho + 1e-6) * mises  # void that has to carry the load counts as overstressed

        def peak(design: Any) -> float:
            """The largest von Mises stress of any solid cell. It has no useful gradient."""
            rho.assign(design)
            solve(equation, state, clamp)
            return np.sqrt(
                (assemble(squared * TestFunction(cells) * dx).get_local() / self.areas).max()
            )

        control = Control(rho)
        norm = assemble(squared ** (NORM // 2) * dx(degree=2)) ** (1 / NORM)
        limits = {
            "bounds": (0.0, 1.0),
            "constraints": UFLInequalityConstraint((VOLUME - rho) * dx, control),
        }
        self.smoothed = MinimizationProblem(ReducedFunctional(norm, control), **limits)
        self.exact = MinimizationProblem(BlackBoxFunctional(peak, control), **limits)

    def thresholded(self, rho: Any) -> Any:
        return volume_threshold(rho.vector().get_local() + self.pads, self.areas, VOLUME).astype(
            float
        )


def optimise(methods: list[str], parameters: dict[str, Any]) -> dict[str, Any]:
    model = Bracket()
    mma = MMASolver(model.smoothed, {"basis": model.basis, "max_evaluations": 200})
    control = model.exact.reduced_functional.controls[0]
    start = mma.solve()
    start.vector()[:] = model.thresholded(start)
    results = {}
    for method in methods:
        control.update(start)
        budget = {"max_evaluations": 1} if method == "mma" else {}  # only score the start
        solver = SOLOSolver(
            model.exact, parameters | budget | {"basis": model.basis, "values": (0, 1)}
        )
        solver.solve()
        results[method] = result = solver.result
        result.design = result.x
    if "mma" in results:
        count_in(results["mma"], mma.result)
    return results


if __name__ == "__main__":
    flags = parse_flags(__doc__, {421: 1500}, ["solo", "mma"])
    results = optimise(flags.methods, flags.parameters)
    plot(results, flags.out / "bracket.png")
    write_design(results[flags.methods[0]].control, flags.out / "design.vtu")
    report(results, flags.out)
