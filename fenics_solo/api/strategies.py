"""Turn the options `strategy` and `state` into a strategy."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..errors import OptionError, ProblemError
from ..options import Options
from ..paper.strategy import PaperSettings
from ..search.fields.strategy import FieldStrategy
from ..search.strategy import StrategyFactory
from ..search.task import Task
from ..search.values.strategy import AutoStrategy

MOST_VARIABLES = 5000  # the search on values keeps dense tables of variables by samples


def strategy_factory(task: Task, fields: bool) -> StrategyFactory:
    if fields and task.options.strategy == "auto":
        return partial(
            FieldStrategy, task.parts, task.wish, task.source, task.knowledge, task.options
        )
    require_few_variables(task.space.size)
    chosen = task.options.strategy
    if not isinstance(chosen, str):
        return chosen
    return AutoStrategy if chosen == "auto" else PaperSettings(greedy=chosen == "paper-greedy")


def require_few_variables(count: int) -> None:
    if count > MOST_VARIABLES:
        raise ProblemError(
            f"There are {count} free variables, and on values the limit is {MOST_VARIABLES}. "
            "Give the default strategy the solution's fields with `state`, describe the design "
            "by fewer variables, or use a gradient method."
        )


def state_flag(options: Options) -> bool | None:
    if not isinstance(options.state, bool | np.bool_ | None):
        raise OptionError(f"state must be True or False here, not {options.state!r}.")
    return None if options.state is None else bool(options.state)
