"""NLopt's MMA on a task, with the same bookkeeping as the search. It is the baseline only."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from ..errors import EvaluationError, MissingDependencyError
from ..report.progress import Progress
from ..search.history import Evaluation, History, Loop
from ..search.repair import nearest_admissible
from ..search.types import Array
from .driver import Task
from .identity import numbers
from .mpi import is_root, parallel_world

Gradients = Callable[[Array], Array | None]
_DIFFERENCE_STEP = 1e-6
_MOST_ITERATIONS = 1000  # when no budget is given


class _Stop(Exception):
    """Ends the run, with the reason as its message."""


def run_mma(task: Task, gradients: Gradients | None = None) -> OptimizeResult:
    """`gradients(x)` follows an evaluation at `x`, with a row for each number in its outcome."""
    try:
        import nlopt
    except ImportError as error:
        raise MissingDependencyError("MMA needs NLopt: install python3-nlopt or nlopt.") from error
    options = replace(task.options, progress=task.options.progress and is_root())
    with closing(Progress(options)) as progress:
        run = _Mma(task, None if options.difference_step else gradients, progress)
        interrupted = False
        try:
            message = run.optimise(nlopt)
        except _Stop as stop:
            message = str(stop)
        except KeyboardInterrupt:
            message, interrupted = "Stopped by SIGINT.", True
    result = run.history.result(message, not interrupted)
    result.update(njev=run.adjoints, extra_solves=0, interrupted=interrupted, shape=options.shape)
    return result


class _Mma:
    def __init__(self, task: Task, gradients: Gradients | None, progress: Progress) -> None:
        self.task, self.options, self.gradients = task, task.options, gradients
        self.space, start = task.admissible_start()
        self.start = self.space.to_point(start)
        self.history, self.progress, self.adjoints = History(task.options.maximize), progress, 0
        self.began = time.perf_counter()
        self.latest: tuple[Array, Array, Array] | None = None
        self.failure: BaseException | None = None

    def optimise(self, nlopt: Any) -> str:
        size = self.space.size
        if size == 0:
            self.evaluate(self.start)
            return "No design is left to evaluate."
        values, slopes = self.linearise(self.start)
        # NLopt's first model suits functions whose slopes are about 1.
        largest = np.abs(slopes).max(axis=1)
        scale = 1 / np.where(largest > 0, largest, 1.0)
        rows, first = self.space.rows, self.history[0]
        own = slice(1 + first.inequalities.size + first.equalities.size, None)
        equal = np.concatenate(
            [np.zeros(1 + first.inequalities.size), np.ones(first.equalities.size)]
        )
        upper = np.concatenate([np.where(equal, 0.0, np.inf), rows.upper])
        lower = np.concatenate([np.zeros(own.start), rows.lower])
        lower[0] = values[0]

        def scaled(index: Any, limit: Array, sign: float) -> Callable[[Array, Array], Any]:
            def function(point: Array, gradient: Array) -> Any:
                try:
                    values, slopes = self.linearise(point)
                except BaseException as error:  # NLopt would garble it
                    self.failure = self.failure or error
                    raise nlopt.ForcedStop from None
                if gradient.size:
                    gradient[:] = sign * (scale[index] * slopes[index].T).T
                return sign * scale[index] * (values[index] - limit[index])

            return function

        solver = inner = nlopt.opt(nlopt.LD_MMA, size)
        inner.set_xtol_abs(1e-6)
        inner.set_ftol_abs(1e-8)
        equalities = np.flatnonzero(lower == upper)
        if equalities.size:  # MMA itself takes inequalities only
            solver = nlopt.opt(nlopt.AUGLAG_EQ, size)
            inner.set_maxeval(25)
            solver.set_local_optimizer(inner)
            solver.set_xtol_abs(1e-7)
        solver.set_lower_bounds(0.0)
        solver.set_upper_bounds(1.0)
        solver.set_min_objective(scaled(0, lower, self.options.sign))
        for i in range(1, len(lower)):
            if i in equalities:
                solver.add_equality_constraint(scaled(i, lower, 1.0), 1e-8)
                continue
            for limit, sign in ((lower, -1.0), (upper, 1.0)):
                if np.isfinite(limit[i]):
                    solver.add_inequality_constraint(scaled(i, limit, sign), 1e-10)
        try:
            solver.optimize(self.start)
        except nlopt.RoundoffLimited:
            pass
        except Exception:
            if self.failure is None:
                raise
        if self.failure is not None:
            raise self.failure
        if self.latest is not None and not self.history[-1].feasible:
            self.evaluate(self.admissible(self.latest[0]))
        return "Converged."

    def admissible(self, point: Array) -> Array:
        return nearest_admissible(self.space, point, np.random.default_rng(0))

    def linearise(self, point: Array) -> tuple[Array, Array]:
        """The values and slopes of the objective, its constraints, and the linear rows."""
        if self.latest is not None and np.array_equal(point, self.latest[0]):
            return self.latest[1:]
        rows, budget = self.space.rows, self.options.max_evaluations
        if budget is not None and len(self.history) == budget - 1 and not rows.met(point):
            self.evaluate(self.admissible(point))  # the last evaluation should be one that counts
        if len(self.history.loops) >= _MOST_ITERATIONS and budget is None:
            raise _Stop(f"Stopped after {_MOST_ITERATIONS} iterations.")
        self.history.loops.append(Loop())
        evaluation = self.evaluate(point)
        if not evaluation.failed:
            values = np.concatenate([numbers(evaluation), rows.matrix @ point])
            slopes = np.vstack([self.slopes(point, evaluation), rows.matrix])
        elif self.latest is not None:  # report a steep rise, so that MMA shortens its step
            _, values, slopes = self.latest
            values = values.copy()
            values[0] += self.options.sign * np.abs(slopes[0]).sum()
        else:
            raise EvaluationError(
                f"MMA cannot begin, as the start failed: {evaluation.error}"
            ) from self.task.objective.first_exception
        self.latest = point.copy(), values, slopes
        try:
            if self.options.callback is not None:
                self.options.callback(self.history.result("Still running."))
        except StopIteration:
            raise _Stop("Stopped by the callback.") from None
        return values, slopes

    def slopes(self, point: Array, here: Evaluation) -> Array:
        began = time.perf_counter()
        if self.gradients is not None and (exact := self.gradients(here.x)) is not None:
            self.adjoints += 1
            self.history.loops[-1].fem_time += time.perf_counter() - began
            return exact[:, self.space.free] * self.space.span
        size = self.options.difference_step or _DIFFERENCE_STEP
        slopes = np.zeros((numbers(here).size, point.size))
        for i in range(point.size):
            step, moved = size if point[i] + size <= 1 else -size, point.copy()
            moved[i] += step
            if not (there := self.evaluate(moved, "difference")).failed:
                slopes[:, i] = (numbers(there) - numbers(here)) / step
        return slopes

    def evaluate(self, point: Array, origin: str = "mma") -> Evaluation:
        self.stop_if_due()
        design = self.space.to_design(np.clip(point, 0, 1))
        outcome, tolerance = self.task.objective(design), self.options.constraint_tolerance
        excess = np.abs(self.space.rows.excess(point))
        violation = outcome.excess(tolerance) + excess[excess > min(tolerance, 1e-8)].sum()
        if not self.history.loops:
            self.history.loops.append(Loop())
        evaluation = outcome.at(design, len(self.history.loops) - 1, origin, violation)
        self.history.append(evaluation)
        self.history.loops[-1].count(evaluation, len(self.history), origin == "mma")
        self.progress.advance(1, self.history)
        return evaluation

    def stop_if_due(self) -> None:
        seconds = time.perf_counter() - self.began
        if self.options.max_time is not None and (world := parallel_world()) is not None:
            seconds = world.bcast(seconds)  # or the ranks could stop at different solves
        if self.history and (reason := self.options.limit_reached(self.history, seconds)):
            raise _Stop(reason)
