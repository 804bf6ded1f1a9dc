"""Pictures of convergence and designs. They need no display, and leave pyplot alone."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.optimize import OptimizeResult

from ..evaluation.mpi import is_root
from ..search.types import Array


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
    path: str | os.PathLike[str] | None = None,
) -> Figure:
    """Draw the design and convergence of a result, or of several by name, and save to `path`."""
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
    """Draw a scalar field, or the magnitude of another. In 3D, its upper half shows."""
    points, cells, values = picture.points, picture.cells, picture.values
    values = values[:, 0] if values.shape[1] == 1 else np.linalg.norm(values, axis=1)
    places = points[cells].mean(axis=1) if picture.on_cells else points
    if points.shape[1] == 3:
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


def _picture(result: OptimizeResult) -> Picture | None:
    control = result.get("control")
    for candidate in control if isinstance(control, list) else [control]:
        if hasattr(candidate, "function_space"):
            from ..plugin.export import sample  # here, so that plots of arrays need no FEniCS

            return sample(candidate)
    return None


def _draw_numbers(axes: Axes, x: Array, shape: Any) -> None:
    if shape is not None and len(shape) == 2 and np.prod(shape) == x.size:
        axes.figure.colorbar(
            axes.imshow(x.reshape(shape), cmap="Greys", origin="lower"), shrink=0.8
        )
    else:
        axes.plot(x, ".")
        axes.set(xlabel="variable", ylabel="value")
