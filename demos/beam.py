"""The MBB beam at full size: every cell is a variable, and SOLO uses no adjoint."""

from __future__ import annotations

from typing import Any

import dolfin
from dolfin import MPI, CompiledSubDomain, FunctionSpace, MeshFunction, Point, VectorFunctionSpace
from dolfin_adjoint import Constant, DirichletBC, RectangleMesh, Tape, set_working_tape

from elasticity import optimise, stiffest
from fenics_solo import plot, write_design
from harness import draw_conditions, parse_flags, report


def beam(rows: int) -> Any:
    """The right half, pressed at the top of its plane of symmetry and resting on a roller."""
    set_working_tape(Tape())
    mesh = RectangleMesh(MPI.comm_self, Point(0, 0), Point(3, 1), 3 * rows, rows, "right/left")
    motions, edges = VectorFunctionSpace(mesh, "P", 1), MeshFunction("size_t", mesh, 1, 0)
    for tag, where in enumerate(
        ["near(x[0], 0)", "near(x[1], 0) && x[0] > 2.899", "near(x[1], 1) && x[0] < 0.101"], 1
    ):
        CompiledSubDomain(where, mpi_comm=MPI.comm_self).mark(edges, tag)
    supports = [DirichletBC(motions.sub(axis), Constant(0), edges, axis + 1) for axis in (0, 1)]
    loads = [lambda v: -v[1] * dolfin.ds(3, subdomain_data=edges)]
    return stiffest(FunctionSpace(mesh, "DG", 0), 0.5, 0.06, motions, supports, loads)


if __name__ == "__main__":
    flags = parse_flags(__doc__, {40: 25, 80: 25}, ["solo", "mma"])
    results = {name: optimise(beam(flags.size), name, flags.parameters) for name in flags.methods}
    figure = plot(results)
    draw_conditions(figure, [[(0, 0), (0, 1)], [(2.9, 0), (3, 0)]], [((0.08, 1), (0, -0.35))])
    figure.savefig(flags.out / "beam.png", dpi=110)
    write_design(results[flags.methods[0]].control, flags.out / "design.vtu")
    report(results, flags.out)
