"""Other people's meshes: each name measures what its author meant, or the user is told."""

import itertools
import locale
import re
import warnings

import dolfin
import meshio
import numpy as np
import pytest

from fenics_solo import MeshError, read_mesh
from support import DATA

GMSH = DATA / "gmsh"


def size(measure):
    return dolfin.assemble(dolfin.Constant(1) * measure)


def told(*arguments, **keywords):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", UserWarning)
        part = read_mesh(*arguments, **keywords)
    return part, " ".join(str(w.message) for w in said if w.category is UserWarning)


@pytest.mark.parametrize(
    "kind", ["22", "22-binary", "40", "41", "all-binary", "parametric", "partitioned"]
)
def test_gmsh_groups_measure_what_was_drawn(kind):
    part, said = told(GMSH / f"groups-{kind}.msh")
    wanted = [
        (part.dx, "all", 1, 2), (part.dx, "heater", 2, 1), (part.ds, "bottom", 1, 2),
        (part.ds, "corner", 3, 3), (part.ds, "heater", 4, 1), (part.dS, "joint", 5, 1),
    ]  # fmt: skip
    for measure, name, number, value in wanted:
        assert [size(measure(g)) for g in (name, number, part.names[name])] == pytest.approx(
            [value] * 3
        )
    assert (
        size(part.ds((1, 3))) == pytest.approx(4)
        and size(part.dS) < size(part.dS(5)) + size(part.dS(0)) + 1e-9
    )
    marks, tag = part.boundary("corner")
    assert size(dolfin.ds(tag, domain=part.mesh, subdomain_data=marks)) == pytest.approx(3)
    assert "overlap" in said and "left out" not in said


@pytest.mark.parametrize("name", ["groups.med", "groups.inp"])
def test_salome_and_abaqus_groups(name):
    part, _ = told(GMSH / name)
    found = [size(part.dx("all")), size(part.ds("corner"))]
    assert found == pytest.approx([2, 3])


def test_sets_of_nodes_name_boundaries(tmp_path):
    (path := tmp_path / "a.inp").write_text(
        "*NODE\r\n1, 0, 0\r\n2, 2, 0\r\n3, 2, 1\r\n4, 0, 1\r\n*ELEMENT, TYPE=CPS3, ELSET=plate\r\n"
        "1, 1, 2, 3\r\n2, 1, 3, 4\r\n*NSET, NSET=held\r\n1, 2, 3\r\n"
    )
    part, said = told(path)
    assert [size(part.dx("plate")), size(part.ds("held"))] == pytest.approx([2, 3]) and not said


def test_what_gmsh_did_not_save_is_named(tmp_path):
    assert "SaveAll" in told(GMSH / "lost-22.msh")[1]
    lines = (GMSH / "groups-22.msh").read_text().splitlines()
    start = lines.index("$Elements")
    curves = [line for line in lines[start + 2 : -1] if line.split()[1] == "1"]
    (path := tmp_path / "a.msh").write_text(
        "\n".join([*lines[: start + 1], str(len(curves)), *curves, lines[-1]])
    )
    assert "surfaces, put them in a physical group" in told(path)[1]


@pytest.mark.parametrize(
    ("name", "quarters", "cell"), [("arch", 3, "hexahedron"), ("ring", 4, "tetrahedron")]
)
def test_hexahedra_from_gmsh(name, quarters, cell):
    part, said = told(GMSH / f"{name}.msh")
    assert part.mesh.ufl_cell().cellname() == cell and ("tetrahedra" in said) == (name == "ring")
    assert size(part.dx("arch")) == pytest.approx(quarters * 3 * 0.75)
    assert size((part.dS if name == "ring" else part.ds)("foot")) == pytest.approx(1)


def test_hexahedra_may_start_from_any_corner(tmp_path):
    rng, points = np.random.default_rng(0), np.indices((3, 3, 3)).reshape(3, -1).T
    cube = np.array([(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))])
    cells = [
        (origin + (cube ^ rng.integers(2, size=3))[:, rng.permutation(3)]) @ [9, 3, 1]
        for origin in itertools.product((0, 1), repeat=3)
    ]
    turned = points @ np.linalg.qr(rng.normal(size=(3, 3)))[0]
    meshio.write_points_cells(tmp_path / "a.vtk", turned, [("hexahedron", cells)])
    part = read_mesh(tmp_path / "a.vtk")
    assert part.mesh.num_cells() == 8 and [size(part.dx), size(part.ds)] == pytest.approx([8, 24])


def test_negative_tags_stay_apart(tmp_path):
    lines = [("line", [[0, 1], [1, 2], [2, 3]])]
    points = np.c_[[0, 1, 3, 7.0], np.zeros((4, 2))]
    meshio.write_points_cells(tmp_path / "a.vtu", points, lines, cell_data={"t": [[-6, 6, -7]]})
    part, said = told(tmp_path / "a.vtu")
    assert [size(part.dx(tag)) for tag in (7, 6, 8)] == pytest.approx(
        [1, 2, 4]
    ) and "-6 is 7" in said


@pytest.mark.parametrize(
    "layout", ["one", "ascii", "apart", "in time", "xml", "xml.gz", "xml apart"]
)
@pytest.mark.parametrize(
    "make",
    [
        lambda: dolfin.UnitIntervalMesh(2),
        lambda: dolfin.UnitSquareMesh(2, 2),
        lambda: dolfin.UnitCubeMesh(2, 1, 1),
    ],
    ids=["1D", "2D", "3D"],
)
def test_dolfins_own_files(tmp_path, make, layout):
    mesh, keywords = make(), {}
    cells, facets = (
        dolfin.MeshFunction("size_t", mesh, mesh.topology().dim() - k, 0) for k in (0, 1)
    )
    dolfin.CompiledSubDomain("x[0] < 0.6").mark(cells, 2)
    dolfin.CompiledSubDomain("near(x[0], 1)").mark(facets, 3)
    if layout.startswith("xml"):
        ending, facet_name = layout.split()[0], "b" if "apart" in layout else "a_facet_region"
        for name, item in (("a", mesh), ("a_physical_region", cells), (facet_name, facets)):
            dolfin.File(str(tmp_path / f"{name}.{ending}")) << item
    else:
        ending, encoding = (
            "xdmf",
            getattr(dolfin.XDMFFile.Encoding, "ASCII" if layout == "ascii" else "HDF5"),
        )
        with dolfin.XDMFFile(str(tmp_path / "a.xdmf")) as file:
            if layout == "in time":
                field = dolfin.interpolate(dolfin.Constant(0.5), dolfin.FunctionSpace(mesh, "P", 1))
                file.parameters["rewrite_function_mesh"] = False
                file.write(field, 0.0)
                file.write(field, 1.0)
            for item in {"in time": [], "apart": [cells]}.get(layout, [mesh, cells, facets]):
                file.write(item, encoding)
        with dolfin.XDMFFile(str(tmp_path / "b.xdmf")) as file:
            file.write(facets)
    if layout in ("apart", "xml apart", "in time"):
        keywords["facets"] = tmp_path / f"b.{ending}"
    part, said = told(tmp_path / f"a.{ending}", **keywords)
    found = [size(part.dx), size(part.dx(2)), size(part.ds(3))]
    assert found == pytest.approx([1, 0 if layout == "in time" else 0.5, 1]) and not said


def test_facets_of_another_mesh_are_refused(tmp_path):
    other = dolfin.MeshFunction("size_t", dolfin.UnitSquareMesh(3, 3), 1, 1)
    for name, item in (("a", dolfin.UnitSquareMesh(2, 2)), ("b", other)):
        with dolfin.XDMFFile(str(tmp_path / f"{name}.xdmf")) as file:
            file.write(item)
    with pytest.raises(MeshError, match="not those of the mesh"):
        read_mesh(tmp_path / "a.xdmf", facets=tmp_path / "b.xdmf")


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.msh", "$MeshFormat\n3 0 8\n$EndMeshFormat\n$Elements\n0\n$EndElements\n"),
        ("a.msh", "$NOD\n1\n1 0 0 0\n$ENDNOD\n"),
        (
            "a.vtk",
            "# vtk DataFile Version 2.0\nx\nASCII\nDATASET POLYDATA\nPOINTS 1 float\n0 0 0\n",
        ),
    ],
)
def test_a_sound_file_is_not_called_damaged(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    with pytest.raises(MeshError, match=r"[Ss]ave it") as caught:
        read_mesh(tmp_path / name)
    assert "damaged" not in str(caught.value)


def test_reading_xml_of_any_case_leaves_the_locale_alone(tmp_path):
    dolfin.File(str(tmp_path / "square.xml")) << dolfin.UnitSquareMesh(2, 2)
    before = locale.setlocale(locale.LC_CTYPE, "C.UTF-8")
    shouted = (tmp_path / "square.xml").rename(tmp_path / "SQUARE.XML")
    assert read_mesh(shouted).mesh.num_cells() == 8
    assert locale.setlocale(locale.LC_CTYPE) == before


def area(part, group=None):
    return dolfin.assemble(dolfin.Constant(1) * (part.dx if group is None else part.dx(group)))


def test_every_piece_of_a_vtu_file_is_read_and_they_are_joined(tmp_path):
    texts = []
    for x in range(3):
        points = np.array([[x, 0, 0], [x + 1, 0, 0], [x + 1, 1, 0], [x, 1, 0]], dtype=float)
        cells, tags = [("triangle", [[0, 1, 2], [0, 2, 3]])], {"tag": [np.full(2, x + 1)]}
        meshio.write(path := tmp_path / "strip.vtu", meshio.Mesh(points, cells, cell_data=tags))
        texts.append(re.split("(?s)(<Piece.*</Piece>)", path.read_text()))
    path.write_text("".join([texts[0][0], *(piece for _, piece, _ in texts), texts[0][2]]))
    part = read_mesh(path)
    assert part.mesh.num_vertices() == 8 and [area(part), area(part, 3)] == pytest.approx([3, 1])


@pytest.mark.parametrize("ending", ["msh", "vtk"])
def test_tabs_and_a_byte_order_mark_change_nothing(ending, tmp_path):
    path, tags = tmp_path / f"plate.{ending}", {"gmsh:physical": [[7]], "gmsh:geometrical": [[1]]}
    cells, names = [("triangle", [[0, 1, 2]])], {"steel": np.array([7, 2])}
    mesh = meshio.Mesh(np.eye(3, k=-1), cells, cell_data=tags, field_data=names)
    meshio.write(path, mesh, "gmsh22" if ending == "msh" else None, binary=False)
    plain = read_mesh(path).names
    path.write_text(path.read_text().replace(" ", "\t").replace("\n", "\r\n"), "utf-8-sig")
    assert (part := read_mesh(path)).names == plain and area(part, 7) == pytest.approx(0.5)


@pytest.mark.parametrize("name", ["tri_6", "TRIANGLE_6"])
def test_xdmf_names_of_cells_may_be_short_or_in_any_case(name, tmp_path):
    (path := tmp_path / "part.xdmf").write_text(f"""<Xdmf Version="3.0"><Domain><Grid>
<Topology TopologyType="{name}"><DataItem NumberType="Int" Dimensions="1 6" Format="XML">
0 1 2 3 4 5</DataItem></Topology>
<Geometry GeometryType="XY"><DataItem Dimensions="6 2" Format="XML">
0 0 2 0 0 2 1 0 1 1 0 1</DataItem></Geometry></Grid></Domain></Xdmf>""")
    assert area(read_mesh(path)) == pytest.approx(2)
