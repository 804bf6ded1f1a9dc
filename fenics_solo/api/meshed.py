"""The option `mesh`: a problem on arrays whose variables and fields lie on a mesh."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import OptionError
from ..fem.arrays import ArrayModel
from ..fem.cell_features import cell_features
from ..fem.grid import Grid
from ..fem.layout import Source, Unsupported
from ..fem.named_fields import named_arrays, read_arrays
from ..fem.ties import read_ties, require_fitting
from ..history import Outcome
from ..options import Options
from ..outcomes import is_usable
from ..search.task import Task, read_task
from ..space.inputs import Constraints, read_numbers
from ..space.linear import dense
from ..space.parts import Part
from ..space.tracing import is_traceable, traced_jacobian
from ..twin.objective.given import DesignLimit, Knowledge
from ..twin.objective.tensors import TensorFunction
from ..types import Array, BoundsLike, ConstraintsLike
from .field_functions import OnTensors
from .strategies import state_flag


def task_on_mesh(
    x0: ArrayLike, bounds: BoundsLike, constraints: ConstraintsLike, options: Options
) -> Task:
    if options.mesh is None:
        task = read_task(x0, bounds, constraints, options)
        if options.objective or options.terms or options.ties or _reads_fields(task.constraints):
            raise OptionError(
                "objective, terms, ties and a FieldConstraint need the fields' mesh: give mesh."
            )
        return task
    if options.coordinates is not None or options.shape is not None:
        raise OptionError("mesh says where the variables lie: drop shape and coordinates.")
    size, grid = read_numbers(x0, "x0").size, Grid(options.mesh)
    model = ArrayModel(grid, np.shape(x0))
    places, volumes = (grid.centres, grid.volumes) if model.on_cells else (grid.points, grid.shares)
    parts = [Part(columns, places, volumes, volumes) for columns in model.columns]
    coordinates = np.zeros((size, places.shape[1]))
    coordinates[model.columns] = places
    placed = replace(options, coordinates=coordinates)
    task = read_task(x0, bounds, constraints, placed, parts, grid.axes.tolist())
    if options.objective or _reads_fields(task.constraints):
        if state_flag(options) is False:
            raise OptionError("objective and a FieldConstraint read the fields: drop state=False.")
        task = replace(task, options=replace(task.options, state=True))
    source = 'sensitivity is "local"' if options.sensitivity == "local" else _source(model)
    functions = [TensorFunction(options.objective)] if options.objective else []
    for function, limits in zip(task.constraints.functions, task.constraints.limits, strict=True):
        if isinstance(function, OnTensors):
            functions.append(TensorFunction(function.function, limits))
    knowledge = Knowledge(
        functions, list(_design_limits(task)), options.terms, read_ties(options.ties)
    )
    reader = partial(_read, model, knowledge.ties, not isinstance(source, str))
    return replace(
        task, parts=parts, source=source, knowledge=knowledge, reader=reader,
        arrange=partial(read_arrays, grid),
    )  # fmt: skip


def _reads_fields(constraints: Constraints) -> bool:
    return any(isinstance(function, OnTensors) for function in constraints.functions)


def _design_limits(task: Task) -> Iterator[DesignLimit]:
    """Yield the constraints that have a Jacobian or are plain NumPy. Others may run a solver."""
    given = task.constraints
    for function, jacobian, limits in zip(
        given.functions, given.jacobians, given.limits, strict=True
    ):
        if isinstance(function, OnTensors) or state_flag(task.options) is False:
            continue
        if jacobian is None and is_traceable(function, task.starts[0]):
            jacobian = partial(traced_jacobian, function)
        if jacobian is not None:
            yield DesignLimit(partial(_values, function), partial(_rows, jacobian), limits)


def _values(function: Any, design: Array) -> Array:
    return np.ravel(np.asarray(function(design.copy()), dtype=float))


def _rows(jacobian: Any, design: Array) -> Array:
    return np.reshape(dense(jacobian(design.copy())), (-1, design.size))


def _source(model: ArrayModel) -> Source | str:
    try:
        return model.source()
    except Unsupported as reason:
        return str(reason)


def _read(model: ArrayModel, ties: Mapping[str, Any], for_twin: bool, outcome: Outcome) -> Outcome:
    if outcome.fields is None:
        return outcome
    given = read_arrays(grid := model.grid, outcome.fields)
    require_fitting(ties, given)
    with np.errstate(all="ignore"):
        local = cell_features(grid, named_arrays(grid, given)[0])
        local = np.where(is_usable(local), local, 0)
    if not local.any() and any(not is_usable(values).all() for values in given.values()):
        return replace(outcome, fields=None)
    fields = np.zeros((model.columns.size, local.shape[1]))
    fields[model.columns] = local if model.on_cells else grid.to_points @ local
    return replace(outcome, fields=fields, solution=model.solution(given) if for_twin else {})
