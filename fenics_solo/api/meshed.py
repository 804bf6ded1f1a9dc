"""The option `mesh`: a problem on arrays whose variables and fields lie on a mesh."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..errors import OptionError, ProblemError
from ..fem.blackbox import BlackBox
from ..fem.layout import Field, Kind, Source, Unsupported
from ..history import Outcome
from ..options import Options
from ..search.task import Task, read_task
from ..space.inputs import read_numbers
from ..space.parts import Part
from ..types import BoundsLike, ConstraintsLike
from .grid import Grid
from .named_fields import local_fields, named_arrays


def task_on_mesh(
    x0: ArrayLike, bounds: BoundsLike, constraints: ConstraintsLike, options: Options
) -> Task:
    if options.mesh is None:
        return read_task(x0, bounds, constraints, options)
    if options.coordinates is not None or options.shape is not None:
        raise OptionError("mesh says where the variables lie: drop shape and coordinates.")
    grid, size = Grid(options.mesh), read_numbers(x0, "x0").size
    if size not in (grid.size, len(grid.points)):
        raise ProblemError(
            f"There are {size} variables, but the mesh has {grid.size} cells and "
            f"{len(grid.points)} points. It needs a variable for each of either."
        )
    on_cells = size == grid.size
    places, volumes = (grid.centres, grid.volumes) if on_cells else (grid.points, grid.shares)
    parts = [Part(np.arange(size), places, volumes, volumes)]
    task = read_task(x0, bounds, constraints, replace(options, coordinates=places), parts)
    source = (
        'sensitivity is "local"'
        if options.sensitivity == "local"
        else _source(grid, on_cells, size)
    )
    return replace(
        task,
        parts=parts,
        source=source,
        reader=partial(_read, grid, on_cells, not isinstance(source, str)),
    )


def _source(grid: Grid, on_cells: bool, size: int) -> Source | str:
    try:
        cellwise, nodal, order = grid.spaces
    except Unsupported as reason:
        return str(reason)
    matrix = sparse.identity(size, format="csr")[slice(None) if on_cells else order]
    design = Field("x", Kind.DESIGN, cellwise if on_cells else nodal, 1)
    spaces = {cellwise.size: cellwise, nodal.size: nodal}
    return BlackBox(
        nodal.mesh, lambda _, nodes: spaces.get(nodes), [design], matrix, np.zeros(matrix.shape[0])
    )


def _read(grid: Grid, on_cells: bool, for_twin: bool, outcome: Outcome) -> Outcome:
    if outcome.fields is None:
        return outcome
    arrays = named_arrays(grid, outcome.fields)
    fields = local_fields(grid, arrays)
    solution = {
        name: it[..., grid.spaces[2]] if it.shape[2] == len(grid.points) else it
        for name, it in (arrays.items() if for_twin else ())
    }
    return replace(
        outcome, fields=fields if on_cells else grid.to_points @ fields, solution=solution
    )
