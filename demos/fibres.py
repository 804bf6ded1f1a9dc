"""A laminate's fibres: which way should they lie in each cell of a cantilever?"""

from __future__ import annotations

from typing import Any

import numpy as np
from dolfin import *
from dolfin_adjoint import *

from harness import beside_mma, draw_panels, parse_flags, report

ALONG, ACROSS, SHEAR, POISSON = 14.0, 1.0, 0.5, 0.3  # carbon in epoxy, by its transverse modulus


def laminate_work(angle: Any, scale: Any = 1) -> Any:
    """Solve a cantilever on (0, 2) x (0, 1), and return the work of a load at the middle of its
    tip."""
    mesh = angle.function_space().mesh()
    motions, tags = VectorFunctionSpace(mesh, "P", 1), MeshFunction("size_t", mesh, 1, 0)
    CompiledSubDomain("near(x[0], 2) && abs(x[1] - 0.5) < 0.08").mark(tags, 1)
    u, v, motion = TrialFunction(motions), TestFunction(motions), Function(motions, name="u")
    fibre, normal = as_vector([cos(angle), sin(angle)]), as_vector([-sin(angle), cos(angle)])

    def strains(field: Any) -> tuple[Any, ...]:
        pairs = (fibre, fibre), (normal, normal), (fibre, normal)
        return tuple(dot(a, sym(grad(field)) * b) for a, b in pairs)

    (a, b, c), (p, q, r) = strains(u), strains(v)
    stretch = ALONG * a * p + ACROSS * (b * q + POISSON * (a * q + b * p))
    energy = stretch / (1 - POISSON**2 * ACROSS / ALONG) + 4 * SHEAR * c * r
    tip, clamp = ds(1, subdomain_data=tags), DirichletBC(motions, Constant((0, 0)), "near(x[0], 0)")
    solve(scale * energy * dx(degree=1) == -7 * v[1] * tip, motion, clamp)
    return assemble(-7 * motion[1] * tip)


class Laminate:
    """No term of the twin's is a rotated tensor. It finds one among the products of derivatives."""

    def __init__(self, rows: int = 20) -> None:
        set_working_tape(Tape())
        self.mesh = RectangleMesh(Point(0, 0), Point(2, 1), 2 * rows, rows)
        angle = Function(FunctionSpace(self.mesh, "DG", 0), name="angle")
        self.fields = (Control(angle),)
        work = ReducedFunctional(laminate_work(angle), self.fields[0])
        self.problem = MinimizationProblem(work, (-np.pi / 2, np.pi / 2))

    def draw(self, axes: Any, angle: Any) -> None:
        centres, turns = angle.function_space().tabulate_dof_coordinates(), angle.vector()[:]
        lines = {"headwidth": 1, "headlength": 0, "headaxislength": 0, "pivot": "middle"}
        axes.quiver(*centres.T, np.cos(turns), np.sin(turns), color="#1f4e79", scale=45, **lines)
        axes.plot([0, 0], [0, 1], color="black", linewidth=5)
        axes.annotate("", (2.03, 0.25), (2.03, 0.5), arrowprops={"color": "C3", "width": 2})
        axes.set(xlim=(-0.05, 2.1))


if __name__ == "__main__":
    flags = parse_flags(__doc__, {20: 15, 40: 15}, ["solo", "mma"])
    results = beside_mma(Laminate, flags)
    draw_panels(results).savefig(flags.out / "fibres.png", dpi=110)
    report(results, flags.out)
