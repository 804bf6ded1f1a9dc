"""Pictures of convergence and designs. They need no display, and leave pyplot alone."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d.art3d import Poly3DCollection
from scipy.optimize import OptimizeResult

from ..ranks import is_root
from ..types import Array, FilePath

_FACES = {
    "tetra": [(0, 1, 2), (0, 1, 3), (0, 2, 3), (1, 2, 3)],
    "hexahedron": [
        (0, 1, 2, 3),
        (4, 5, 6, 7),
        (0, 1, 5, 4),
        (1, 2, 6, 5),
        (2, 3, 7, 6),
        (3, 0, 4, 7),
    ],
}
_LIGHT = np.array([0.2, -0.5, 0.84])


@dataclass(frozen=True)
class Picture:
    """A field on a mesh: a row of `values` for each cell, or else for each point."""

    points: Array
    cell_type: str
    cells: Array
    values: Array
    on_cells: bool


def plot(
    results: OptimizeResult | Mapping[str, OptimizeResult],
    path: FilePath | None = None,
) -> Figure:
    """Draw each result's design, and their convergence. It needs no display.

    Parameters
    ----------
    results
        A result, or several by name, as `compare` returns them.
    path
        Where to save the picture, in any format that Matplotlib writes.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> result = minimize(sum, [0.5, 0.5], bounds=(0, 1), max_evaluations=8)
    >>> figure = plot(result, "result.png")
    """
    named = {"SOLO": results} if isinstance(results, OptimizeResult) else dict(results)
    figure = Figure(figsize=(4.2 * (len(named) + 1), 3.7), layout="constrained")
    for i, (name, result) in enumerate(named.items(), 1):
        picture = _picture(result)
        solid = picture is not None and picture.points.shape[1] == 3
        axes = figure.add_subplot(1, len(named) + 1, i, projection="3d" if solid else None)
        if picture is not None:
            draw_field(axes, picture)
        elif result.x is not None:
            _draw_numbers(axes, result.x, result.get("shape"))
        axes.set_title(f"{name}: {result.fun:.4g}{'' if result.feasible else ' (infeasible)'}")
    draw_convergence(figure.add_subplot(1, len(named) + 1, len(named) + 1), named)
    if path is not None and is_root():
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=110)
    return figure


def draw_convergence(axes: Axes, results: Mapping[str, OptimizeResult]) -> None:
    """The best feasible value against evaluations."""
    curves = {name: result.history.best_values for name, result in results.items()}
    for name, best in curves.items():
        axes.step(np.arange(1, len(best) + 1), best, where="post", label=name)
    shown = np.concatenate([[], *(best[np.isfinite(best)] for best in curves.values())])
    if shown.size and shown.min() > 0 and shown.max() > 5 * shown.min():
        axes.set_yscale("log")
    axes.set(xlabel="evaluations", ylabel="best feasible objective")
    axes.grid(alpha=0.3)
    if curves:
        axes.legend()


def draw_field(axes: Any, picture: Picture, colours: str = "Greys") -> None:
    """Draw a scalar field, or the magnitude of another. In 3D, its upper half is a solid."""
    points, cells, values = picture.points, picture.cells, picture.values
    values = values[:, 0] if values.shape[1] == 1 else np.linalg.norm(values, axis=1)
    places = points[cells].mean(axis=1) if picture.on_cells else points
    if picture.cell_type in _FACES:
        _draw_solid(axes, picture, values)
        return
    if points.shape[1] == 3:  # a shell or a frame
        upper = values >= (values.min() + values.max()) / 2
        drawn = axes.scatter(*places[upper].T, c=values[upper], vmin=values.min(), cmap=colours)
        axes.auto_scale_xyz(*points.T)
    elif points.shape[1] == 1 or picture.cell_type == "line":
        axes.plot(places[:, 0], values, ".")
        return
    else:
        if picture.cell_type == "quad":
            cells = np.vstack([cells[:, :3], cells[:, [0, 2, 3]]])
            values = np.tile(values, 2) if picture.on_cells else values
        style = {"facecolors": values} if picture.on_cells else {"shading": "gouraud"}
        drawn = axes.tripcolor(
            *points.T, cells, *([] if picture.on_cells else [values]), cmap=colours, **style
        )
        axes.set_aspect("equal")
        axes.margins(0)
    axes.figure.colorbar(drawn, ax=axes, shrink=0.8)


def _draw_solid(axes: Any, picture: Picture, values: Array) -> None:
    levels = values if picture.on_cells else values[picture.cells].mean(axis=1)
    solid = picture.cells[levels >= (levels.min() + levels.max()) / 2]
    sides = np.array(_FACES[picture.cell_type])
    faces = solid[:, sides].reshape(-1, sides.shape[1])
    _, first, counts = np.unique(np.sort(faces), axis=0, return_index=True, return_counts=True)
    outer = first[counts == 1]
    corners = picture.points[faces[outer]]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    light = np.abs(normals @ _LIGHT) / np.linalg.norm(normals, axis=1)
    shades = np.repeat(0.25 + 0.6 * light[:, None], 3, axis=1)
    axes.add_collection3d(
        Poly3DCollection(corners, facecolors=shades, edgecolors=shades, linewidths=0.2)
    )
    axes.auto_scale_xyz(*picture.points.T)
    axes.set_box_aspect(np.ptp(picture.points, axis=0))
    axes.set_axis_off()


@functools.singledispatch
def picture_of(control: object) -> Picture | None:
    """None, unless the plugin has registered how to sample this type of control."""
    return None


def _picture(result: OptimizeResult) -> Picture | None:
    control = result.get("control")
    pictures = map(picture_of, control if isinstance(control, list) else [control])
    return next(filter(None, pictures), None)


def _draw_numbers(axes: Axes, x: Array, shape: Sequence[int] | None) -> None:
    if shape is not None and len(shape) == 2 and np.prod(shape) == x.size:
        axes.figure.colorbar(
            axes.imshow(x.reshape(shape), cmap="Greys", origin="lower"), shrink=0.8
        )
    else:
        axes.plot(x, ".")
        axes.set(xlabel="variable", ylabel="value")
