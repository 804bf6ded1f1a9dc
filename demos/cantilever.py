"""A cantilever in 3D: every node is a variable, and the twin solves by multigrid."""

from __future__ import annotations

from typing import Any

import dolfin
from dolfin import MPI, CompiledSubDomain, FunctionSpace, MeshFunction, Point, VectorFunctionSpace
from dolfin_adjoint import BoxMesh, Constant, DirichletBC, Tape, set_working_tape
from pyadjoint import no_annotations
from scipy.optimize import OptimizeResult

from common import smoothed
from elasticity import optimise, stiffest
from fenics_solo import plot, write_design
from harness import draw_conditions, parse_flags, report


def cantilever(layers: int) -> Any:
    """Clamped at one end, and pulled down along the lower edge of the other."""
    set_working_tape(Tape())
    mesh = BoxMesh(MPI.comm_self, Point(0, 0, 0), Point(2, 0.5, 1), 2 * layers, layers // 2, layers)
    motions, faces = VectorFunctionSpace(mesh, "P", 1), MeshFunction("size_t", mesh, 2, 0)
    for tag, where in enumerate(["near(x[0], 0)", "near(x[0], 2) && x[2] < 0.17"], 1):
        CompiledSubDomain(where, mpi_comm=MPI.comm_self).mark(faces, tag)
    supports = [DirichletBC(motions, Constant((0, 0, 0)), faces, 1)]
    loads = [lambda v: -v[2] * dolfin.ds(2, subdomain_data=faces)]
    return stiffest(FunctionSpace(mesh, "P", 1), 0.3, 0.1, motions, supports, loads)


@no_annotations
def smoothly(result: Any) -> Any:
    """For the picture: the design filtered on a finer mesh, so that its surface has no steps."""
    mesh = result.control.function_space().mesh()
    finer = FunctionSpace(dolfin.refine(mesh), "P", 1)
    length = dolfin.Constant(mesh.hmin() / 3.5)  # so that all sizes share one compiled form
    density = smoothed(dolfin.interpolate(result.control, finer), length)
    return OptimizeResult(result | {"control": density})


if __name__ == "__main__":
    flags = parse_flags(__doc__, {20: 10, 12: 25, 24: 25}, ["solo", "mma"])
    results = {
        name: optimise(cantilever(flags.size), name, flags.parameters) for name in flags.methods
    }
    wall = [(0, 0, 0), (0, 0.5, 0), (0, 0.5, 1), (0, 0, 1), (0, 0, 0)]
    figure = plot({name: smoothly(result) for name, result in results.items()})
    draw_conditions(figure, [wall], [((2, 0.25, 0.08), (0, 0, -0.4))])
    figure.savefig(flags.out / "cantilever.png", dpi=110)
    write_design(results[flags.methods[0]].control, flags.out / "design.vtu")
    report(results, flags.out)
