"""Small DOLFINx models."""

import dolfinx_adjoint as adjoint
import numpy as np
import pyadjoint
from dolfinx import fem, la, mesh
from dolfinx.fem.petsc import LinearProblem
from mpi4py import MPI
from scipy.optimize import LinearConstraint
from ufl import TestFunction, TrialFunction, dx, grad, inner

from fenics_solo import BlackBoxFunctional

DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def parameters(**chosen):
    return {"max_evaluations": 10, "seed": 0, "progress": False} | chosen


class Conduction:
    """A heated square, cold on the left, whose conductivity is the control."""

    def __init__(
        self,
        taped=True,
        n=6,
        element=("DG", 0),
        cell=mesh.CellType.triangle,
        comm=None,
        domain=None,
        degree=1,
    ):
        pyadjoint.set_working_tape(pyadjoint.Tape())
        self.mesh = domain or mesh.create_unit_square(comm or MPI.COMM_WORLD, n, n, cell)
        self.space, states = (fem.functionspace(self.mesh, it) for it in (element, ("P", degree)))
        Function = adjoint.Function if taped else fem.Function
        self.rho, self.state = Function(self.space), Function(states, name="T")
        self.rho.x.array[:] = 0.4
        u, v = TrialFunction(states), TestFunction(states)
        left = fem.locate_dofs_geometrical(states, lambda x: np.isclose(x[0], 0))
        forms = (0.1 + self.rho**2) * inner(grad(u), grad(v)) * dx, v * dx
        settings = {"u": self.state, "bcs": [fem.dirichletbc(0.0, left, states)]}
        settings |= {"petsc_options": DIRECT, "petsc_options_prefix": "heat_"}
        self.solver = (adjoint.LinearProblem if taped else LinearProblem)(*forms, **settings)
        self.heat = fem.form(self.state * dx)
        if taped:
            self.solver.solve()
            value = adjoint.assemble_scalar(self.state * dx)
            self.functional = pyadjoint.ReducedFunctional(value, pyadjoint.Control(self.rho))
        else:
            self.functional = BlackBoxFunctional(self.forward, self.rho)
        volumes = fem.assemble_vector(fem.form(TestFunction(self.space) * dx))
        volumes.scatter_reverse(la.InsertMode.add)
        self.weights = volumes.array[: volumes.index_map.size_local].copy()
        area = self.mesh.comm.allreduce(self.weights.sum())
        self.given = {
            "bounds": (0, 1),
            "constraints": LinearConstraint(self.weights, ub=0.4 * area),
        }

    def forward(self, design):
        self.rho.x.array[:] = design.x.array
        with pyadjoint.stop_annotating():
            self.solver.solve()
        return self.mesh.comm.allreduce(fem.assemble_scalar(self.heat))
