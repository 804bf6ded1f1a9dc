"""A deck's goals as a problem on arrays, whose gradients are known."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeResult

from ..api.strategies import strategy_factory
from ..errors import OptionError
from ..evaluation.driver import run
from ..evaluation.objective import Objective
from ..fem.arrays import ArrayModel
from ..fem.cells import DIMENSIONS
from ..fem.grid import Grid
from ..fem.layout import Source, Unsupported
from ..options import Options
from ..search.task import read_task
from ..space.parts import Part
from ..twin.objective.given import Knowledge, Linearisation
from ..types import Array
from .analysis import Analysis, Solution
from .goals import Displacement, Goal, Mass
from .running import SolverError
from .steps import Procedure

logger = logging.getLogger("fenics_solo")
_MOST_TWIN_NODES = 10_000  # beyond them its own solves take longer than the adjoint runs it saves


class Problem:
    """`options.max_evaluations` counts every run of CalculiX but that of the final part."""

    def __init__(
        self,
        analysis: Analysis,
        goal: Goal,
        limits: Mapping[Goal, float],
        volume: float | None,
        options: Options,
        run_dir: Path,
    ) -> None:
        self.analysis, self.goal, self.limits, self.volume = analysis, goal, limits, volume
        self._budget, self._learned = int(options.max_evaluations or 0), {}
        self._adjoints = analysis.runner.counts()["adjoint"]
        self.shares = analysis.filter.T @ (analysis.volumes / analysis.volumes.sum())
        constraints = [] if volume is None else [LinearConstraint(self.shares, ub=volume)]
        for limited, limit in limits.items():
            if isinstance(limited, Mass):
                constraints.append(self._mass_row(limited, limit))
            else:
                self._learned[limited] = limit
                sides = (-np.inf, limit) if limited.sense > 0 else (limit, np.inf)
                constraints.append(NonlinearConstraint(partial(self._value, limited), *sides))
        deck, volumes = analysis.deck, analysis.volumes
        centres = deck.centres[analysis.free]
        axes = np.flatnonzero(np.ptp(centres, axis=0) > 1e-9 * np.ptp(centres, axis=0).max())
        parts = [Part(np.arange(volumes.size), centres[:, axes], volumes, volumes)]
        options = replace(
            options, coordinates=parts[0].points, maximize=goal.sense < 0, state=True,
            run_dir=run_dir, verify_resume=False, callback=self._stop_if_spent,
        )  # fmt: skip
        start = np.full(volumes.size, volume or 1.0)
        task = read_task(start, (0, 1), constraints, options, parts, axes.tolist())
        self._arrays: ArrayModel | None = None
        probes = [
            partial(_probed, own, self._learned.get(own))
            for own in (goal, *self._learned) if isinstance(own, Displacement)
        ]  # fmt: skip
        knowledge = Knowledge(probes, gradients=self._gradients)
        self.task = replace(task, parts=parts, source=self._source(), knowledge=knowledge)

    def _mass_row(self, goal: Mass, limit: float) -> LinearConstraint:
        free = self.analysis.free
        if not goal.is_known:
            raise OptionError("A limit on the mass needs a *DENSITY in the design's materials.")
        if (fixed := np.delete(goal.solid, free).sum()) >= limit:
            raise OptionError(
                f"What lies outside the design space has a mass of {fixed:.4g} already."
            )
        return LinearConstraint(self.analysis.filter.T @ goal.solid[free], ub=limit - fixed)

    def _source(self) -> Source | str:
        """A twin may save the adjoint runs of a small, linear model of solids."""
        analysis, deck = self.analysis, self.analysis.deck
        if not any(goal.adjoint for goal in (self.goal, *self._learned)):
            return "every run of CalculiX gives the gradients itself"
        solid = all(DIMENSIONS[str(block.kind)] == 3 for block in deck.blocks)
        static = all(step.procedure is Procedure.STATIC for step in analysis.steps)
        small = len(deck.model.points) <= _MOST_TWIN_NODES and not analysis.is_binned
        if not (deck.is_linear and solid and static and small):
            return "adjoint runs give the gradients, as this is no small linear model of solids"
        arrays = ArrayModel(Grid(deck.mesh()), deck.numbers.shape)
        try:
            source = arrays.source()
        except Unsupported as reason:
            return str(reason)
        self._arrays, cells = arrays, sparse.identity(deck.numbers.size, format="csr")
        offset = analysis.density(np.zeros(analysis.free.size))
        return replace(
            source, matrix=(cells[:, analysis.free] @ analysis.filter).tocsr(), offset=offset
        )

    def solved(self, design: Array) -> Solution:
        return self.analysis.solved(self.analysis.density(design))

    def _value(self, goal: Goal, design: Array) -> float:
        return goal.value(self.solved(design))

    def _evaluate(self, design: Array) -> float:
        self._latest = self.solved(design)
        return self.goal.value(self._latest)

    def _energies(self) -> Array:
        found = [
            own.sum(axis=0) for name, own in self._latest.results.items() if "energies" in name
        ]
        return (np.sum(found, axis=0) / self.analysis.deck.volumes)[self.analysis.free]

    def _displacements(self) -> Mapping[str, Array]:
        steps = range(len(self.analysis.steps))
        named = {_name(k): self._latest.of(k, "displacements") for k in steps}
        return self._arrays.solution(named) if self._arrays else {}

    def _gradients(self, design: Array) -> Array | None:
        solution = self.solved(design)
        scales = (_secant(goal.value(solution), limit) for goal, limit in self._learned.items())
        try:
            return np.c_[[1, *scales]] * self.by_density(solution) @ self.analysis.filter
        except SolverError as error:
            logger.warning("An adjoint run has failed, so the search goes on without. %s", error)
            return None

    def outputs(self, solution: Solution) -> Array:
        """Give the cost, and the slack of each limit that needs a solve."""
        slacks = (g.sense * (limit - g.value(solution)) for g, limit in self._learned.items())
        return np.array([self.goal.sense * self.goal.value(solution), *slacks])

    def by_density(self, solution: Solution) -> Array:
        """Differentiate each of those by the densities of the design space."""
        rows = [self.goal.sense * self.goal.gradient(solution)]
        rows += [-goal.sense * goal.gradient(solution) for goal in self._learned]
        return np.array(rows)[:, self.analysis.free]

    def _stop_if_spent(self, result: OptimizeResult) -> None:
        """The next design will take as many runs as the last one did."""
        counts = self.analysis.runner.counts()
        spent, needed = counts.total() - counts["part"], 1 + counts["adjoint"] - self._adjoints
        self._adjoints = counts["adjoint"]
        if spent + needed > self._budget:
            raise StopIteration

    def solve(self, start: Array | None) -> OptimizeResult:
        """A `start` is a replica's optimum, which leaves a twin nothing to save."""
        counts, task = self.analysis.runner.counts(), self.task
        others = counts.total() - counts["design"] - counts["part"]
        options = replace(task.options, max_evaluations=max(self._budget - others, 1))
        task = replace(task, options=options)
        if start is not None:
            self._arrays = None
            task = replace(task, starts=[start], wish=start, source="a replica has stood in for it")
        objective = Objective(
            self._evaluate, task.constraints.functions, task.constraints.limits,
            fields=self._energies, solution=self._displacements if self._arrays else None,
        )  # fmt: skip
        result = run(task, objective, strategy_factory(task, fields=True))
        result.message = result.message.replace(
            "Stopped by the callback", "Used all of max_evaluations"
        )
        return result


def _name(step: int) -> str:
    return f"U (step {step + 1})"


def _probed(
    goal: Displacement,
    limit: float | None,
    design: Array,
    fields: Mapping[str, Array],
    sharpness: float,
    derive: bool,
) -> Linearisation:
    """Tell the twin a displacement, or the slack under its `limit`, so that it need not guess."""
    value, step, along = goal.worst_of({k: fields[_name(k)] for k in goal.steps})
    sign, slope = (1 if limit is None else -1), np.zeros((1, *fields[_name(step)].shape))
    slope[0, goal.nodes] = sign * along / goal.nodes.size
    values = np.array([sign * (value - (limit or 0))])
    return Linearisation(values, np.zeros((1, design.size)), {_name(step): slope})


def _secant(value: float, limit: float) -> float:
    """Scale a tangent to reach the limit where a power of the densities would."""
    ratio = limit / value if value else 0.0
    return (ratio - 1) / np.log(ratio) if ratio > 0 and ratio != 1 else 1.0
