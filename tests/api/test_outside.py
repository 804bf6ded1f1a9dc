"""The twin for codes that only write nodal fields."""

import json

import meshio
import numpy as np
import pytest
import trimesh
from scipy import sparse
from scipy.optimize import LinearConstraint

from fenics_solo import Optimizer, ProblemError, load_run, minimize, plot, write_design
from models import imperfect, layouts, outside
from support import ROOT, python


def posed(model, **options):
    volume = LinearConstraint(np.full(model.size, 1 / model.size), ub=model.volume)
    defaults = {"bounds": (0, 1), "constraints": volume, "mesh": model.mesh, "state": True}
    return defaults | {"max_evaluations": 6, "seed": 0, "progress": False} | options


def solved(model, fun=None, **options):
    return minimize(fun or model, np.full(model.size, model.volume), **posed(model, **options))


def sink(n=14, **keywords):
    return outside.Nodal(layouts.Sink(n), **keywords)


def altered(model, change):
    def fun(design):
        value, fields = model(design)
        return value, {name: change(field) for name, field in fields.items()}

    return fun


def error_of_sensitivity(model, result):
    model(result.x)
    true = model.gradient()
    return np.linalg.norm(result.sensitivity - true) / np.linalg.norm(true)


@pytest.mark.parametrize(
    ("build", "found"),
    [
        (sink, "not shown: x under a cone filter of radius 2"),
        (lambda: sink(shows_density=True), "cone filter of radius 2"),
        (lambda: outside.Nodal(layouts.Beam(24, 8)), "shear"),
        (lambda: outside.Membrane(14, 14), "λ mass"),
        (lambda: outside.Tuner(24, 8), "λ mass"),
        (lambda: outside.Quench(12), "the steps that"),
    ],
    ids=["hidden filter", "shown filter", "elastic", "mode", "two modes", "event"],
)
def test_it_finds_the_discretisation_and_the_exact_sensitivity(build, found):
    result = solved(model := build(), max_evaluations=8)
    assert "The twin le" in result.explanation and found in result.explanation
    assert error_of_sensitivity(model, result) < 0.03


@pytest.mark.parametrize("seed", range(2, 5))
def test_a_modes_mass_is_found_however_small_a_share_of_its_flux(seed):
    result = solved(model := outside.Tuner(24, 8), max_evaluations=8, seed=seed)
    assert "lumped masses" in result.explanation
    assert error_of_sensitivity(model, result) < 1e-5


def test_a_cubic_law_stays_one_while_the_densities_spread():
    result = solved(model := outside.Membrane(8, 8), max_evaluations=7)
    assert "a law that" not in result.explanation and error_of_sensitivity(model, result) < 1e-4


def test_with_no_filter_on_binary_cells_the_twin_never_leads():
    model = outside.Nodal(layouts.Beam(24, 8, radius=1))
    said = solved(model, values=(0, 1), max_evaluations=8).explanation
    assert " 0 were chosen by the twin" in said and "say little of the jumps" in said


def test_many_equalities_hold_without_stopping_the_descent():
    model, columns = sink(24), sparse.kron(sparse.eye(24), np.full((1, 24), 1 / 24), "csr")
    even = {"constraints": LinearConstraint(columns, 0.3, 0.3), "sensitivity": "local"}
    result = solved(model, max_evaluations=50, **even)
    assert np.allclose(result.history.designs @ columns.T, 0.3) and result.fun < 6


def test_fields_on_cells_alone_have_no_twin_and_draw_no_warning(caplog):
    model = sink()
    result = solved(model, lambda x: (model(x)[0], {"energy": model.model.energy}))
    assert "a value at each point" in result.explanation and not caplog.records


def test_five_printed_digits_are_enough():
    model = sink()
    printed = altered(model, np.vectorize(lambda number: float(f"{number:.4e}")))
    result = solved(model, printed, max_evaluations=8)
    assert "The twin le" in result.explanation and error_of_sensitivity(model, result) < 0.1


def test_a_peak_is_read_from_the_twins_fields():
    model = outside.Nodal(layouts.HotSpot(14))
    twin, local = (solved(model, max_evaluations=12, sensitivity=it) for it in ("auto", "local"))
    assert "peak" in twin.explanation and twin.fun < 0.95 * local.fun


def test_a_meshio_mesh_serves_for_the_mesh_the_fields_and_the_result(tmp_path):
    model = sink()
    points, cells = np.pad(model.mesh[0], ((0, 0), (0, 1))), [("quad", model.mesh[1])]

    def fun(design):
        value, fields = model(design)
        return value, meshio.Mesh(points, cells, fields)

    result = solved(model, fun, mesh=meshio.Mesh(points, cells), max_evaluations=5)
    assert np.array_equal(result.history.designs, solved(model, max_evaluations=5).history.designs)
    write_design(result.control, tmp_path / "design.vtu")
    assert np.array_equal(meshio.read(tmp_path / "design.vtu").cell_data["design"][0], result.x)
    assert len(plot(result).axes[0].collections[0].get_paths()) == model.size


@pytest.mark.parametrize("fault", ["length", "other mesh"])
def test_fields_that_cannot_be_this_meshs_are_refused_and_the_value_is_kept(fault, tmp_path):
    model = sink()
    moved = meshio.Mesh(2 * model.mesh[0], [("quad", model.mesh[1])], {"u": model.mesh[0][:, 0]})
    wrong = {"u": np.zeros(7)} if fault == "length" else moved
    with pytest.raises(ProblemError, match=r"a row for each of the mesh's 225|another mesh"):
        solved(model, lambda design: (model(design)[0], wrong), run_dir=tmp_path)
    assert load_run(tmp_path).history.values.tolist() == [model(np.full(196, model.volume))[0]]


def test_fields_in_another_node_order_are_named_and_the_run_goes_on():
    model, order = sink(), np.random.default_rng(0).permutation(225)
    result = solved(model, altered(model, lambda field: field[order]), max_evaluations=8)
    assert (
        "another order" in result.explanation and " 0 were chosen by the tw" in result.explanation
    )
    assert result.nfev == 8


@pytest.mark.parametrize(
    ("build", "old_files", "sign"),
    [
        (sink, 0, "is the same in two solves"),
        (sink, 1, "fits the design before its own"),
        (lambda: outside.Nodal(layouts.Beam(24, 8)), 1, "fits the design before its own"),
        (lambda: outside.Quench(12), 1, "fits the design before its own"),
    ],
    ids=["no old file", "heat", "elastic", "steps"],
)
def test_fields_of_an_earlier_solve_are_named_and_the_run_goes_on(build, old_files, sign):
    model = build()
    written = [model(np.linspace(0.2, 0.6, model.size))[1]] * old_files

    def fun(design):
        value, fields = model(design)
        written.append(fields)
        return value, written[-2:][0]

    result = solved(model, fun)
    assert f"{sign}, so it seems to be of an earlier solve" in result.explanation
    assert " 0 were chosen by the twin" in result.explanation and result.nfev == 6


@pytest.mark.parametrize(
    "build", [sink, lambda: outside.Quench(12, step=1.2)], ids=["filter", "steps"]
)
def test_resuming_and_asking_give_the_same_designs(build, tmp_path):
    model = build()
    whole = solved(model).history.designs
    for budget in (2, 4, 6):
        resumed = solved(model, max_evaluations=budget, run_dir=tmp_path)
    optimizer = Optimizer(np.full(model.size, model.volume), **posed(model))
    while not optimizer.done:
        values, fields = zip(*map(model, designs := optimizer.ask()), strict=True)
        optimizer.tell(designs, values, state=fields)
    assert np.array_equal(resumed.history.designs, whole)
    assert np.array_equal(optimizer.history.designs, whole)


def test_calculix_gives_an_inverter_with_no_hints():
    model = outside.CalculixInverter(10)
    volume = LinearConstraint(model.shares, ub=model.volume)
    result = solved(model, constraints=volume, max_evaluations=8)
    assert result.fun < -0.3 and "Robin term" in result.explanation


def test_the_calculix_demo_writes_a_closed_part(tmp_path):
    python(ROOT / "demos" / "calculix.py", "--size", 4, "--out", tmp_path)
    assert trimesh.load(tmp_path / "part.stl").is_watertight
    assert json.loads((tmp_path / "result.json").read_text())["runs"]["design"] == 4


def test_noise_in_the_fields_does_not_hide_a_mechanism():
    result = solved(imperfect.Noisy(layouts.Inverter(14)), max_evaluations=10)
    kernel = result.twin._learner.physics.hidden.kernel
    assert kernel.radius == pytest.approx(2, abs=0.2) and result.fun < -0.5


def test_a_grain_does_not_hide_a_mechanisms_spring():
    assert solved(imperfect.grainy(layouts.Inverter(14)), max_evaluations=10).fun < -0.5


def test_a_rough_twin_is_excited_once_even_across_a_resume(tmp_path):
    model = imperfect.grainy(layouts.Sink(14))
    for budget in (3, 4, 7):
        result = solved(model, max_evaluations=budget, run_dir=tmp_path)
    assert np.array_equal(result.history.designs, solved(model, max_evaluations=7).history.designs)
    jumps = np.abs(np.diff(result.history.designs, axis=1)).mean(axis=1)
    assert np.count_nonzero(jumps > 0.2) == 1


@pytest.mark.parametrize("seed", range(3))
def test_a_grainy_sink_is_taken_for_no_mode(seed, monkeypatch):
    monkeypatch.setattr("fenics_solo.search.fields.constants.ENERGY_ERROR", 0)  # or criteria lead
    result = solved(model := imperfect.grainy(layouts.Sink(20)), max_evaluations=6, seed=seed)
    assert "λ" not in result.explanation and error_of_sensitivity(model, result) < 0.3


def test_late_time_steps_may_drop_out_of_the_solves_that_are_compared():
    assert solved(outside.Quench(), max_evaluations=8, seed=100).fun < 1.01
