"""What a run records: each evaluation and each loop."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from typing import overload

import numpy as np
from scipy.optimize import OptimizeResult

from .types import Array, Value

_EMPTY = np.empty(0)
CHANGED = "changed model"  # the origin of the first evaluation after the model has changed
NOT_FEASIBLE = " No feasible design was found"


class Status(IntEnum):
    """Why a result is no success, as `result.status`."""

    SUCCESS = 0
    INTERRUPTED = 1
    INFEASIBLE = 2
    UNBOUNDED = 3
    UNRESPONSIVE = 4  # nothing is free, or the model does not answer to the design


@dataclass(frozen=True, eq=False)
class Outcome:
    """What running one design gave. `error` is None unless it failed."""

    value: float = math.nan
    inequalities: Array = field(default_factory=lambda: _EMPTY)  # met where >= 0
    equalities: Array = field(default_factory=lambda: _EMPTY)  # met where == 0
    error: str | None = None
    seconds: float = 0.0
    levels: Array = field(default_factory=lambda: _EMPTY)  # true, of rows only taken for linear
    fields: Array | None = None  # never kept in a history
    solution: Mapping[str, Array] | None = (
        None  # nor are the nodal values, which the twin learns from
    )

    @property
    def failed(self) -> bool:
        return self.error is not None

    @property
    def numbers(self) -> Array:
        return np.concatenate([[self.value], self.inequalities, self.equalities])

    def excess(self, tolerance: Array | float) -> float:
        """The summed constraint violation, or 0 if every part is within `tolerance`."""
        if self.failed:
            return math.inf
        parts = np.concatenate([np.maximum(-self.inequalities, 0), np.abs(self.equalities)])
        return float(parts.sum()) if (parts > tolerance).any() else 0.0

    def at(
        self, x: Array, loop: int, origin: str, violation: float, control: Array | None = None
    ) -> Evaluation:
        return Evaluation(
            self.value, self.inequalities, self.equalities, self.error, self.seconds, self.levels,
            x=x, loop=loop, origin=origin, violation=violation, control=control,
        )  # fmt: skip


@dataclass(frozen=True, eq=False, kw_only=True)
class Evaluation(Outcome):
    """An outcome with its design, and the kind of move that proposed it.

    `control` is what was really solved, for a start that a basis cannot express.
    """

    x: Array
    loop: int
    origin: str
    violation: float
    control: Array | None = None

    @property
    def feasible(self) -> bool:
        return self.violation == 0


@dataclass
class Loop:
    """One round. `prediction` is the network's for its first design, `value` the true one."""

    evaluations: int = 0
    prediction: float = math.nan
    value: float = math.nan
    fem_time: float = 0.0
    training_time: float = 0.0
    search_time: float = 0.0

    def count(self, evaluation: Evaluation, total: int, first: bool) -> None:
        """Add one of this loop's evaluations, the `total`-th of the run."""
        self.evaluations = total
        self.fem_time += evaluation.seconds
        if first:
            self.value = evaluation.value


class History:
    """A sequence of evaluations, with `loops` beside it. `problem` says what `x` stands for.

    `limits` are the lower and the upper ones of each nonlinear constraint, from which the slacks
    are measured, and `places` says where the variables lie on a mesh. Either is None if it is
    unknown.
    """

    def __init__(self, maximize: bool = False) -> None:
        self.maximize = maximize
        self.evaluations: list[Evaluation] = []
        self.loops: list[Loop] = []
        self.best: Evaluation | None = None
        self.problem: Mapping[str, Array] = {}
        self.limits: list[tuple[Array, Array]] | None = None
        self.places: Array | None = None

    def __len__(self) -> int:
        return len(self.evaluations)

    def __iter__(self) -> Iterator[Evaluation]:
        return iter(self.evaluations)

    @overload
    def __getitem__(self, index: int) -> Evaluation: ...

    @overload
    def __getitem__(self, index: slice) -> list[Evaluation]: ...

    def __getitem__(self, index: int | slice) -> Evaluation | list[Evaluation]:
        return self.evaluations[index]

    def __repr__(self) -> str:
        return f"History({len(self)} evaluations, {len(self.loops)} loops)"

    def append(self, evaluation: Evaluation) -> None:
        self.evaluations.append(evaluation)
        self.consider(evaluation)

    def consider(self, evaluation: Evaluation) -> None:
        """Let `evaluation` compete for `best` without counting it."""
        if evaluation.origin == CHANGED:
            self.best = None
        if evaluation.failed:
            return
        if self.best is None or self._rank(evaluation) < self._rank(self.best):
            self.best = evaluation

    def rewrite(self, evaluations: list[Evaluation], earlier: list[Evaluation]) -> None:
        self.evaluations, self.best = evaluations, None
        # One that is not counted, and of a changed model, comes at the end of a run.
        last = [e for e in earlier if e.origin == CHANGED]
        for evaluation in [*(e for e in earlier if e not in last), *evaluations, *last]:
            self.consider(evaluation)

    @property
    def changes(self) -> list[int]:
        """The index of the first evaluation after each change of the model."""
        return [i for i, e in enumerate(self) if e.origin == CHANGED]

    @property
    def current(self) -> list[Evaluation]:
        """The evaluations since the model last changed, which alone compete for `best`."""
        return self[max(self.changes, default=0) :]

    def _rank(self, evaluation: Evaluation) -> tuple[float, float]:
        return evaluation.violation, -evaluation.value if self.maximize else evaluation.value

    @property
    def designs(self) -> Array:
        return np.array([e.x for e in self])

    @property
    def values(self) -> Array:
        """Each evaluation's objective, NaN where it failed."""
        return np.array([e.value for e in self])

    @property
    def best_values(self) -> Array:
        """The best feasible objective so far, NaN until there is one. A change of the model
        starts it afresh."""
        feasible = np.array([e.value if e.feasible else np.nan for e in self])
        better = np.fmax if self.maximize else np.fmin
        return np.concatenate([better.accumulate(it) for it in np.split(feasible, self.changes)])

    def evaluations_to(self, target: float) -> int | None:
        """How many evaluations it took to reach `target`, or None."""
        best = self.best_values
        reached = np.flatnonzero(best >= target if self.maximize else best <= target)
        return int(reached[0]) + 1 if reached.size else None

    def result(self, message: str, status: Status = Status.SUCCESS) -> OptimizeResult:
        """Summarise the run as SciPy would."""
        best = self.best
        feasible = best is not None and best.feasible
        if best is not None and not feasible:
            message += f"{NOT_FEASIBLE}: the least violation is {best.violation:g}."
        if not feasible and status is not Status.INTERRUPTED:
            status = Status.INFEASIBLE
        return OptimizeResult(
            x=None if best is None else best.x.copy(),
            fun=math.nan if best is None else best.value,
            feasible=feasible,
            violation=math.inf if best is None else best.violation,
            success=status is Status.SUCCESS,
            status=int(status),
            interrupted=status is Status.INTERRUPTED,
            message=message,
            nfev=len(self),
            nit=len(self.loops),
            history=self,
            sensitivity=None,
            sensitivity_error=math.inf,
            twin=None,
            explanation="",
        )


EarlierLike = History | Iterable[tuple[object, Value | Outcome]] | None
