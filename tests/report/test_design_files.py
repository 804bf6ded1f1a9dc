"""A design comes back from its file exactly, and its solid loses nothing."""

import itertools
from xml.etree import ElementTree

import dolfin
import meshio
import numpy as np
import pytest
import trimesh
from dolfin import Function, FunctionSpace, VectorFunctionSpace
from PIL import Image

from fenics_solo import MeshError, SOLOSolver, plot, read_design, write_design
from support import python, search
from tapes import Conduction, parameters

Kind = dolfin.CellType.Type
MESHES = {
    "triangle": lambda n=3: dolfin.UnitSquareMesh(n, n),
    "tetrahedron": lambda n=2: dolfin.UnitCubeMesh(n, n, n),
    "quadrilateral": lambda n=3: dolfin.UnitSquareMesh.create(n, n, Kind.quadrilateral),
}


def renumbered(mesh, seed=0):
    """Boxes must keep their sides in line, so theirs are only reflected."""
    rng, points, cells = np.random.default_rng(seed), mesh.coordinates(), mesh.cells()
    if mesh.ufl_cell().is_simplex():
        order = rng.permutation(len(points))
        points, cells = points[order], np.argsort(order)[cells]
    else:
        points = np.abs([1, 0] - points)
    other, editor, dimension = dolfin.Mesh(), dolfin.MeshEditor(), points.shape[1]
    editor.open(other, mesh.ufl_cell().cellname(), dimension, dimension)
    editor.init_vertices(len(points))
    editor.init_cells(len(cells))
    for number, point in enumerate(points):
        editor.add_vertex(number, point)
    for number, cell in enumerate(rng.permutation(cells)):
        editor.add_cell(number, cell.astype(np.uintp))
    editor.close()
    return other


def sampled(space, power):
    """A polynomial that the space holds, and that differs from component to component."""
    function, points = Function(space), space.tabulate_dof_coordinates()
    values = (points @ [1, -2, 0.5][: points.shape[1]] + 0.3) ** power
    for i in range(1, space.num_sub_spaces()):
        values[space.sub(i).dofmap().dofs()] *= 1 + i
    function.vector()[:] = values
    return function


def save_checkpoint(function, path, encoding=dolfin.XDMFFile.Encoding.HDF5):
    with dolfin.XDMFFile(str(path)) as file:
        file.write_checkpoint(Function(function.function_space()), "rho", 0, encoding)
        file.write_checkpoint(function, "rho", 1, encoding, True)


@pytest.mark.parametrize(("cell", "family", "degree", "kind", "how"), [
    ("triangle", "P", 2, FunctionSpace, "vtu"),
    ("triangle", "DG", 2, FunctionSpace, "vtu"),
    ("triangle", "P", 2, VectorFunctionSpace, "vtu"),
    ("tetrahedron", "P", 2, FunctionSpace, "vtu"),
    ("quadrilateral", "Q", 2, FunctionSpace, "vtu"),
    ("triangle", "P", 2, VectorFunctionSpace, "checkpoint"),
    ("triangle", "DG", 1, FunctionSpace, "text checkpoint"),
    ("quadrilateral", "Q", 2, FunctionSpace, "text checkpoint"),
])  # fmt: skip
def test_any_numbering_and_a_finer_mesh_get_the_same_field(
    cell, family, degree, kind, how, tmp_path
):
    meshes = MESHES[cell](), renumbered(MESHES[cell]()), MESHES[cell](4)
    spaces = [kind(mesh, family, degree) for mesh in meshes]
    path = tmp_path / ("d.vtu" if how == "vtu" else "d.xdmf")
    for source, target in [(1, 0), (1, 1), (0, 2)]:
        design = sampled(spaces[source], degree)
        if how == "vtu":
            write_design(design, path)
        else:
            encoding = dolfin.XDMFFile.Encoding
            save_checkpoint(design, path, encoding.ASCII if "text" in how else encoding.HDF5)
        right = sampled(spaces[target], degree).vector()[:]
        assert read_design(path, spaces[target]).vector()[:] == pytest.approx(right, abs=1e-11)


def test_jumps_and_thin_layers_are_kept(tmp_path):
    def layers(mesh, degree):
        space = FunctionSpace(mesh, "DG", degree)
        function, heights = Function(space), mesh.coordinates()[mesh.cells(), 1].mean(axis=1)
        dofs = np.array([space.dofmap().cell_dofs(i) for i in range(len(heights))])
        function.vector()[dofs.ravel()] = (np.floor(heights * 200) % 2).repeat(dofs.shape[1])
        return function

    thin = dolfin.UnitSquareMesh(2, 200)
    for degree, mesh in itertools.product((0, 1), (renumbered(thin), dolfin.refine(thin))):
        write_design(layers(thin, degree), tmp_path / "d.vtu")
        right = layers(mesh, degree)
        found = read_design(tmp_path / "d.vtu", right.function_space())
        assert found.vector()[:] == pytest.approx(right.vector()[:], abs=1e-12)


def test_an_element_without_nodes_is_refused_on_another_numbering(tmp_path):
    design = Function(FunctionSpace(mesh := MESHES["triangle"](), "RT", 1))
    design.vector()[:] = np.arange(design.vector().size())
    write_design(design, path := tmp_path / "d.vtu")
    assert np.array_equal(
        read_design(path, design.function_space()).vector()[:], design.vector()[:]
    )
    with pytest.raises(MeshError, match="numbering"):
        read_design(path, FunctionSpace(renumbered(mesh), "RT", 1))


@pytest.mark.parametrize("file", ["a & b.vtu", "a & b.xdmf"])
def test_a_name_stays_text(file, tmp_path):
    design = sampled(FunctionSpace(MESHES["triangle"](), "P", 2), 2)
    name = 'ρ < 2" & kg/m3\tdrag coefficient 1'
    write_design(design, path := tmp_path / file, name)
    assert name in {element.get("Name") for element in ElementTree.parse(path).iter()}
    again = read_design(path, design.function_space(), name)
    assert np.array_equal(again.vector()[:], design.vector()[:])
    with pytest.raises(MeshError, match="control characters"):
        write_design(design, path, "a\0b")


def test_a_name_stays_text_in_a_picture(tmp_path):
    result = search(max_evaluations=2)
    figure = plot({"_first": result, "5$ ^ or _$": result}, tmp_path / "p.png")
    assert len(figure.axes[-1].get_legend().texts) == 2


@pytest.mark.parametrize(("cell", "family", "degree"), [
    ("triangle", "P", 2), ("quadrilateral", "Q", 2), ("tetrahedron", "P", 2), ("triangle", "DG", 1),
])  # fmt: skip
def test_an_stl_keeps_a_member_between_the_corners(cell, family, degree, tmp_path):
    design = Function(space := FunctionSpace(mesh := MESHES[cell](3), family, degree))
    if family == "DG":  # one cell is solid
        design.vector()[space.dofmap().cell_dofs(8)] = np.ones(3)
    else:  # a sheet through the middles of edges
        design.vector()[:] = 1.0 * np.isclose(space.tabulate_dof_coordinates()[:, 0], 0.5)
    write_design(design, tmp_path / "d.stl", thickness=1)
    solid = trimesh.load(tmp_path / "d.stl")
    assert solid.is_watertight and solid.body_count == 1
    assert solid.volume == pytest.approx(
        1 / mesh.num_cells() if family == "DG" else 1 / 6, rel=0.02
    )


def test_an_stl_far_from_the_origin_keeps_its_digits(tmp_path):
    mesh = MESHES["triangle"](8)
    mesh.coordinates()[:] += [5e5, 5e6]
    design = Function(FunctionSpace(mesh, "DG", 0))
    design.vector()[:] = 1
    with pytest.warns(UserWarning, match="single precision"):
        write_design(design, tmp_path / "d.stl", thickness=0.1)
    heights = np.unique(meshio.read(tmp_path / "d.stl").points[:, 1])
    assert heights - 5e6 == pytest.approx(np.linspace(0, 1, 9), abs=1e-8)


def test_plot_draws_the_sensitivity_per_unit_volume_and_report_animates_the_design(tmp_path):
    model = Conduction(4, ("DG", 0))
    solver = SOLOSolver(model.problem(), parameters(max_evaluations=6, run_dir=tmp_path))
    solver.solve()
    figure = plot(solver.result, sensitivity=True)
    (axes,) = (it for it in figure.axes if it.get_title() == "SOLO: sensitivity")
    drawn = np.sort(axes.collections[0].get_array())
    assert np.allclose(drawn, np.sort(32 * solver.result.sensitivity))
    assert all(it.get_xlabel() or it.get_ylabel() for it in figure.axes)

    assert "The twin le" in python("-m", "fenics_solo", "report", tmp_path).stdout
    with Image.open(tmp_path / "design.gif") as animation:
        assert animation.n_frames == np.unique(solver.result.history.best_values).size > 2
