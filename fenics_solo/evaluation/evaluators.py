"""The interface of an evaluator, and the two that need no processes of their own."""

from __future__ import annotations

from collections.abc import Callable, Generator, Sequence
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    wait,
)

from ..errors import EvaluationError
from ..history import Outcome
from ..outcomes import describe
from ..types import Array
from .objective import Objective
from .signals import StopRequest

Results = Generator[tuple[int, Outcome], None, None]
POLL_SECONDS = 0.1


class Evaluator:
    """Evaluates in this process. Subclasses evaluate elsewhere."""

    capacity = 1  # evaluations at once, where that is known

    def __init__(self, objective: Objective, request: StopRequest) -> None:
        self.objective, self.request = objective, request

    def map(self, designs: Sequence[Array], late: Callable[[], bool]) -> Results:
        """Yield `(index, outcome)` as each ends.

        Once it is `late()`, start no more. On a stop request, also abandon those under way.
        """
        for index, design in enumerate(designs):
            if late():
                return
            with self.request.interruptible():
                outcome = self.objective(design)
            yield index, outcome

    def renew(self) -> None:
        """See that whoever evaluates has the model as it is now."""

    def close(self) -> None:
        """Release whatever was started."""


class ExecutorEvaluator(Evaluator):
    """Evaluates through the user's `concurrent.futures` executor, which stays open."""

    def __init__(self, objective: Objective, request: StopRequest, executor: Executor) -> None:
        super().__init__(objective, request)
        self.executor = executor

    def map(self, designs: Sequence[Array], late: Callable[[], bool]) -> Results:
        futures: dict[Future[Outcome], int] = {}
        fault: BaseException | None = None
        try:
            for index, design in enumerate(designs):
                try:
                    futures[self.executor.submit(self.objective, design)] = index
                except Exception as error:  # each library has its own
                    fault = error
                    break
            while futures:
                if late():
                    futures = {f: index for f, index in futures.items() if not f.cancel()}
                wait(futures, POLL_SECONDS, FIRST_COMPLETED)
                # `wait` overlooks those that a shutdown has cancelled.
                for future in [future for future in futures if future.done()]:
                    index = futures.pop(future)
                    try:
                        outcome = future.result()
                    except (Exception, CancelledError) as error:  # never the objective's own
                        if isinstance(error, BrokenExecutor | CancelledError) or self._is_closed():
                            fault = fault or error  # no design is to blame
                            continue
                        outcome = Outcome(error=f"in the executor: {describe(error)}")
                    yield index, outcome
                self.request.raise_if_noted()
        finally:
            for future in futures:
                future.cancel()
        if fault is not None:
            raise EvaluationError(
                f"The executor takes no more work: {describe(fault)} Its unfinished designs are "
                "not counted. If a design crashes its process, use workers in place of it."
            ) from fault

    def _is_closed(self) -> bool:
        try:
            self.executor.submit(int)
        except Exception:
            return True
        return False
