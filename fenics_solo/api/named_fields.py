"""The fields that a user gives by name, on the points or the cells of a mesh."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import ProblemError
from ..outcomes import MOST_COLUMNS
from ..types import Array
from .grid import Grid

_FLAT = 1e-6  # of a vector's largest entry: a third component below it is padding


def named_arrays(grid: Grid, given: Any) -> dict[str, Array]:
    """Each as (step, component, row). Names that differ only in a last number are steps of one."""
    given = _data_of(grid, given) if hasattr(given, "point_data") else given
    if not isinstance(given, Mapping) or not given:
        raise ProblemError(
            "With a mesh, the fields must be a dict of arrays, or a meshio.Mesh that holds some."
        )
    alike = defaultdict(list)
    for name, values in given.items():
        for label, steps in _parts(grid, str(name), values):
            stem, number = re.fullmatch(r"(.*?)(\d*)", label, re.DOTALL).groups()  # type: ignore[union-attr]
            alike[stem if number else (label,), steps.shape[1:]].append(
                (int(number or 0), label, steps)
            )
    found = {}
    for (stem, _), members in alike.items():
        members.sort(key=lambda it: it[0])
        name = members[0][1] if len(members) == 1 else str(stem).rstrip("_ ")
        while name in found:
            name += "'"
        found[name] = np.concatenate([steps for *_, steps in members])
    return found


def local_fields(grid: Grid, arrays: Mapping[str, Array]) -> Array:
    """For the local estimator, with a row for each cell: squares, summed over the steps, and the
    values and the strains of a field that has one step."""
    columns = []
    for steps in arrays.values():
        if steps.shape[2] != len(grid.points):
            columns += [steps[0].T if len(steps) == 1 else (steps**2).sum(axis=(0, 1))[:, None]]
            continue
        slopes = grid.gradients(steps)
        if slopes.shape[1] == slopes.shape[2] > 1:
            slopes = (slopes + slopes.swapaxes(1, 2)) / 2
            columns.append((np.einsum("siic->sc", slopes) ** 2).sum(axis=0)[:, None])
        squares = grid.to_cells @ (steps**2).sum(axis=(0, 1)), (slopes**2).sum(axis=(0, 1, 2))
        columns.append(np.column_stack(squares))
        if len(steps) == 1:
            columns.append(slopes[0][np.triu_indices(slopes.shape[1], 0, slopes.shape[2])].T)
    return np.hstack(columns)[:, :MOST_COLUMNS]


def _data_of(grid: Grid, mesh: Any) -> dict[str, Any]:
    other = Grid(mesh)
    same = other.points.shape == grid.points.shape and other.size == grid.size
    if not same:
        raise ProblemError(
            f"The fields are on another mesh, of {len(other.points)} points and {other.size} "
            f"cells. The one given as mesh has {len(grid.points)} and {grid.size}."
        )
    size = 1e-4 * np.ptp(grid.points, axis=0).max()  # files keep as few as 5 digits
    if (
        np.abs(np.sort(other.points, axis=0) - np.sort(grid.points, axis=0)).max()
        > size + 1e-5 * np.abs(grid.points).max()
    ):
        raise ProblemError("The fields are on another mesh: its points lie elsewhere.")
    highest = [it.dim == other.dimension for it in mesh.cells]
    on_cells = {
        name: np.concatenate([it for it, kept in zip(blocks, highest, strict=True) if kept])
        for name, blocks in mesh.cell_data.items()
    }
    return {**on_cells, **mesh.point_data}


def _parts(grid: Grid, name: str, given: Any) -> list[tuple[str, Array]]:
    """A complex field has two."""
    try:
        values = np.asarray(given)
        if np.iscomplexobj(values):
            return [
                *_parts(grid, f"{name}[re]", values.real),
                *_parts(grid, f"{name}[im]", values.imag),
            ]
        values = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise ProblemError(f"The field {name} must be an array of numbers: {error}") from None
    if (
        not 1 <= values.ndim <= 3
        or len(values) not in (len(grid.points), grid.size)
        or not values.size
    ):
        raise ProblemError(
            f"The field {name} needs a row for each of the mesh's {len(grid.points)} points or "
            f"{grid.size} cells, but its shape is {values.shape}."
        )
    axes = grid.points.shape[1]
    if values.ndim == 3 and values.shape[2] not in (axes, 3, 1) and values.shape[1] in (axes, 3):
        values = values.swapaxes(1, 2)
    if values.ndim > 1 and values.shape[-1] == 3 == axes + 1:
        sizes = np.abs(values).reshape(-1, 3).max(axis=0)
        flat = (
            int(np.argmin(np.ptp(grid.given_points, axis=0)))
            if grid.given_points.shape[1] == 3
            else 2
        )
        values = np.delete(values, flat, axis=-1) if sizes[flat] <= _FLAT * sizes.max() else values
    components = (
        values.shape[-1]
        if values.ndim == 3 or (values.ndim == 2 and values.shape[1] == axes)
        else 1
    )
    return [(name, np.moveaxis(values.reshape(len(values), -1, components), 0, -1))]
