"""The report of a deck's run, as one page that needs no other file."""

from __future__ import annotations

import base64
import io
from collections.abc import Iterator, Mapping, Sequence
from html import escape
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.spatial import KDTree

from ..report.drawing import draw_surface
from ..types import Array
from .analysis import Analysis, Solution
from .steps import Procedure

Surface = tuple[Array, Array]
_MOST_PICTURED = 6  # steps
_SATURATED = 0.995  # the quantile of a stress at which its colours end, as a few cells are singular
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
table { border-collapse: collapse; margin: 1rem 0 } img { max-width: 100% }
th, td { padding: .3rem .9rem; border-bottom: 1px solid #ccc; text-align: right }
th:first-child { text-align: left; font-weight: normal } .broken { color: #b00020 }
"""


def page(
    analysis: Analysis,
    record: Mapping[str, Any],
    pictured: Sequence[tuple[Solution, Surface]],
    part: Solution | None,
) -> str:
    """`pictured` are the deck as it was, and then the best design."""
    (original, whole), (best, shape) = pictured[0], pictured[-1]
    title, runs = escape(analysis.deck.path.name), record["runs"]
    counts = ", ".join(f"{count} {role}" for role, count in sorted(runs.items()))
    states = [(original, whole), (part or best, shape)]
    labels = "Before", "After, solid and void" if part else "After, grey"
    lines = [
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{title}</title>',
        f'<meta name="viewport" content="width=device-width"><style>{_STYLE}</style>',
        f"<h1>{title}</h1><p>The {'highest' if record['maximize'] else 'least'}",
        f"{escape(record['objective'])}, with a",
        f"filter of radius {record['radius']:.3g}. {escape(record['message'])}",
        f"CalculiX ran {sum(runs.values())} times: {counts}.",
        *["Solves on its element matrices gave the first design."] * record["replica"],
        "Units are the deck's.</p>",
        *_table(analysis, record, original, best, part),
        _image(_overview(record, shape), "The part, and the convergence"),
    ]
    if "error" in record["part"]:
        lines.append(
            f'<p class="broken">The part was not solved: {escape(record["part"]["error"])}</p>'
        )
    for k in [k for k in range(len(analysis.steps)) if _fields(analysis, original, k)][
        :_MOST_PICTURED
    ]:
        lines.append(f"<h2>Step {k + 1}: {analysis.steps[k].procedure.value}</h2>")
        lines.append(_image(_step(analysis, k, states, labels), f"Step {k + 1}, before and after"))
    return "\n".join([*lines, "</html>"])


def _fields(analysis: Analysis, solution: Solution, k: int) -> dict[str, tuple[Array, Array]]:
    """Give each result of a step as places and values, leaving out the void."""
    deck, procedure, solid = analysis.deck, analysis.steps[k].procedure, solution.density >= 0.5
    solid |= not solid.any()
    cells = zip(deck.blocks, deck.by_block(solid), strict=True)
    nodes = np.unique(np.concatenate([block.nodes[own] for block, own in cells], axis=None))
    points = deck.model.points[nodes]
    if procedure is Procedure.HEAT:
        return {"temperature": (points, solution.of(k, "temperatures")[nodes, 0])}
    if procedure is Procedure.OTHER:
        return {}
    motion = np.linalg.norm(solution.results[f"{k}/displacements"][:, nodes], axis=2)
    if procedure is Procedure.FREQUENCY:
        return {"first mode": (points, motion[0] / motion[0].max())}
    stresses = deck.centres[solid], solution.of(k, "stresses")[solid]
    return {"displacement": (points, motion[-1]), "von Mises stress": stresses}


def _table(
    analysis: Analysis, record: Mapping[str, Any], *solutions: Solution | None
) -> Iterator[str]:
    def row(name: str, values: Sequence[float | None], met: Sequence[bool] = (True,) * 3) -> str:
        texts = ("" if value is None else f"{value:.4g}" for value in values)
        marks = ("" if ok else ' class="broken"' for ok in met)
        cells = "".join(f"<td{mark}>{text}" for mark, text in zip(marks, texts, strict=True))
        return f"<tr><th>{escape(name)}{cells}"

    states = record["original"], record, record["part"]
    yield "<table><tr><th><th>Before<th>Grey design<th>Solid-and-void part"
    yield row(record["objective"], [state.get("fun") for state in states])
    yield row("share of the design space", [state.get("volume") for state in states])
    if record["mass"] is not None and record["objective"] != "mass":
        yield row("mass", [state.get("mass") for state in states])
    for name, limit in record["limits"].items():
        own = [state.get("limits", {}).get(name, {}) for state in states]
        values, met = [o.get("value") for o in own], [o.get("met", True) for o in own]
        yield row(f"{name}, limited to {limit['limit']:.4g}", values, met)
    for k in range(len(analysis.steps)):
        each = [_fields(analysis, solution, k) if solution else {} for solution in solutions]
        for name in (name for name in each[0] if name != "first mode"):
            yield row(f"step {k + 1}: peak {name}", [f[name][1].max() if f else None for f in each])
    yield "</table>"


def _overview(record: Mapping[str, Any], shape: Surface) -> Figure:
    figure = Figure(figsize=(10, 4), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[3, 2])
    draw_surface(left, *shape)
    values = np.array([np.nan if e["value"] is None else e["value"] for e in record["history"]])
    counts, feasible = (
        np.arange(1, values.size + 1),
        np.array([e["feasible"] for e in record["history"]]),
    )
    right.plot(counts, values, color="0.7")
    right.plot(counts[feasible], values[feasible], "o", label="feasible")
    if not feasible.all():
        right.plot(counts[~feasible], values[~feasible], "x", color="C3", label="breaks a limit")
        right.legend()
    right.set(xlabel="design", ylabel=record["objective"].replace("$", r"\$"))
    right.xaxis.set_major_locator(MaxNLocator(integer=True))
    right.grid(alpha=0.3)
    return figure


def _step(
    analysis: Analysis, k: int, states: Sequence[tuple[Solution, Surface]], labels: Sequence[str]
) -> Figure:
    each = [_fields(analysis, solution, k) for solution, _ in states]
    figure = Figure(figsize=(10, 3.2 * len(each[0])), layout="constrained")
    columns = figure.subplots(len(each[0]), 2, squeeze=False).T
    for column, fields, (_, (points, faces)), label in zip(
        columns, each, states, labels, strict=True
    ):
        for axes, (name, (places, values)) in zip(column, fields.items(), strict=True):
            near = KDTree(places).query(points[faces].mean(axis=1), [1, 2, 3][: len(places)])[1]
            top = float(np.quantile(values, _SATURATED if "stress" in name else 1))
            colours = draw_surface(
                axes, points, faces, values[near].mean(axis=1), (values.min(), top)
            )
            figure.colorbar(colours, ax=axes, shrink=0.8, label=name)
            axes.set_title(label)
    return figure


def _image(figure: Figure, description: str) -> str:
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=100)
    data = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{description}" src="data:image/png;base64,{data}">'
