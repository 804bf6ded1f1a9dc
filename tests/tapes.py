"""Small real tapes for the plugin's tests."""

import dolfin
import dolfin_adjoint as adjoint
import numpy as np
from dolfin import FunctionSpace, TestFunction, TrialFunction, dx, grad, inner

dolfin.set_log_level(dolfin.LogLevel.ERROR)


def parameters(**chosen):
    return {"max_evaluations": 60, "seed": 0, "progress": False} | chosen


def square(n=3, comm=dolfin.MPI.comm_world):
    adjoint.set_working_tape(adjoint.Tape())
    return adjoint.UnitSquareMesh(comm, n, n)


def filled(space, value):
    function = adjoint.Function(space)
    function.vector()[:] = value
    return function


class Conduction:
    """A heated square, cold on the left, whose conductivity is the control."""

    def __init__(self, n=3, element=("P", 1), start=0.4, comm=dolfin.MPI.comm_world, **keywords):
        self.mesh = square(n, comm)
        self.space, states = FunctionSpace(self.mesh, *element), FunctionSpace(self.mesh, "P", 1)
        self.rho, self.state = filled(self.space, start), adjoint.Function(states)
        u, v = TrialFunction(states), TestFunction(states)
        left = dolfin.CompiledSubDomain("near(x[0], 0)", mpi_comm=comm)
        cold = adjoint.DirichletBC(states, adjoint.Constant(0), left)
        adjoint.solve((0.1 + self.rho) * inner(grad(u), grad(v)) * dx == v * dx, self.state, cold)
        self.heat = adjoint.assemble(self.state * dx)
        self.control, self.seen = adjoint.Control(self.rho), []
        self.functional = adjoint.ReducedFunctional(
            self.heat, self.control, eval_cb_pre=self._note, **keywords
        )
        self.weights = dolfin.assemble(TestFunction(self.space) * dx).get_local()
        self.volume = adjoint.UFLInequalityConstraint((0.4 - self.rho) * dx, self.control)

    def _note(self, rho):
        self.seen.append(rho.vector().get_local())

    def problem(self, constraints=None):
        return adjoint.MinimizationProblem(self.functional, (0.0, 1.0), constraints or self.volume)

    def count_solves(self):
        """Count real replays of the solve, whoever asks for them."""
        (block,) = (b for b in self.functional.tape.get_blocks() if "Solve" in type(b).__name__)
        calls, recompute = [], block.recompute
        block.recompute = lambda *a, **k: (calls.append(1), recompute(*a, **k))
        return calls

    @property
    def volumes_seen(self):
        return np.array(self.seen) @ self.weights


def inequality(function, jacobian=None, base=adjoint.InequalityConstraint, **attributes):
    methods = {"function": lambda self, m: function(m)} | attributes
    if jacobian is not None:
        methods["jacobian"] = lambda self, m: jacobian(m)
    return type("HandWritten", (base,), methods)()
