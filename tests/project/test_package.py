"""The package without FEniCS, the check command, and the docs' code."""

import dataclasses
import doctest
import inspect
import re
import shutil

import dolfin
import dolfin_adjoint
import numpy as np
import pytest

import fenics_solo
from fenics_solo.check import faults
from fenics_solo.options import Options
from models.beams import beam
from support import DATA, ROOT, python, samples
from tapes import Conduction

BOOKWORM = {
    "dolfin": "present", "ufl": "present", "numpy": "1.26.4", "scipy": "1.13.1", "sympy": "1.13.3",
    "torch": "2.13.0+cpu", "nlopt": "2.7.1", "dolfin-adjoint": "2023.0.0",
}  # fmt: skip
TRIXIE = BOOKWORM | {
    "ufl_legacy": "present", "numpy": "2.2.4", "scipy": "1.15.3", "dolfin-adjoint": "2025.0.0",
    "python": "3.13.5", "pyadjoint-ad": "2025.4.1", "checkpoint_schedules": "1.0.4",
}  # fmt: skip
CONDA = BOOKWORM | {"dolfin": "from conda", "numpy": "2.5.4", "scipy": "1.18.1", "sympy": "1.14.0"}
ACTIVATED = CONDA | {"conda": "activated"}
DOLFINX = dict.fromkeys(("dolfinx", "dolfinx-adjoint", "torch", "nlopt", "conda"), "present")


@pytest.mark.parametrize(
    ("stack", "change", "fix"),
    [
        (BOOKWORM, {"sympy": "1.14.0"}, "install sympy==1.13.3"),
        (BOOKWORM, {"sympy": "1.11.1"}, "install sympy==1.13.3"),
        (BOOKWORM, {"numpy": "2.1.0"}, "'numpy<2' 'scipy<1.14'"),
        (BOOKWORM, {"scipy": "1.16.0"}, "'numpy<2' 'scipy<1.14'"),
        (BOOKWORM, {"dolfin-adjoint": "2025.0.0"}, "dolfin-adjoint==2023.0.0"),
        (BOOKWORM, {"pyadjoint": "0.2.3"}, "uninstall -y pyadjoint"),
        (BOOKWORM, {"torch": None}, "torch==2.13.0"),
        (BOOKWORM, {"nlopt": None}, "nlopt==2.7.1"),
        (BOOKWORM, {"dolfin": None}, "python3-dolfin"),
        (TRIXIE, {"dolfin-adjoint": "2023.0.0"}, "--no-deps dolfin-adjoint==2025.0.0"),
        (TRIXIE, {"pyadjoint-ad": "2025.10.0"}, "'pyadjoint-ad<2025.10'"),
        (TRIXIE, {"checkpoint_schedules": None}, "checkpoint_schedules"),
        (TRIXIE, {"numpy": "1.26.4"}, "uninstall -y numpy"),
        (TRIXIE, {"torch": None}, "python3-torch"),
        (CONDA, {"dolfin-adjoint": None}, "dolfin-adjoint==2023.0.0"),
        (CONDA, {"nlopt": None}, "install 'nlopt>=2.8'"),
        (ACTIVATED, {"nlopt": None}, "conda-forge nlopt"),
        (ACTIVATED, {"dolfin": None}, "conda-forge fenics=2019.1"),
        (ACTIVATED, {"conda": "not activated"}, "&& conda activate"),
        (DOLFINX, {"dolfinx-adjoint": None}, "pip install dolfinx-adjoint"),
        (DOLFINX, {"torch": None}, "conda-forge 'pytorch-cpu"),
    ],
)
def test_each_trap_names_its_fix(stack, change, fix):
    assert not list(faults(stack))
    ((_, command),) = faults({k: v for k, v in (stack | change).items() if v})
    assert fix in command


def test_check_passes_here():
    assert python("-m", "fenics_solo", "check").stdout.count("ok ") == 2


def test_without_fenics_minimize_works_and_the_solver_says_what_is_missing():
    code = """
import sys
sys.modules["dolfin"] = sys.modules["nlopt"] = None
from fenics_solo import *
print(minimize(lambda x: x @ x, [1, 1], bounds=(0, 1), max_evaluations=20).fun)
SOLOSolver(None)
"""
    done = python("-c", code, check=False)
    assert float(done.stdout) < 1e-3 and "SOLOSolver needs legacy FEniCS" in done.stderr


def test_every_option_and_public_name_is_documented():
    manual = "".join(page.read_text() for page in (ROOT / "docs").glob("*.md"))
    options = (ROOT / "docs" / "options.md").read_text()
    rows = re.findall(r"^\| `(\w+)`", options, re.M)
    assert sorted(rows) == sorted(field.name for field in dataclasses.fields(Options))
    code = " ".join(re.findall(r"```.*?```|`.*?`", manual, re.S))
    assert set(fenics_solo.__all__) - set(re.findall(r"(?<![\w.])\w+", code)) == set()


@pytest.mark.parametrize("name", [n for n in fenics_solo.__all__ if not n.endswith("Error")])
def test_help_gives_every_parameter_and_an_example_that_runs(name, tmp_path, monkeypatch):
    thing = getattr(fenics_solo, name)
    described = re.search(r"Parameters\n-+\n(.*?)\n\n", inspect.getdoc(thing), re.S)[1]
    headings = re.findall(r"\w+", " ".join(re.findall(r"^\S.*", described, re.M)))
    assert "Raises\n" in inspect.getdoc(thing)
    assert sorted(headings) == sorted(inspect.signature(thing).parameters)

    monkeypatch.chdir(tmp_path)
    shutil.copy(DATA / "plate-41-text.msh", "plate.msh")
    (tmp_path / "beam.inp").write_text(beam())
    model = Conduction()
    names = (
        vars(dolfin)
        | vars(dolfin_adjoint)
        | {"np": np, "problem": model.problem(), "rho": model.rho}
    )
    names |= {public: getattr(fenics_solo, public) for public in fenics_solo.__all__}
    example = doctest.DocTestParser().get_doctest(thing.__doc__, names, name, None, 0)
    failed, tried = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert tried and not failed


def test_the_modules_that_the_manual_names_import():
    python(
        "-c",
        """
from fenics_solo.paper import Architecture, Bats, DirectBats, PaperSettings
from fenics_solo.report.plots import draw_convergence, draw_field, plot
from fenics_solo.report.tables import tabulate, write_history
from fenics_solo.search.strategy import Batch, Sample, Strategy
""",
    )


def legacy_samples(page):
    return [code for code in samples(page) if "dolfinx" not in code]


PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", [p for p in PAGES if legacy_samples(p)], ids=lambda p: p.name)
def test_the_docs_code_runs(page, tmp_path):
    """Each page's samples continue the README's example, but for the tutorial's."""
    shutil.copy(DATA / "plate-41-text.msh", tmp_path / "plate.msh")
    first = [samples(PAGES[0])[0], "assert solver.result.fun < 1"]
    alone = page.name in ("README.md", "tutorial.md")
    python("-c", "\n".join(first * (not alone) + legacy_samples(page)), cwd=tmp_path)
