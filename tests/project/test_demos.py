"""The demos' models against independent values, and their command lines."""

import json

import dolfin
import dolfin_adjoint as adjoint
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import erf

import bracket
import channel
import compliance
import heat_sink
import heat_storage
import truss
from heat import direct, melting, mesh, steady
from support import DATA, ROOT, python
from tapes import filled, parameters

REFERENCE = json.loads((DATA / "reference_values.json").read_text())
MODELS = {
    "compliance": compliance.Compliance,
    "channel": channel.Channel,
    "truss": truss.Tower,
    "heat": lambda size: heat_storage.fine_model(),
}


@pytest.mark.parametrize("name", REFERENCE)
def test_models_match_the_reference_values(name):
    kind, size = name.split("-")
    model, tolerance = MODELS[kind](int(size)), REFERENCE[name]["relative_tolerance"]
    for case in REFERENCE[name]["cases"]:
        assert model.objective(case["design"]) == pytest.approx(case["objective"], rel=tolerance)


@pytest.mark.parametrize(("size", "optimum"), [(25, 0.2948), (121, 0.2225)])
def test_mma_reaches_the_known_optimum(size, optimum):
    result = compliance.optimise(size, "mma", parameters(max_evaluations=300))
    assert result.fun == pytest.approx(optimum, rel=3e-3)


@pytest.mark.parametrize(
    "build",
    [
        lambda: compliance.Compliance(25).functional,
        lambda: channel.Channel(160, porous=True).functional,
        lambda: steady.SteadyConduction(9).functional,
        lambda: heat_sink.heat_sink(8).reduced_functional,
        lambda: bracket.Bracket().smoothed.reduced_functional,
    ],
    ids=["compliance", "channel", "heat", "heat sink", "bracket"],
)
def test_adjoint_baselines_pass_a_taylor_test(build):
    functional, rng = build(), np.random.default_rng(0)
    space = functional.controls[0].function_space()
    here, direction = (filled(space, rng.uniform(0.1, 0.2, space.dim())) for _ in range(2))
    assert adjoint.taylor_test(functional, here, direction) > 1.9


def test_a_wall_across_the_channel_is_an_ordinary_failure():
    design = np.zeros((20, 8))
    design[10, :6] = 1
    with pytest.raises(RuntimeError, match="Newton"):
        channel.Channel(160).objective(design.ravel())


FINS = np.repeat(np.arange(10) % 2, 10).astype(float)


def test_melting_conserves_energy():
    model = heat_storage.HeatStorage()
    store, state = model.charge(model.mesher.field(FINS))
    before = store.stored(np.full(store.space.dim(), melting.START))
    assert (store.stored(state.temperature) - before).sum() == pytest.approx(
        heat_storage.HEAT, rel=5e-3
    )
    assert (state.enthalpy - before).sum() == pytest.approx(heat_storage.HEAT, rel=1e-5)
    assert state.temperature[store.wall > 0] == pytest.approx(melting.WALL_LIMIT, abs=0.01)


def test_the_fine_mesh_has_a_fifth_of_copper_and_the_coarse_one_less():
    def share(mesher):
        fitted, copper = mesher.mesh(mesher.field(FINS))
        area = mesh.areas(fitted.coordinates(), fitted.cells())[copper].sum()
        return (area - np.pi / 8 * (0.05**2 - 0.048**2)) / (0.005 - np.pi / 8 * 0.05**2)

    assert 0.16 < share(mesh.FittedMesher(27)) < share(heat_storage.fine_model().mesher) < 0.202
    assert share(heat_storage.fine_model().mesher) > 0.195


def test_melting_follows_the_stefan_solution():
    """A slab at its melting point, whose wall is held 6.5 K above it."""
    slab = dolfin.RectangleMesh(
        dolfin.MPI.comm_self, dolfin.Point(0, 0), dolfin.Point(0.01, 1e-4), 200, 1
    )
    wax = melting.Wax(melting_range=0.1)
    store = melting.Store(slab, np.zeros(slab.num_cells(), dtype=bool), "near(x[0], 0)", wax)
    state = store.charge(heat=1e-4 * 0.005 * 825 * 200e3, steps=150, start=53.45, flux=1e5)
    stefan, diffusivity = 800 * 2000 * 6.5 / (825 * 200e3), 0.1 / (800 * 2000)
    rate = brentq(lambda k: k * np.exp(k**2) * erf(k) - stefan / np.sqrt(np.pi), 1e-3, 1)
    depth = store.wax_volume @ wax.melted(state.temperature) / 1e-4
    assert depth == pytest.approx(2 * rate * np.sqrt(diffusivity * state.time), rel=0.02)


def test_a_neck_that_only_just_closes_gains_nothing_on_the_coarse_mesh():
    coarse, design = heat_storage.HeatStorage(), FINS.copy()
    for dip in np.arange(0.96, 0.9, -0.002):
        design[13::20] = dip
        if (value := coarse.objective(design)) > 0.02:
            break
        last = design.copy(), value
    assert value > 0.02, "the fins should have parted"
    assert heat_storage.fine_model().objective(last[0]) < 1.1 * last[1]


def test_an_optimised_design_scores_alike_on_both_meshes():
    """The design is the result of a search of 850 evaluations on the coarse mesh."""
    design = json.loads((DATA / "optimised_fins.json").read_text())
    fine = heat_storage.fine_model().objective(design)
    assert fine < 0.0124
    assert heat_storage.HeatStorage().objective(design) == pytest.approx(fine, rel=0.1)


def test_heat_storage_finds_its_fins_early():
    result = heat_storage.optimise("solo", parameters(max_evaluations=200, target=0.0137))
    assert result.fun < 0.0137


@pytest.mark.parametrize("budget", [1, 75, 5000])
def test_direct_descends_a_staircase_and_counts_every_restart(budget):
    values = []

    def staircase(x):
        values.append(1 + np.abs(np.round(10 * x) - 3).sum())
        return values[-1]

    result = direct.restarted_mma(staircase, 4, parameters(max_evaluations=budget))
    assert result.history.values.tolist() == values and result.fun == min(values)
    assert result.nfev == budget if budget < 100 else result.nfev < budget and result.fun == 1


@pytest.mark.parametrize("budget", [1, 3, 20])
def test_continuation_keeps_to_its_budget_and_ends_on_the_true_objective(budget):
    result = heat_sink.continued_mma(8, parameters(max_evaluations=budget))
    functional = heat_sink.heat_sink(8).reduced_functional
    design = adjoint.Function(functional.controls[0].function_space())
    design.vector()[:] = result.x
    assert result.nfev == budget and result.fun == pytest.approx(functional(design))


def test_the_bracket_is_solid_or_void_and_scores_alike_on_a_finer_mesh():
    result = bracket.optimise(["solo"], parameters(max_evaluations=20))["solo"]
    model = bracket.Bracket()
    assert set(result.x) == {0, 1} and result.x[model.pads].all() and result.fun < 20
    assert model.areas @ result.x <= bracket.VOLUME * model.areas.sum() + 1e-9
    assert result.fine == pytest.approx(result.fun, rel=0.25)


@pytest.mark.parametrize(
    ("name", "size", "budget"), [("compliance", 25, 30), ("channel", 160, 10), ("truss", 72, 30)]
)
def test_a_demo_writes_a_design_that_gives_its_objective(tmp_path, name, size, budget):
    flags = ["--size", size, "--max-evaluations", budget, "--seed", 1, "--out", tmp_path]
    printed = python(ROOT / "demos" / f"{name}.py", *flags).stdout
    result = json.loads((tmp_path / "result.json").read_text())
    assert result["evaluations"] == budget and len(result["methods"]) == 2
    assert MODELS[name](size).objective(result["design"]) == pytest.approx(result["objective"])
    assert (tmp_path / f"{name}.png").exists() and f"{result['objective']:.5g}" in printed


@pytest.mark.parametrize("name", ["mechanism", "lens", "aquifer", "fibres"])
def test_a_demo_of_the_twin_beats_mma_and_explains_itself(tmp_path, name):
    printed = python(
        ROOT / "demos" / f"{name}.py", "--max-evaluations", 6, "--out", tmp_path
    ).stdout
    solo, mma = json.loads((tmp_path / "result.json").read_text())["methods"].values()
    assert solo["objective"] < mma["objective"] and "The twin leads" in printed
    assert (tmp_path / f"{name}.png").exists()


def test_the_twin_on_its_own_expects_what_a_solve_gives(tmp_path):
    printed = python(ROOT / "demos" / "twin.py", "--out", tmp_path).stdout
    cost = json.loads((tmp_path / "result.json").read_text())["objective"]
    assert f"expects a cost of {cost:.6g}" in printed and "[1 0.6; 0.6 0.7]" in printed
