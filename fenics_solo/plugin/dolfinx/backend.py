"""What the plugin needs of DOLFINx. `dolfin/backend.py` has the same names, and says what for."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import basix
import dolfinx
import dolfinx_adjoint
import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI

from ...errors import ProblemError
from ...fem.cells import CELL_TYPES, oriented
from ...fem.locating import corner_shares
from ...report.plots import Picture
from ...types import Array, Communicator
from ..described import LAGRANGE, Cells, Element

Function, Constant, TestFunction = fem.Function, fem.Constant, ufl.TestFunction
WORLD = MPI.COMM_WORLD


def is_function(thing: object) -> bool:
    return isinstance(thing, Function) and not is_constant(thing)


def is_constant(thing: object) -> bool:
    return isinstance(thing, Constant | dolfinx_adjoint.Constant)


def is_expression(thing: object) -> bool:
    return False


def is_space(thing: object) -> bool:
    return isinstance(thing, fem.FunctionSpace)


def is_part(function: Any) -> bool:
    return bool(function.function_space.component())


def name_of(thing: Any) -> str:
    return getattr(thing, "name", "f")


def identity(space_or_mesh: Any) -> int:
    return id(space_or_mesh._cpp_object)


# Values.


def numbers_in(thing: Any) -> Array | None:
    if is_constant(thing):
        return local_values(thing)
    vector = thing.x if is_function(thing) else thing
    if isinstance(vector, dolfinx.la.Vector):
        owned = vector.array[: vector.index_map.size_local * vector.block_size]
        return _gathered(vector.index_map.comm, _real(owned))
    if hasattr(vector, "getOwnershipRange"):  # PETSc's
        return _gathered(vector.comm.tompi4py(), _real(vector.array_r))
    return None


def _real(values: Array) -> Array:
    if np.iscomplexobj(values):
        raise ProblemError("A complex build of DOLFINx is not supported: use a real one.")
    return np.array(values, dtype=float).ravel()


def _gathered(comm: Communicator, local: Array) -> Array:
    return local if comm.size == 1 else np.concatenate(comm.allgather(local))


def local_values(thing: Any) -> Array:
    """With the ghosts."""
    return _real(thing.value if isinstance(thing, Constant) else thing.x.array)


def write(thing: Any, values: Array | float) -> None:
    (thing.value if isinstance(thing, Constant) else thing.x.array).flat[:] = values


def function_in(space: Any, numbers: Array | None = None) -> Any:
    function = dolfinx_adjoint.Function(space.collapse()[0] if space.component() else space)
    if numbers is not None:
        write(function, numbers[_global_dofs(function.function_space)])
    return function


def constant_like(example: Any, numbers: Array) -> Any:
    mesh = mesh_in(ufl.domain.extract_unique_domain(example))
    return dolfinx_adjoint.Constant(mesh, numbers.reshape(example.ufl_shape))


def interpolated(thing: Any, space: Any) -> Any:
    function = Function(space)
    if is_function(thing) and identity(thing.function_space.mesh) != identity(space.mesh):
        raise ProblemError("A Function on another mesh must first be interpolated onto this one.")
    function.interpolate(fem.Expression(thing, space.element.interpolation_points, space.mesh.comm))
    return function


def assembled(form: Any) -> Array:
    return _summed(fem.form(form))


def compiled(form: Any) -> Callable[[], Array]:
    ready = fem.form(form)
    if form.arguments():
        return partial(_summed, ready)
    return lambda: np.array([ready.mesh.comm.allreduce(fem.assemble_scalar(ready))])


def as_adjoint(function: Any, numbers: Array) -> Any:
    return function_in(function.function_space, numbers).x


def _summed(compiled: Any) -> Array:
    vector = fem.assemble_vector(compiled)
    vector.scatter_reverse(dolfinx.la.InsertMode.add)
    return np.asarray(numbers_in(vector))


def values_at(function: Any, local: Array) -> Array:
    mesh = function.function_space.mesh
    found = fem.Expression(function, local, mesh.comm).eval(mesh, _owned_cells(mesh))
    return _gathered(mesh.comm, found)


def sample(function: Any) -> Picture:
    """On the cells for degree 0, and else at their corners."""
    cells, element = cells_of(function.function_space.mesh), described(function.ufl_element())
    kind, order = CELL_TYPES[cells.kind]
    local = basix.geometry(function.function_space.mesh.basix_cell())[order]
    values = values_at(function, local).reshape(len(cells.vertices), len(order), -1)
    numbers = cells.vertices[:, order]
    if element.degree == 0:
        return Picture(
            cells.points, kind, oriented(cells.points, kind, numbers), values[:, 0], True
        )
    jumps = any(scalar.family != "Lagrange" for scalar in element.scalars)
    labels = np.arange(numbers.size) if jumps else numbers.ravel()
    _, first, joined = np.unique(labels, return_index=True, return_inverse=True)
    points, values = cells.points[numbers.ravel()[first]], values.reshape(numbers.size, -1)[first]
    return Picture(
        points, kind, oriented(points, kind, joined.reshape(numbers.shape)), values, False
    )


def coefficient_tables(function: Any, picture: Picture) -> dict[str, Array]:
    return {}


class Integrals:
    def __init__(self, quantities: Sequence[Any], space: Any) -> None:
        self._shape = size_of(space), len(quantities)
        self._sources = {key: it for quantity in quantities for key, it in quantity.sources.items()}
        self._own = {key: Function(key.function_space) for key in self._sources}
        scalar = described(space.ufl_element()).scalars[0]
        wide = fem.functionspace(space.mesh, (scalar.family, scalar.degree, (len(quantities) + 1,)))
        test = TestFunction(wide)
        form = sum(it.expression * test[k] * it.measure for k, it in enumerate(quantities))
        self._form = fem.form(ufl.replace(form, self._own))
        theirs = np.split(cell_dofs(wide), len(quantities) + 1, axis=1)[:-1]
        self._entries = np.zeros(self._shape, dtype=int)
        for ours in np.split(cell_dofs(space), len(component_dofs(space)), axis=1):
            self._entries[ours] = np.stack(theirs, axis=2)

    def __call__(self) -> Array:
        for key, source in self._sources.items():
            write(self._own[key], local_values(source()))
        return _summed(self._form)[self._entries]


# Spaces.


def space_of(function: Any) -> Any:
    return function.function_space


def size_of(space: Any) -> int:
    return space.dofmap.index_map.size_global * space.dofmap.index_map_bs


def embedding_degree(element: Any) -> int:
    return element.embedded_superdegree


def discontinuous_space(mesh: Any, degree: int = 0, shape: tuple[int, ...] = ()) -> Any:
    return fem.functionspace(mesh, ("DG", degree, shape))


def described(element: Any) -> Element:
    parts = tuple(map(described, element.sub_elements))
    if element.is_mixed:
        return Element("Mixed", element.degree, element.reference_value_shape, parts)
    family = element.family_name
    family = LAGRANGE[element.discontinuous] if family == "P" else family.capitalize()
    return Element(family, element.degree, element.reference_value_shape, parts)


def _leaves(space: Any) -> Iterator[Any]:
    if space.num_sub_spaces < 2:
        yield space
    else:
        for i in range(space.num_sub_spaces):
            yield from _leaves(space.sub(i))


def _global_dofs(space: Any) -> Array:
    """For each of this rank's coefficients, with the ghosts."""
    blocks, width = space.dofmap.index_map, space.dofmap.index_map_bs
    numbers = np.r_[np.arange(*blocks.local_range), blocks.ghosts]
    return (width * numbers[:, None] + np.arange(width)).ravel()


def _leaf_dofs(space: Any) -> list[Array]:
    numbers, cells = _global_dofs(space), _owned_cells(space.mesh)
    return [_gathered(space.mesh.comm, numbers[it.dofmap.list[cells]]) for it in _leaves(space)]


def cell_dofs(space: Any) -> Array:
    return np.hstack(_leaf_dofs(space))


def field_spaces(space: Any) -> list[tuple[Any, int]]:
    if not space.ufl_element().is_mixed:
        return [
            (space.collapse()[0] if space.component() else space, space.element.space_dimension)
        ]
    return [found for i in range(space.num_sub_spaces) for found in field_spaces(space.sub(i))]


def component_dofs(space: Any) -> list[Array]:
    return [np.unique(dofs) for dofs in _leaf_dofs(space)]


def dof_points(space: Any) -> Array:
    """A coefficient that is no value at a point is put in the middle of one of its cells."""
    cells, mesh = cells_of(space.mesh), space.mesh
    corners, points = cells.corners, np.zeros((size_of(space), mesh.geometry.dim))
    for leaf, dofs in zip(_leaves(space), _leaf_dofs(space), strict=True):
        if leaf.element.interpolation_ident and not cells.is_straight:
            places = fem.Expression(ufl.SpatialCoordinate(mesh), leaf.element.interpolation_points)
            points[dofs] = _gathered(mesh.comm, places.eval(mesh, _owned_cells(mesh)))
        elif leaf.element.interpolation_ident:
            points[dofs] = (
                corner_shares(leaf.element.interpolation_points, corners.shape[1]) @ corners
            )
        else:
            points[dofs] = corners.mean(axis=1, keepdims=True)
    return points


def first_cell_points(space: Any) -> Array:
    return dof_points(space)[cell_dofs(space)[0]]


# Meshes.


def mesh_of(space: Any) -> Any:
    return space.mesh


def mesh_in(domain: Any) -> Any:
    return dolfinx.mesh.Mesh(domain.ufl_cargo(), domain)


def comm_of(mesh: Any) -> Communicator:
    return mesh.comm


def _owned_cells(mesh: Any) -> Array:
    return np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)


def _vertices(mesh: Any, dimension: int, entities: Array) -> Array:
    """The global numbers of their corners, among the points of the geometry."""
    mesh.topology.create_connectivity(dimension, mesh.topology.dim)
    mesh.topology.create_connectivity(mesh.topology.dim, dimension)
    nodes = dolfinx.mesh.entities_to_geometry(mesh, dimension, entities)
    count = 2**dimension if not mesh.ufl_cell().is_simplex else dimension + 1
    blocks = mesh.geometry.index_map()
    return _gathered(
        mesh.comm, np.r_[np.arange(*blocks.local_range), blocks.ghosts][nodes[:, :count]]
    )


def cells_of(mesh: Any) -> Cells:
    geometry, kind, dimension = mesh.geometry, mesh.topology.cell_name(), mesh.topology.dim
    if kind not in CELL_TYPES:
        raise ProblemError(f"A mesh of {kind} cells is not supported.")
    points = _gathered(mesh.comm, geometry.x[: geometry.index_map().size_local, : geometry.dim])
    straight = mesh.ufl_domain().ufl_coordinate_element().degree == 1
    vertices = _vertices(mesh, dimension, _owned_cells(mesh))
    return Cells(kind, dimension, np.array(points, dtype=float), vertices, straight)


def cell_tags(mesh: Any, thing: Any) -> Array | None:
    if not isinstance(thing, dolfinx.mesh.MeshTags) or thing.dim != mesh.topology.dim:
        return None
    tags = np.full(max(len(_owned_cells(mesh)), thing.indices.max(initial=0) + 1), -1)
    tags[thing.indices] = thing.values
    return _gathered(mesh.comm, tags[_owned_cells(mesh)])


def periods_of(mesh: Any, spaces: Iterable[Any]) -> list[Array]:
    """DOLFINx has no periodic spaces."""
    return []


def is_mesh(thing: object) -> bool:
    """No tape of dolfinx-adjoint holds a mesh, so nothing asks for its points or moves it."""
    return False


class MovingMeshes:
    """No tape of dolfinx-adjoint moves a mesh."""

    def __init__(self, variables: Iterable[Any]) -> None: ...

    def check(self) -> None: ...

    def place(self) -> None: ...


# Blocks of a tape.


def forms_of(block: object) -> list[Any]:
    found = (getattr(block, name, None) for name in ("_lhs", "_rhs", "form"))
    return [form for form in found if isinstance(form, ufl.Form)]


def held_points(block: Any) -> Array | None:
    return None


def is_balanced(block: Any) -> bool:
    """Its solves assemble their own systems."""
    return True
