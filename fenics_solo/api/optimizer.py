"""The public ask/tell interface."""

from __future__ import annotations

import time
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import ProblemError
from ..halting import halting
from ..history import Outcome
from ..options import SEARCH, parse_options
from ..outcomes import FieldReader, constraint_values, judge
from ..report.progress import Progress
from ..search.loop import SearchLoop
from ..search.task import Task
from ..space.inputs import read_numbers
from ..space.tracing import is_traceable
from ..types import Array, BoundsLike, ConstraintsLike
from .field_functions import OnTensors
from .meshed import task_on_mesh
from .strategies import MOST_VARIABLES, require_few_variables, state_flag, strategy_factory


class Optimizer(SearchLoop):
    """Search for the minimum of a function that you evaluate yourself.

    Parameters
    ----------
    x0
        As for `minimize`.
    bounds
        As for `minimize`.
    constraints
        As for `minimize`.
    **options
        The search's options, as for `minimize`. There is a bar only with `progress=True`, and
        `callback` is called after each `tell`.

    Attributes
    ----------
    done : bool
        Whether a budget, the target or convergence has ended the search.
    result : scipy.optimize.OptimizeResult
        The result so far, as `minimize` returns it.

    Raises
    ------
    OptionError, ProblemError
        For an unknown option, or a start, bound or constraint that cannot be used.
    EvaluationError
        From `tell`, if nearly all evaluations have failed.

    Examples
    --------
    >>> optimizer = Optimizer([0.9, 0.9], bounds=(0, 1), max_evaluations=40, seed=0)
    >>> while not optimizer.done:
    ...     designs = optimizer.ask()
    ...     optimizer.tell(designs, [((x - 0.3) ** 2).sum() for x in designs])
    >>> optimizer.result.x.round(1)
    array([0.3, 0.3])
    """

    option_names = SEARCH | {"progress", "callback", "mesh", "objective", "ties"}

    def __init__(
        self,
        x0: ArrayLike,
        *,
        bounds: BoundsLike = None,
        constraints: ConstraintsLike = (),
        **options: object,
    ) -> None:
        chosen = parse_options({"progress": False} | options, self.option_names, "Optimizer")
        task = _with_fresh_constraints(task_on_mesh(x0, bounds, constraints, chosen))
        state = state_flag(task.options)
        # Unless it is said beforehand, the first `tell` shows whether there are fields.
        self._expects_fields = bool(state) or (state is None and task.space.size > MOST_VARIABLES)
        self._ignores_fields = state is False
        self._read_fields, self._has_fields = FieldReader(task.wish.size), bool(state)
        super().__init__(task, strategy_factory(task, self._expects_fields), chosen.seed)
        self._progress, self._asked = Progress(chosen), time.perf_counter()
        self._verdict: str | None = None

    def ask(self) -> Array:
        """New designs, one a row. Never more than the budget allows, so possibly none."""
        with halting(self.ledger.out_of_time):
            designs = super().ask()
        self._asked = time.perf_counter()
        return designs

    def tell(
        self,
        designs: ArrayLike,
        values: Any = None,
        constraints: ArrayLike | None = None,
        *,
        state: Any = None,
    ) -> None:
        """Report results, in any order and at any time.

        Parameters
        ----------
        designs
            One design, or one a row.
        values
            The objective of each. A failure is NaN, None or the exception itself. With the option
            `objective`, give the fields here or as `state`, and no values.
        constraints
            For each design, the values of the `NonlinearConstraint` (a list of them if there are
            several). Without it their functions are called here.
        state
            For each design, the solution's fields: one row for each variable, and a column for
            each local quantity. With a `mesh` they are as `minimize` takes them. None stands for
            fields that are missing.
        """
        rows = [
            read_numbers(x, "A design", self.space.lower.size)
            for x in np.atleast_2d(designs)
            if x.size
        ]
        if self.options.objective is not None:
            values = state = values if state is None else state
        single = np.ndim(designs) == 1 and not isinstance(values, list | tuple)
        if constraints is not None and not self.constraints.limits:
            raise ProblemError("tell() got constraint values, but no NonlinearConstraint is set.")
        numbers, limits, given_fields = (
            [None] * len(rows)
            if given is None and not needed
            else _for_each(given, len(rows), single)
            for given, needed in ((values, True), (constraints, False), (state, False))
        )
        if (arrange := self._task.arrange) is not None and not self._ignores_fields:
            given_fields = [arrange(f) if hasattr(f, "point_data") else f for f in given_fields]
        seconds = (time.perf_counter() - self._asked) / max(len(rows), 1)
        outcomes = [
            replace(self._judge(x, number, limit, field), seconds=seconds, fields=field)
            for x, number, limit, field in zip(rows, numbers, limits, given_fields, strict=True)
        ]
        outcomes = [self._with_fields(outcome) for outcome in outcomes]
        self._has_fields |= state is not None and not self._ignores_fields
        if self._has_fields and not self._expects_fields and self.options.strategy == "auto":
            self._expects_fields = True
            self.restart(strategy_factory(self._task, fields=True))
        self.record(rows, outcomes)
        if not self._has_fields and self.history.best is not None:
            require_few_variables(self.space.size)
        self._asked = time.perf_counter()
        self.check_failures()
        self._progress.advance(len(rows), self.history)
        self._verdict = self._verdict or self.ledger.callback_verdict(self.stop_reason)
        if self.done:
            self._progress.close()

    @property
    def stop_reason(self) -> str | None:
        return self._verdict or super().stop_reason

    @property
    def out_of_time(self) -> bool:
        return self.ledger.out_of_time()

    def _with_fields(self, outcome: Outcome) -> Outcome:
        if self._ignores_fields or outcome.failed:
            return replace(outcome, fields=None)
        outcome = outcome if self._task.reader is None else self._task.reader(outcome)
        return replace(outcome, fields=self._read_fields(outcome.fields))

    def _judge(self, design: Array, value: Any, given: Any, fields: Any) -> Outcome:
        if self.options.objective is not None and not isinstance(
            value, BaseException | float | None
        ):
            value = OnTensors(self.options.objective)(design, fields)
        limits, outcome = self.constraints.limits, judge(value)
        if outcome.failed or not limits:
            return outcome
        if given is None:
            return judge(
                value, constraint_values(self.constraints.functions, design, fields), limits
            )
        return judge(value, given if len(limits) > 1 else [given], limits)


def _with_fresh_constraints(task: Task) -> Task:
    """No earlier design is solved again here, but a constraint that is a formula costs nothing."""
    functions, limits = task.constraints.functions, task.constraints.limits
    if not (task.earlier and functions and all(is_traceable(f, task.starts[0]) for f in functions)):
        return task

    def fresh(design: Array, outcome: Outcome) -> Outcome:
        return judge(outcome.value, constraint_values(functions, design, None), limits)

    return replace(task, earlier=[(x, o if o.failed else fresh(x, o)) for x, o in task.earlier])


def _for_each(results: Any, count: int, single: bool) -> list[Any]:
    if not single and (not isinstance(results, Collection) or len(results) != count):
        raise ProblemError(f"tell() needs one result for each of its {count} designs.")
    return [results] if single else list(results)
