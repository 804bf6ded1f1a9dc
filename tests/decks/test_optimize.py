"""A deck goes in and a part comes out, by the real CalculiX."""

import json
import re
import subprocess

import meshio
import numpy as np
import pytest
import trimesh

import calculix
from fenics_solo import (
    EvaluationError,
    JournalError,
    MeshError,
    MissingDependencyError,
    OptionError,
    optimize_deck,
)
from fenics_solo.decks import analysis
from fenics_solo.decks.deck import Deck
from fenics_solo.decks.running import Runner
from models.beams import HELD, NONLINEAR, STEEL, beam, step
from parts import criteria
from support import python


@pytest.fixture
def optimized(tmp_path):
    def run(text, volume=0.4, **options):
        (path := tmp_path / "beam.inp").write_text(text)
        usual = {"out": tmp_path / "out", "max_evaluations": 6, "progress": False}
        return optimize_deck(path, volume, **(usual | options))

    return run


def test_the_command_writes_a_design_whose_value_calculix_confirms(tmp_path):
    (path := tmp_path / "my <b>eam.inp").write_text(text := calculix.bracket(4))
    flags = "--volume", 0.3, "--design", "design", "--max-evaluations", 5, "--out", tmp_path / "o"
    printed = python("-m", "fenics_solo", "optimize", path, *flags).stdout
    record = json.loads((tmp_path / "o" / "result.json").read_text())
    assert path.read_text() == text and "CalculiX ran 6 times" in printed
    assert record["runs"] == {"original": 1, "matrices": 1, "design": 3, "part": 1}
    assert record["fun"] < 6 * record["original"]["fun"] and record["volume"] < 0.3 + 1e-9
    subprocess.run(["ccx", "design"], cwd=tmp_path / "o", check=True, capture_output=True)
    energy = float((tmp_path / "o" / "design.dat").read_text().split()[-1])
    assert 2 * energy == pytest.approx(record["fun"], rel=1e-5)
    assert "<b>eam" not in (tmp_path / "o" / "report.html").read_text()

    deck, part = Deck(path), trimesh.load(tmp_path / "o" / "part.stl")
    density = meshio.read(tmp_path / "o" / "design.vtu").cell_data["density"][0]
    assert np.all(density[~deck.cells_in("DESIGN")] == 1)
    assert part.is_watertight and part.volume == pytest.approx(density @ deck.volumes, rel=0.03)
    bore = deck.model.points[deck.model.nodes("PIN")]
    assert np.linalg.norm(bore[:, None] - part.vertices, axis=2).min(axis=1).max() < 1e-4


@pytest.mark.parametrize("element", ["C3D8R", "S4", "CAX4"])
def test_it_is_ahead_of_optimality_criteria_and_its_part_holds(element, optimized, tmp_path):
    held = HELD.replace("3", "2") if element == "CAX4" else HELD
    result = optimized(beam(element, (20, 8, 1), more=held), max_evaluations=20)
    runner = Runner(Deck(tmp_path / "beam.inp"), tmp_path)
    model = analysis.Analysis(runner, np.arange(160), None)
    assert result.fun < criteria(model, 0.4, 20)[-1] and result.part["fun"] < result.fun
    assert trimesh.load(result.out / "part.stl").is_watertight


def test_a_run_resumes_with_no_solve_made_twice(optimized, tmp_path):
    whole = optimized(beam(), max_evaluations=7, out=tmp_path / "whole")
    optimized(beam(), max_evaluations=4)
    resumed = optimized(beam(), max_evaluations=7)
    assert "'matrices': 1" in repr(resumed)
    assert np.array_equal(resumed.history.designs, whole.history.designs)
    assert resumed.runs == {"original": 1, "matrices": 1, "design": 5, "part": 1}
    with pytest.raises(JournalError, match="another deck"):
        optimized(beam().replace("-1.", "-2."))


def test_a_prescribed_motion_is_resisted(optimized):
    result = optimized(beam(steps=step("*BOUNDARY", "TIP, 2, 2, -0.1")))
    assert result.fun > 1.5 * analysis.modulus(0.4)[0] * result.original["fun"] > 0


def test_a_limit_holds_and_its_adjoint_runs_are_counted(optimized, tmp_path):
    solid = optimized(beam(), objective="displacement:TIP", max_evaluations=2).original["fun"]
    limits, out = {"displacement:TIP": 2 * solid}, tmp_path / "light"
    result = optimized(beam(), None, objective="mass", limits=limits, max_evaluations=10, out=out)
    assert result.success and result.limits["displacement:TIP"]["met"] and result.volume < 0.8
    assert result.runs["adjoint"] and sum(result.runs.values()) <= 10 + 1


def test_binned_densities_do_not_stop_the_search(optimized, tmp_path, monkeypatch):
    exact = optimized(beam(counts=(16, 6, 1)), out=tmp_path / "exact")
    monkeypatch.setattr(analysis, "_MOST_MATERIALS", 0)
    monkeypatch.setattr(analysis, "_LEVELS", 30)
    binned = optimized(beam(counts=(16, 6, 1)))
    assert np.unique(binned.density).size <= 31 and binned.fun == pytest.approx(exact.fun, rel=0.1)


@pytest.mark.parametrize("name", NONLINEAR)
def test_a_nonlinear_deck_gains_at_once(name, optimized):
    result = optimized(NONLINEAR[name], 0.5, design="DESIGN", max_evaluations=6)
    assert result.fun < 0.8 * result.history.values[0]


def test_the_rules_of_manufacture_reach_a_deck(optimized):
    result = optimized(beam(counts=(8, 4, 2)), mirror="y", extrusion="z")
    density = result.density.reshape(8, 4, 2)
    assert density == pytest.approx(density[:, ::-1, ::-1]) and np.ptp(density) > 0.3


@pytest.mark.parametrize(
    ("text", "options", "error", "cause"),
    [
        (beam(steps=step("*MODEL CHANGE, TYPE=ELEMENT, REMOVE", "1")), {}, MeshError, "*MODEL"),
        (beam(material=STEEL + "*CREEP\n1., 2., 0.\n"), {}, MeshError, "*CREEP"),
        (beam(steps=step("*CLOAD", "NOWHERE, 2, 1.")), {}, MeshError, "NOWHERE"),
        (
            beam("CAX4", steps=step("*BOUNDARY", "END, 1, 1, 0.1", "*CLOAD", "TIP, 2, 1.")),
            {},
            MeshError,
            "*STEP",
        ),
        (beam(), {"design": "WEB"}, MeshError, None),
        (beam(), {"objective": "frequency"}, OptionError, None),
        (beam(), {"objective": "displacement:NONE"}, MeshError, None),
        (beam(), {"volume": 30}, OptionError, None),
        (beam(), {"mirror": "w"}, OptionError, None),
    ],
    ids=range(9),
)
def test_what_cannot_be_done_is_refused_before_any_run(
    text, options, error, cause, optimized, tmp_path
):
    line = cause and f"on line {text[: text.index(cause)].count(chr(10)) + 1} of beam.inp"
    with pytest.raises(error, match=line):
        optimized(text, **options)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"more": ""}, "singular"),
        ({"more": HELD.replace("3", "1")}, "singular"),
        ({"steps": step()}, "Nothing loads"),
    ],
)
def test_a_model_that_is_not_held_or_not_loaded_is_an_error(options, cause, optimized):
    with pytest.raises(EvaluationError, match=cause):
        optimized(beam(**options))


def test_a_missing_calculix_is_explained(optimized, monkeypatch):
    monkeypatch.setenv("PATH", "")
    with pytest.raises(MissingDependencyError, match="apt install"):
        optimized(beam())


def test_a_deck_as_people_save_it_gives_the_same_result(optimized, tmp_path):
    clean = optimized(text := beam(), max_evaluations=3)
    mesh, rest = text.lower().split("*material")
    mesh = re.sub(r"\n(?=7, )", "\n** Träger\n\n", mesh).replace(", ", ",\t")
    (tmp_path / "mesh part.inp").write_text(mesh, "latin-1", newline="\r\n")
    saved = f'*Heading\nA beam\n*Include, input="mesh part.inp"\n*material{rest}'
    (path := tmp_path / "saved.inp").write_text(saved, "utf-8-sig", newline="\r\n")
    again = optimize_deck(path, 0.4, out=tmp_path / "again", max_evaluations=3, progress=False)
    assert again.fun == clean.fun


def test_a_bar_whose_best_layout_is_even_still_gets_its_files(optimized):
    pulled = step("*BOUNDARY", "END, 1, 1, 0.1")
    result = optimized(beam(steps=pulled, material=STEEL.replace("0.3", "0.")), max_evaluations=4)
    assert result.success and trimesh.load(result.out / "part.stl").is_watertight
