"""Write the stored runs into the docs, as tables between markers and as pictures."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from models.problems import HELD_OUT, PAPER, PROBLEMS, TUNED
from runners.methods import ABLATIONS, PEERS
from runners.records import (
    FIELD_RESULTS,
    Record,
    curve,
    evaluations_to,
    finals,
    load,
    median_final,
    quartiles,
    select,
)

DOCS = Path(__file__).parents[2] / "docs"
PUBLISHED = {  # what Deng et al. report: evaluations, and the objective on their models
    "compliance-25": "0.298 at 501; 0.293 at 5,782",
    "compliance-121": "0.228 at 10,243; 0.222 at 77,691",
    "channel-160": "0.9567 at 286",
    "channel-640": "0.8062 at 1,912",
    "heat": "0.0137 at 20,860",
}


def fill(page: str, name: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    lines = [header, ["---"] * len(header), *rows]
    table = "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
    pattern = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.S)
    text, found = pattern.subn(lambda m: m[1] + table + m[2], (DOCS / page).read_text())
    if not found:
        raise SystemExit(f"docs/{page} has no marker for the table {name!r}.")
    (DOCS / page).write_text(text)


def to_target(runs: list[Record], target: float, missed: str = "") -> str:
    """The median count and its quartiles or, in square brackets, the median value at the end."""
    if not runs:
        return ""
    counts = [evaluations_to(run, target) for run in runs]
    if math.isinf(median := float(np.median(counts))):
        return missed or f"[{median_final(runs):.5g}]"
    if len(set(counts)) == 1:
        return f"{median:,.0f}"
    low, high = quartiles(counts)
    note = f"; {misses} of {len(runs)} miss" if (misses := counts.count(math.inf)) else ""
    return f"{median:,.0f} ({low:,.0f} to {high:,.0f}{note})".replace("inf", "more")


def final(runs: list[Record], digits: int = 5) -> str:
    """The median of the best values, and their quartiles if those differ."""
    if not runs:
        return ""
    median, low, high = (f"{x:.{digits}g}" for x in (median_final(runs), *quartiles(finals(runs))))
    return (median if low == high else f"{median} ({low} to {high})").replace("inf", "infeasible")


def write_targets(records: list[Record]) -> None:
    on_fields, ours, theirs = load(FIELD_RESULTS), [], []
    for name in PAPER:
        values = select(records, name, "solo")
        case = "heat storage" if name == "heat" else name
        columns = [select(on_fields, case, "fields"), values, select(records, name, "solo-16")]
        columns.append(select(on_fields, case, "mma"))
        for target in values[0]["targets"]:
            cells = [to_target(runs, target) for runs in columns]
            ours.append([name, target, f"{values[0]['budget']:,}", *cells])
            cells = [to_target(select(records, name, peer), target) for peer in PEERS]
            if target == values[0]["targets"][-1] or any(cell[:1].isdigit() for cell in cells):
                theirs.append([name, target, *cells])
    header = ["problem", "target", "budget", "with `state`", "values", "batch 16", "adjoint MMA"]
    fill("peers.md", "targets", header, ours)
    fill("peers.md", "peers", [*header[:2], *PEERS], theirs)


def write_tables(records: list[Record]) -> None:
    def score(name: str, method: str) -> str:
        runs = select(records, name, method)
        is_counted = runs and name in PAPER
        cell = to_target(runs, runs[0]["targets"][-1]) if is_counted else final(runs, 4)
        return cell.partition(" (")[0]

    names = [*TUNED, *HELD_OUT]
    rows = [[method, *(score(name, method) for name in names)] for method in ("solo", *PEERS)]
    fill("peers.md", "others", ["", *names], rows)
    ablated = [name for name in PROBLEMS if select(records, name, "no-polish")]
    rows = [[method, *(score(name, method) for name in ablated)] for method in ("solo", *ABLATIONS)]
    fill("peers.md", "ablations", ["", *ablated], rows)

    def milliseconds(name: str, key: str) -> str:
        runs = select(records, name, "solo")
        return f"{1e3 * sum(r[key] for r in runs) / sum(r['evaluations'] for r in runs):.0f}"

    kinds = {"the search": "own_seconds", "a solve": "solve_seconds"}
    rows = [[kind, *(milliseconds(name, key) for name in PAPER)] for kind, key in kinds.items()]
    fill("peers.md", "times", ["ms", *PAPER], rows)

    def ending(runs: list[Record]) -> str:
        count = np.median([run["evaluations"] for run in runs] or [0])
        return f"{final(runs)} at {count:,.0f}" if runs else ""

    methods = ("paper", "solo")
    rows = [
        [
            name,
            PUBLISHED.get(name, "curves only"),
            *(ending(select(records, name, m)) for m in methods),
        ]
        for name in PAPER
    ]
    fill(
        "paper.md", "published", ["problem", "the paper", "its algorithm here", "our default"], rows
    )
    methods = ("offline", "stochastic", "gsa", "bats", "cma-es", "bayesian")
    rows = [
        [name, *(ending(select(records, name, method)) for method in methods)]
        for name in ("compliance-25", "channel-160", "truss-72")
    ]
    fill("paper.md", "baselines", ["problem", *methods], rows)


def draw_convergence(
    records: list[Record], names: Iterable[str], others: Iterable[str], file: str
) -> None:
    figure = Figure(figsize=(15, 7), layout="constrained")
    colours = {method: f"C{i}" for i, method in enumerate(others)} | {"solo": "black"}
    legend = {}
    for axes, name in zip(figure.subplots(2, 4).flat, names, strict=True):
        for method, colour in colours.items():
            if runs := select(records, name, method):
                counts = np.unique(
                    np.geomspace(1, max(r["evaluations"] for r in runs), 300).round()
                )
                curves = [curve(run, counts) for run in runs]
                (legend[method],) = axes.plot(counts, np.median(curves, axis=0), color=colour)
                axes.fill_between(counts, *quartiles(curves), color=colour, alpha=0.15, linewidth=0)
        bottom, top = axes.dataLim.intervaly
        axes.set(title=name, xlabel="evaluations", ylabel="best objective", xscale="log")
        axes.set_yscale("log" if bottom > 0 and top > 4 * bottom else "linear")
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=len(legend))
    figure.savefig(DOCS / "images" / file, dpi=80)


def draw_prediction_error(records: list[Record]) -> None:
    figure = Figure(figsize=(12, 3.2), layout="constrained")
    for axes, name in zip(
        figure.subplots(1, 3), ("compliance-25", "channel-160", "truss-72"), strict=True
    ):
        for run in select(records, name, "paper"):
            count, predicted, true = np.array(run["predictions"]).T
            axes.plot(count, 100 * (predicted - true) / true, "o-", markersize=3)
        axes.axhline(0, color="0.6", linewidth=0.8)
        axes.set(title=name, xlabel="evaluations", ylabel="(predicted - true) / true, %")
    figure.savefig(DOCS / "images" / "prediction-error.png", dpi=80)


def publish() -> None:
    records = load()
    write_targets(records)
    write_tables(records)
    draw_convergence(records, PAPER, PEERS, "convergence-paper.png")
    draw_convergence(records, [*TUNED, *HELD_OUT], PEERS, "convergence-others.png")
    draw_convergence(records, PAPER, ["paper"], "convergence-published.png")
    draw_prediction_error(records)
