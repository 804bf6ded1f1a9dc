"""The classic heat sink, on 10,201 densities. Only the solver's line differs from IPOPT's."""

from __future__ import annotations

from typing import Any

from dolfin import *
from dolfin_adjoint import *

from common import parse_flags, report
from fenics_solo import MMASolver, SOLOSolver, plot, write_design


class VolumeConstraint(InequalityConstraint):
    """The mean density is at most `limit`."""

    def __init__(self, space: Any, limit: float) -> None:
        self.weights, self.limit = assemble(TestFunction(space) * dx).get_local(), limit

    def function(self, m: Any) -> list[float]:
        return [self.limit - self.weights @ m]

    def jacobian(self, m: Any) -> list[Any]:
        return [-self.weights]

    def output_workspace(self) -> list[float]:
        return [0.0]


def heat_sink(n: int) -> Any:
    """A uniformly heated square, cold on the left and the top, with 40% of good conductor."""
    set_working_tape(Tape())
    space = FunctionSpace(UnitSquareMesh(MPI.comm_self, n, n), "P", 1)
    a, temperature = interpolate(Constant(0.4), space), Function(space)
    u, v = TrialFunction(space), TestFunction(space)
    cold = DirichletBC(space, Constant(0), "near(x[0], 0) || near(x[1], 1)")
    conduction = (0.001 + 0.999 * a**5) * inner(grad(u), grad(v)) * dx
    solve(conduction == v * dx, temperature, cold, solver_parameters={"linear_solver": "petsc"})
    heat = assemble(temperature * dx)
    functional = ReducedFunctional(heat / float(heat), Control(a))
    return MinimizationProblem(
        functional, bounds=(0.0, 1.0), constraints=VolumeConstraint(space, 0.4)
    )


def optimise(n: int, method: str, parameters: dict[str, Any]) -> Any:
    problem = heat_sink(n)
    if method == "solo":
        solver = SOLOSolver(problem, parameters=parameters)  # was IPOPTSolver
    else:
        solver = MMASolver(
            problem, parameters | {"max_evaluations": min(300, parameters["max_evaluations"])}
        )
    solver.solve()
    solver.result.design = solver.result.x
    return solver.result


if __name__ == "__main__":
    flags = parse_flags(__doc__, {100: 2000, 50: 2000}, ["solo", "mma"])
    results = {method: optimise(flags.size, method, flags.parameters) for method in flags.methods}
    if len(results) > 1:
        same_basis = flags.parameters | {"basis": results["solo"].basis}
        results["mma, same basis"] = optimise(flags.size, "mma", same_basis)
    plot(results, flags.out / "heat_sink.png")
    write_design(results[flags.methods[0]].control, flags.out / "design.vtu")
    report(results, flags.out)
