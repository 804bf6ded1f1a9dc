"""NLopt's method of moving asymptotes (MMA; Svanberg 2002), under the search's own ledger."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import replace
from types import ModuleType

import numpy as np
from scipy.optimize import OptimizeResult

from ..errors import EvaluationError, MissingDependencyError, ProblemError
from ..evaluation.continuation import UNCHECKED, ModelWatch
from ..evaluation.driver import conclude
from ..evaluation.objective import Objective
from ..evaluation.signals import StopRequest
from ..history import CHANGED, Evaluation, Loop, Outcome
from ..ranks import is_root, parallel_world
from ..report.progress import Progress
from ..search.ledger import EXHAUSTED, Entry, Ledger
from ..search.task import Task
from ..space.linear import dense
from ..space.openness import around, natural_steps, open_variables
from ..space.repair import nearest_admissible, polished
from ..types import Array
from .steps import Stepper

Gradients = Callable[[Array, Array], Array | None]
_MOST_ENTRIES = 10**8  # NLopt holds the gradient of every constraint in full
_DIFFERENCE_STEP = 1e-6  # of each range, for a constraint on the state with no jacobian
_MARGIN = 2e-10  # NLopt may end that far outside a nonlinear inequality, so it aims inside
_FIRST_REACH, _GROWTH = 10, 30  # of the box that stands for open bounds, and when it is too small
# NLopt damps each function as if its slopes were 1, and then ten times less at each iteration. The
# objective's mean slope must outweigh that. A constraint's is low, which shortens the first steps.
_MEAN_SLOPE, _MEAN_CONSTRAINT_SLOPE = 10.0, 0.1
_FADED = 1e-4  # of the slopes that set the scale: NLopt's least damping then outweighs them again
_NO_GAIN = 1e-7  # of the objective: a fresh run of NLopt that gains less confirms an optimum
_FRUITLESS_STEPS, _LEAST_MOVE = 5, 1e-3  # after which NLopt goes on in its own, conservative way
_MOST_STEPPED = 33  # functions: with more, its dual problem is too slow to solve thrice a step
_MOST_TURNS = 3  # of an equality from one inequality to the other
_MOST_ITERATIONS = 1000  # when no budget is given


class _Relearn(Exception):
    """A row has proved not to be linear, or the model has changed, so NLopt must be set up anew."""


class _Rescale(Exception):
    """The slopes have faded, so NLopt must be started with another scale."""


def require_few_entries(task: Task) -> None:
    if len(task.space.rows) * task.space.size > _MOST_ENTRIES:
        raise ProblemError(
            f"For MMA, linear rows times variables must be at most {_MOST_ENTRIES:,}."
        )


class _Stop(Exception):
    """Ends the run, with the reason as its message."""


def run_mma(task: Task, objective: Objective, gradients: Gradients | None = None) -> OptimizeResult:
    """`gradients(x, doubted)` follows an evaluation at `x`. It has a row for each number in the
    outcome, as `Ledger.as_learned` gives it."""
    try:
        import nlopt
    except ImportError as error:
        raise MissingDependencyError("MMA needs NLopt: install python3-nlopt or nlopt.") from error
    options = replace(task.options, progress=task.options.progress and is_root())
    with closing(Progress(options)) as progress, StopRequest() as request:
        run = _Mma(task, objective, None if options.difference_step else gradients, progress)

        def work() -> str:
            try:
                with request.interruptible():
                    message = run.optimise(nlopt)
            except _Stop as stop:
                message = str(stop)
            run.follow_model(ending=True)
            return message

        result = conclude(run.ledger, request, work)
    result.message += UNCHECKED * run.watch.suspicious
    result.njev = run.adjoints
    return result


class _Mma:
    def __init__(
        self, task: Task, objective: Objective, gradients: Gradients | None, progress: Progress
    ) -> None:
        self.objective, self.gradients, self.progress = objective, gradients, progress
        self.options, self.ledger, self.audit = task.options, Ledger(task), task.audit
        self.watch = ModelWatch(objective, self.ledger)
        wide = open_variables(task.space, task.wish)[0]
        self.reach = np.where(wide, _FIRST_REACH * natural_steps(task.starts[0]), np.inf)
        self.frame(task.starts[0])
        self.history, self.adjoints = self.ledger.history, 0
        self.resolution = 0.0  # the size below which an objective counts as zero

    def frame(self, start: Array) -> None:
        self.space, self.epoch = around(self.ledger.space, start, self.reach), self.ledger.epoch
        self.start = self.space.to_point(start)
        self.latest: tuple[Array, Array, Array] | None = None

    def optimise(self, nlopt: ModuleType) -> str:
        while True:
            try:
                message = self.descend(nlopt)
            except _Relearn:
                self.frame(self.history[-1].x)
                continue
            if self.follow_model(ending=True) and not self.ledger.limit_reached():
                self.frame(self.history[-1].x)
                continue
            x = (self.history.best or self.history[0]).x
            if not (cramped := self.space.hems_in(x, self.ledger.space, 1e-3)).any():
                return message
            self.reach = self.reach * np.where(cramped, _GROWTH, 1)
            self.frame(x)

    def descend(self, nlopt: ModuleType) -> str:
        if self.space.size == 0:
            self.evaluate(self.start)
            return EXHAUSTED
        slopes = self.linearise(self.start)[1]
        rows, first = self.space.rows, self.ledger.as_learned(self.history.best or self.history[0])
        counts = [1 + first.inequalities.size, first.equalities.size]
        lower = np.r_[-np.inf, np.zeros(sum(counts) - 1), rows.lower]
        upper = np.r_[np.repeat([np.inf, 0.0], counts), rows.upper]

        # MMA takes inequalities only. Each equality becomes the one that the objective presses
        # against, and turns round if the solution leaves it slack.
        equal, point = lower == upper, self.start
        from_below = np.zeros(len(lower), dtype=bool)
        from_below[equal] = self.options.sign * slopes[equal] @ slopes[0] < 0
        for _ in range(_MOST_TURNS):
            floors = np.where(equal & from_below, -np.inf, lower)
            ceilings = np.where(equal & ~from_below, np.inf, upper)
            point = self.converge(nlopt, point, floors, ceilings)
            values, slopes = self.linearise(point)
            slack = equal & (np.abs(values - lower) > 1e-4 * np.abs(slopes).max(axis=1))
            if not slack.any():
                break
            from_below ^= slack
        if not rows.met(point):
            self.evaluate(self.admissible(point))
        return self.ledger.convergence()

    def approach(self, nlopt: ModuleType, point: Array, lower: Array, upper: Array) -> Array:
        """Take single steps until they stop gaining, and return the best point among them."""
        limits, signs = (
            np.r_[0, lower[1:], upper[1:]],
            np.repeat([self.options.sign, -1, 1], [1, *[len(lower) - 1] * 2]),
        )
        sides = np.flatnonzero(np.isfinite(limits))
        rows = np.r_[0, 1 : len(lower), 1 : len(lower)][sides]
        if rows.size > _MOST_STEPPED:
            return point
        stepper, best, fruitless = Stepper(nlopt, point.size), self.linearised(point), 0
        here = best
        while fruitless < _FRUITLESS_STEPS:
            point, values, slopes = here
            end = stepper.step(
                point,
                signs[sides] * (values[rows] - limits[sides]),
                signs[sides, None] * slopes[rows],
            )
            if np.abs(end - point).max() < _LEAST_MOVE:
                break
            record, there = (
                self.history.best,
                self.linearised(end if self.space.rows.met(end) else self.admissible(end)),
            )
            if self.history[-1].failed:
                stepper.retreat()
            else:
                here = there
            best, fruitless = (best, fruitless + 1) if self.history.best is record else (here, 0)
        self.latest = best
        return best[0]

    def linearised(self, point: Array) -> tuple[Array, Array, Array]:
        return point, *self.linearise(point)

    def converge(self, nlopt: ModuleType, point: Array, lower: Array, upper: Array) -> Array:
        """Run NLopt until a fresh run gains nothing.

        Its tolerances and its damping are absolute, so a scale that suited a poor start makes it
        stop, or crawl, far from the optimum.
        """
        point = self.approach(nlopt, point, lower, upper)
        while True:
            before = self.linearise(point)[0][0]
            try:
                point = self.solve(nlopt, point, lower, upper)
            except _Rescale:
                assert self.latest is not None
                point = self.latest[0]
                continue
            after = self.linearise(point)[0][0]
            if abs(after - before) <= _NO_GAIN * max(abs(after), self.resolution):
                return point

    def solve(self, nlopt: ModuleType, start: Array, lower: Array, upper: Array) -> Array:
        """One run of NLopt, with each function scaled by its mean slope at `start`."""
        failures: list[BaseException] = []
        slacks = self.ledger.as_learned(self.history.best or self.history[0]).inequalities.size
        first, steepness = self.linearise(start)
        # A row that holds few variables is scaled by those.
        means = np.abs(steepness).sum(axis=1) / np.maximum((steepness != 0).sum(axis=1), 1)
        wanted = np.r_[_MEAN_SLOPE, np.full(means.size - 1, _MEAN_CONSTRAINT_SLOPE)]
        scale = wanted / np.where(means > 0, means, wanted)
        self.resolution = self.resolution or _NO_GAIN * np.abs(steepness[0]).sum()
        faded = _FADED * np.abs(steepness[0]).sum()

        def scaled(i: int, limit: float, sign: float) -> Callable[[Array, Array], float]:
            def function(point: Array, gradient: Array) -> float:
                try:
                    best = self.history.best
                    values, slopes = self.linearise(point)
                    if self.history.best is not best and np.abs(slopes[0]).sum() < faded:
                        raise _Rescale
                except BaseException as error:  # NLopt would garble it
                    failures.append(error)
                    solver.force_stop()
                    return 0.0
                if gradient.size:
                    gradient[:] = sign * scale[i] * slopes[i]
                return float(sign * scale[i] * (values[i] - limit)) + _MARGIN * (0 < i <= slacks)

            return function

        solver = nlopt.opt(nlopt.LD_MMA, len(start))
        solver.set_xtol_abs(1e-7)
        solver.set_ftol_abs(1e-9)
        solver.set_lower_bounds(0.0)
        solver.set_upper_bounds(1.0)
        solver.set_min_objective(scaled(0, first[0], self.options.sign))
        for limits, sign in ((lower, -1.0), (upper, 1.0)):
            for i in 1 + np.flatnonzero(np.isfinite(limits[1:])):
                solver.add_inequality_constraint(scaled(i, limits[i], sign), 1e-10)
        with suppress(nlopt.RoundoffLimited, nlopt.ForcedStop):
            solver.optimize(start)
        if failures:
            raise failures[0]
        return start if self.latest is None else self.latest[0]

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
        self.stop_if_due(idle=True)
        self.history.loops.append(Loop())
        evaluation = self.evaluate(point)
        if not evaluation.failed:
            values = np.concatenate([evaluation.numbers, rows.matrix @ point])
            slopes = np.vstack([self.slopes(point, evaluation), dense(rows.matrix)])
            if not np.isfinite(slopes).all():
                which = "a constraint" if np.isfinite(slopes[0]).all() else "the objective"
                raise EvaluationError(
                    f"The gradient of {which} is not finite at evaluation {len(self.history)}. "
                    "Look for a root, a power or a division at zero, or use SOLOSolver."
                )
        elif self.latest is not None:  # report a steep rise, so that MMA shortens its step
            _, values, slopes = self.latest
            values = values.copy()
            values[0] += self.options.sign * np.abs(slopes[0]).sum()
        else:
            raise EvaluationError(
                f"MMA cannot begin, as the start failed: {evaluation.error}"
            ) from self.objective.first_exception
        self.latest = point.copy(), values, slopes
        if verdict := self.watch.callback_verdict():
            raise _Stop(verdict)
        if self.follow_model(ending=False):
            raise _Relearn
        return values, slopes

    def follow_model(self, ending: bool) -> bool:
        """Returns whether it has changed. The best design then has its value of today."""
        ledger, best = self.ledger, self.history.best
        due = self.watch.is_due(ending)
        if (world := parallel_world()) is not None:
            due = any(world.allgather(due))

        def solve(evaluation: Evaluation) -> Outcome:
            ledger.extra_solves += 1
            return self.objective(evaluation.x)

        if not (best and due and (change := self.watch.changed(solve, ending))):
            return False
        fresh, slight = change
        counted = not slight and len(self.history) < (self.options.max_evaluations or np.inf)
        loop = len(self.history.loops) - 1 if counted else -1
        ledger.enter([Entry(best.x, fresh, loop, CHANGED)], counted)
        ledger.extra_solves -= counted
        return not slight

    def slopes(self, point: Array, here: Evaluation) -> Array:
        began = time.perf_counter()
        if (
            self.gradients is not None
            and (exact := self.gradients(here.x, self.ledger.doubted)) is not None
        ):
            self.adjoints += 1
            self.history.loops[-1].fem_time += time.perf_counter() - began
            return exact[:, self.space.free] * self.space.span
        size = self.options.difference_step or _DIFFERENCE_STEP
        slopes = np.zeros((here.numbers.size, point.size))
        for i in range(point.size):
            step, moved = size if point[i] + size <= 1 else -size, point.copy()
            moved[i] += step
            if not (there := self.evaluate(moved, "difference")).failed:
                slopes[:, i] = (there.numbers - here.numbers) / step
        return slopes

    def evaluate(self, point: Array, origin: str = "mma") -> Evaluation:
        self.stop_if_due()
        design = self.space.to_design(np.clip(point, 0, 1))
        if self.space.rows.met(point):
            design = polished(self.space, design)
        outcome = self.objective(design)
        if self.audit is not None:
            self.audit(design, outcome)
        if not self.history.loops:
            self.history.loops.append(Loop())
        (evaluation,) = self.ledger.enter(
            [Entry(design, outcome, len(self.history.loops) - 1, origin)]
        )
        self.history.loops[-1].count(evaluation, len(self.history), origin == "mma")
        self.progress.advance(1, self.history)
        if self.ledger.epoch != self.epoch:
            raise _Relearn
        return self.ledger.as_learned(evaluation)

    def stop_if_due(self, idle: bool = False) -> None:
        seconds = self.ledger.seconds
        if self.options.max_time is not None and (world := parallel_world()) is not None:
            seconds = world.bcast(seconds)  # or the ranks could stop at different solves
        if self.history and (reason := self.ledger.limit_reached(seconds, idle)):
            raise _Stop(reason)
