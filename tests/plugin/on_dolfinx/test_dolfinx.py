"""The plugin on real DOLFINx."""

import json
import re

import basix.ufl
import dolfinx_adjoint as adjoint
import meshio
import numpy as np
import pyadjoint
import pytest
import trimesh
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from mpi4py import MPI
from pyadjoint import Control, ReducedFunctional
from ufl import (
    Measure,
    Mesh,
    SpatialCoordinate,
    TestFunctions,
    TrialFunctions,
    div,
    dx,
    grad,
    inner,
    split,
)

import fenics_solo
from conduction import DIRECT, Conduction, parameters
from fenics_solo import (
    BlackBoxFunctional,
    GridBasis,
    MissingDependencyError,
    MMASolver,
    ProblemError,
    SOLOSolver,
    SpaceBasis,
    compare,
    load_run,
    plot,
    write_design,
)
from support import ROOT, mpirun, python, samples


def solved(model, Solver=SOLOSolver, **options):
    black_box = isinstance(model.functional, BlackBoxFunctional)
    options |= {"state": model.state} if black_box else {}
    solver = Solver(model.functional, parameters(**options), **model.given)
    design = solver.solve()
    assert solver.result.feasible and solver.result.fun == pytest.approx(model.forward(design))
    return solver.result


@pytest.mark.parametrize("taped", [True, False], ids=["tape", "black box"])
@pytest.mark.parametrize("shape", [{}, {"element": ("P", 1), "cell": mesh.CellType.quadrilateral}])
def test_the_twin_learns_the_equation_and_matches_the_adjoint(taped, shape):
    result = solved(model := Conduction(taped, **shape))
    assert "The twin le" in result.explanation and "T: diffusion" in result.explanation
    assert model.weights @ result.x <= 0.4 + 1e-9
    reference = Conduction(**shape)
    reference.functional(type(reference.rho)(reference.space, result.control.x))
    exact = reference.functional.derivative().x.array
    assert np.linalg.norm(result.sensitivity - exact) < 1e-3 * np.linalg.norm(exact)
    assert result.fun < 1.03 * solved(reference, MMASolver, max_evaluations=40).fun


def test_the_local_estimator_reads_the_fields(recwarn):
    result = solved(Conduction(), sensitivity="local", max_evaluations=25)
    assert result.fun < 0.8 * result.history[0].value and result.sensitivity is not None
    assert not [it for it in recwarn if "fields" in str(it.message)]


def test_compare_and_plot(tmp_path):
    model = Conduction()
    problem = pyadjoint.MinimizationProblem(model.functional, (0, 1), [model.given["constraints"]])
    results = compare(problem, parameters())
    assert results["MMA"].njev > 0
    assert len(plot(results, tmp_path / "both.png").axes[0].collections[0].get_paths()) == 72


def test_a_sized_binary_design_is_written(tmp_path):
    result = solved(Conduction(n=12), values=(0, 1), min_feature_size=0.2, max_evaluations=14)
    assert set(result.x) == {0, 1}
    write_design(result.control, tmp_path / "part.stl", thickness=1)
    assert trimesh.load(tmp_path / "part.stl").volume == pytest.approx(result.x.mean(), rel=0.02)
    write_design(result.control, tmp_path / "design.xdmf")
    assert meshio.read(tmp_path / "design.xdmf").cell_data["design"][0].sum() == result.x.sum()


@pytest.mark.parametrize("cell", [mesh.CellType.tetrahedron, mesh.CellType.hexahedron])
def test_a_field_of_degree_2_is_written_at_all_its_nodes(cell, tmp_path):
    space = fem.functionspace(mesh.create_unit_cube(MPI.COMM_WORLD, 2, 2, 2, cell), ("P", 2))
    (field := fem.Function(space)).interpolate(lambda x: x[0] * x[1] - x[2] ** 2)
    write_design(field, tmp_path / "design.vtu")
    (x, y, z), data = (written := meshio.read(tmp_path / "design.vtu")).points.T, written.point_data
    assert x.size == 125 and data["design"] == pytest.approx(x * y - z**2)
    write_design(field, tmp_path / "part.stl", level=0.01)
    assert trimesh.load(tmp_path / "part.stl").is_watertight


def test_workers_and_a_resume_give_the_same_designs(tmp_path):
    whole = solved(Conduction(), max_evaluations=7)
    solved(Conduction(), max_evaluations=4, run_dir=tmp_path, workers=2)
    resumed = solved(Conduction(), max_evaluations=7, run_dir=tmp_path, workers=2)
    assert resumed.history.designs == pytest.approx(whole.history.designs, abs=1e-6)
    assert load_run(tmp_path).fun == resumed.fun


@pytest.mark.parametrize("kind", ["grid", "space"])
def test_bases_hold_their_regions(kind):
    model = Conduction()
    right = mesh.locate_entities(model.mesh, 2, lambda x: x[0] > 0.8)
    fixed = [((mesh.meshtags(model.mesh, 2, right, 7), 7), 0.25)]
    basis = (
        GridBasis((3, 3), fixed=fixed) if kind == "grid" else SpaceBasis(model.space, fixed=fixed)
    )
    result = solved(model, basis=basis)
    assert np.all(result.x[model.space.tabulate_dof_coordinates()[:, 0] > 5 / 6] == 0.25)
    assert result.fun < 0.9 * result.history[0].value


@pytest.mark.parametrize("Solver", [SOLOSolver, MMASolver])
def test_pyadjoints_constraint_on_a_part_of_a_mixed_nonlinear_state(Solver):
    pyadjoint.set_working_tape(pyadjoint.Tape())
    domain = mesh.create_unit_interval(MPI.COMM_WORLD, 6)
    linear = basix.ufl.element("P", "interval", 1)
    w = adjoint.Function(fem.functionspace(domain, basix.ufl.mixed_element([linear, linear])))
    source, shift = adjoint.Constant(domain, 0.1), pyadjoint.AdjFloat(0.5)
    (u, p), (v, q) = split(w), TestFunctions(w.function_space)
    balance = (inner(grad(u), grad(v)) + (u + u**3 - source) * v + (p - 2 * source) * q) * dx
    solver = adjoint.NonlinearProblem(balance, w, petsc_options=DIRECT, petsc_options_prefix="w_")
    solver.solve()
    value = (shift - 0.2) ** 2 - adjoint.assemble_scalar(u * dx)
    mean = fem.form(w.sub(1) * Measure("dx", domain))

    class Limit(pyadjoint.InequalityConstraint):
        def function(self, m):
            return [0.6 - fem.assemble_scalar(mean)]

    functional = ReducedFunctional(value, [Control(source), Control(shift)])
    options = parameters(max_evaluations=70)
    found = Solver(functional, options, bounds=(0, 1), constraints=Limit()).solve()
    assert [found[0].value[0], found[1]] == pytest.approx([0.3, 0.2], abs=5e-3)
    assert found[0].value[0] <= 0.3 + 1e-6


def test_an_untaped_step_is_found():
    model = Conduction()
    model.state.x.array[:] *= 2
    functional = ReducedFunctional(adjoint.assemble_scalar(model.state * dx), Control(model.rho))
    with pytest.raises(ProblemError, match="BlackBoxFunctional"):
        SOLOSolver(functional, parameters(), **model.given).solve()


def test_what_needs_legacy_fenics_is_refused_by_name():
    for name in "read_mesh", "read_design":
        with pytest.raises(MissingDependencyError, match=f"{name} needs legacy FEniCS"):
            getattr(fenics_solo, name)("part.msh")
    model = Conduction()
    with pytest.raises(ProblemError, match="no paths"):
        SOLOSolver(model.functional, parameters(initial_designs=["design.vtu"]), **model.given)


def test_two_ranks_agree_with_one(tmp_path):
    code = f"""
from fenics_solo import *
from test_dolfinx import MPI, Conduction, solved
for taped in True, False:
    result = solved(Conduction(taped, element=("P", 1)), run_dir=f"{tmp_path}/{{taped}}")
    assert "The twin le" in result.explanation
write_design(result.control, "{tmp_path}/design.vtu")
mma = solved(Conduction(element=("P", 1)), MMASolver)
MPI.COMM_WORLD.rank or print("RESULT", result.fun, mma.fun, result.x.sum())
"""
    ours, mma, total = map(float, mpirun(2, "-c", code).stdout.split("RESULT")[1].split())
    assert ours == pytest.approx(solved(Conduction(element=("P", 1))).fun, rel=0.02)
    assert mma == pytest.approx(solved(Conduction(element=("P", 1)), MMASolver).fun, rel=1e-4)
    assert meshio.read(tmp_path / "design.vtu").point_data["design"].sum() == pytest.approx(total)


def test_the_mechanism_needs_no_more_solves_than_in_legacy_fenics(tmp_path):
    demo = ROOT / "demos" / "mechanism_dolfinx.py"
    python(demo, "--method", "solo", "--max-evaluations", 7, "--out", tmp_path)
    assert json.loads((tmp_path / "result.json").read_text())["objective"] < -0.88


def test_the_docs_scripts_run(tmp_path):
    pages = ROOT / "README.md", *(ROOT / "docs").glob("*.md")
    scripts = [code for page in pages for code in samples(page) if re.search(r"\bdolfinx", code)]
    assert scripts
    for script in scripts:
        assert "The twin le" in python("-c", script, cwd=tmp_path).stdout


def test_check_passes():
    assert python("-m", "fenics_solo", "check").stdout.count("ok ") == 2


def test_the_steps_after_the_last_solve_are_used_as_they_are():
    model = Conduction()
    x = SpatialCoordinate(model.mesh)
    misfit = adjoint.assemble_scalar((model.state - x[0] * x[1]) ** 4 * dx)
    functional = ReducedFunctional(
        misfit**0.25 / adjoint.assemble_scalar(model.state * dx), Control(model.rho)
    )
    (solver := SOLOSolver(functional, parameters(max_evaluations=4), **model.given)).solve()
    assert "the function that was given" in solver.result.explanation
    functional(solver.result.control)
    exact = functional.derivative().x.array
    assert np.linalg.norm(solver.result.sensitivity - exact) < 1e-3 * np.linalg.norm(exact)


def test_a_black_box_on_raviart_thomas_elements_may_give_its_form():
    square = mesh.create_unit_square(MPI.COMM_WORLD, 8, 8)
    elements = [
        basix.ufl.element(family, "triangle", degree) for family, degree in [("RT", 1), ("DG", 0)]
    ]
    space = fem.functionspace(square, basix.ufl.mixed_element(elements))
    rho, state = fem.Function(fem.functionspace(square, ("DG", 0))), fem.Function(space)
    (flux, head), (v, q) = TrialFunctions(space), TestFunctions(space)
    darcy = ((0.1 + rho**2) * inner(flux, v) - head * div(v) + div(flux) * q) * dx
    flow = LinearProblem(
        darcy, q * dx, u=state, petsc_options=DIRECT, petsc_options_prefix="darcy_"
    )
    misfit = (state[2] - 0.02 * SpatialCoordinate(square)[0]) ** 2 * dx

    def forward(design):
        rho.x.array[:] = design.x.array
        flow.solve()

    rho.x.array[:] = 0.5
    box = BlackBoxFunctional(forward, rho, objective=misfit)
    (solver := SOLOSolver(box, parameters(state=state, max_evaluations=6), bounds=(0, 1))).solve()
    assert "The twin leads" in solver.result.explanation and solver.result.sensitivity_error < 1e-4
    assert solver.result.fun < 0.5 * solver.result.history[0].value


def test_curved_cells_on_a_tape_give_the_adjoints_sensitivity():
    square = mesh.create_unit_square(MPI.COMM_SELF, 6, 6)
    quadratic = fem.functionspace(square, ("P", 2))
    x, y, _ = quadratic.tabulate_dof_coordinates().T
    arch = (1 + y[:, None]) * np.column_stack([np.sin(2.5 * x), np.cos(2.5 * x)])
    shape = Mesh(basix.ufl.element("P", "triangle", 2, shape=(2,)))
    cells = quadratic.dofmap.list.astype(np.int64)

    def model():
        curved = mesh.create_mesh(MPI.COMM_WORLD, cells, shape, arch)
        return Conduction(domain=curved, degree=2)

    solver = SOLOSolver((own := model()).functional, parameters(max_evaluations=6), **own.given)
    design, result, reference = solver.solve(), solver.result, model()
    reference.functional(type(reference.rho)(reference.space, design.x))
    exact = reference.functional.derivative().x.array
    assert "The twin le" in result.explanation
    assert np.linalg.norm(result.sensitivity - exact) < 2e-3 * np.linalg.norm(exact)
