"""A replica from the element matrices predicts CalculiX on a design that it has not seen."""

from functools import partial

import numpy as np
import pytest

from fenics_solo import optimize_deck
from fenics_solo.decks import cutting, rehearsal
from fenics_solo.decks.analysis import Analysis
from fenics_solo.decks.deck import Deck
from fenics_solo.decks.goals import read_goal
from fenics_solo.decks.problem import Problem
from fenics_solo.decks.replica import Replica
from fenics_solo.decks.running import Runner
from fenics_solo.options import Options
from models.beams import HELD, PULLED, STEEL, beam, step

CLAMPED, IN_PLANE = "*BOUNDARY\nWALL, 1, 6\n", "*BOUNDARY\nWALL, 1, 2\n"
BENT = step("*CLOAD", "TIP, 3, 1.", "END, 5, 0.3")
CENTRES = "*NODE\n901, 8., 2., 0.5\n902, 8., 2., 0.5\n"
RIGID = f"{CENTRES}*RIGID BODY, NSET=END, REF NODE=901, ROT NODE=902\n{HELD}"
ROLLER = f"*TRANSFORM, NSET=TIP\n1., 1., 0., -1., 1., 0.\n{HELD}TIP, 2, 2\n"
WEIGHT = "*DLOAD", "EALL, GRAV, 50., 0., -1., 0."
SPIN = "*DLOAD", "EALL, CENTRIF, 9., 0., 0., 0., 0., 1., 0."


def folded(text):
    """Turn up the half of a flat shell beyond y = 2."""
    nodes, rest = text.split("*ELEMENT", 1)
    rows = np.loadtxt(nodes.splitlines()[1:], delimiter=",")
    lines = (f"{k:.0f}, {x}, {min(y, 2)}, {max(y - 2, 0)}\n" for k, x, y, _ in rows)
    return "".join(["*NODE, NSET=NALL\n", *lines, "*ELEMENT", rest])


EXACT, CLOSE, ROUGH = 1e-4, 3e-3, 0.06  # CalculiX has its own ways at folds, and with moments
CASES = {
    "incompatible modes": (beam("C3D8I", steps=PULLED + step("*CLOAD", "END, 1, 0.5")), EXACT),
    "reduced bricks": (beam("C3D8R", (8, 4, 2)), EXACT),
    "a rigid end": (beam("C3D10", more=RIGID, steps=step("*CLOAD", "902, 1, 1.")), EXACT),
    "an equation": (beam(more=f"*EQUATION\n2\n45, 1, 1., 87, 2, -2.\n{HELD}"), EXACT),
    "an inclined roller": (beam(more=ROLLER, steps=step("*CLOAD", "45, 2, 1.")), EXACT),
    "a motion and a load": (beam(steps=step("*BOUNDARY", "TIP, 2, 2, -0.1", *WEIGHT)), EXACT),
    "pressure": (beam("C3D20R", steps=step("*DLOAD", "DESIGN, P1, 0.1")), EXACT),
    "no density": (beam(material=STEEL.replace("*DENSITY\n0.001\n", "")), EXACT),
    "modes": (beam("C3D8I", steps=step("3", procedure="*FREQUENCY")), CLOSE),
    "a spinning ring": (beam("CAX8", more=IN_PLANE, steps=step(*SPIN)), CLOSE),
    "plane stress": (beam("CPS4", more=IN_PLANE), CLOSE),
    "a plate": (beam("S8R", more=CLAMPED, steps=BENT), ROUGH),
    "a fold": (folded(beam("S4", more=CLAMPED, steps=BENT)), ROUGH),
    "an offset": (beam("S4", more=CLAMPED).replace("STEEL\n0.5", "STEEL, OFFSET=0.5\n0.5"), CLOSE),
}  # fmt: skip


def both(text, folder, coarse=False):
    (path := folder / "beam.inp").write_text(text)
    deck = Deck(path)
    analysis = Analysis(Runner(deck, folder), np.arange(deck.numbers.size), 0)
    replica = Replica(analysis, analysis.original(), coarse)
    true = analysis.solved(np.random.default_rng(0).uniform(0.3, 1, deck.numbers.size))
    return analysis, true, replica.solved(true.density)


@pytest.mark.parametrize("case", CASES)
def test_it_predicts_calculix(case, tmp_path):
    text, tolerance = CASES[case]
    analysis, true, mine = both(text, tmp_path)
    name = "eigenvalues 0" if case == "modes" else f"{len(analysis.steps) - 1}/displacements"
    nodes = np.unique(analysis.deck.blocks[0].nodes)
    found, wanted = (
        s.results[name][..., nodes, :] if "/" in name else s.results[name] for s in (mine, true)
    )
    assert np.abs(found - wanted).max() < tolerance * np.abs(wanted).max()
    assert mine.solver.error() < rehearsal._TOLERANCE


@pytest.mark.parametrize(
    "text",
    [
        beam("C3D10", (8, 4, 2), more=RIGID, steps=step("*CLOAD", "901, 1, 1.")),
        beam("C3D20R", steps=step("*DLOAD", "DESIGN, P3, 0.1", *WEIGHT)),
    ],
    ids=["tetrahedra", "bricks"],
)
def test_on_the_corners_alone_it_is_a_little_too_stiff(text, tmp_path):
    analysis, true, mine = both(text, tmp_path, coarse=True)
    assert 0.5 < mine.of(0, "total") / true.of(0, "total") < 1
    nodes = np.unique(analysis.deck.blocks[0].nodes)
    found, wanted = (solution.of(0, "displacements")[nodes].ravel() for solution in (mine, true))
    assert found @ wanted > 0.95 * np.linalg.norm(found) * np.linalg.norm(wanted)


def test_a_large_quadratic_deck_begins_at_the_optimum_on_its_corners(tmp_path, monkeypatch):
    monkeypatch.setattr(rehearsal, "_MOST_NODES", 100)
    text = beam("C3D10", (12, 5, 1))
    result = optimized(text, tmp_path, max_evaluations=5)
    assert result.replica and result.history.values[0] < 1.03 * result.fun
    assert result.fun < 0.5 * result.original["fun"] / 0.4**3
    (tmp_path / "limited").mkdir()
    limited = optimized(text, tmp_path / "limited", limits={"compliance": 1}, max_evaluations=4)
    assert "matrices" not in limited.runs


def test_it_is_its_own_adjoint(tmp_path):
    analysis, true, mine = both(
        beam("C3D8I", steps=step(*WEIGHT, "*CLOAD", "TIP, 1, 1.")), tmp_path
    )
    goal = read_goal(analysis, "displacement:END:-y")
    found, runs = goal.gradient(mine), analysis.runner.counts()
    assert not runs["adjoint"]
    assert found == pytest.approx(goal.gradient(true), abs=0.01 * np.abs(found).max())


def optimized(text, folder, volume=0.4, **options):
    (path := folder / "beam.inp").write_text(text)
    return optimize_deck(path, volume, out=folder / "out", progress=False, **options)


def test_the_first_design_is_its_optimum(tmp_path):
    result = optimized(beam("CAX4", (20, 8), more=IN_PLANE), tmp_path, max_evaluations=8)
    assert result.replica and result.history.values[0] < 1.02 * result.fun
    assert result.runs == {"original": 1, "matrices": 1, "design": 6, "part": 1}


def test_a_part_that_loses_a_member_in_the_cut_is_reshaped(tmp_path, monkeypatch):
    text = beam("CAX4", (20, 8), more=IN_PLANE)
    reshaped = optimized(text, tmp_path, max_evaluations=5)
    monkeypatch.setattr(cutting, "_SHARPNESSES", ())
    cut = optimized(text, tmp_path, max_evaluations=5)
    assert reshaped.part["fun"] < reshaped.fun < cut.part["fun"] and reshaped.part["volume"] <= 0.4


def test_the_projection_has_the_gradient_of_finite_differences(tmp_path):
    analysis, _, mine = both(beam(), tmp_path)
    problem = Problem(analysis, read_goal(analysis, "compliance"), {}, 0.5, Options(), tmp_path)
    model = partial(cutting._linearised, problem, mine.solver, 8)
    design, direction = np.random.default_rng(1).uniform(0.2, 0.8, (2, analysis.free.size))
    up, down = (model(design + side * direction)[0] for side in (1e-5, -1e-5))
    assert (up - down) / 2e-5 == pytest.approx(model(design)[1] @ direction, rel=1e-3)


def test_a_limit_is_met_on_shells(tmp_path):
    text, limits = beam("S4", (16, 6), more=CLAMPED, steps=BENT), {"displacement:TIP": 80}
    result = optimized(text, tmp_path, None, objective="mass", limits=limits, max_evaluations=10)
    reached = result.limits["displacement:TIP"]
    assert result.replica and reached["met"] and reached["value"] > 0.95 * 80


def test_it_is_not_used_under_a_load_that_it_does_not_know(tmp_path):
    cold = f"*INITIAL CONDITIONS, TYPE=TEMPERATURE\nNALL, 0.\n{HELD}"
    heated = step("*TEMPERATURE", "NALL, 100.", "*CLOAD", "TIP, 2, -0.1")
    text = beam(material=f"{STEEL}*EXPANSION\n1e-3\n", more=cold, steps=heated)
    result = optimized(text, tmp_path, max_evaluations=4)
    assert result.runs["matrices"] and not result.replica
    assert result.history.designs[0] == pytest.approx(0.4)


def test_a_design_that_calculix_does_not_bear_out_is_dropped(tmp_path, monkeypatch):
    """A soft spring does nothing in the solid, and much in a light design."""
    spring = f"*ELEMENT, TYPE=SPRING1, ELSET=S\n999, 81\n*SPRING, ELSET=S\n2\n0.1\n{HELD}"
    text = beam(more=spring)
    (tmp_path / "as it is").mkdir()
    assert "matrices" not in optimized(text, tmp_path / "as it is", 0.15, max_evaluations=4).runs
    monkeypatch.setattr(rehearsal, "_suits", lambda problem: True)
    result = optimized(text, tmp_path, 0.15, max_evaluations=6)
    assert result.runs["design"] > result.nfev and not result.replica
    assert sum(result.runs.values()) == 6 + 1
