"""The problems on which the search on fields is measured."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint

import beam
import cantilever
import channel
import compliance
import heat_sink
import heat_storage
import layouts
import scripts
import taped
import truss
from fenics_solo import MMASolver, SOLOSolver, minimize
from fenics_solo.baselines.moving_asymptotes import run_mma
from fenics_solo.evaluation.objective import Objective
from fenics_solo.history import History, Outcome
from fenics_solo.options import RUN, SEARCH, parse_options
from fenics_solo.search.task import read_task
from problems import (
    CHANNEL_BUDGETS,
    CHANNEL_TARGETS,
    COMPLIANCE_BUDGETS,
    COMPLIANCE_TARGETS,
    TRUSS_BUDGETS,
    TRUSS_TARGETS,
)

ADJOINT_BUDGET = 200
PLAIN = "mma", "fields", "values"
USUAL = *PLAIN, "fixed rule"
ALL = *USUAL, "batch 4"
Chosen = dict[str, Any]


@dataclass
class Case:
    """Without `targets`, the target is `margin` times adjoint MMA's end. `energy` is the gate
    and the column that the fixed rule reads."""

    search: Callable[[Chosen], Any]
    adjoint: Callable[[], Any]
    variables: int
    budget: int
    table: str
    methods: tuple[str, ...] = USUAL
    targets: tuple[float, ...] = ()
    margin: float = 1.02
    energy: tuple[int, int] = 0, -1


def on_arrays(
    build: Callable[[], layouts.Layout],
    variables: int,
    budget: int,
    table: str,
    values: Any = None,
    min_feature_size: float | None = None,
    move: float = 1,
    **keywords: Any,
) -> Case:
    """With a `move` limit below 1, MMA keeps within it for ten solves at a time."""

    def posed() -> tuple[layouts.Layout, Any, LinearConstraint]:
        model = build()
        volume = LinearConstraint(np.full(variables, 1 / variables), -np.inf, model.volume)
        return model, np.full(variables, model.volume), volume

    def search(options: Chosen) -> Any:
        model, start, volume = posed()
        options = {"state": True, "values": values, "coordinates": model.points} | options
        options["min_feature_size"] = min_feature_size
        fun = model if options["state"] else lambda x: model(x)[0]
        return minimize(fun, start, bounds=(0, 1), constraints=volume, **options)

    def adjoint() -> Any:
        model, start, volume = posed()
        history = History()

        def stand_in(design: Any) -> float:
            value, excess = model(design)[0], max(design.mean() - model.volume - 1e-8, 0)
            history.append(Outcome(value).at(design, 0, "mma", excess))
            return model.stand_in(model.solution)[0]

        while (left := ADJOINT_BUDGET - len(history)) > 0:
            budget = {"max_evaluations": left if move == 1 else min(left, 10), "progress": False}
            bounds = Bounds(np.maximum(start - move, 0), np.minimum(start + move, 1))
            task = read_task(start, bounds, volume, parse_options(budget, SEARCH | RUN, "MMA"))
            start = run_mma(task, Objective(stand_in), lambda *_: model.gradient()[None]).x
            if move == 1:
                break
        return history.result("")

    return Case(search, adjoint, variables, budget, table, energy=(2, 1), **keywords)


def hard(
    build: Callable[[], layouts.Layout],
    budget: int,
    *targets: float,
    table: str = "hard",
    **keywords: Any,
) -> Case:
    """These runs go on to the end of their budget."""
    variables = int(build().domain.sum())
    return on_arrays(build, variables, budget, table, methods=PLAIN, targets=targets, **keywords)


def heat(options: Chosen) -> Any:
    return heat_storage.optimise("solo", options)


def on_tape(build: Callable[[], Any], *arguments: Any, **keywords: Any) -> Case:
    def solved(solver: Any) -> Any:
        solver.solve()
        return solver.result

    return Case(
        lambda options: solved(SOLOSolver(build(), options)),
        lambda: solved(MMASolver(build(), {"max_evaluations": ADJOINT_BUDGET, "progress": False})),
        *arguments,
        **keywords,
    )


def of_demo(demo: Any, size: int, budget: int, target: float) -> Case:
    def search(options: Chosen) -> Any:
        return demo.optimise(size, "solo", options)

    return Case(search, NotImplemented, size, budget, "paper", ("fields",), (target,))


def of_compliance(size: int) -> Case:
    return on_tape(
        lambda: compliance.Compliance(size).problem, size, COMPLIANCE_BUDGETS[size], "paper",
        ("mma", "fields"), COMPLIANCE_TARGETS[size],
    )  # fmt: skip


CASES = {
    "Beam": on_arrays(layouts.Beam, 2700, 75, "tuned", methods=ALL, targets=(216.9,)),
    "Sink": on_arrays(layouts.Sink, 3136, 75, "tuned", methods=ALL, targets=(2.67,)),
    "heat sink": on_tape(
        lambda: heat_sink.heat_sink(100), 10_201, 150, "tuned", USUAL, (0.052, 0.045)
    ),
    **{f"compliance-{n}": of_compliance(n) for n in COMPLIANCE_BUDGETS},
    **{
        f"channel-{n}": of_demo(channel, n, CHANNEL_BUDGETS[n], CHANNEL_TARGETS[n])
        for n in CHANNEL_BUDGETS
    },
    **{f"truss-{n}": of_demo(truss, n, TRUSS_BUDGETS[n], TRUSS_TARGETS[n]) for n in TRUSS_BUDGETS},
    "MBB beam": on_tape(lambda: beam.beam(40), 9600, 120, "held out"),
    "3D cantilever": on_tape(lambda: cantilever.cantilever(12), 2275, 120, "tuned"),
    "Stokes": on_tape(taped.stokes, 2048, 120, "held out", energy=(0, 1)),
    "transient": on_tape(taped.transient, 2592, 120, "held out", energy=(0, 4)),
    "nonlinear": on_tape(taped.nonlinear, 2025, 120, "tuned"),
    "two loads": on_tape(taped.two_loads, 1653, 120, "tuned", energy=(0, 4)),
    "least volume": on_tape(taped.least_volume, 1653, 120, "held out", PLAIN),
    "3D table": on_tape(taped.table, 6912, 120, "held out"),
    "projection": on_tape(taped.projection, 3600, 120, "held out"),
    "graded": on_tape(taped.graded, 1369, 120, "held out"),
    "sheet": on_tape(taped.sheet, 3200, 120, "held out"),
    "absorber": on_tape(taped.absorber, 4608, 120, "held out", energy=(0, 1)),
    "source": on_tape(taped.source, 4608, 200, "held out", margin=1.3, energy=(0, 1)),
    "boundary": on_tape(taped.boundary, 2401, 200, "held out", margin=1.3, energy=(0, 1)),
    "heating": on_tape(scripts.heating, 1620, 120, "held out", PLAIN),
    "Sink, coarse": on_arrays(lambda: layouts.Sink(50, 2), 2500, 150, "finer", methods=PLAIN),
    "Sink, fine": on_arrays(
        lambda: layouts.Sink(500, 20), 250_000, 150, "finer", methods=("mma", "fields")
    ),
    "HotSpot": hard(layouts.HotSpot, 300, 4.04),
    "Bracket": hard(layouts.Bracket, 1000, 1.37),
    "Inverter": hard(layouts.Inverter, 2000, -0.95, move=0.15),
    "Beam, binary": hard(layouts.Beam, 300, 212.6, values=(0, 1)),
    "Sink, binary": hard(layouts.Sink, 300, 2.70, values=(0, 1)),
    "Beam, binary, size 3": hard(layouts.Beam, 300, 223, values=(0, 1), min_feature_size=3),
    "Beam, binary, no filter": hard(lambda: layouts.Beam(radius=1), 300, values=(0, 1)),
    "heat storage": Case(heat, NotImplemented, 100, 1000, "hard", ("fields", "values"), (0.0124,)),
    "Chips": hard(layouts.Chips, 300, table="hard, held out", margin=1),
    "Portal": hard(layouts.Portal, 1000, table="hard, held out", margin=1),
    "Jaw": hard(layouts.Jaw, 2000, table="hard, held out", margin=0.95),
    "Wheel, binary": hard(layouts.Wheel, 300, table="hard, held out", values=(0, 1)),
    "Crane, four levels": hard(layouts.Crane, 300, table="hard, held out", values=(0, 0.4, 0.7, 1)),
}
