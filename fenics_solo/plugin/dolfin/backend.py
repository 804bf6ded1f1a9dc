"""What the plugin needs of legacy FEniCS. `dolfinx/backend.py` has the same names."""

from __future__ import annotations

import importlib
from collections.abc import Callable
from typing import Any

import dolfin
import dolfin_adjoint
import numpy as np

from ...types import Array, Communicator
from ..described import Cells, Element
from . import tables
from .elements import shape_functions
from .integrals import Integrals as Integrals
from .periodic import periods_of as periods_of
from .pictures import coefficient_tables as coefficient_tables
from .pictures import sample as sample
from .shapes import MovingMeshes as MovingMeshes
from .shapes import is_mesh as is_mesh
from .shapes import move_to as move_to
from .shapes import positions_of as positions_of

ufl: Any = importlib.import_module(dolfin.inner.__module__.partition(".")[0])  # or ufl_legacy
Function, Constant, TestFunction = dolfin.Function, dolfin.Constant, dolfin.TestFunction
WORLD = dolfin.MPI.comm_world
_ON_BOXES = {"Q": "Lagrange", "DQ": "Discontinuous Lagrange"}
_BALANCED = 1e-6  # of an equation's terms


def is_function(thing: object) -> bool:
    return isinstance(thing, Function)


def is_constant(thing: object) -> bool:
    return isinstance(thing, Constant)


def is_expression(thing: object) -> bool:
    return isinstance(thing, dolfin.function.expression.BaseExpression)


def is_space(thing: object) -> bool:
    return isinstance(thing, dolfin.FunctionSpace)


def is_part(function: Any) -> bool:
    """Whether it only shows the values of a mixed Function."""
    return bool(len(function.function_space().component()))


def name_of(thing: Any) -> str:
    return thing.name()


def identity(space_or_mesh: Any) -> int:
    return space_or_mesh.id()


# Values.


def numbers_in(thing: Any) -> Array | None:
    """None, unless it is a Function, a Constant or a vector."""
    thing = thing.vector() if is_function(thing) else thing
    if isinstance(thing, dolfin.GenericVector):
        return tables.gather(thing)
    return thing.values() if is_constant(thing) else None


def local_values(thing: Any) -> Array:
    return thing.values() if is_constant(thing) else thing.vector().get_local()


def write(thing: Any, values: Array | float) -> None:
    """Set this rank's values, without a trace on the tape."""
    if is_constant(thing):
        shaped = np.broadcast_to(values, thing.values().shape).reshape(thing.ufl_shape)
        Constant.assign(thing, Constant(shaped if shaped.ndim else float(shaped)))
    else:
        thing.vector().set_local(np.broadcast_to(values, thing.vector().local_size()).copy())
        thing.vector().apply("insert")


def function_in(space: Any, numbers: Array | None = None) -> Any:
    """One that a tape can hold."""
    function = dolfin_adjoint.Function(space.collapse() if len(space.component()) else space)
    if numbers is not None:
        write(function, numbers[slice(*function.vector().local_range())])
    return function


def constant_like(example: Any, numbers: Array) -> Any:
    shape = example.ufl_shape
    return dolfin_adjoint.Constant(numbers.reshape(shape) if shape else float(numbers[0]))


def interpolated(thing: Any, space: Any) -> Any:
    return dolfin.interpolate(thing, space)


def assembled(form: Any) -> Array:
    return tables.gather(dolfin.assemble(form))


def compiled(form: Any) -> Callable[[], Array]:
    """Prepare a functional or a linear form for many assemblies."""
    ready, comm = dolfin.Form(form), comm_of(mesh_in(form.ufl_domain()))
    tensor = dolfin.Vector(comm) if form.arguments() else dolfin.Scalar(comm)

    def assemble() -> Array:
        dolfin.Assembler().assemble(tensor, ready)
        return tables.gather(tensor) if form.arguments() else np.array([tensor.get_scalar_value()])

    return assemble


def as_adjoint(function: Any, numbers: Array) -> Any:
    """Wrap a derivative by a Function as a block of the tape takes it."""
    vector = function.vector().copy()
    vector.set_local(numbers[slice(*vector.local_range())])
    vector.apply("insert")
    return vector


def values_at(function: Any, local: Array) -> Array:
    """Of a scalar Lagrange field, by cell and by reference point."""
    space = function.function_space()
    table = tables.whole_mesh(space.mesh(), tables.cell_coefficients(function))
    return table @ shape_functions(space.ufl_element(), local)[:, 0]


# Spaces.


def space_of(function: Any) -> Any:
    return function.function_space()


def size_of(space: Any) -> int:
    return space.dim()


def embedding_degree(element: Any) -> int:
    """Return the degree of a Lagrange element that holds all of this one's functions."""
    return element.degree()


def discontinuous_space(mesh: Any, degree: int = 0, shape: tuple[int, ...] = ()) -> Any:
    element = dolfin.FiniteElement(
        "DG" if mesh.ufl_cell().is_simplex() or not degree else "DQ", mesh.ufl_cell(), degree
    )
    return dolfin.FunctionSpace(
        mesh, dolfin.VectorElement(element, dim=shape[0]) if shape else element
    )


def described(element: Any) -> Element:
    parts = tuple(map(described, element.sub_elements()))
    family = _ON_BOXES.get(element.family(), element.family())
    return Element(family, element.degree() or 0, element.value_shape(), parts)


def field_spaces(space: Any) -> list[tuple[Any, int]]:
    """List the fields of a mixed space, each as a space of its own, with its width in
    `cell_dofs`."""
    if space.ufl_element().family() != "Mixed":
        return [
            (
                space.collapse() if len(space.component()) else space,
                space.element().space_dimension(),
            )
        ]
    return [found for part in space.split() for found in field_spaces(part)]


def dof_points(space: Any) -> Array:
    local = space.tabulate_dof_coordinates().reshape(-1, space.mesh().geometry().dim())
    return np.vstack(comm_of(space.mesh()).allgather(local))


def component_dofs(space: Any) -> list[Array]:
    owned = (np.asarray(part.dofmap().dofs(), dtype=int) for part in tables.leaves(space))
    return [np.sort(np.concatenate(comm_of(space.mesh()).allgather(dofs))) for dofs in owned]


def cell_dofs(space: Any) -> Array:
    """A row for each cell, with one component after another."""
    return tables.whole_mesh(space.mesh(), tables.cell_dofs(space))


def first_cell_points(space: Any) -> Array:
    """Where the first row of `cell_dofs` lies, even if that cell is on a periodic seam."""
    mesh = space.mesh()
    numbers = np.asarray(mesh.topology().global_indices(mesh.topology().dim()))
    own = [0] if comm_of(mesh).size == 1 else np.flatnonzero(numbers == 0)
    found = [space.element().tabulate_dof_coordinates(dolfin.Cell(mesh, int(i))) for i in own]
    return next(points for each in comm_of(mesh).allgather(found) for points in each)


# Meshes.


def mesh_of(space: Any) -> Any:
    return space.mesh()


def mesh_in(domain: Any) -> Any:
    return domain.ufl_cargo()


def comm_of(mesh: Any) -> Communicator:
    return mesh.mpi_comm()


def cells_of(mesh: Any) -> Cells:
    numbers = np.array(mesh.topology().global_indices(0), dtype=np.int64)
    points = np.zeros((mesh.num_entities_global(0), mesh.geometry().dim()))
    for rows, coordinates in comm_of(mesh).allgather((numbers, mesh.coordinates())):
        points[rows] = coordinates
    vertices, straight = (
        tables.whole_mesh(mesh, numbers[mesh.cells()]),
        mesh.geometry().degree() == 1,
    )
    return Cells(mesh.ufl_cell().cellname(), mesh.topology().dim(), points, vertices, straight)


def cell_tags(mesh: Any, thing: Any) -> Array | None:
    """Give each cell's tag, or None unless `thing` marks the cells of `mesh`."""
    marks = hasattr(thing, "where_equal") and thing.dim() == mesh.topology().dim()
    if marks and thing.size() == mesh.num_cells():
        return tables.whole_mesh(mesh, thing.array().copy())
    return None


# Blocks of a tape.


def forms_of(block: object) -> list[Any]:
    found = (getattr(block, name, None) for name in ("lhs", "rhs", "form"))
    return [form for form in found if isinstance(form, ufl.Form)]


def held_points(block: Any) -> Array | None:
    """Where a block that makes a Dirichlet condition holds the solution. None for any other."""
    if type(block).__name__ != "DirichletBCBlock":
        return None
    marked = Function(block.parent_space)
    marked.vector()[:] = np.nan
    dolfin.DirichletBC.apply(block.get_outputs()[0].output, marked.vector())
    return dof_points(marked.function_space())[np.isfinite(tables.gather(marked.vector()))]


def is_balanced(block: Any) -> bool:
    """Whether a solve's output meets its taped equation, as far as assembly alone can tell."""
    if len(forms_of(block)) != 2:  # only a linear system can be changed on its way to a solver
        return True
    solution = block.get_outputs()[0].saved_output.vector()
    matrix, load = (dolfin.assemble(block._replace_form(form)) for form in forms_of(block))
    residual = matrix * solution
    size = max(residual.norm("linf"), load.norm("linf"))
    residual -= load
    for condition in block.bcs:
        free = dolfin.DirichletBC(condition)
        free.homogenize()
        free.apply(residual)
    return bool(residual.norm("linf") <= _BALANCED * size)
