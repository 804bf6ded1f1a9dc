"""DOLFIN's vectors, cells and numberings as arrays."""

from __future__ import annotations

from collections.abc import Iterator

import dolfin
import numpy as np

from ...types import Array


def gather(vector: dolfin.GenericVector) -> Array:
    """A DOLFIN vector's entries in global order."""
    comm = vector.mpi_comm()
    local = vector.get_local()
    return local if comm.size == 1 else np.concatenate(comm.allgather(local))


def leaves(space: dolfin.FunctionSpace) -> Iterator[dolfin.FunctionSpace]:
    if (count := space.num_sub_spaces()) < 2:  # DOLFIN cannot take the only part of a space
        yield space
    else:
        for i in range(count):
            yield from leaves(space.sub(i))


def entity_corners(mesh: dolfin.Mesh, dimension: int) -> Array:
    if dimension == 0:
        return np.arange(mesh.num_vertices())[:, None]
    mesh.init(dimension, 0)
    return np.array(mesh.topology()(dimension, 0)(), dtype=np.int64).reshape(
        mesh.num_entities(dimension), -1
    )


def whole_mesh(mesh: dolfin.Mesh, table: Array) -> Array:
    """From a row for each of this rank's cells, one for each cell of the mesh, in global order."""
    if mesh.mpi_comm().size == 1:
        return table
    numbers = np.asarray(mesh.topology().global_indices(mesh.topology().dim()))
    everyones, tables = zip(*mesh.mpi_comm().allgather((numbers, table)), strict=True)
    return np.concatenate(tables)[np.unique(np.concatenate(everyones), return_index=True)[1]]


def cell_dofs(space: dolfin.FunctionSpace) -> Array:
    """The global numbers of each cell's coefficients."""
    dofmap = space.dofmap()
    local = np.array(
        [dofmap.cell_dofs(cell) for cell in range(space.mesh().num_cells())], dtype=int
    )
    return dofmap.tabulate_local_to_global_dofs()[local].astype(np.int64)


def cell_coefficients(function: dolfin.Function) -> Array:
    return gather(function.vector())[cell_dofs(function.function_space())]
