"""A compliant force inverter: pushed to the right, its far end must move to the left."""

from __future__ import annotations

from typing import Any

from dolfin import *
from dolfin_adjoint import *

from common import indicator, smoothed
from fenics_solo.report.plots import picture_of
from harness import beside_mma, draw_inverter, draw_panels, parse_flags, report

VOLUME = 0.3


class Inverter:
    """The upper half, clamped at its top left corner, with a spring at each end of its axis.

    The adjoint state is the response to a load at the output, which is nothing like the state.
    """

    def __init__(self, rows: int = 28) -> None:
        set_working_tape(Tape())
        self.mesh = RectangleMesh(Point(0, 0), Point(2, 1), 2 * rows, rows, "right/left")
        design = Function(FunctionSpace(self.mesh, "DG", 0), name="design")
        design.vector()[:] = VOLUME
        density = smoothed(design, 0.014)

        motions = VectorFunctionSpace(self.mesh, "P", 1)
        u, v, motion = TrialFunction(motions), TestFunction(motions), Function(motions, name="u")
        inlet = indicator("x[0] < 0.03 && x[1] < 0.07", "input")
        outlet = indicator("x[0] > 1.97 && x[1] < 0.07", "output")
        work = 0.77 * inner(sym(grad(u)), sym(grad(v))) + 0.33 * div(u) * div(v)
        springs = (inlet + 0.05 * outlet) * u[0] * v[0] * ds
        supports = [
            DirichletBC(motions.sub(1), Constant(0), "near(x[1], 0)"),
            DirichletBC(motions, Constant((0, 0)), "near(x[0], 0) && x[1] > 0.92"),
        ]
        solve((1e-5 + density**3) * work * dx + springs == inlet * v[0] * ds, motion, supports)

        stroke, control = 10 * assemble(outlet * motion[0] * ds), Control(design)
        volume = UFLInequalityConstraint((VOLUME - design) * dx, control)
        self.problem = MinimizationProblem(ReducedFunctional(stroke, control), (0.0, 1.0), volume)
        self.fields = Control(density), Control(motion)

    def draw(self, axes: Any, density: Any, motion: Any) -> None:
        draw_inverter(axes, picture_of(density), picture_of(motion))


if __name__ == "__main__":
    flags = parse_flags(__doc__, {28: 25, 56: 25}, ["solo", "mma"])
    results = beside_mma(Inverter, flags)
    draw_panels(results).savefig(flags.out / "mechanism.png", dpi=110)
    report(results, flags.out)
