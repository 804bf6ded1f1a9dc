"""However a constraint gets at the solution, a result must hold in a fresh, untaped solve."""

import itertools

import dolfin
import dolfin_adjoint as adjoint
import numpy as np
import pytest
from dolfin import dx
from dolfin_adjoint import Constant, Control, Function, ReducedFunctional

from fenics_solo import BlackBoxFunctional, MMASolver, ProblemError, SOLOSolver
from tapes import filled, inequality, parameters


class Model:
    """Two sources f and c give the mixed state w = (f + c, 2 f + c), and then q = 2 f + c."""

    def __init__(self):
        adjoint.set_working_tape(adjoint.Tape())
        mesh = adjoint.UnitIntervalMesh(3)
        cell = dolfin.FiniteElement("DG", mesh.ufl_cell(), 0)
        self.cells, self.mixed = (dolfin.FunctionSpace(mesh, it) for it in (cell, cell * cell))
        self.f, self.c = filled(self.cells, 0.05), Constant(0.05)
        self.controls = [Control(self.f), Control(self.c)]
        self.w, self.q = self.solved(self.f, self.c)
        self.value = self.objective(self.w)
        self.functional = ReducedFunctional(self.value, self.controls)

    def solved(self, f, c):
        (u, p), (v, s) = dolfin.TrialFunctions(self.mixed), dolfin.TestFunctions(self.mixed)
        w = Function(self.mixed)
        adjoint.solve((u * v + p * s) * dx == ((f + c) * v + (2 * f + c) * s) * dx, w)
        return w, adjoint.project(w[1], self.cells)

    def objective(self, w):
        return adjoint.assemble((w[0] - 1) ** 2 * dx)

    def form(self, load, limit=0.6):
        slack = Constant(limit) - Constant(0.1) * self.f - load
        return adjoint.UFLInequalityConstraint(slack * dx, self.controls[0])

    def by_hand(self, mean, limit=0.6):
        return inequality(lambda m: [limit - 0.1 * m[:3].mean() - mean()])

    def solver(self, constraint, kind=SOLOSolver, **options):
        chosen = parameters(max_evaluations=20) | options
        return kind(self.functional, chosen, bounds=(0, 1), constraints=constraint)


def inside(thing):
    return adjoint.Expression("a", a=thing, degree=0)


def by_closure(function):
    class Reads(dolfin.UserExpression):
        def eval(self, value, x):
            value[0] = function(x)

        def value_shape(self):
            return ()

    return Reads(degree=0)


def assigned(model):
    copy = Function(model.cells)
    copy.assign(model.q)
    return copy


LOADS = {  # each is 2 f + c
    "state": lambda m: m.q,
    "indexed": lambda m: m.w[1],
    "split": lambda m: m.w.split()[1],
    "sub": lambda m: m.w.sub(1),
    "untaped split": lambda m: dolfin.Function.sub(m.w, 1),
    "deep split": lambda m: m.w.split(deepcopy=True)[1],
    "assigned": assigned,
    "second control": lambda m: 2 * m.f + m.c,
    "state in an Expression": lambda m: inside(m.q),
    "controls in Expressions": lambda m: 2 * inside(m.f) + inside(m.c),
    "nested Expressions": lambda m: inside(inside(m.q)),
    "closure": lambda m: by_closure(m.q),
}
WAYS = {
    "form": lambda m, load, limit: m.form(load, limit),
    "assembled": lambda m, load, limit: m.by_hand(
        lambda: dolfin.assemble(load * dx(m.cells.mesh())), limit
    ),
}


def require_true(model, solver, limit):
    f, c = solver.solve()
    with adjoint.stop_annotating():
        w, q = model.solved(f, c)
        slack = limit - 0.1 * f.vector()[:].mean() - q.vector()[:].mean()
        assert solver.result.fun == pytest.approx(model.objective(w), rel=1e-9)
    assert solver.result.feasible and slack >= -1e-6
    assert solver.result.fun < 0.75  # 0.81 at the start


@pytest.mark.parametrize(("seed", "load", "way"), [
    (seed, *pair) for seed, pair in enumerate(itertools.product(LOADS, WAYS))
])  # fmt: skip
def test_a_result_holds_in_a_fresh_solve(seed, load, way):
    rng, model = np.random.default_rng(seed), Model()
    constraint = WAYS[way](model, LOADS[load](model), limit := rng.uniform(0.4, 0.8))
    if rng.random() < 0.3:  # as a script does that goes on from an earlier result
        model.f.assign(Constant(0.9))
    require_true(model, model.solver(constraint, seed=seed, workers=1 + (seed % 8 == 0)), limit)
    assert model.q.vector()[:] == pytest.approx(0.15) and float(model.c) == 0.05


@pytest.mark.parametrize("load", ["split", "second control", "controls in Expressions"])
def test_mma_holds_them_too(load):
    model = Model()
    constraint = model.form(LOADS[load](model))
    require_true(model, model.solver(constraint, MMASolver, max_evaluations=60), 0.6)


def test_a_number_from_the_tape_in_an_expression():
    model = Model()
    require_true(model, model.solver(model.form(inside(adjoint.assemble(model.q * dx)))), 0.6)


@pytest.mark.parametrize("way", WAYS)
def test_a_function_that_was_reset_is_refused_by_name(way):
    model = Model()
    model.q.rename("pressure", "")
    constraint = WAYS[way](model, model.q, 0.6)
    model.q.assign(Constant(0))
    with pytest.raises(ProblemError, match=r"reads pressure.*used again"):
        model.solver(constraint)
    require_true(model, model.solver(WAYS[way](model, model.w[1], 0.6)), 0.6)


def test_a_function_that_holds_two_load_cases_is_refused():
    model = Model()
    constraint = model.form(model.q)
    model.q.assign(model.f)
    with pytest.raises(ProblemError, match="used again"):
        model.solver(constraint)


@pytest.mark.parametrize("way", [*WAYS, "tape value", "pruned before the import"])
def test_a_pruned_step_is_refused(way):
    model = Model()
    if way == "tape value":
        constraint = model.by_hand(Control(adjoint.assemble(model.q * dx)).tape_value)
    else:
        constraint = WAYS.get(way, WAYS["form"])(model, model.q, 0.6)
    tape = model.functional.tape
    if way == "pruned before the import":
        type(tape).optimize_for_functionals.__wrapped__(tape, [model.value])
    else:
        model.functional.optimize_tape()
    with pytest.raises(ProblemError, match="optimize_tape"):
        model.solver(constraint)
    require_true(model, model.solver(model.form(model.w[1])), 0.6)


def test_a_constraint_that_reads_a_dead_copy_is_refused_unless_it_is_declared_flat():
    model = Model()
    copy = model.q.vector()[:]
    with pytest.raises(ProblemError, match="HandWritten does not change"):
        model.solver(inequality(lambda m: [0.6 - copy.mean()]))
    with pytest.warns(UserWarning, match="same value at 10 designs"):
        model.solver(inequality(lambda m: [0.6 - copy.mean()], linear=False)).solve()
    model.solver(inequality(lambda m: [min(0, 0.6 - model.q.vector()[:].mean())]))


def test_a_black_boxs_unchanging_constraint_is_named():
    functional = BlackBoxFunctional(lambda c: (float(c) - 0.3) ** 2, Control(Constant(0.9)))
    solver = SOLOSolver(
        functional, parameters(max_evaluations=12), bounds=(0, 1), constraints=inequality(len)
    )
    with pytest.warns(UserWarning, match="HandWritten has had the same value"):
        solver.solve()
