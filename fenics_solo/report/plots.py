"""Pictures of convergence and designs. They need no display, and leave pyplot alone."""

from __future__ import annotations

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser
from matplotlib.ticker import MaxNLocator
from scipy.optimize import OptimizeResult

from ..ranks import is_root
from ..types import FilePath
from .drawing import Limits, draw_field, draw_numbers
from .picture import Picture, picture_of

__all__ = ["Picture", "draw_convergence", "draw_field", "picture_of", "plot"]

_MOST_COLUMNS = 5
_FEW_NUMBERS = 6  # controls that are no fields, and get a panel each
_SATURATED = 0.98  # the quantile of a sensitivity that gets the full colour: loads are singular


class _Panel(NamedTuple):
    """`layout` is a result, whose `shape` or `coordinates` say how plain numbers lie."""

    title: str
    shown: Any
    limits: Limits
    layout: Mapping[str, Any]
    colours: str = "Greys"
    label: str = "design"


def plot(
    results: OptimizeResult | Mapping[str, OptimizeResult],
    path: FilePath | None = None,
    *,
    sensitivity: bool = False,
) -> Figure:
    """Draw each result's design, and their convergence. It needs no display.

    Parameters
    ----------
    results
        A result, or several by name, as `compare` returns them.
    path
        Where to save the picture, in any format that Matplotlib writes.
    sensitivity
        Also draw each result's estimated sensitivity, if it has one. For a field that is per unit
        volume, so that it does not show the mesh.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each design, and one for the convergence of all.

    Raises
    ------
    OSError
        If `path` cannot be written.

    Examples
    --------
    >>> result = minimize(sum, [0.5, 0.5], bounds=(0, 1), max_evaluations=8)
    >>> figure = plot(result, "result.png")
    """
    named = {"SOLO": results} if isinstance(results, OptimizeResult) else dict(results)
    panels = [panel for name, result in named.items() for panel in _panels(name, result)]
    if sensitivity:
        panels += [it for name, result in named.items() for it in _sensitivity_panels(name, result)]
    columns = min(len(panels) + 1, _MOST_COLUMNS)
    rows = len(panels) // columns + 1
    figure = Figure(figsize=(4.2 * columns, 3.7 * rows), layout="constrained")
    for i, (title, shown, limits, layout, colours, label) in enumerate(panels, 1):
        solid = isinstance(shown, Picture) and shown.points.shape[1] == 3
        axes = figure.add_subplot(rows, columns, i, projection="3d" if solid else None)
        if isinstance(shown, Picture):
            draw_field(axes, shown, colours, limits, label)
        elif shown is not None:
            places = layout.get("shape"), layout.get("coordinates")
            draw_numbers(axes, shown, *places, colours, limits, label)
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
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    axes.grid(alpha=0.3)
    if curves:
        axes.legend()


def _panels(name: str, result: OptimizeResult) -> list[_Panel]:
    """One for each control."""
    title = f"{_as_text(name)}: {result.fun:.4g}{'' if result.feasible else ' (infeasible)'}"
    control, limits = result.get("control"), result.get("control_bounds") or [None]
    controls = control if isinstance(control, list) else [control]
    pictures = [picture_of(each) for each in controls]
    if result.x is None or len(controls) == 1 or len(controls) != len(limits):
        return [_Panel(title, pictures[0] or result.x, limits[0], result)]
    numbers = np.split(result.x, np.cumsum(result.control_sizes)[:-1])
    plain = [i for i, picture in enumerate(pictures) if picture is None]
    together = plain if len(plain) > _FEW_NUMBERS else []
    panels = [
        _Panel(f"{title}\ncontrol {i}", picture or numbers[i], limits[i], {})
        for i, picture in enumerate(pictures)
        if i not in together
    ]
    rest = np.concatenate([[], *(numbers[i] for i in together)])
    return panels + [_Panel(f"{title}\nnumbers", rest, None, {})] * bool(together)


def _sensitivity_panels(name: str, result: OptimizeResult) -> list[_Panel]:
    if result.get("sensitivity") is None:
        return []
    slopes = OptimizeResult(
        result | {"x": result.sensitivity, "control": result.get("sensitivity_field")}
    )
    panels = []
    for panel in _panels(name, slopes):
        values = panel.shown.values if isinstance(panel.shown, Picture) else panel.shown
        top = float(np.quantile(np.abs(values), _SATURATED)) or 1.0
        title = re.sub(": .*", ": sensitivity", panel.title, count=1)
        panels.append(
            _Panel(title, panel.shown, (-top, top), panel.layout, "RdBu_r", "sensitivity")
        )
    return panels


def _as_text(name: object) -> str:
    """Matplotlib fails on bad mathematics between dollars, and hides a label that starts with _."""
    text = re.sub("^_", " _", str(name))
    try:
        if "$" in text:
            MathTextParser("path").parse(text)
    except ValueError:
        return text.replace("$", r"\$")
    return text
