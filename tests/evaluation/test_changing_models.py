"""The value of a result is the user's model's, as that is at the end of the run."""

import types

import dolfin
import dolfin_adjoint as adjoint
import numpy as np
import pytest
from dolfin import TestFunction, TrialFunction, dx, grad, inner
from dolfin_adjoint import Constant, Control, ReducedFunctional
from pyadjoint.placeholder import Placeholder

from fenics_solo import BlackBoxFunctional, MMASolver, ProblemError, SOLOSolver, load_run
from support import Recorded, search
from tapes import filled, parameters, square

both = pytest.mark.parametrize("Solver", [SOLOSolver, MMASolver])


class Plate:
    def __init__(self, start=0.4, untaped=None):
        self.space = dolfin.FunctionSpace(square(3), "P", 1)
        self.rho, self.power, self.solves = filled(self.space, start), Constant(1.0), []
        self.placeholder, self.control = Placeholder(self.power), Control(self.rho)
        self.volume = adjoint.UFLInequalityConstraint((0.4 - self.rho) * dx, self.control)
        self.functional = ReducedFunctional(self.heat(self.rho, self.power, untaped), self.control)
        (block,) = (b for b in self.functional.tape.get_blocks() if "Solve" in type(b).__name__)
        recompute = block.recompute
        block.recompute = lambda *a, **k: (self.solves.append(1), recompute(*a, **k))

    def heat(self, rho, power, untaped=None):
        u, v, state = TrialFunction(self.space), TestFunction(self.space), filled(self.space, 0)
        cold = adjoint.DirichletBC(self.space, Constant(0), "near(x[0], 0)")
        form = (0.1 + rho**power) * inner(grad(u), grad(v)) * dx
        matrix, load = adjoint.assemble_system(form, v * dx, cold)
        if untaped == "point source":
            dolfin.PointSource(self.space, dolfin.Point(0.7, 0.5), 0.01).apply(load)
        adjoint.solve(matrix, state.vector(), load)
        if untaped == "vector":
            state.vector()[:] *= 2
        return adjoint.assemble(state * dx)

    def solver(self, Solver=SOLOSolver, **options):
        chosen = parameters(max_evaluations=30) | options
        return Solver(self.functional, chosen, bounds=(0, 1), constraints=self.volume)


@both
@pytest.mark.parametrize("untaped", ["point source", "vector"])
@pytest.mark.parametrize("start", [0.4, 0.9], ids=["solved as it is", "moved"])
def test_a_replay_that_is_not_the_script_stops_before_the_second_solve(Solver, untaped, start):
    plate = Plate(start, untaped)
    for attempt in 1, 2:
        with pytest.raises(ProblemError, match=r"replay.*PointSource.*BlackBoxFunctional"):
            plate.solver(Solver).solve()
        assert len(plate.solves) <= attempt


def test_a_worker_is_checked_too_and_nothing_is_stored(tmp_path):
    with pytest.raises(ProblemError, match="replay"):
        Plate(untaped="point source").solver(workers=2, batch_size=4, run_dir=tmp_path).solve()
    assert load_run(tmp_path).nfev == 0


@pytest.mark.parametrize("change", ["nothing", "placeholder", "update", "replayed", "vector"])
def test_a_true_replay_costs_no_solve_and_raises_no_alarm(change):
    plate = Plate()
    other = filled(plate.space, 0.3)
    {
        "placeholder": lambda: plate.placeholder.set_value(Constant(3.0)),
        "update": lambda: plate.control.update(other),
        "replayed": lambda: plate.functional(other) and plate.solves.clear(),
        "vector": lambda: plate.rho.vector().zero(),
    }.get(change, tuple)()
    (solver := plate.solver(max_evaluations=3)).solve()
    assert len(plate.solves) == 3 and solver.result.extra_solves == 0


def stiffen_at(plate, count):
    return lambda result: plate.placeholder.set_value(Constant(3.0 if result.nfev >= count else 1))


@pytest.mark.parametrize(("Solver", "options"), [
    (SOLOSolver, {}), (SOLOSolver, {"workers": 2}), (MMASolver, {}),
])  # fmt: skip
@pytest.mark.parametrize("count", [10, 30])
def test_continuation_on_a_tape_goes_on_from_the_best_design(Solver, options, count):
    plate = Plate()
    solver = plate.solver(Solver, callback=stiffen_at(plate, count), **options)
    design, result = solver.solve(), solver.result
    on_tape = plate.functional.functional.block_variable.saved_output
    assert result.fun == on_tape == pytest.approx(plate.heat(design, Constant(3.0)), rel=1e-9)
    assert result.nfev == 30 and result.extra_solves <= 2
    if count == 10:
        (first,) = result.history.changes
        best = min((e for e in result.history[:first] if e.feasible), key=lambda e: e.value)
        assert np.array_equal(result.history[first].x, best.x)
        assert best.value < result.fun < 0.99 * result.history[first].value


def test_a_continued_run_is_stored_and_resumed(tmp_path):
    for budget in 10, 16, 24:
        plate = Plate()
        options = {"callback": stiffen_at(plate, 10), "run_dir": tmp_path}
        design = (solver := plate.solver(max_evaluations=budget, **options)).solve()
        right = pytest.approx(plate.heat(design, Constant(3.0)), rel=1e-9)
        assert load_run(tmp_path).fun == solver.result.fun == right
        assert load_run(tmp_path).nfev == budget


def test_a_limit_that_the_callback_tightens_holds_at_the_result():
    plate, limit = Plate(), Constant(0.4)
    plate.volume = adjoint.UFLInequalityConstraint((limit - plate.rho) * dx, plate.control)
    solver = plate.solver(callback=lambda r: limit.assign(0.4 if r.nfev < 10 else 0.3))
    design = solver.solve()
    assert solver.result.feasible == (dolfin.assemble(design * dx) <= 0.3 + 1e-6)


SHIFT = 0.0


def shifted_by_global(x):
    return float(((x - 0.3 - SHIFT) ** 2).sum() + SHIFT)


@pytest.mark.parametrize("through", ["global", "attribute", "array", "file"])
@pytest.mark.parametrize("gradual", [False, True])
def test_continuation_of_a_plain_function(through, gradual, tmp_path):
    settings, array, file = types.SimpleNamespace(), np.zeros(1), tmp_path / "shift"

    def shift_to(value):
        global SHIFT
        SHIFT = settings.shift = array[0] = value
        file.write_text(repr(value))

    def callback(result):
        new = min(result.nfev // 4 / 20, 0.4) if gradual else 0.4 * (result.nfev >= 20)
        result.model_changed = through == "file" and new != array[0]
        shift_to(new)

    read = {
        "attribute": lambda: settings.shift,
        "array": lambda: array[0],
        "file": lambda: float(file.read_text()),
    }.get(through)
    fun = (lambda x: ((x - 0.3 - read()) ** 2).sum() + read()) if read else shifted_by_global
    shift_to(0.0)
    result = search(fun, size=2, callback=callback, max_evaluations=90)
    assert result.fun == fun(result.x) == pytest.approx(0.4, abs=1e-3)
    assert result.history.best_values[-1] == result.fun


def test_continuation_of_a_black_box_through_a_constant():
    shift = Constant(0.0)
    gap = BlackBoxFunctional(lambda c: abs(float(c) - 0.3) + float(shift), Control(Constant(0.9)))
    callback = lambda result: shift.assign(float(result.nfev >= 12))  # noqa: E731
    solver = SOLOSolver(gap, parameters(max_evaluations=20, callback=callback), bounds=(0, 1))
    assert gap(solver.solve()) == solver.result.fun > 1


def test_a_callback_that_only_watches_costs_no_solve():
    fun, seen = Recorded(), []
    result = search(fun, callback=lambda r: seen.append((r.fun, len(fun.designs))))
    assert len(fun.designs) == result.nfev and not result.history.changes
