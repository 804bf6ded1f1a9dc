"""The problems on which the search on fields is measured."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, OptimizeResult

import aquifer
import beam
import bracket
import cantilever
import channel
import compliance
import heat_sink
import heat_storage
import lens
import mechanism
import truss
from fenics_solo import MMASolver, SOLOSolver, minimize
from fenics_solo.baselines.moving_asymptotes import run_mma
from fenics_solo.evaluation.objective import Objective
from fenics_solo.history import History, Outcome
from fenics_solo.options import RUN, SEARCH, parse_options
from fenics_solo.search.task import read_task
from models import (
    ablated,
    coupled,
    imperfect,
    layouts,
    literature,
    nonlinear,
    outside,
    taped,
    transients,
)
from models.problems import (
    CHANNEL_BUDGETS,
    CHANNEL_TARGETS,
    COMPLIANCE_TARGETS,
    TRUSS_BUDGETS,
    TRUSS_TARGETS,
)

WHOLE = "no mesh", "imperfect", "literature", "ablated"  # whose runs go on past a target
TIMED = "linear", "nonlinear", "outside"
ADJOINT_BUDGET, SEEDS = 200, 3
Chosen = dict[str, Any]


@dataclass
class Case:
    """`search` runs ours with some options, and `adjoint` the baseline, if there is one."""

    search: Callable[[Chosen], Any]
    adjoint: Callable[[], Any] | None
    variables: int
    budget: int
    table: str
    targets: tuple[float, ...] = ()


def on_arrays(
    build: Callable[[], layouts.Layout], budget: int, target: float, **given: Any
) -> Case:
    """With fields on the cells and no mesh, there is no twin."""
    variables = int(build().domain.sum())

    def posed() -> tuple[layouts.Layout, Any, LinearConstraint]:
        model = build()
        volume = LinearConstraint(np.full(variables, 1 / variables), -np.inf, model.volume)
        return model, np.full(variables, model.volume), volume

    def search(options: Chosen) -> Any:
        model, start, volume = posed()
        options = {"state": True, "coordinates": model.points} | given | options
        fun = model if options["state"] else lambda x: model(x)[0]
        return minimize(fun, start, bounds=(0, 1), constraints=volume, **options)

    def adjoint() -> Any:
        model, *rest = posed()
        return by_adjoint(outside.Nodal(model), *rest, None)

    return Case(search, adjoint, variables, budget, "no mesh", (target,))


def by_adjoint(model: Any, start: Any, volume: LinearConstraint, target: float | None) -> Any:
    """MMA descends on the model's stand-in, and is scored by its true value."""
    history, clock, began = History(), {}, time.perf_counter()

    def stand_in(design: Any) -> float:
        value, excess = model(design)[0], max((volume.A @ design)[0] - model.volume - 1e-8, 0)
        history.append(Outcome(value).at(design, 0, "mma", excess))
        clock[len(history)] = time.perf_counter() - began
        return model.stand_in()

    def stop_at_target(_: Any) -> None:
        if target is not None and history.best is not None and history.best.value <= target:
            raise StopIteration

    given = {"max_evaluations": ADJOINT_BUDGET, "progress": False} | looking(stop_at_target)
    task = read_task(start, Bounds(0, 1), volume, parse_options(given, SEARCH | RUN, "MMA"))
    run_mma(task, Objective(stand_in), lambda *_: model.gradient()[None])
    return OptimizeResult(history.result(""), clock=clock)


def on_mesh(build: Callable[[], Any], variables: int, budget: int, *targets: float) -> Case:
    """For one of `outside` or, with no target, of `imperfect`."""

    def posed() -> tuple[Any, Any, LinearConstraint]:
        model = build()
        shares = getattr(model, "shares", np.full(variables, 1 / variables))
        return model, np.full(variables, model.volume), LinearConstraint(shares, ub=model.volume)

    def search(options: Chosen) -> Any:
        (model, start, volume), (clock, note) = posed(), stopwatch()
        given = {"bounds": (0, 1), "constraints": volume, "mesh": model.mesh} | looking(note)
        return OptimizeResult(minimize(model, start, state=True, **given, **options), clock=clock)

    def adjoint() -> Any:
        return by_adjoint(*posed(), min(targets, default=None))

    return Case(search, adjoint, variables, budget, "outside" if targets else "imperfect", targets)


def nodal(build: Callable[[], layouts.Layout]) -> Callable[[], outside.Nodal]:
    return lambda: outside.Nodal(build())


def looking(callback: Callable[[Any], None]) -> Chosen:
    """The callback changes nothing, so no solve is spent to see whether it did."""
    return {"callback": callback, "verify_resume": False}


def stopwatch() -> tuple[dict[int, float], Callable[[Any], None]]:
    """The wall time at each count, and the callback that notes it."""
    clock, began = {}, time.perf_counter()
    return clock, lambda result: clock.update({result.nfev: time.perf_counter() - began})


def heat(options: Chosen) -> Any:
    return heat_storage.optimise("solo", options)


def of_bracket(method: str, options: Chosen) -> Any:
    return bracket.optimise([method], options, bracket.SQUARES)[method]


def on_tape(build: Callable[[], Any], variables: int, table: str, *targets: float) -> Case:
    """Its results have a `clock`: the wall time at each count, from the solver's making."""

    def solved(kind: Any, options: Chosen) -> Any:
        kind(build(), {"max_evaluations": 1, "progress": False}).solve()  # loads the compiled forms
        problem, (clock, note) = build(), stopwatch()
        solver = kind(problem, options | looking(note))
        solver.solve()
        solver.result.clock = clock
        return solver.result

    budget, adjoint = 60, {"max_evaluations": ADJOINT_BUDGET, "target": min(targets, default=None)}
    if table in ("literature", "ablated"):
        budget, adjoint = 15, {"max_evaluations": 60}
    adjoint["progress"] = False
    return Case(
        lambda options: solved(SOLOSolver, options), lambda: solved(MMASolver, adjoint),
        variables, budget, table, targets,
    )  # fmt: skip


def of_demo(demo: Any, size: int, budget: int, target: float) -> Case:
    return Case(partial(demo.optimise, size, "solo"), None, size, budget, "paper", (target,))


BINARY = {"values": (0, 1)}
CASES = {
    **{m.__name__: on_tape(m, 0, "literature", aim) for m, aim in literature.TARGETS.items()},
    **{m.__name__: replace(on_tape(m, 0, "ablated"), adjoint=None) for m in ablated.TAPES},
    **{
        name: replace(on_mesh(*model), adjoint=None, table="ablated")
        for name, model in ablated.OUTSIDE.items()
    },
    "inverter": on_tape(lambda: mechanism.Inverter().problem, 3136, "linear", -0.88),
    "inverter, fine": on_tape(lambda: mechanism.Inverter(140).problem, 78_400, "linear", -0.88),
    "lens": on_tape(lambda: lens.Lens().problem, 4800, "linear", -3.22),
    "aquifer": on_tape(lambda: aquifer.Aquifer().problem, 1681, "linear", 1e-4),
    "MBB beam": on_tape(lambda: beam.beam(40), 9600, "linear", 0.2099),
    "heat sink": on_tape(lambda: heat_sink.heat_sink(100), 10_201, "linear", 0.0347),
    "two loads": on_tape(taped.two_loads, 1653, "linear", 0.1323),
    "least volume": on_tape(taped.least_volume, 1653, "linear", 0.4623),
    "3D table": on_tape(taped.table, 6912, "linear", 0.07742),
    "3D cantilever": on_tape(lambda: cantilever.cantilever(12), 2275, "linear", 0.1214),
    "400 rows": on_tape(lambda: taped.infill(20), 3200, "linear", 1.772),
    "Stokes": on_tape(taped.stokes, 2048, "linear", 0.08825),
    "source": on_tape(taped.source, 4608, "linear", 0.03826),
    "cooler": on_tape(coupled.cooler, 3200, "linear", 0.0465),
    "cloak": on_tape(coupled.cloak, 1000, "linear", 1e-4),
    "actuator": on_tape(coupled.actuator, 2304, "linear", -0.9551),
    "isolator": on_tape(coupled.isolator, 481, "linear", 0.01001),
    "fuse": on_tape(coupled.fuse, 1369, "nonlinear", -2.099),
    "reactor": on_tape(coupled.reactor, 1152, "nonlinear", 0.8026),
    "diverter": on_tape(coupled.diverter, 1024, "nonlinear", 0.03127),
    "radiator": on_tape(nonlinear.radiator, 3200, "nonlinear", 0.149),
    "contact": on_tape(nonlinear.contact, 2400, "nonlinear", 0.2124),
    "stop": on_tape(nonlinear.stop, 2304, "nonlinear", 0.1016),
    "rotation": on_tape(nonlinear.rotation, 2048, "nonlinear", 0.2578),
    "rubber": on_tape(nonlinear.rubber, 1600, "nonlinear", -0.3168),
    "plastic": on_tape(nonlinear.plastic, 1024, "nonlinear", 0.1241),
    "springback": on_tape(nonlinear.springback, 1024, "nonlinear", 0.1604),
    "wave": on_tape(transients.wave, 1152, "nonlinear", 0.01633),
    "ringing": on_tape(transients.ringing, 576, "nonlinear", 0.2166),
    "hotplate": on_tape(transients.hotplate, 1152, "nonlinear", 0.4123),
    "CalculiX": replace(on_mesh(outside.CalculixInverter, 1225, 40, -0.92), adjoint=None),
    "Inverter, nodal": on_mesh(nodal(layouts.Inverter), 1800, 60, -0.99),
    "Jaw, nodal": on_mesh(nodal(layouts.Jaw), 1470, 60, -1.06),
    "HotSpot, nodal": on_mesh(nodal(layouts.HotSpot), 3136, 60, 4.04),
    "Bracket, nodal": on_mesh(nodal(layouts.Bracket), 1600, 60, 1.25),
    "Portal, nodal": on_mesh(nodal(layouts.Portal), 1504, 60, 0.3736),
    "membrane": on_mesh(outside.Membrane, 1600, 40, -1.625),
    "tuner": on_mesh(outside.Tuner, 1200, 40, -0.01008),
    "column": on_mesh(outside.Column, 1024, 40, -1.277),
    "quench": on_mesh(outside.Quench, 900, 40, 1.006),
    "Sink, noisy": on_mesh(lambda: imperfect.Noisy(layouts.Sink(28)), 784, 30),
    "Sink, grainy": on_mesh(lambda: imperfect.grainy(layouts.Sink(28)), 784, 30),
    "Inverter, noisy": on_mesh(lambda: imperfect.Noisy(layouts.Inverter(20)), 800, 30),
    "Inverter, grainy": on_mesh(lambda: imperfect.grainy(layouts.Inverter(20)), 800, 30),
    "Inverter, refined": on_mesh(lambda: imperfect.Refined(layouts.Inverter, 20), 800, 30),
    "Beam": on_arrays(layouts.Beam, 75, 216.9),
    "Sink": on_arrays(layouts.Sink, 75, 2.67),
    "Inverter": on_arrays(layouts.Inverter, 2000, -0.95),
    "HotSpot": on_arrays(layouts.HotSpot, 300, 4.04),
    "Bracket": on_arrays(layouts.Bracket, 1000, 1.37),
    "Portal": on_arrays(layouts.Portal, 1000, 0.3642),
    "Beam, binary": on_arrays(layouts.Beam, 300, 212.6, **BINARY),
    "Sink, binary": on_arrays(layouts.Sink, 300, 2.70, **BINARY),
    "Beam, binary, size 3": on_arrays(layouts.Beam, 300, 223, min_feature_size=3, **BINARY),
    "Beam, binary, no filter": on_arrays(lambda: layouts.Beam(radius=1), 300, 199.6, **BINARY),
    "Sink, binary, no filter": on_arrays(lambda: layouts.Sink(radius=1), 300, 2.70, **BINARY),
    "Crane, four levels": on_arrays(layouts.Crane, 300, 96.7, values=(0, 0.4, 0.7, 1)),
    "heat storage": Case(heat, None, 100, 1000, "no mesh", (0.0124,)),
    "bracket demo": Case(
        partial(of_bracket, "solo"),
        partial(of_bracket, "mma", {"max_evaluations": 400, "progress": False}),
        6625, 100, "no mesh", (8.0,),
    ),
    **{
        f"compliance-{n}": on_tape(
            lambda n=n: compliance.Compliance(n).problem, n, "paper", *COMPLIANCE_TARGETS[n]
        )
        for n in COMPLIANCE_TARGETS
    },
    **{
        f"channel-{n}": of_demo(channel, n, CHANNEL_BUDGETS[n], CHANNEL_TARGETS[n])
        for n in CHANNEL_BUDGETS
    },
    **{f"truss-{n}": of_demo(truss, n, TRUSS_BUDGETS[n], TRUSS_TARGETS[n]) for n in TRUSS_BUDGETS},
}  # fmt: skip

BOUNDS_ONLY = {
    "fibre_angle", "aquifer", "source", "lens", "pml_lens", "cloak", "mixed_darcy",
    "cantilever_shape", "diverter",
}  # fmt: skip


def adjoints_of(name: str) -> list[str]:
    """NLopt's MMA runs wherever there is a gradient, and its rivals where there is a twin."""
    if (case := CASES[name]).adjoint is None:
        return []
    rivals = case.table not in ("no mesh", "paper") and name != "400 rows"  # mmapy's are dense
    return ["mma", *["mmapy"] * rivals, *["L-BFGS-B"] * (name in BOUNDS_ONLY)]
