"""Each goal's gradient is that of CalculiX's own results."""

import numpy as np
import pytest

from fenics_solo.decks.analysis import Analysis
from fenics_solo.decks.deck import Deck
from fenics_solo.decks.goals import read_goal
from fenics_solo.decks.running import Runner
from models.beams import HELD, PULLED, STEEL, beam, step

MOVED, WEIGHT = ("*BOUNDARY", "TIP, 2, 2, -0.1"), ("*DLOAD", "EALL, GRAV, 50., 0., -1., 0.")
PUSHED = "*CLOAD", "END, 1, 0.5"
HEATED = step(
    "*BOUNDARY",
    "WALL, 11, 11, 293.",
    "*CFLUX",
    "END, 11, 2.",
    procedure="*HEAT TRANSFER, STEADY STATE",
)
CENTRES = "*NODE\n901, 8., 2., 0.5\n902, 8., 2., 0.5\n"
RIGID = f"{CENTRES}*RIGID BODY, NSET=END, REF NODE=901, ROT NODE=902\n{HELD}"
WOOD = STEEL.replace(
    "*ELASTIC\n1000., 0.3",
    "*ELASTIC, TYPE=ENGINEERING CONSTANTS\n900., 90., 80., .3, .2, .1, 60., 50.\n40.",
)
CASES = {
    "bricks": ("compliance", {}, 0.01),
    "reduced bricks, two steps": (
        "compliance",
        {"element": "C3D8R", "steps": PULLED + step(*PUSHED)},
        0.05,
    ),
    "a rigid end": ("compliance", {"more": RIGID, "steps": step("*CLOAD", "901, 2, -1.")}, 0.01),
    "orthotropic": ("compliance", {"material": WOOD}, 0.01),
    "shells in bending": (
        "compliance",
        {
            "element": "S8R",
            "more": "*BOUNDARY\nWALL, 1, 6\n",
            "steps": step("*CLOAD", "TIP, 3, 1."),
        },
        0.01,
    ),
    "axisymmetric": ("compliance", {"element": "CAX4", "more": "*BOUNDARY\nWALL, 1, 2\n"}, 0.01),
    "moved": ("compliance", {"steps": step(*MOVED)}, 0.01),
    "moved and loaded": ("compliance", {"steps": step(*MOVED, "*CLOAD", "45, 2, 1.")}, 0.01),
    "its own weight": ("compliance", {"steps": step(*WEIGHT)}, 0.01),
    "spinning": (
        "compliance",
        {"steps": step("*DLOAD", "EALL, CENTRIF, 9., 0., 0., 0., 0., 1., 0.")},
        0.03,
    ),
    "a length": ("displacement:TIP", {"element": "C3D8I", "steps": step(*PUSHED) + PULLED}, 0.01),
    "a component under weight": ("displacement:END:-y", {"steps": step(*WEIGHT, *PUSHED)}, 0.01),
    "stress": ("stress", {"element": "C3D4"}, 0.35),
    "frequency": ("frequency", {"steps": step("3", procedure="*FREQUENCY")}, 0.05),
    "temperature": ("temperature", {"more": "", "steps": HEATED}, 0.25),
    "mass": ("mass", {"element": "C3D10"}, 1e-6),
}


@pytest.mark.parametrize("case", CASES)
def test_a_gradient_is_that_of_finite_differences(case, tmp_path):
    name, options, tolerance = CASES[case]
    (path := tmp_path / "beam.inp").write_text(beam(**options))
    deck = Deck(path)
    analysis = Analysis(Runner(deck, tmp_path), np.arange(deck.numbers.size), 0)
    goal, density = (
        read_goal(analysis, name),
        np.random.default_rng(0).uniform(0.4, 0.9, deck.numbers.size),
    )
    gradient = goal.gradient(analysis.solved(density))
    direction = 0.004 * gradient / np.abs(gradient).max()
    up, down = (goal.value(analysis.solved(density + side * direction)) for side in (1, -1))
    assert (up - down) / 2 == pytest.approx(gradient @ direction, rel=tolerance)


@pytest.mark.parametrize("element", ["C3D20R", "CPS4", "S4", "CAX8"])
def test_compliance_is_the_work_of_the_loads(element, tmp_path):
    held = HELD if element[1] in "34" else HELD.replace("3", "2")
    (path := tmp_path / "beam.inp").write_text(beam(element, more=held))
    deck = Deck(path)
    analysis = Analysis(Runner(deck, tmp_path), np.arange(deck.numbers.size), 0)
    solution = analysis.solved(np.full(deck.numbers.size, 0.5))
    work = -solution.of(0, "displacements")[deck.model.nodes("TIP"), 1].sum()
    assert read_goal(analysis, "compliance").value(solution) == pytest.approx(work, rel=1e-3)
    volume = {"C3D20R": 32, "CAX8": 4 * np.pi * (10**2 - 2**2)}.get(element, 16)
    assert deck.volumes.sum() == pytest.approx(volume)
