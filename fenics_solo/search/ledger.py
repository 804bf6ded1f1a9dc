"""The rules that every method shares: what is feasible, when to stop, and what to report."""

from __future__ import annotations

import logging
import math
import time
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from ..history import CHANGED, Evaluation, History, Outcome, Status
from ..outcomes import Limits
from ..ranks import is_root
from ..space.space import FAR
from ..types import Array
from .feasibility import Feasibility
from .task import Task

logger = logging.getLogger("fenics_solo")

_REACHED, EXHAUSTED = "Reached the target.", "No design is left to evaluate."
_LEAST_WINDOW, _MOST_WINDOW = 60, 200  # evaluations, over which `gain_tolerance` is measured
_RUNAWAY, _BEYOND = 1e6, 2.0  # times the start; and times that move, to have seen its far side
_TELLING, _LEVEL = 3, 1e-11  # so many values, within this share of their size, show no change


class Entry(NamedTuple):
    """A solved design that is yet to be judged."""

    design: Array
    outcome: Outcome
    loop: int
    origin: str
    control: Array | None = None
    rounded: bool = False  # it stands for an admissible design that was asked for


class Ledger:
    """A run's `history`, and the judgements on it.

    `doubted` marks the rows that were taken for linear and are not. They leave `space`, and join
    the learned constraints in what `as_learned` returns. `epoch` counts such changes, after which a
    method must start afresh.
    """

    def __init__(self, task: Task, seed: int | None = None) -> None:
        self.space, self.options, self.seed = task.space, task.options, seed
        self.history = History(task.options.maximize)
        self.history.problem, self.history.places = task.meaning, task.places
        self.history.limits = [(limit.lower, limit.upper) for limit in task.constraints.limits]
        self.earlier: list[Evaluation] = []
        self.doubted = np.zeros(len(task.space.rows), dtype=bool)
        self.extra_solves = self.revisions = self.epoch = 0
        self._only_earlier_solved, self.told_of_change = True, False
        self._whole_space, self._start = task.space, task.starts[0]
        self._fresh_feasibility = partial(
            Feasibility, task.space, task.constraints.limits, task.options.constraint_tolerance
        )
        self._feasibility = self._fresh_feasibility()
        self._loaded: set[bool] = set()  # whether the fields of a solve held anything
        self._counts: tuple[int, int] | None = None
        self.restart_clock()

    def judge(self, entry: Entry) -> Evaluation:
        design, outcome = entry.design, entry.outcome
        if not outcome.failed:
            counts = outcome.inequalities.size, outcome.equalities.size
            if self._counts not in (None, counts) and entry.loop >= 0 and self._only_earlier_solved:
                self._drop_other_model()
            self._counts = self._counts or counts
            self._only_earlier_solved &= entry.loop < 0
            if counts != self._counts:
                outcome = Outcome(error="the number of constraint values has changed")
        violation = self._feasibility.violation(design, outcome, entry.rounded)
        if outcome.levels.size and not self._misjudged(design, outcome, entry.control).any():
            outcome = replace(outcome, levels=np.empty(0))  # the rows themselves give them
        return outcome.at(np.array(design), entry.loop, entry.origin, violation, entry.control)

    def enter(self, entries: Sequence[Entry], counted: bool = True) -> list[Evaluation]:
        """Judge and keep `entries`. Those not `counted` only compete for the result."""
        usable = [self.judge(entry) for entry in entries]
        self._loaded |= {bool(f.any()) for e in entries if (f := e.outcome.fields) is not None}
        # Differences lie too close to one another to say anything of a constraint's scale.
        if sum(self._feasibility.learn(e.x, e) for e in usable if e.origin != "difference"):
            self._revise()
            usable = [self.judge(entry) for entry in entries]
        for evaluation in usable:
            if evaluation.origin == CHANGED:
                self.earlier, self.epoch = [], self.epoch + 1
            if counted:
                self.history.append(evaluation)
            else:
                self.earlier.append(evaluation)
                self.history.consider(evaluation)
            if evaluation.levels.size:
                self._doubt(self._misjudged(evaluation.x, evaluation, evaluation.control))
        return usable

    def set_earlier_aside(self, cause: str) -> None:
        warnings.warn(
            f"initial_evaluations are of another model, and are set aside: {cause}.", stacklevel=2
        )
        self.earlier, self.epoch = [], self.epoch + 1
        self.history.rewrite(self.history.evaluations, [])

    def _drop_other_model(self) -> None:
        self.set_earlier_aside("they have another number of constraint values")
        self._counts = None
        self._feasibility = self._fresh_feasibility()

    def as_learned(self, evaluation: Evaluation) -> Evaluation:
        if evaluation.failed or not self.doubted.any():
            return evaluation
        matrix, lower, upper = self._whole_space.linear
        levels = evaluation.levels if evaluation.levels.size else matrix @ evaluation.x
        slacks, residuals = Limits(lower[self.doubted], upper[self.doubted]).split(
            levels[self.doubted]
        )
        return replace(
            evaluation,
            inequalities=np.r_[evaluation.inequalities, slacks],
            equalities=np.r_[evaluation.equalities, residuals],
        )

    def _misjudged(self, design: Array, outcome: Outcome, control: Array | None) -> Array:
        wrong = self._feasibility.misjudged(design, outcome)
        if control is not None:  # it is not quite `design`, so only a breach says anything
            shift = outcome.levels - self._whole_space.linear[0] @ design
            return wrong & (self._whole_space.breach(design, shift=shift) != 0)
        return wrong

    def _doubt(self, rows: Array) -> None:
        if (rows & ~self.doubted).any():
            if is_root():
                logger.warning(
                    "A constraint that seemed linear is not. From here on it is learned."
                )
            self.doubted, self.epoch = self.doubted | rows, self.epoch + 1
            self.space = self._whole_space.without_rows(self.doubted)

    def _revise(self) -> None:
        """Judge again, as the first designs were judged before the scales were known."""

        def again(e: Evaluation) -> Evaluation:
            if math.isinf(e.violation):
                return e
            return replace(e, violation=self._feasibility.violation(e.x, e, rounded=e.feasible))

        self.earlier, self.revisions = [again(e) for e in self.earlier], self.revisions + 1
        self.history.rewrite([again(e) for e in self.history], self.earlier)

    def restart_clock(self) -> None:
        self._began = time.perf_counter()

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._began

    def out_of_time(self, seconds: float | None = None) -> bool:
        """Never before the first result, so that there is one to return."""
        limit, seconds = self.options.max_time, self.seconds if seconds is None else seconds
        return bool(limit and self.history and seconds >= limit)

    def limit_reached(self, seconds: float | None = None, idle: bool = True) -> str | None:
        """Which limit, if any, ends the run. Unless `idle`, the last loop is unfinished."""
        options, best, target = self.options, self.history.best, self.options.target
        if (
            target is not None
            and best
            and best.feasible
            and options.sign * (best.value - target) <= 0
        ):
            return _REACHED
        if options.max_evaluations is not None and len(self.history) >= options.max_evaluations:
            return "Used all of max_evaluations."
        loops = self.history.loops
        if options.max_iterations is not None and len(loops) >= options.max_iterations and idle:
            return "Used all of max_iterations."
        if options.gain_tolerance is not None and self._gains_under(options.gain_tolerance):
            return "Converged."
        return "Used all of max_time." if self.out_of_time(seconds) else None

    def convergence(self) -> str:
        """The message for a method that has nothing more to try."""
        best = self.history.best
        untouched = best is None or best.origin == "start" or best is next(iter(self.history), None)
        return "No design better than the start was found." if untouched else "Converged."

    def _gains_under(self, tolerance: float) -> bool:
        """Of the value or, lest an offset hide them, of all that has been gained."""
        window = min(2 * self.space.size + _LEAST_WINDOW, _MOST_WINDOW)
        best = self.history.best_values[max(self.history.changes, default=0) :]
        if len(best := best[np.isfinite(best)]) <= window:
            return False
        scale = min(abs(best[-1]), abs(best[0] - best[-1]))
        return bool(best[0] != best[-1] and abs(best[-1 - window] - best[-1]) <= tolerance * scale)

    def callback_verdict(self, message: str | None = None) -> str | None:
        """Show the callback the result so far. Returns a reason to stop, if it gives one."""
        if self.options.callback is None:
            return None
        result = self.result(message)
        try:
            self.options.callback(result)
        except StopIteration:
            return "Stopped by the callback."
        finally:
            self.told_of_change |= bool(result.get("model_changed"))
        return None

    def _flaw(self, message: str) -> tuple[Status, str] | None:
        """Say why the best design, even if it is feasible, is no answer to the problem."""
        if (best := self.history.best) is None:
            return None
        if self._runs_away(best):
            return Status.UNBOUNDED, "The objective improves without end: give bounds."
        if not self.space.size:
            return Status.UNRESPONSIVE, "The bounds leave no variable free."
        solved = [e for e in (*self.earlier, *self.history.current) if not e.failed]
        if len(solved) < _TELLING or message == EXHAUSTED:
            return None
        if self._loaded == {False}:
            return Status.UNRESPONSIVE, "The fields were zero in every solve: is there a load?"
        # Under a constraint that changes, a constant objective asks for any feasible design.
        if all(
            np.all(np.abs(e.numbers - best.numbers) <= _LEVEL * np.abs(best.numbers))
            for e in solved
        ):
            return Status.UNRESPONSIVE, "The objective was the same for every design."
        return None

    def _runs_away(self, best: Evaluation) -> bool:
        """Whether it has gone very far where there is no bound, and nothing beyond it was tried."""
        move = best.x - self._start
        ends = np.where(move > 0, self.space.upper, -self.space.lower)
        far = (ends >= FAR) & (np.abs(move) > _RUNAWAY * np.maximum(np.abs(self._start), 1))
        tried = (e.x for e in (*self.earlier, *self.history))
        shares = [(x - self._start)[far] / move[far] for x in tried] if far.any() else [[]]
        return bool(np.any(np.max(shares, axis=0) < _BEYOND))

    def result(self, message: str | None, completed: bool = True) -> OptimizeResult:
        message, status = message or "Still running.", Status.SUCCESS
        if not completed:
            status = Status.INTERRUPTED
        elif message != _REACHED and (flaw := self._flaw(message)):
            status, message = flaw[0], f"{message.removeprefix('Converged.')} {flaw[1]}".strip()
        result = self.history.result(message, status)
        result.update(seed=self.seed, extra_solves=self.extra_solves, shape=self.options.shape)
        return result
