"""The value of a result is the user's model's, as that is at the end of the run."""

from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass

import dolfin
import dolfin_adjoint as adjoint
import numpy as np
import pytest
from dolfin import TestFunction, TrialFunction, dx, grad, inner
from dolfin_adjoint import Constant, Control, ReducedFunctional
from pyadjoint.placeholder import Placeholder

from fenics_solo import BlackBoxFunctional, MMASolver, ProblemError, SOLOSolver, load_run
from support import Recorded, bowl, search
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


@pytest.mark.parametrize("before", ["a call", "another design", "an update", "a placeholder"])
def test_an_untrue_replay_is_refused_whatever_was_done_with_the_tape(before):
    plate = Plate(untaped="point source")
    {
        "a call": lambda: plate.functional(plate.rho),
        "another design": lambda: plate.functional(filled(plate.space, 0.3)),
        "an update": lambda: plate.control.update(filled(plate.space, 0.3)),
        "a placeholder": lambda: plate.placeholder.set_value(Constant(3.0)),
    }[before]()
    with pytest.raises(ProblemError, match="replay"):
        plate.solver().solve()


def test_an_untrue_replay_is_refused_again_with_a_run_directory(tmp_path):
    for _ in range(2):
        with pytest.raises(ProblemError, match="replay"):
            Plate(untaped="point source").solver(run_dir=tmp_path).solve()


def test_a_script_that_changes_its_design_after_the_recording_is_not_refused():
    plate = Plate()
    plate.rho.vector()[:] = 0.2
    plate.functional(plate.rho)
    (solver := plate.solver(max_evaluations=3)).solve()
    assert solver.result.success and not solver.result.extra_solves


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
    assert result.nfev == 30 and result.extra_solves <= 4
    if count == 10:
        (first,) = result.history.changes
        best = min((e for e in result.history[:first] if e.feasible), key=lambda e: e.value)
        assert np.array_equal(result.history[first].x, best.x)
        assert best.value < result.fun < 0.99 * result.history[first].value


@both
def test_a_callback_that_is_vouched_for_costs_no_solve(Solver):
    def solves(**options):
        (plate := Plate()).solver(Solver, max_evaluations=14, **options).solve()
        return len(plate.solves)

    watched = {"callback": lambda _: None}
    assert solves(verify_resume=False, **watched) == solves() < solves(**watched)


@both
@pytest.mark.parametrize("kind", ["Constant", "Function", "Expression"])
def test_what_a_callback_assigns_reaches_the_tape(Solver, kind):
    plate = Plate()
    power, assign = {
        "Constant": (c := Constant(1.0), c.assign),
        "Function": (f := filled(plate.space, 1.0), lambda v: f.assign(filled(plate.space, v))),
        "Expression": (e := adjoint.Expression("p", p=1.0, degree=0), lambda v: setattr(e, "p", v)),
    }[kind]
    plate.functional = ReducedFunctional(plate.heat(plate.rho, power), plate.control)
    for _ in range(2):
        solver = plate.solver(
            Solver, max_evaluations=8, callback=lambda r: assign(3.0) if r.nfev == 4 else None
        )
        design = solver.solve()
        with adjoint.stop_annotating():
            assert solver.result.fun == pytest.approx(plate.heat(design, Constant(3.0)), rel=1e-9)


def test_an_assignment_that_a_replay_would_undo_is_refused():
    plate, power = Plate(), Constant(1.0)
    first = plate.heat(plate.rho, power)
    power.assign(2.0)
    plate.functional = ReducedFunctional(first + plate.heat(plate.rho, power), plate.control)
    with pytest.raises(ProblemError, match="a replay would undo"):
        plate.solver(callback=lambda _: power.assign(3.0)).solve()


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


@dataclass(slots=True)
class Slots:
    shift: float = 0.0


@pytest.mark.parametrize("through", ["global", "slot", "long list", "file", "told"])
@pytest.mark.parametrize("gradual", [False, True])
def test_continuation_of_a_plain_function(through, gradual, tmp_path):
    slots, entries, file = Slots(), [0.0] * 500, tmp_path / "shift"

    def shift_to(value):
        global SHIFT
        SHIFT = slots.shift = entries[0] = value
        file.write_text(repr(value))

    def callback(result):
        new = min(result.nfev // 4 / 20, 0.4) if gradual else 0.4 * (result.nfev >= 20)
        result.model_changed = through == "told" and new != entries[0]
        shift_to(new)

    read = {
        "slot": lambda: slots.shift,
        "long list": lambda: entries[0],
        "file": lambda: float(file.read_text()),
    }.get(through)
    fun = (lambda x: ((x - 0.3 - read()) ** 2).sum() + read()) if read else shifted_by_global
    shift_to(0.0)
    result = search(fun, size=2, callback=callback, max_evaluations=90)
    assert result.fun == fun(result.x) == pytest.approx(0.4, abs=1e-3)
    assert result.history.best_values[-1] == result.fun


def test_a_pool_whose_processes_keep_the_old_model_does_not_give_the_result(monkeypatch, caplog):
    def shift_to(value):
        monkeypatch.setitem(globals(), "SHIFT", value)

    shift_to(0.0)
    with ProcessPoolExecutor(1) as pool:
        result = search(
            shifted_by_global, 2, executor=pool, callback=lambda r: shift_to(0.4 * (r.nfev >= 8))
        )
    assert result.fun == shifted_by_global(result.x) < 0.45 and "do not see" in caplog.text


def test_continuation_of_a_black_box_through_a_constant():
    shift = Constant(0.0)
    gap = BlackBoxFunctional(lambda c: abs(float(c) - 0.3) + float(shift), Control(Constant(0.9)))
    callback = lambda result: shift.assign(float(result.nfev >= 12))  # noqa: E731
    solver = SOLOSolver(gap, parameters(max_evaluations=20, callback=callback), bounds=(0, 1))
    assert gap(solver.solve()) == solver.result.fun > 1


@pytest.mark.parametrize("noise", [0, 0.01])
def test_a_callback_that_only_watches_costs_few_solves_and_changes_nothing(noise):
    def run(**options):
        rngs, seen = [np.random.default_rng(k) for k in range(2)], set()

        def noisy(x):  # a repeated design does not shift the noise of the others
            draw = rngs[x.tobytes() in seen].normal()
            seen.add(x.tobytes())
            return bowl(x) + noise * draw

        return search(fun := Recorded(noisy), **options), len(fun.designs)

    (plain, _), (watched, solves) = run(), run(callback=lambda _: None)
    assert np.array_equal(plain.history.designs, watched.history.designs)
    assert plain.fun == watched.fun and 40 < solves == 40 + watched.extra_solves <= 48
    assert run(callback=lambda _: None, verify_resume=False)[1] == 40
