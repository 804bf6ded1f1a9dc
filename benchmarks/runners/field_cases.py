"""The problems on which the search on fields is measured."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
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
    coupled,
    imperfect,
    layouts,
    literature,
    nonlinear,
    outside,
    scripts,
    taped,
    transients,
)
from models.problems import (
    CHANNEL_BUDGETS,
    CHANNEL_TARGETS,
    COMPLIANCE_BUDGETS,
    COMPLIANCE_TARGETS,
    TRUSS_BUDGETS,
    TRUSS_TARGETS,
)

HARD = "hard", "hard, held out"
WHOLE = *HARD, "imperfect", "literature"  # the tables whose runs go on past a target
ADJOINT_BUDGET, SEEDS = 200, 3
PLAIN = "mma", "fields", "values"
USUAL = *PLAIN, "fixed rule"
ALL = *USUAL, "batch 4"
Chosen = dict[str, Any]


@dataclass
class Case:
    """`energy` is the gate and the column that the fixed rule reads."""

    search: Callable[[Chosen], Any]
    adjoint: Callable[[], Any]
    variables: int
    budget: int
    table: str
    methods: tuple[str, ...] = USUAL
    targets: tuple[float, ...] = ()
    energy: tuple[int, int] = 0, -1
    seeds: int | None = None  # for a problem on which there is a twin

    @property
    def has_twin(self) -> bool:
        return self.seeds is not None


def on_arrays(
    build: Callable[[], layouts.Layout],
    variables: int,
    budget: int,
    table: str,
    values: Any = None,
    min_feature_size: float | None = None,
    **keywords: Any,
) -> Case:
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
        model, *rest = posed()
        target = None if table in WHOLE else keywords["targets"][-1]
        return by_adjoint(outside.Nodal(model), *rest, target)

    return Case(search, adjoint, variables, budget, table, energy=(2, 1), **keywords)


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

    given = {"max_evaluations": ADJOINT_BUDGET, "progress": False, "callback": stop_at_target}
    task = read_task(start, Bounds(0, 1), volume, parse_options(given, SEARCH | RUN, "MMA"))
    run_mma(task, Objective(stand_in), lambda *_: model.gradient()[None])
    return OptimizeResult(history.result(""), clock=clock)


def on_mesh(
    build: Callable[[], Any],
    variables: int,
    budget: int,
    table: str,
    *targets: float,
    methods: tuple[str, ...] = ("mma", "fields"),
) -> Case:
    """For one of `outside`."""

    def posed() -> tuple[Any, Any, LinearConstraint]:
        model = build()
        shares = getattr(model, "shares", np.full(variables, 1 / variables))
        return model, np.full(variables, model.volume), LinearConstraint(shares, ub=model.volume)

    def search(options: Chosen) -> Any:
        (model, start, volume), (clock, note) = posed(), stopwatch()
        given = {"bounds": (0, 1), "constraints": volume, "mesh": model.mesh, "callback": note}
        return OptimizeResult(minimize(model, start, state=True, **given, **options), clock=clock)

    return Case(
        search,
        lambda: by_adjoint(*posed(), min(targets, default=None)),
        variables,
        budget,
        table,
        methods,
        targets,
        seeds=SEEDS,
    )


def rough(build: Callable[[], Any], variables: int) -> Case:
    """These runs go on to the end of their budget."""
    return on_mesh(build, variables, 30, "imperfect", methods=("mma", "fields", "local"))


def nodal(build: Callable[[], layouts.Layout]) -> Callable[[], outside.Nodal]:
    return lambda: outside.Nodal(build())


def stopwatch() -> tuple[dict[int, float], Callable[[Any], None]]:
    """The wall time at each count, and the callback that notes it."""
    clock, began = {}, time.perf_counter()
    return clock, lambda result: clock.update({result.nfev: time.perf_counter() - began})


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


def of_bracket(method: str, options: Chosen) -> Any:
    return bracket.optimise([method], options, bracket.SQUARES)[method]


def on_tape(
    build: Callable[[], Any],
    variables: int,
    budget: int,
    table: str,
    *targets: float,
    methods: tuple[str, ...] = (*USUAL, "local"),
    adjoint_budget: int = ADJOINT_BUDGET,
    **keywords: Any,
) -> Case:
    """Its results have a `clock`: the wall time at each count, from the solver's making."""

    def solved(kind: Any, options: Chosen) -> Any:
        kind(build(), {"max_evaluations": 1, "progress": False}).solve()  # loads the compiled forms
        problem, (clock, note) = build(), stopwatch()
        unchecked = (
            {"verify_resume": False} if kind is SOLOSolver else {}
        )  # a clock changes nothing
        solver = kind(problem, options | unchecked | {"callback": note})
        solver.solve()
        solver.result.clock = clock
        return solver.result

    adjoint = {
        "max_evaluations": adjoint_budget,
        "progress": False,
        "target": min(targets, default=None),
    }
    return Case(
        lambda options: solved(SOLOSolver, options), lambda: solved(MMASolver, adjoint),
        variables, budget, table, methods, targets, seeds=SEEDS, **keywords,
    )  # fmt: skip


def for_twin(build: Callable[[], Any], variables: int, target: float) -> Case:
    return on_tape(
        build, variables, 120, "twin", target, methods=("mma", "fields", "local", "batch 4")
    )


def briefly(build: Callable[[], Any], variables: int, table: str, *targets: float) -> Case:
    return on_tape(build, variables, 60, table, *targets, methods=("mma", "fields"))


def unseen(build: Callable[[], Any], variables: int, target: float) -> Case:
    return briefly(build, variables, "twin, held out", target)


def to_the_end(build: Callable[[], Any], table: str, *targets: float) -> Case:
    """SOLO makes 15 solves and each adjoint 60, whatever the target."""
    case = on_tape(build, 0, 15, table, methods=("mma", "fields"), adjoint_budget=60)
    return replace(case, targets=targets)


def of_demo(demo: Any, size: int, budget: int, target: float) -> Case:
    def search(options: Chosen) -> Any:
        return demo.optimise(size, "solo", options)

    return Case(
        search,
        NotImplemented,
        size,
        budget,
        "paper",
        ("fields",),
        (target,),
        seeds=SEEDS if demo is channel else None,
    )


def of_compliance(size: int) -> Case:
    return on_tape(
        lambda: compliance.Compliance(size).problem, size, COMPLIANCE_BUDGETS[size], "paper",
        *COMPLIANCE_TARGETS[size], methods=("mma", "fields"),
    )  # fmt: skip


CASES = {
    **{m.__name__: to_the_end(m, "literature", target) for m, target in literature.TARGETS.items()},
    "inverter": for_twin(lambda: mechanism.Inverter().problem, 3136, -0.88),
    "lens": for_twin(lambda: lens.Lens().problem, 4800, -3.22),
    "cooler": for_twin(coupled.cooler, 3200, 0.0465),
    "aquifer": for_twin(lambda: aquifer.Aquifer().problem, 1681, 1e-4),
    "cloak": for_twin(coupled.cloak, 1000, 1e-4),
    "actuator": unseen(coupled.actuator, 2304, -0.9551),
    "isolator": unseen(coupled.isolator, 481, 0.01001),
    "diverter": unseen(coupled.diverter, 1024, 0.03127),
    "fuse": unseen(coupled.fuse, 1369, -2.099),
    "reactor": unseen(coupled.reactor, 1152, 0.8026),
    "shaping": unseen(coupled.shaping, 676, 0.01173),
    "CalculiX": on_mesh(outside.CalculixInverter, 1225, 40, "outside", -0.92, methods=("fields",)),
    "HotSpot, nodal": on_mesh(nodal(layouts.HotSpot), 3136, 60, "outside", 4.04),
    "Bracket, nodal": on_mesh(nodal(layouts.Bracket), 1600, 60, "outside", 1.25),
    "Inverter, nodal": on_mesh(nodal(layouts.Inverter), 1800, 60, "outside", -0.99),
    "membrane": on_mesh(outside.Membrane, 1600, 40, "outside", -1.625),
    "tuner": on_mesh(outside.Tuner, 1200, 40, "outside", -0.01008),
    "column": on_mesh(outside.Column, 1024, 40, "outside", -1.277),
    "quench": on_mesh(outside.Quench, 900, 40, "outside", 1.006),
    "25 rows": briefly(lambda: taped.infill(5), 3200, "rows", 1.56),
    "400 rows": briefly(lambda: taped.infill(20), 3200, "rows", 1.772),
    "Sink, noisy": rough(lambda: imperfect.Noisy(layouts.Sink(28)), 784),
    "Sink, grainy": rough(lambda: imperfect.grainy(layouts.Sink(28)), 784),
    "Inverter, noisy": rough(lambda: imperfect.Noisy(layouts.Inverter(20)), 800),
    "Inverter, grainy": rough(lambda: imperfect.grainy(layouts.Inverter(20)), 800),
    "Inverter, refined": rough(lambda: imperfect.Refined(layouts.Inverter, 20), 800),
    "sharp": briefly(nonlinear.sharp, 3136, "laws", -1.08),
    "yielding": briefly(nonlinear.yielding, 2304, "laws", -1.19),
    "radiator": briefly(nonlinear.radiator, 3200, "laws", 0.149),
    "contact": briefly(nonlinear.contact, 2400, "laws", 0.2124),
    "rotation": briefly(nonlinear.rotation, 2048, "laws", 0.2578),
    "plastic": briefly(nonlinear.plastic, 1024, "laws", 0.1241),
    "springback": briefly(nonlinear.springback, 1024, "laws", 0.1604),
    "wave": briefly(transients.wave, 1152, "time", 0.01633),
    "hotplate": briefly(transients.hotplate, 1152, "time", 0.4123),
    "ringing": briefly(transients.ringing, 576, "time", 0.2166),
    "brake": briefly(transients.brake, 1152, "time", 0.2974),
    "stop": briefly(nonlinear.stop, 2304, "laws, held out", 0.1016),
    "rubber": briefly(nonlinear.rubber, 1600, "laws, held out", -0.3168),
    "forming": briefly(nonlinear.forming, 1536, "laws, held out", 0.07072),
    "Chips, nodal": on_mesh(nodal(layouts.Chips), 2560, 60, "laws, held out", 2.826),
    "Portal, nodal": on_mesh(nodal(layouts.Portal), 1504, 60, "laws, held out", 0.3736),
    "Jaw, nodal": on_mesh(nodal(layouts.Jaw), 1470, 60, "laws, held out", -1.06),
    "Beam": on_arrays(layouts.Beam, 2700, 75, "tuned", methods=ALL, targets=(216.9,)),
    "Sink": on_arrays(layouts.Sink, 3136, 75, "tuned", methods=ALL, targets=(2.67,)),
    "heat sink": on_tape(
        lambda: heat_sink.heat_sink(100), 10_201, 150, "tuned", 0.052, 0.045, 0.0347
    ),
    **{f"compliance-{n}": of_compliance(n) for n in COMPLIANCE_BUDGETS},
    **{
        f"channel-{n}": of_demo(channel, n, CHANNEL_BUDGETS[n], CHANNEL_TARGETS[n])
        for n in CHANNEL_BUDGETS
    },
    **{f"truss-{n}": of_demo(truss, n, TRUSS_BUDGETS[n], TRUSS_TARGETS[n]) for n in TRUSS_BUDGETS},
    "MBB beam": on_tape(lambda: beam.beam(40), 9600, 120, "held out", 0.2099),
    "3D cantilever": on_tape(lambda: cantilever.cantilever(12), 2275, 120, "tuned", 0.1214),
    "Stokes": on_tape(taped.stokes, 2048, 120, "held out", 0.08825, energy=(0, 1)),
    "transient": on_tape(taped.transient, 2592, 120, "held out", 0.3961, energy=(0, 4)),
    "nonlinear": on_tape(taped.nonlinear, 2025, 120, "tuned", 0.2005),
    "two loads": on_tape(taped.two_loads, 1653, 120, "tuned", 0.1323, energy=(0, 4)),
    "least volume": on_tape(
        taped.least_volume, 1653, 120, "held out", 0.4623, methods=(*PLAIN, "local")
    ),
    "3D table": on_tape(taped.table, 6912, 120, "held out", 0.07742),
    "projection": on_tape(taped.projection, 3600, 120, "held out", 0.1375),
    "graded": on_tape(taped.graded, 1369, 120, "held out", 0.1358),
    "sheet": on_tape(taped.sheet, 3200, 120, "held out", 0.4612),
    "absorber": on_tape(taped.absorber, 4608, 120, "held out", 0.5884, energy=(0, 1)),
    "source": on_tape(taped.source, 4608, 200, "held out", 0.03826, energy=(0, 1)),
    "boundary": on_tape(taped.boundary, 2401, 200, "held out", 0.02023, energy=(0, 1)),
    "heating": on_tape(scripts.heating, 1620, 120, "time", 0.1891, methods=(*PLAIN, "local")),
    "Sink, coarse": on_arrays(
        lambda: layouts.Sink(50, 2), 2500, 150, "finer", methods=PLAIN, targets=(2.751,)
    ),
    "Sink, fine": on_arrays(
        lambda: layouts.Sink(500, 20),
        250_000,
        150,
        "finer",
        methods=("mma", "fields"),
        targets=(2.611,),
    ),
    "HotSpot": hard(layouts.HotSpot, 300, 4.04),
    "Bracket": hard(layouts.Bracket, 1000, 1.37),
    "Inverter": hard(layouts.Inverter, 2000, -0.95),
    "Beam, binary": hard(layouts.Beam, 300, 212.6, values=(0, 1)),
    "Sink, binary": hard(layouts.Sink, 300, 2.70, values=(0, 1)),
    "Beam, binary, size 3": hard(layouts.Beam, 300, 223, values=(0, 1), min_feature_size=3),
    "Beam, binary, no filter": hard(lambda: layouts.Beam(radius=1), 300, 199.6, values=(0, 1)),
    "bracket demo": Case(
        lambda options: of_bracket("solo", options),
        lambda: of_bracket("mma", {"max_evaluations": 400, "progress": False}),
        6625,
        100,
        "hard",
        ("mma", "fields"),
        (8.0,),
        seeds=SEEDS,
    ),
    "heat storage": Case(heat, NotImplemented, 100, 1000, "hard", ("fields", "values"), (0.0124,)),
    "Chips": hard(layouts.Chips, 300, 2.71, table="hard, held out"),
    "Portal": hard(layouts.Portal, 1000, 0.3642, table="hard, held out"),
    "Jaw": hard(layouts.Jaw, 2000, -1.086, table="hard, held out"),
    "Wheel, binary": hard(layouts.Wheel, 300, 19.95, table="hard, held out", values=(0, 1)),
    "Crane, four levels": hard(
        layouts.Crane, 300, 96.7, table="hard, held out", values=(0, 0.4, 0.7, 1)
    ),
}

BOUNDS_ONLY = {
    "fibre_angle", "aquifer", "shaping", "source", "boundary", "lens",
    "pml_lens", "cloak", "mixed_darcy", "cantilever_shape", "diverter",
}  # fmt: skip


def adjoints_of(name: str) -> list[str]:
    """NLopt's MMA runs wherever there is a gradient, and its rivals in the timed tables."""
    if "mma" not in (case := CASES[name]).methods:
        return []
    rivals = case.has_twin and case.table not in ("rows", "hard", "time", "paper")
    return ["mma", *["mmapy"] * rivals, *["L-BFGS-B"] * (name in BOUNDS_ONLY)]
