"""The progress bar."""

from __future__ import annotations

import sys

from tqdm import tqdm

from ..history import History
from ..options import Options


class _Bar(tqdm):
    monitor_interval = 0  # no background thread, as workers are forked from this process


class Progress:
    """Shows evaluations and the best value. In a log file it writes seldom."""

    def __init__(self, options: Options) -> None:
        self._bar: tqdm | None = None
        if options.progress:
            interval = 0.1 if sys.stderr.isatty() else 10.0
            self._bar = _Bar(
                total=options.max_evaluations, unit=" evaluations", mininterval=interval, miniters=0
            )

    def advance(self, count: int, history: History) -> None:
        if self._bar is None:
            return
        if (best := history.best) is not None:
            note = "" if best.feasible else " (infeasible)"
            self._bar.set_postfix_str(f"best {best.value:.6g}{note}", refresh=False)
        self._bar.update(count)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
