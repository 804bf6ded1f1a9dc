"""Meshes in and designs out."""

import dolfin
import dolfin_adjoint as adjoint
import meshio
import numpy as np
import pytest

from fenics_solo import GridBasis, MeshError, SOLOSolver, read_mesh, write_design
from fenics_solo.plugin.dolfin.meshes import xdmf
from fenics_solo.plugin.dolfin.meshes.parsing import meshio_grids
from support import DATA
from tapes import filled, parameters

TEXT = (DATA / "plate-41-text.msh").read_text(encoding="utf-8")
POINTS = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [2, 0, 0], [7, 7, 7.0]])


def measure(region):
    return dolfin.assemble(dolfin.Constant(1) * region)


def assert_is_the_plate(part):
    assert part.mesh.geometry().dim() == 2 and part.mesh.coordinates().max() == 3
    assert [measure(m) for m in (part.dx(1), part.dx(2), part.ds(3), part.ds(4))] == pytest.approx(
        [1, 2, 1, 3]
    )


@pytest.mark.parametrize("kind", ["22-text", "22-binary", "41-text", "41-binary"])
def test_gmsh_formats(kind):
    part = read_mesh(DATA / f"plate-{kind}.msh")
    assert_is_the_plate(part)
    assert part.names["pièce"] == 2 and part.names["left"] == 3


@pytest.mark.parametrize(
    "saved",
    [
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("\n", " \n\n").encode(),
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
    ],
    ids=["crlf", "blank lines", "bom", "utf-16"],
)
def test_text_as_editors_save_it(tmp_path, saved):
    (path := tmp_path / "ma pièce n° 2.MSH").write_bytes(saved)
    assert_is_the_plate(read_mesh(path))


@pytest.mark.parametrize("name", ["é a.vtu", "é a.xdmf"])
def test_vtu_and_xdmf(tmp_path, name):
    source = meshio.read(DATA / "plate-22-text.msh", "gmsh")
    blocks = [
        (block, tags)
        for block, tags in zip(source.cells, source.cell_data["gmsh:physical"], strict=True)
        if block.dim
    ]
    cells, tags = zip(*blocks, strict=True)
    mesh = meshio.Mesh(source.points, list(cells), cell_data={"marks": list(tags)})
    (xdmf if name.endswith("xdmf") else meshio.vtu).write(str(tmp_path / name), mesh)
    assert_is_the_plate(read_mesh(tmp_path / name))


@pytest.mark.parametrize(
    ("cells", "volume"),
    [
        ([("quad", [[0, 1, 2, 3]]), ("triangle", [[1, 4, 2]])], 1.5),
        ([("quad", [[0, 1, 2, 3]])], 1),
        ([("tetra", [[0, 1, 3, 5]])], 7 / 6),
        ([("line", [[0, 1], [1, 4]])], 2),
    ],
    ids=["mixed", "quad", "tetra", "line"],
)
def test_cell_types_without_tags(tmp_path, cells, volume):
    meshio.Mesh(POINTS, cells).write(tmp_path / "mesh.vtu")
    part = read_mesh(tmp_path / "mesh.vtu")
    assert measure(part.dx(0)) == pytest.approx(volume) and not part.boundaries.array().any()


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.msh", None, "no such file"),
        ("a.msh", b"", "empty"),
        ("a.stl", b"solid", "must end in"),
        ("a.msh", TEXT[:900].encode(), "cut short"),
        ("a.msh", TEXT.encode("cp1252"), "not UTF-8"),
        ("a.msh", TEXT.replace("0.49", "0,49").encode(), "damaged"),
        ("a.vtu", b"<html/>", "damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unreadable_files_name_the_cause(tmp_path, name, content, cause):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(MeshError, match=cause):
        read_mesh(tmp_path / name)


def test_quadrilaterals_that_dolfin_cannot_order_become_triangles(tmp_path):
    points = np.array(
        [[0, 0, 0], [2, 0, 0], [1, 2, 0], [1, 0, 0], [1.5, 1, 0], [0.5, 1, 0], [1, 0.6, 0]]
    )
    quads = [[0, 3, 6, 5], [1, 4, 6, 3], [2, 5, 6, 4]]
    meshio.Mesh(points, [("quad", quads)]).write(tmp_path / "mesh.vtu")
    with pytest.warns(UserWarning, match="two triangles"):
        assert measure(read_mesh(tmp_path / "mesh.vtu").dx) == pytest.approx(2)


def test_ambiguous_tags_must_be_chosen(tmp_path):
    data = {"a": [[3]], "b": [[4]]}
    meshio.Mesh(POINTS, [("triangle", [[0, 1, 2]])], cell_data=data).write(tmp_path / "mesh.vtu")
    with pytest.raises(MeshError, match="tags="):
        read_mesh(tmp_path / "mesh.vtu")
    assert read_mesh(tmp_path / "mesh.vtu", tags="b").regions.array().tolist() == [4]


def test_the_tape_takes_the_mesh_and_a_tag_fixes_a_region():
    adjoint.set_working_tape(adjoint.Tape())
    part = read_mesh(DATA / "plate-41-binary.msh")
    rho = filled(dolfin.FunctionSpace(part.mesh, "DG", 0), 0.5)
    mass = adjoint.ReducedFunctional(adjoint.assemble(rho * part.dx), adjoint.Control(rho))
    basis = GridBasis((3, 2), fixed=[((part.regions, 1), 1.0)])
    solver = SOLOSolver(mass, parameters(basis=basis, max_evaluations=40), bounds=(0, 1))
    solver.solve()
    assert solver.result.fun == pytest.approx(1)


@pytest.mark.parametrize("suffix", ["vtu", "xdmf"])
@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize("vector", [False, True])
def test_a_written_design_has_its_values_in_place(tmp_path, suffix, degree, vector):
    make = dolfin.VectorFunctionSpace if vector else dolfin.FunctionSpace
    space = make(dolfin.UnitSquareMesh(3, 2), "P" if degree else "DG", degree)
    write_design(
        dolfin.interpolate(
            dolfin.Expression(("x[0]", "x[1]") if vector else "x[0]", degree=1), space
        ),
        tmp_path / f"a.{suffix}",
    )
    (written,) = meshio_grids(tmp_path / f"a.{suffix}")
    places = written.points if degree else written.points[written.cells[0].data].mean(axis=1)
    values = written.point_data["design"] if degree else written.cell_data["design"][0]
    assert values == pytest.approx(places if vector else places[:, 0])
