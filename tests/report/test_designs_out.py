"""Designs as files and as pictures."""

import dolfin
import dolfin_adjoint as adjoint
import meshio
import numpy as np
import pytest
import trimesh

from fenics_solo import BlackBoxFunctional, MeshError, SOLOSolver, plot, read_design, write_design
from tapes import filled, parameters

MESHES = {
    "triangles": lambda n: dolfin.UnitSquareMesh(n, n, "crossed"),
    "squares": lambda n: dolfin.UnitSquareMesh.create(n, n, dolfin.CellType.Type.quadrilateral),
    "tetrahedra": lambda n: dolfin.UnitCubeMesh(n, n, n),
    "cubes": lambda n: dolfin.UnitCubeMesh.create(n, n, n, dolfin.CellType.Type.hexahedron),
}


def random_field(space):
    return filled(space, np.random.default_rng(0).random(space.dim()))


@pytest.mark.parametrize(
    ("cells", "family", "degree", "vector", "suffix"),
    [
        ("triangles", "DG", 0, False, "xdmf"), ("triangles", "DG", 1, False, "vtu"),
        ("triangles", "P", 1, True, "vtu"), ("triangles", "P", 2, False, "xdmf"),
        ("triangles", "RT", 1, False, "vtu"), ("squares", "CG", 1, False, "vtu"),
        ("tetrahedra", "P", 1, False, "vtu"), ("cubes", "DG", 0, False, "vtu"),
    ],
)  # fmt: skip
def test_a_design_comes_back_exactly(tmp_path, cells, family, degree, vector, suffix):
    make = dolfin.VectorFunctionSpace if vector else dolfin.FunctionSpace
    design = random_field(space := make(MESHES[cells](2), family, degree))
    write_design(design, path := tmp_path / f"a.{suffix}")
    assert np.array_equal(read_design(path, space).vector()[:], design.vector()[:])


def test_a_design_is_carried_to_another_mesh_or_refused(tmp_path):
    ramp, path = dolfin.Expression("x[0] + 2 * x[1]", degree=1), tmp_path / "a.vtu"
    coarse, fine = (dolfin.FunctionSpace(MESHES["triangles"](n), "P", 1) for n in (2, 5))
    write_design(dolfin.interpolate(ramp, coarse), path)
    assert read_design(path, fine).vector()[:] == pytest.approx(
        dolfin.interpolate(ramp, fine).vector()[:]
    )
    with pytest.raises(MeshError, match="components"):
        read_design(path, dolfin.VectorFunctionSpace(fine.mesh(), "P", 1))
    fine.mesh().coordinates()[:] *= 3
    with pytest.raises(MeshError, match="does not cover"):
        read_design(path, fine)


def test_cells_are_oriented_and_jumps_are_kept(tmp_path):
    design = random_field(dolfin.FunctionSpace(MESHES["tetrahedra"](1), "DG", 1))
    write_design(design, tmp_path / "a.vtu")
    grid = meshio.read(tmp_path / "a.vtu")
    corners = grid.points[grid.cells[0].data]
    assert np.linalg.det(corners[:, 1:] - corners[:, :1]) == pytest.approx(1)
    near_corners = (0.999999 * corners + 1e-6 * corners.mean(axis=1, keepdims=True)).reshape(-1, 3)
    written = grid.point_data["design"][grid.cells[0].data].ravel()
    assert written == pytest.approx([design(x) for x in near_corners], abs=1e-5)


@pytest.mark.parametrize("cells", MESHES)
@pytest.mark.parametrize("kind", ["random cells", "half of the cells", "ramp", "random nodes"])
def test_the_solid_is_watertight_and_faces_outwards(tmp_path, cells, kind):
    space = dolfin.FunctionSpace(MESHES[cells](4), *(("DG", 0) if "cells" in kind else ("CG", 1)))
    design = (
        random_field(space)
        if "random" in kind
        else filled(space, space.tabulate_dof_coordinates()[:, 0].copy())
    )
    write_design(design, tmp_path / "a.stl", thickness=1)
    solid = trimesh.load(tmp_path / "a.stl")
    assert solid.is_watertight and solid.is_winding_consistent and solid.volume > 0
    if kind != "random nodes":
        share = np.mean(design.vector()[:] > 0.5) if "cells" in kind else 0.5
        assert solid.volume == pytest.approx(share, rel=0.03)


def test_a_design_without_solid_is_refused(tmp_path):
    with pytest.raises(MeshError, match="no solid"):
        write_design(
            filled(dolfin.FunctionSpace(MESHES["squares"](2), "DG", 0), 0.2), tmp_path / "a.stl"
        )


def solved(controls, bounds=(0, 1), **options):
    total = BlackBoxFunctional(
        lambda d: -d[0].vector().sum(), [adjoint.Control(c) for c in controls]
    )
    solver = SOLOSolver(total, parameters(**{"max_evaluations": 1} | options), bounds=bounds)
    solver.solve()
    return solver.result


def test_a_written_design_is_a_start(tmp_path):
    space = dolfin.FunctionSpace(MESHES["triangles"](2), "P", 1)
    write_design(design := random_field(space), tmp_path / "a.vtu")
    result = solved([filled(space, 0)], initial_designs=[tmp_path / "a.vtu"], max_evaluations=2)
    assert np.array_equal(result.x, design.vector()[:])


def test_every_control_is_drawn_on_the_scale_of_its_bounds():
    space = dolfin.FunctionSpace(MESHES["triangles"](2), "DG", 0)
    controls = [filled(space, 1), filled(space, 3), adjoint.Constant(2e-3)]
    figure = plot(solved(controls, [(0, 1), (2, 6), (1e-3, 5e-3)]))
    first, second, third, _ = (axes for axes in figure.axes if axes.get_label() != "<colorbar>")
    assert [axes.collections[0].get_clim() for axes in (first, second)] == [(0, 1), (2, 6)]
    assert third.get_ylim() == pytest.approx((1e-3, 5e-3), abs=2e-4)
