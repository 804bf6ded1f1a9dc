"""The classic heat sink, on 10,201 densities. Only the solver's line differs from IPOPT's."""

from __future__ import annotations

from typing import Any

from dolfin import *
from dolfin_adjoint import *

from fenics_solo import MMASolver, SOLOSolver, plot, write_design
from harness import draw_against, draw_conditions, parse_flags, raise_power, report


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


def heat_sink(n: int, power: int = 5, start: Any = 0.4) -> Any:
    """A uniformly heated square, cold on the left and the top, with 40% of good conductor."""
    set_working_tape(Tape())
    space = FunctionSpace(UnitSquareMesh(MPI.comm_self, n, n), "P", 1)
    a, temperature = Function(space), Function(space)
    a.vector()[:] = start
    u, v = TrialFunction(space), TestFunction(space)
    cold = DirichletBC(space, Constant(0), "near(x[0], 0) || near(x[1], 1)")
    conduction = (0.001 + 0.999 * a**power) * inner(grad(u), grad(v)) * dx
    solve(conduction == v * dx, temperature, cold, solver_parameters={"linear_solver": "petsc"})
    heat = assemble(temperature * dx)
    functional = ReducedFunctional(heat / float(heat), Control(a))
    return MinimizationProblem(
        functional, bounds=(0.0, 1.0), constraints=VolumeConstraint(space, 0.4)
    )


def optimise(n: int, method: str, parameters: dict[str, Any]) -> Any:
    if method == "mma-continued":
        return continued_mma(n, parameters)
    problem = heat_sink(n)
    if method == "solo":
        solver = SOLOSolver(problem, parameters=parameters)  # was IPOPTSolver
    else:
        solver = MMASolver(problem, parameters)
    solver.solve()
    solver.result.design = solver.result.x
    return solver.result


def continued_mma(n: int, parameters: dict[str, Any]) -> Any:
    """Raise the power step by step, as a practitioner would to avoid a poor local optimum."""

    def problem_at(power: int, start: Any) -> Any:
        if power < 5:
            return heat_sink(n, power, start)
        problem = heat_sink(n)  # scaled by the uniform design's heat, as for the other methods
        control = problem.reduced_functional.controls[0]
        first = Function(control.function_space())
        first.vector()[:] = start
        control.update(first)
        return problem

    result = raise_power(problem_at, 5, 0.4, parameters)
    result.design = result.x
    return result


if __name__ == "__main__":
    flags = parse_flags(__doc__, {100: 100, 50: 100}, ["solo", "mma", "mma-continued"])
    methods = flags.methods if flags.method else [*flags.methods, "mma-continued"]
    results = {method: optimise(flags.size, method, flags.parameters) for method in methods}
    figure = plot(results)
    figure.axes[-1].clear()
    draw_against(figure.axes[-1], results, "mma-continued", "mma-continued, at its end")
    draw_conditions(figure, [[(0, 0), (0, 1), (1, 1)]], [])  # the cold sides
    figure.savefig(flags.out / "heat_sink.png", dpi=110)
    write_design(results[methods[0]].control, flags.out / "design.vtu")
    report(results, flags.out)
