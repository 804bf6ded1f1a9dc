"""The fields that a user gives by name, on the points or the cells of a mesh."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ..errors import ProblemError
from ..types import Array
from .grid import Grid
from .layout import VIEW

_COMPONENT = re.compile(r"(.+)([xyzXYZ])([_ ]?\d*|\[re\]|\[im\])")
_FLAT = 1e-6  # of a vector's largest entry: a third component below it is padding


def named_arrays(
    grid: Grid, given: Mapping[str, Array]
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Arrange the fields as (step, component, row), and give each one's entries their numbers.

    Names that differ only in a last number are steps of one field, and those that differ in a last
    x, y or z are its components. The numbers count through the given arrays, end to end, with the
    imaginary part of each after its real part.
    """
    parts, flat, start = {}, [], 0
    for name, values in given.items():
        for label, half in _halves(name, values).items():
            numbers = start + np.arange(half.size).reshape(half.shape)
            parts[label], start = _arranged(grid, name, half, numbers), start + half.size
            flat.append(half.ravel())
    numbered, whole = _steps_joined(_components_joined(grid, parts)), np.concatenate(flat)
    return {name: whole[numbers] for name, numbers in numbered.items()}, numbered


def read_arrays(grid: Grid | None, given: Any) -> dict[str, Array]:
    """Take the arrays out of a dict or a `meshio.Mesh`, as they are."""
    if hasattr(given, "point_data"):
        given = _data_of(grid or Grid(given), given)
    if not isinstance(given, Mapping) or not given:
        raise ProblemError(
            "With a mesh, the fields must be a dict of arrays, or a meshio.Mesh that holds some."
        )
    found = {}
    for name, values in given.items():
        try:
            found[str(name)] = np.array(values, dtype=complex if np.iscomplexobj(values) else float)
        except (TypeError, ValueError) as error:
            raise ProblemError(f"The field {name} must be an array of numbers: {error}") from None
    return found


def views_of(given: Mapping[str, Array], numbered: Iterable[Array]) -> dict[str, Array]:
    """Find each given entry's place among the `numbered` arrays, end to end."""
    order = np.concatenate([numbers.ravel() for numbers in numbered])
    places = np.full(sum(array.size * (1 + np.iscomplexobj(array)) for array in given.values()), -1)
    places[order], found = np.arange(order.size), {}
    for name, values in given.items():
        halves, places = np.split(places, [values.size * (count := 1 + np.iscomplexobj(values))])
        real, *imaginary = halves.reshape(count, *values.shape)
        found[name] = real + 1j * imaginary[0] if imaginary else real
    return found


def _halves(name: str, values: Array) -> dict[str, Array]:
    if np.iscomplexobj(values):
        return {f"{name}[re]": values.real, f"{name}[im]": values.imag}
    return {name: values}


def _components_joined(grid: Grid, parts: dict[str, Array]) -> dict[str, Array]:
    axes = ["xyz"[axis] for axis in grid.axes]
    families: dict[tuple[str, str], dict[str, str]] = defaultdict(dict)
    for label, numbers in parts.items():
        if (match := _COMPONENT.fullmatch(label)) and numbers.shape[1:] == (1, len(grid.points)):
            families[match[1], match[3]][match[2].lower()] = label
    found = dict(parts)
    for (stem, step), members in families.items():
        name = stem.rstrip("_ .") + step
        if len(axes) > 1 and members.keys() >= {*axes} and name not in found:
            own = [parts[members[axis]] for axis in axes]
            if len({numbers.shape for numbers in own}) == 1:
                found = {
                    label: it for label, it in found.items() if label not in map(members.get, axes)
                }
                found[name] = np.concatenate(own, axis=1)
    return found


def _steps_joined(parts: Mapping[str, Array]) -> dict[str, Array]:
    alike = defaultdict(list)
    for label, steps in parts.items():
        stem, number = re.fullmatch(r"(.*?)(\d*)", label, re.DOTALL).groups()  # type: ignore[union-attr]
        alike[stem if number else (label,), steps.shape[1:]].append(
            (int(number or 0), label, steps)
        )
    found = {}
    for (stem, _), members in alike.items():
        members.sort(key=lambda member: member[0])
        name = members[0][1] if len(members) == 1 else str(stem).rstrip("_ ")
        name = name.lstrip(VIEW)
        while name in found:
            name += "'"
        found[name] = np.concatenate([steps for *_, steps in members])
    return found


def _data_of(grid: Grid, mesh: Any) -> dict[str, Any]:
    other = Grid(mesh)
    same = other.points.shape == grid.points.shape and other.size == grid.size
    if not same:
        raise ProblemError(
            f"The fields are on another mesh, of {len(other.points)} points and {other.size} "
            f"cells. The one given as mesh has {len(grid.points)} and {grid.size}."
        )
    cells, points = grid.order_in(other)
    highest = [it.dim == other.dimension for it in mesh.cells]
    on_cells = {
        name: np.concatenate([it for it, kept in zip(blocks, highest, strict=True) if kept])[cells]
        for name, blocks in mesh.cell_data.items()
    }
    return on_cells | {name: np.asarray(values)[points] for name, values in mesh.point_data.items()}


def _arranged(grid: Grid, name: str, values: Array, numbers: Array) -> Array:
    """Turn the `numbers` of an array's entries into (step, component, row)."""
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
        values, numbers = values.swapaxes(1, 2), numbers.swapaxes(1, 2)
    if values.ndim > 1 and values.shape[-1] == 3 == axes + 1:
        sizes = np.abs(np.nan_to_num(values)).reshape(-1, 3).max(axis=0)
        (flat,) = {0, 1, 2} - {*grid.axes.tolist()}
        if sizes[flat] <= _FLAT * sizes.max():
            values, numbers = (np.delete(array, flat, axis=-1) for array in (values, numbers))
    components = (
        values.shape[-1]
        if values.ndim == 3 or (values.ndim == 2 and values.shape[1] == axes)
        else 1
    )
    return np.moveaxis(numbers.reshape(len(values), -1, components), 0, -1)
