"""The flags, the baselines and the output that demos share. It imports no FEniCS."""

from __future__ import annotations

import argparse
import json
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation
from scipy.optimize import OptimizeResult

from fenics_solo import MMASolver, SOLOSolver
from fenics_solo.ranks import is_root
from fenics_solo.report.plots import draw_convergence
from fenics_solo.report.tables import tabulate

SHOWN_STROKE = 0.15


def parse_flags(
    doc: str,
    budgets: Mapping[int, int],
    methods: Sequence[str],
    paper: Mapping[int, int] | None = None,
) -> argparse.Namespace:
    """`budgets` maps each size to its default budget, and `paper` to the paper's."""
    parser = argparse.ArgumentParser(description=doc)
    parser.add_argument("--size", type=int, choices=list(budgets), default=next(iter(budgets)))
    parser.add_argument("--method", choices=methods, help=f"default: {' and '.join(methods[:2])}")
    parser.add_argument("--max-evaluations", type=int, help=f"default, by size: {dict(budgets)}")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("results", Path(sys.argv[0]).stem))
    flags = parser.parse_args()
    if flags.seed < 0 or (flags.max_evaluations is not None and flags.max_evaluations < 1):
        parser.error("--max-evaluations must be at least 1, and --seed at least 0")
    try:
        flags.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot write to --out: {error}")
    if dolfin := sys.modules.get("dolfin"):
        dolfin.set_log_level(dolfin.LogLevel.ERROR)
    flags.methods = [flags.method] if flags.method else list(methods[:2])
    flags.parameters = {"seed": flags.seed, "max_evaluations": flags.max_evaluations}
    if flags.max_evaluations is None:
        published = paper and flags.methods[0].startswith("paper")
        flags.parameters["max_evaluations"] = (paper if published else budgets)[flags.size]
    return flags


def beside_mma(build: Callable[[int], Any], flags: argparse.Namespace) -> dict[str, Any]:
    """Run each method on a model that has a `problem`, its `fields` as controls, and `draw`."""
    results = {}
    for method in flags.methods:
        model = build(flags.size)
        solver = (SOLOSolver if method == "solo" else MMASolver)(model.problem, flags.parameters)
        solver.solve()
        results[method] = result = solver.result
        result.update(design=result.x, model=model)
        if result.explanation and is_root():
            print(result.explanation)
    return results


def draw_inverter(axes: Any, density: Any, motion: Any) -> None:
    """Both halves, deformed, over the outline at rest. The fields are pictures."""
    rest, solid, shift = density.points, density.values[:, 0], motion.values
    axis = np.flatnonzero(rest[:, 1] == 0)
    ends = axis[[rest[axis, 0].argmin(), rest[axis, 0].argmax()]]
    shift = shift * SHOWN_STROKE / np.abs(shift[ends, 0]).max()
    for side in (1, -1):
        moved = Triangulation(*((rest + shift) * [1, side]).T, density.cells)
        axes.tricontourf(moved, solid, [0.4, 2], colors="#1f4e79")
        still = Triangulation(*(rest * [1, side]).T, density.cells)
        axes.tricontour(still, solid, [0.4], colors="0.6", linewidths=0.7)
        axes.plot([0, 0], [0.92 * side, side], color="black", linewidth=5)
    for tail, head in ((-0.3, 0.1), (2.35, 1.95)):
        axes.annotate("", (head, 0), (tail, 0), arrowprops={"color": "C3", "width": 2})
    axes.set(xlim=(-0.35, 2.4), ylim=(-1.25, 1.25))


def draw_conditions(figure: Figure, supports: Sequence[Any], loads: Sequence[Any]) -> None:
    """On each design, a bar through the points of each support, and an arrow for each load.

    A load is the point where it acts, and the arrow's vector.
    """
    for axes in figure.axes:
        if axes.get_xlabel() != "x":
            continue
        style: dict[str, Any] = {"clip_on": False, "zorder": 5, "in_layout": False}
        for points in supports:
            axes.plot(*np.transpose(points), color="C2", lw=4, solid_capstyle="butt", **style)
        for point, vector in loads:
            if len(point) == 3:
                axes.quiver(*point, *vector, color="C3", lw=2, **style)
            else:
                arrow = {"color": "C3", "width": 2, "headwidth": 8, "headlength": 7}
                axes.annotate(
                    "", np.add(point, vector), point, arrowprops=arrow, annotation_clip=False
                )


def draw_panels(results: Mapping[str, OptimizeResult]) -> Figure:
    """Each model's own picture of the best design, at which its tape was left, and convergence."""
    figure = Figure(figsize=(4.8 * (len(results) + 1), 4), layout="constrained")
    *panels, last = figure.subplots(1, len(results) + 1)
    for axes, (name, result) in zip(panels, results.items(), strict=True):
        result.model.draw(axes, *(field.tape_value() for field in result.model.fields))
        axes.set(title=f"{name}: {result.fun:.4g}", xlabel="x", ylabel="y", aspect="equal")
    draw_convergence(last, results)
    return figure


def count_in(result: OptimizeResult, mma: OptimizeResult) -> None:
    """Add to `result` the solves and the time of the MMA run that gave its start."""
    result.update(nfev=result.nfev + mma.nfev, njev=result.get("njev", 0) + mma.get("njev", 0))
    result.history.loops += mma.history.loops


def raise_power(
    problem_at: Callable[[int, Any], Any], top: int, start: Any, parameters: dict[str, Any]
) -> OptimizeResult:
    """MMA on `problem_at(power, start)` in equal stages, with SIMP powers from 1 to `top`."""
    budget, result = parameters["max_evaluations"], None
    powers = range(1, top + 1)[-budget:]
    for power in powers:
        problem = problem_at(power, start if result is None else result.x)
        solver = MMASolver(problem, parameters | {"max_evaluations": budget // len(powers)})
        solver.solve()
        if result is not None:
            count_in(solver.result, result)
        result = solver.result
    return result


def draw_against(
    axes: Axes, results: Mapping[str, OptimizeResult], baseline: str, label: str
) -> None:
    """Convergence, with `baseline` as a level: it descended on another objective."""
    draw_convergence(axes, {name: r for name, r in results.items() if name != baseline})
    if baseline in results:
        axes.axhline(results[baseline].fun, color="0.4", linestyle="--", label=label)
        axes.plot(1, results[baseline].fun)  # a line alone does not widen the axes
        axes.legend()


def report(results: Mapping[str, OptimizeResult], out: Path, **extras: Any) -> None:
    """Print the table and write result.json, whose main keys are the first method's.

    Each result needs a `design`: the flat list in the layout that docs/demos.md gives.
    """
    if not is_root():
        return
    summaries = {
        name: {
            "objective": result.fun,
            "evaluations": result.nfev,
            "design": np.asarray(result.design).tolist(),
            "feasible": bool(result.feasible),
        }
        for name, result in results.items()
    }
    first = next(iter(summaries.values()))
    (out / "result.json").write_text(json.dumps(first | extras | {"methods": summaries}))
    print(tabulate(results))
    print(f"Pictures and result.json are in {out}")
