"""Turn the `strategy` option into a strategy."""

from __future__ import annotations

from ..errors import ProblemError
from ..paper.strategy import PaperSettings
from ..search.auto.strategy import AutoStrategy
from ..search.strategy import StrategyFactory
from ..search.task import Task

MOST_VARIABLES = 5000  # the search on values keeps dense tables of variables by samples


def strategy_factory(task: Task) -> StrategyFactory:
    if task.space.size > MOST_VARIABLES:
        raise ProblemError(
            f"There are {task.space.size} free variables, and the limit is {MOST_VARIABLES}. "
            "Describe the design by fewer, or use a gradient method."
        )
    chosen = task.options.strategy
    if not isinstance(chosen, str):
        return chosen
    return AutoStrategy if chosen == "auto" else PaperSettings(greedy=chosen == "paper-greedy")
