"""Solve the solid-and-void part, and write all of a deck's results."""

from __future__ import annotations

import json
import logging
import time
from pathlib import Path
from typing import Any

import meshio
import numpy as np
from scipy.optimize import OptimizeResult

from ..errors import MeshError
from ..report.files import write_surface
from ..report.parts import Cells, smooth_surface
from ..types import Array
from . import cutting
from .analysis import Analysis, Solution
from .goals import Mass
from .page import page
from .problem import Problem
from .replica import Replica
from .running import SolverError
from .steps import Procedure

logger = logging.getLogger("fenics_solo")
OUTPUTS = "result.json", "design.inp", "design.vtu", "part.stl", "report.html"


def write_outputs(
    problem: Problem,
    original: Solution,
    replica: Replica | None,
    result: OptimizeResult,
    folder: Path,
    began: float,
) -> None:
    """Also complete the `result`. An interrupted run solves no part."""
    if result.x is None:
        return
    analysis, runner = problem.analysis, problem.analysis.runner
    best, part, failure = problem.solved(result.x), None, "the run was interrupted"
    outline = cutting.outline(problem, result.x, None if result.interrupted else replica)
    try:
        part = (
            None
            if result.interrupted
            else analysis.solved(cutting.solid(analysis, outline), "part")
        )
    except SolverError as error:
        logger.warning("The solid-and-void part could not be solved. %s", failure := str(error))
    result.update(
        _summary(problem, best), density=best.density, out=folder, runs=dict(runner.counts())
    )
    result.update(original=_summary(problem, original), replica=replica is not None)
    result.part = {"error": failure} if part is None else _summary(problem, part)
    text = runner.writer.design(best.shares)
    (folder / "design.inp").write_bytes(text.encode(errors="surrogateescape"))
    meshio.vtu.write(str(folder / "design.vtu"), _with_fields(analysis, best, part))
    try:
        write_surface(folder / "part.stl", *surface(analysis, outline))
    except MeshError as error:
        logger.warning("There is no part.stl. %s", error)
    record = _record(problem, result)
    shapes = (original, original.density), (best, outline)
    pictured = [(s, surface(analysis, shape, False)) for s, shape in shapes if shape.any()]
    (folder / "report.html").write_text(page(analysis, record, pictured, part), "utf-8", "replace")
    record["seconds"] = {"calculix": runner.seconds(), "this call": time.perf_counter() - began}
    (folder / "result.json").write_text(json.dumps(record, indent=1, allow_nan=False) + "\n")
    result.seconds = record["seconds"]


def _summary(problem: Problem, solution: Solution) -> dict[str, Any]:
    analysis, mass = problem.analysis, Mass(problem.analysis, "mass")
    values = {goal: goal.value(solution) for goal in problem.limits}
    return {
        "fun": problem.goal.reported(solution),
        "volume": float(np.average(solution.density[analysis.free], weights=analysis.volumes)),
        "mass": mass.value(solution) if mass.is_known else None,
        "limits": {
            goal.name: {
                "value": values[goal], "limit": limit,
                "met": bool(goal.sense * (values[goal] - limit) <= 1e-6 * abs(limit)),
            }
            for goal, limit in problem.limits.items()
        },
    }  # fmt: skip


def _record(problem: Problem, result: OptimizeResult) -> dict[str, Any]:
    names = "fun volume mass limits part original success feasible status message nfev runs seed"
    history = [
        {
            "value": None if e.failed else e.value, "volume": float(problem.shares @ e.x),
            "feasible": bool(e.feasible), "error": e.error,
        }
        for e in result.history
    ]  # fmt: skip
    return {name: result[name] for name in names.split()} | {
        "objective": problem.goal.name, "maximize": problem.goal.sense < 0,
        "radius": problem.analysis.radius, "replica": result.replica, "history": history,
    }  # fmt: skip


def surface(analysis: Analysis, density: Array, revolved: bool = True) -> tuple[Array, Array]:
    deck, frozen = analysis.deck, np.ones(density.size, dtype=bool)
    frozen[analysis.free] = False
    thicknesses = deck.thicknesses
    if deck.is_axisymmetric:
        thicknesses = 0 * thicknesses + 1e-3 * np.ptp(deck.centres)
    blocks = [(str(block.kind), block.nodes) for block in deck.blocks]
    cells = Cells(deck.model.points, blocks, thicknesses, revolved and deck.is_axisymmetric)
    return smooth_surface(cells, density, frozen)


def _with_fields(analysis: Analysis, best: Solution, part: Solution | None) -> meshio.Mesh:
    deck, mesh = analysis.deck, analysis.deck.mesh()
    on_cells = {"density": best.density, "element": deck.numbers}
    on_cells |= {} if part is None else {"part": part.density}
    for k, step in enumerate(analysis.steps):
        number = f" {k + 1}" * (len(analysis.steps) > 1)
        if step.procedure is Procedure.STATIC:
            mesh.point_data[f"displacement{number}"] = best.of(k, "displacements")
            on_cells[f"von Mises{number}"] = best.of(k, "stresses")
        elif step.procedure is Procedure.FREQUENCY:
            mesh.point_data[f"first mode{number}"] = best.results[f"{k}/displacements"][0]
        elif step.procedure is Procedure.HEAT:
            mesh.point_data[f"temperature{number}"] = best.of(k, "temperatures")[:, 0]
    mesh.cell_data = {name: deck.by_block(values) for name, values in on_cells.items()}
    return mesh
