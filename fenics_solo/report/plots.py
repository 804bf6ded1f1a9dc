"""Pictures of convergence and designs. They need no display, and leave pyplot alone."""

from __future__ import annotations

import functools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import meshio
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser
from matplotlib.ticker import MaxNLocator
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
_CORNERS = {"line": 2, "triangle": 3, "quad": 4, "tetra": 4, "hexahedron": 8}
_MOST_COLUMNS = 5
_FEW_NUMBERS = 6  # controls that are no fields, and get a panel each
_VISIBLE = 0.02  # of the bounds: values that span less, and are not all alike, set the scale
Limits = tuple[float, float] | None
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
    panels = [panel for name, result in named.items() for panel in _panels(name, result)]
    columns = min(len(panels) + 1, _MOST_COLUMNS)
    rows = len(panels) // columns + 1
    figure = Figure(figsize=(4.2 * columns, 3.7 * rows), layout="constrained")
    for i, (title, shown, limits, shape) in enumerate(panels, 1):
        solid = isinstance(shown, Picture) and shown.points.shape[1] == 3
        axes = figure.add_subplot(rows, columns, i, projection="3d" if solid else None)
        if isinstance(shown, Picture):
            draw_field(axes, shown, limits=limits)
        elif shown is not None:
            _draw_numbers(axes, shown, shape, limits)
        axes.set_title(title)
    draw_convergence(figure.add_subplot(rows, columns, len(panels) + 1), named)
    if path is not None and is_root():
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=110)
    return figure


def draw_convergence(axes: Axes, results: Mapping[str, OptimizeResult]) -> None:
    """The best feasible value against evaluations."""
    curves = {name: result.history.best_values for name, result in results.items()}
    for name, best in curves.items():
        counts = np.arange(1, len(best) + 1)
        axes.step(counts, best, ".-", where="post", markevery=[-1], label=_as_text(name))
    shown = np.concatenate([[], *(best[np.isfinite(best)] for best in curves.values())])
    if shown.size and shown.min() > 0 and shown.max() > 5 * shown.min():
        axes.set_yscale("log")
    axes.set(xlabel="evaluations", ylabel="best feasible objective")
    axes.grid(alpha=0.3)
    if curves:
        axes.legend()


def draw_field(axes: Any, picture: Picture, colours: str = "Greys", limits: Limits = None) -> None:
    """Draw a scalar field, or the magnitude of another, in colours that span `limits`.

    In 3D, what lies in their upper half is a solid.
    """
    points, cells, values = picture.points, picture.cells, picture.values
    limits = limits if values.shape[1] == 1 else None
    values = values[:, 0] if values.shape[1] == 1 else np.linalg.norm(values, axis=1)
    low, high = _scale(values, limits)
    places = points[cells].mean(axis=1) if picture.on_cells else points
    if picture.cell_type in _FACES:
        _draw_solid(axes, picture, values, (low + high) / 2)
        return
    if points.shape[1] == 3:  # a shell or a frame
        drawn = axes.scatter(
            *places.T, c=values, vmin=low, vmax=high, cmap=colours, edgecolors="0.7"
        )
        axes.auto_scale_xyz(*points.T)
        axes.set_box_aspect(np.maximum(np.ptp(points, axis=0), 0.02 * np.ptp(points)))
    elif points.shape[1] == 1 or picture.cell_type == "line":
        axes.plot(places[:, 0], values, ".")
        axes.set_ylim(low - 0.03 * (high - low), high + 0.03 * (high - low))
        return
    else:
        style: dict[str, Any] = {"cmap": colours, "clim": (low, high)}
        if picture.on_cells:
            corners: Any = points[cells]  # its type asks for a list, but an array is quicker
            drawn = PolyCollection(corners, array=values, antialiased=False, lw=0, **style)
            axes.add_collection(drawn)
            axes.autoscale_view()
        else:
            if picture.cell_type == "quad":
                cells = np.vstack([cells[:, :3], cells[:, [0, 2, 3]]])
            drawn = axes.tripcolor(*points.T, cells, values, shading="gouraud", **style)
        axes.set_aspect("equal")
        axes.margins(0)
    axes.figure.colorbar(drawn, ax=axes, shrink=0.8)


def _draw_solid(axes: Any, picture: Picture, values: Array, level: float) -> None:
    levels = values if picture.on_cells else values[picture.cells].mean(axis=1)
    solid = picture.cells[levels >= level]
    sides = np.array(_FACES[picture.cell_type])
    faces = solid[:, sides].reshape(-1, sides.shape[1])
    _, first, counts = np.unique(np.sort(faces), axis=0, return_index=True, return_counts=True)
    outer = first[counts == 1]
    corners = picture.points[faces[outer]]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    light = np.abs(normals @ _LIGHT) / np.linalg.norm(normals, axis=1)
    shades = np.repeat(0.25 + 0.6 * light[:, None], 3, axis=1)
    if len(solid):
        axes.add_collection3d(
            Poly3DCollection(corners, facecolors=shades, edgecolors=shades, linewidths=0.2)
        )
    axes.auto_scale_xyz(*picture.points.T)
    axes.set_box_aspect(np.ptp(picture.points, axis=0))
    axes.set_axis_off()
    said = "solid" if len(solid) else "nothing is"
    axes.text2D(0.5, 0, f"{said} at {level:.3g} and above", ha="center", transform=axes.transAxes)


@functools.singledispatch
def picture_of(control: object) -> Picture | None:
    """None, unless the plugin has registered how to sample this type of control."""
    return None


@picture_of.register
def _picture_of_mesh(mesh: meshio.Mesh) -> Picture | None:
    """Of its one field. None if it has another number of them, or more than one kind of cell."""
    dimension = max((block.dim for block in mesh.cells), default=0)
    kept = [i for i, block in enumerate(mesh.cells) if block.dim == dimension]
    kinds = {mesh.cells[i].type.rstrip("0123456789") for i in kept}
    fields = [np.concatenate([blocks[i] for i in kept]) for blocks in mesh.cell_data.values()]
    fields += mesh.point_data.values()
    if len(fields) != 1 or len(kinds) != 1 or (kind := kinds.pop()) not in _CORNERS:
        return None
    cells = np.vstack([mesh.cells[i].data[:, : _CORNERS[kind]] for i in kept])
    points = mesh.points if np.ptp(mesh.points[:, -1]) else mesh.points[:, :-1]
    values = np.reshape(fields[0], (len(fields[0]), -1))
    return Picture(points, kind, cells, values, on_cells=bool(mesh.cell_data))


def _panels(name: str, result: OptimizeResult) -> list[tuple[str, Any, Limits, Any]]:
    """A title, what to draw, its bounds and its shape, for each control."""
    title = f"{_as_text(name)}: {result.fun:.4g}{'' if result.feasible else ' (infeasible)'}"
    control, limits = result.get("control"), result.get("control_bounds") or [None]
    controls = control if isinstance(control, list) else [control]
    pictures = [picture_of(each) for each in controls]
    if result.x is None or len(controls) == 1 or len(controls) != len(limits):
        return [(title, pictures[0] or result.x, limits[0], result.get("shape"))]
    numbers = np.split(result.x, np.cumsum(result.control_sizes)[:-1])
    plain = [i for i, picture in enumerate(pictures) if picture is None]
    together = plain if len(plain) > _FEW_NUMBERS else []
    panels = [
        (f"{title}\ncontrol {i}", picture or numbers[i], limits[i], None)
        for i, picture in enumerate(pictures)
        if i not in together
    ]
    rest = np.concatenate([[], *(numbers[i] for i in together)])
    return panels + [(f"{title}\nnumbers", rest, None, None)] * bool(together)


def _as_text(name: object) -> str:
    """Matplotlib fails on bad mathematics between dollars, and hides a label that starts with _."""
    text = re.sub("^_", " _", str(name))
    try:
        if "$" in text:
            MathTextParser("path").parse(text)
    except ValueError:
        return text.replace("$", r"\$")
    return text


def _scale(values: Array, limits: Limits) -> tuple[float, float]:
    low, high = float(values.min()), float(values.max())
    if limits is not None and 0 < (span := limits[1] - limits[0]) < np.inf:
        near = max(abs(low), abs(high), 1) > _VISIBLE * span
        if high - low > _VISIBLE * span or (near and high - low <= 1e-9 * span):
            return limits
    margin = (0.1 * abs(low) or 1.0) * (low == high)
    return low - margin, high + margin


def _draw_numbers(axes: Axes, x: Array, shape: Sequence[int] | None, limits: Limits) -> None:
    low, high = _scale(x, limits)
    if shape is not None and len(shape) == 2 and np.prod(shape) == x.size:
        image = axes.imshow(x.reshape(shape), cmap="Greys", origin="lower", vmin=low, vmax=high)
        axes.figure.colorbar(image, shrink=0.8)
    else:
        axes.plot(x, "o" if x.size < 10 else ".")
        margin = 0.03 * (high - low)
        axes.set(xlabel="variable", ylabel="value", ylim=(low - margin, high + margin))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
