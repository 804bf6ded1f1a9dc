"""The benchmark's problems: the demos' models, and the small ones of other kinds."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint

from models import analytic

# By size. The runs with and without fields share these, as they share a table.
COMPLIANCE_BUDGETS = {25: 200, 121: 800}
COMPLIANCE_TARGETS = {25: (0.2998, 0.2957), 121: (0.2285, 0.2232)}
CHANNEL_BUDGETS = {160: 400, 640: 950}
# The best known ramp plus 0.0001, and the value of `demos/channel.py --size 640 --method mma`.
CHANNEL_TARGETS = {160: 0.95892, 640: 0.956405}
TRUSS_BUDGETS = {72: 1000, 432: 4000, 1008: 10_000}
TRUSS_TARGETS = {72: 0.068, 432: 0.067, 1008: 0.067}


@dataclass
class Problem:
    """`targets` fall; the run ends at the last. `truth` rescores a design, outside the count."""

    objective: Callable[[Any], float]
    start: Any
    bounds: tuple[Any, Any]
    budget: int
    targets: tuple[float, ...] = ()
    values: Any = None
    linear: LinearConstraint | None = None
    nonlinear: NonlinearConstraint | None = None
    layout: dict[str, Any] = field(default_factory=dict)
    feasible: Callable[[Any], bool] | None = None  # for limits hidden in the objective
    truth: Callable[[Any], float] | None = None
    paper: Any = None
    seconds: float = math.inf  # of one core, for the search and the solves together
    tolerance: float = 1e-6  # by which a constraint may be broken
    logarithm: bool = True  # peers that fit a model do much better on it, where it spans decades

    @property
    def constraints(self) -> list[Any]:
        return [c for c in (self.linear, self.nonlinear) if c is not None]


def compliance(size: int, seed: int) -> Problem:
    import compliance as demo

    side = round(size**0.5)
    edge = np.r_[0.5, np.ones(side - 2), 0.5] / (side - 1)
    return Problem(
        demo.Compliance(size).objective,
        np.full(size, 0.5),
        (0.0, 1.0),
        budget=COMPLIANCE_BUDGETS[size],
        targets=COMPLIANCE_TARGETS[size],
        linear=LinearConstraint(np.outer(edge, edge).ravel(), -np.inf, 0.5),
        layout={"shape": (side, side)},
        paper=demo.PAPER[size],
    )


def channel(size: int, seed: int) -> Problem:
    import channel as demo

    model = demo.Channel(size)
    return Problem(
        model.objective,
        np.zeros(size),
        (0.0, 1.0),
        budget=CHANNEL_BUDGETS[size],
        targets=(CHANNEL_TARGETS[size],),
        values=(0.0, 1.0),
        layout={"shape": (size // model.rows, model.rows)},
        paper=demo.PAPER["paper"],
    )


def heat(seed: int) -> Problem:
    import heat_storage as demo

    return Problem(
        demo.HeatStorage().objective,
        np.full(100, 0.5),
        (0.0, 1.0),
        budget=1500,
        targets=(0.0133, 0.0120),  # 3% below the goals for the fine mesh, which `truth` checks
        layout={"shape": (10, 10)},
        truth=lambda design: demo.fine_model().objective(design),
        paper=demo.PAPER,
    )


def truss(size: int, seed: int) -> Problem:
    import truss as demo

    tower = demo.Tower(size)
    return Problem(
        tower.objective,
        np.full(size, demo.START),
        (demo.AREAS[0], demo.AREAS[-1]),
        budget=TRUSS_BUDGETS[size],
        targets=(TRUSS_TARGETS[size],),
        values=demo.AREAS,
        layout={"coordinates": tower.nodes[tower.bars].mean(axis=1)},
        feasible=lambda design: tower.analyse(design)[1] < 1e-9,
        paper=demo.PAPER[size],
    )


def ten_bar(seed: int) -> Problem:
    sections = analytic.SECTIONS
    limits = NonlinearConstraint(analytic.ten_bar_limits, -np.inf, 1)
    start, bounds = np.full(10, sections[-1]), (sections[0], sections[-1])
    return Problem(
        analytic.ten_bar_weight,
        start,
        bounds,
        300,
        values=sections,
        nonlinear=limits,
        logarithm=False,
    )


def layout(seed: int) -> Problem:
    volume = LinearConstraint(np.ones(144), 48, 48)
    start = (np.arange(144) < 48).astype(float)
    return Problem(
        analytic.mean_temperature, start, (0.0, 1.0), 600,
        values=(0.0, 1.0), linear=volume, layout={"shape": (12, 12)},
    )  # fmt: skip


def ackley(seed: int) -> Problem:
    return Problem(analytic.ackley, np.zeros(10), (-5.0, 5.0), 300, logarithm=False)


def beam(seed: int) -> Problem:
    bounds = np.repeat([1.0, 30.0], analytic.SEGMENTS), np.repeat([5.0, 65.0], analytic.SEGMENTS)
    limits = NonlinearConstraint(analytic.beam_limits, -np.inf, 1)
    return Problem(
        analytic.beam_volume, bounds[1].copy(), bounds, 300, nonlinear=limits, logarithm=False
    )


def peak(seed: int) -> Problem:
    volume = LinearConstraint(np.full(49, 1 / 49), -np.inf, 0.4)
    return Problem(
        analytic.peak_temperature, np.full(49, 0.4), (0.0, 1.0), 300,
        linear=volume, layout={"shape": (7, 7)},
    )  # fmt: skip


def chain(seed: int) -> Problem:
    return Problem(analytic.chain_response, np.ones(12), (0.5, 4.0), 300, logarithm=False)


def noisy(seed: int) -> Problem:
    rng, exact = np.random.default_rng([seed, 1]), analytic.mean_temperature
    return Problem(
        lambda x: exact(x) * (1 + 0.02 * rng.standard_normal()), np.full(36, 0.4), (0.0, 1.0), 300,
        linear=LinearConstraint(np.full(36, 1 / 36), -np.inf, 0.4), layout={"shape": (6, 6)},
        truth=exact,
    )  # fmt: skip


def fragile(seed: int) -> Problem:
    return Problem(analytic.fragile_bowl, np.full(8, 3.0), (-5.0, 5.0), 300, logarithm=False)


PAPER: dict[str, Callable[[int], Problem]] = {
    **{f"compliance-{n}": functools.partial(compliance, n) for n in (25, 121)},
    **{f"channel-{n}": functools.partial(channel, n) for n in (160, 640)},
    "heat": heat,
    **{f"truss-{n}": functools.partial(truss, n) for n in (72, 432, 1008)},
}
TUNED = {"ten-bar": ten_bar, "layout": layout, "ackley": ackley}
HELD_OUT = {"beam": beam, "peak": peak, "chain": chain, "noisy": noisy, "fragile": fragile}
PROBLEMS = PAPER | TUNED | HELD_OUT
