"""An inverse problem: an aquifer's permeability, from the heads of two drainage tests."""

from __future__ import annotations

from typing import Any

from dolfin import *
from dolfin_adjoint import *

from common import triangles
from harness import beside_mma, draw_panels, parse_flags, report

DRAINS = "near(x[0], 0)", "near(x[1], 1)"
TRUTH = "1.2 * exp(-30 * (pow(x[0] - 0.3, 2) + pow(x[1] - 0.4, 2))) - exp(-40 * pow(x[0] + x[1] - 1.3, 2))"  # noqa: E501


class Aquifer:
    """Darcy flow under even rain, with the permeability exp(m). The measured heads are exact."""

    def __init__(self, rows: int = 40) -> None:
        set_working_tape(Tape())
        self.mesh = UnitSquareMesh(rows, rows)
        self.space = FunctionSpace(self.mesh, "P", 1)
        with stop_annotating():
            self.truth = interpolate(Expression(TRUTH, degree=1), self.space)
            measured = [self.head(self.truth, i, "measured") for i in range(len(DRAINS))]
        m = Function(self.space, name="m")
        gaps = [self.head(m, i, "head") - seen for i, seen in enumerate(measured)]
        misfit = sum(assemble(gap**2 * dx) for gap in gaps)
        functional = ReducedFunctional(misfit / float(misfit), Control(m))
        self.problem, self.fields = MinimizationProblem(functional, (-2.0, 2.0)), (Control(m),)

    def head(self, m: Any, test: int, name: str) -> Any:
        u, v = TrialFunction(self.space), TestFunction(self.space)
        head = Function(self.space, name=f"{name}{test + 1}")
        drain = DirichletBC(self.space, Constant(0), DRAINS[test])
        solve(exp(m) * inner(grad(u), grad(v)) * dx == Constant(1) * v * dx, head, drain)
        return head

    def draw(self, axes: Any, m: Any) -> None:
        """The estimate, with contours of the truth."""
        mesh, style = triangles(self.mesh, self.mesh.coordinates()), {"vmin": -1.3, "vmax": 1.3}
        shown = axes.tripcolor(
            mesh, m.compute_vertex_values(), shading="gouraud", cmap="RdBu_r", **style
        )
        axes.figure.colorbar(shown, label="m, and in lines the true m = ±0.5", shrink=0.7)
        axes.tricontour(
            mesh, self.truth.compute_vertex_values(), [-0.5, 0.5], colors="black", linewidths=0.8
        )


if __name__ == "__main__":
    flags = parse_flags(__doc__, {40: 25, 80: 25}, ["solo", "mma"])
    results = beside_mma(Aquifer, flags)
    draw_panels(results).savefig(flags.out / "aquifer.png", dpi=110)
    report(results, flags.out)
