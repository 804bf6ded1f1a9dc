"""One evaluation: the objective, then its constraints, with any fault recorded."""

from __future__ import annotations

import copy
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import ProblemError
from ..history import Outcome
from ..outcomes import Limits, OfFields, constraint_values, judge
from ..ranks import Collective, collect_together
from ..types import Array


@dataclass
class Objective:
    """Constraints run right after `function`, in its process, so they can reuse its solve."""

    function: Callable[[Array], object]
    constraints: Sequence[Callable[[Array], ArrayLike]] = ()
    limits: Sequence[Limits] = ()
    paired: bool | None = False  # `function` returns its fields beside its value, or it may
    arrange: Callable[[Any], Any] | None = None  # puts those in the order of the problem's mesh
    value_of: OfFields | None = None  # or it returns them alone, and this gives the value
    fields: Callable[[], Array | None] | None = None  # or this reads them after it
    solution: Callable[[], Mapping[str, Array] | None] | None = None  # and this the nodal values
    levels: Callable[[Array], Array] | None = None  # the true ones of rows taken for linear
    observer: Callable[[Array, Outcome], None] | None = None  # runs before the next solve
    settings: Callable[[], object] = tuple  # of the model, which no solve changes
    collective: Collective = field(default_factory=Collective)
    first_exception: BaseException | None = None  # kept for its traceback

    @property
    def has_fields(self) -> bool:
        """Whether it is expected to give any."""
        return self.paired is not False or bool(self.value_of or self.fields)

    def __call__(self, design: Array, agree: Callable[[Outcome], Outcome] | None = None) -> Outcome:
        """Ranks that solve together `agree` after each stage, lest one enter the next alone."""
        collect_together()
        began = time.perf_counter()
        outcome = Outcome()
        for stage in (self._solve, *[self._read_fields] * bool(self.fields), self._constrain):
            if not outcome.failed:
                try:
                    outcome = stage(design, outcome)
                except (Exception, SystemExit) as error:  # meshio exits on a damaged file
                    # An exit with no error is meant, but other ranks would wait for ever.
                    if isinstance(error, SystemExit) and not (error.code or agree):
                        raise
                    self.first_exception = self.first_exception or error
                    outcome = judge(error)
                outcome = replace(outcome, seconds=time.perf_counter() - began)
                outcome = outcome if agree is None else agree(outcome)
        if self.observer is not None:
            self.observer(design, outcome)
        return outcome

    def _solve(self, design: Array, _: Outcome) -> Outcome:
        returned: Any = self.function(design.copy())
        if self.value_of is not None:
            fields = self._kept(returned)
            return replace(judge(self.value_of(design, fields)), fields=fields)
        is_pair = isinstance(returned, tuple | list) and len(returned) == 2
        if is_pair and (self.paired is not False or not np.isscalar(returned[1])):
            return replace(judge(returned[0]), fields=self._kept(returned[1]))
        # The driver names the mistake.
        return replace(judge(returned), fields=np.empty(0) if self.paired else None)

    def _kept(self, fields: Any) -> Any:
        """The user's function may fill the same arrays again."""
        if self.arrange is not None and hasattr(fields, "point_data"):
            with suppress(ProblemError):  # the driver names this mistake too
                return self.arrange(fields)
        return copy.deepcopy(fields)

    def _read_fields(self, _: Array, solved: Outcome) -> Outcome:
        assert self.fields is not None
        return replace(
            solved, fields=self.fields(), solution=self.solution() if self.solution else None
        )

    def _constrain(self, design: Array, solved: Outcome) -> Outcome:
        outcome = judge(
            solved.value, constraint_values(self.constraints, design, solved.fields), self.limits
        )
        if self.levels is not None:
            if not np.isfinite(levels := self.levels(design)).all():
                raise ValueError("a constraint gave NaN or infinity")
            outcome = replace(outcome, levels=levels)
        return replace(outcome, fields=solved.fields, solution=solved.solution)
