"""The run: ask, evaluate, store, tell, until the search or the user says stop."""

from __future__ import annotations

import itertools
import logging
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing

import numpy as np
from scipy.optimize import OptimizeResult

from ..errors import EvaluationError, OptionError, SoloError
from ..history import Outcome
from ..ranks import parallel_world
from ..report.progress import Progress
from ..search.ledger import Ledger
from ..search.loop import SearchLoop
from ..search.strategy import StrategyFactory, fingerprint
from ..search.task import Task
from ..storage.identity import describe_problem, numbers, require_same_outcome, require_same_problem
from ..storage.journal import Journal, Stored
from ..types import Array
from .evaluators import Evaluator, ExecutorEvaluator
from .mpi import MpiEvaluator
from .objective import Objective
from .signals import StopRequest
from .workers import WorkerPool

logger = logging.getLogger("fenics_solo")


def run(
    task: Task,
    objective: Objective,
    factory: StrategyFactory,
    identity: Mapping[str, object] | None = None,
) -> OptimizeResult:
    """Optimise `task`. Under `mpirun` every rank calls this, and gets the same result.

    `identity` is what else, besides the task, a run directory must agree on.
    """
    options, world, request = task.options, parallel_world(), StopRequest()
    if world is not None:
        if options.workers > 1 or options.timeout is not None or options.executor is not None:
            raise OptionError(
                "Under mpirun the ranks are the workers, and a solve cannot be cut short: "
                "drop workers, timeout and executor."
            )
        with request:
            ranks = MpiEvaluator(objective, request, world, options.comm)
            return ranks.lead(lambda: _Run(task, ranks, identity).finish(factory))
    evaluator = Evaluator(objective, request)
    if options.executor is not None:
        evaluator = ExecutorEvaluator(objective, request, options.executor)
    elif options.workers > 1 or options.timeout is not None:
        evaluator = WorkerPool(objective, request, options.workers, options.timeout)
    with request, closing(evaluator):
        return _Run(task, evaluator, identity).finish(factory)


def conclude(ledger: Ledger, request: StopRequest, work: Callable[[], str]) -> OptimizeResult:
    """The result of `work`, which returns why it ended. An interrupted run has a result too."""
    try:
        return ledger.result(work())
    except KeyboardInterrupt:
        message = f"Stopped by {request.signal_name or 'SIGINT'}."
        logger.warning("%s The result is the best design so far.", message)
        return ledger.result(message, completed=False)
    except SoloError as error:
        error.result = ledger.result(str(error), completed=False)
        raise


class _Run:
    def __init__(
        self, task: Task, evaluator: Evaluator, identity: Mapping[str, object] | None
    ) -> None:
        self.task, self.options, self.identity = task, task.options, dict(identity or {})
        self.evaluator, self.request = evaluator, evaluator.request
        self.journal: Journal | None = None

    def finish(self, factory: StrategyFactory) -> OptimizeResult:
        with ExitStack() as stack:
            if self.options.run_dir is not None:
                self.journal = stack.enter_context(closing(Journal(self.options.run_dir)))
            stored = self.journal and self.journal.stored
            seed = (
                stored.meta["seed"] if stored and self.options.seed is None else self.options.seed
            )
            self.search = SearchLoop(self.task, factory, seed)
            self.progress = stack.enter_context(closing(Progress(self.options)))
            result = conclude(
                self.search.ledger, self.request, lambda: self._search(stored or None)
            )
            self._set_status(result.message.partition(" No feasible")[0])
            return result

    def _search(self, stored: Stored | None) -> str:
        search = self.search
        if self.journal is not None:
            self._open(self.journal, stored)
        while not search.done:
            designs = search.ask()
            if len(designs):
                self._complete(designs, {})
                if verdict := search.ledger.callback_verdict(search.stop_reason):
                    return verdict
            if len(search.history.loops) == 2 and 0 < len(designs) < self.evaluator.capacity:
                logger.warning(
                    "%d evaluations can run at once, but a loop has only %d designs: "
                    "raise batch_size.", self.evaluator.capacity, len(designs),
                )  # fmt: skip
        self._check_failures()
        return str(search.stop_reason)

    def _open(self, journal: Journal, stored: Stored | None) -> None:
        problem = describe_problem(self.task) | self.identity
        if stored is not None:
            require_same_problem(stored.meta["problem"], problem, journal.directory)
            if self.options.verify_resume:
                self._verify(stored, journal)
            self._replay(stored)
        meta = {"problem": problem, "seed": self.search.seed, "shape": self.options.shape}
        journal.write_meta(meta | {"status": "Running, or killed."})

    def _verify(self, stored: Stored, journal: Journal) -> None:
        """Solve one stored design again. The latest is a better witness than a normalised start."""
        succeeded = [e for e in stored.evaluations if not e.failed]
        if not succeeded:
            return
        witness = succeeded[-1]
        spread = np.abs([numbers(e) for e in succeeded[-20:]]).mean(axis=0)
        for _ in range(3):  # a model that fails at random gets a second chance
            checked = list(self.evaluator.map([witness.x], lambda: False))
            self.request.raise_if_noted()
            ((_, fresh),) = checked
            self.search.ledger.extra_solves += 1
            if not fresh.failed:
                break
        require_same_outcome(witness, fresh, spread, journal.directory)

    def _replay(self, stored: Stored) -> None:
        """Bring the search to where it was, by asking again and answering from the journal.

        Its state is a function of the seed and the answers, so none of it needs storing. If it
        asks for anything else, as after a change of options, it is simply told what is stored.
        """
        search, faithful = self.search, True
        loops = [list(g) for _, g in itertools.groupby(stored.evaluations, key=lambda e: e.loop)]
        everything = {fingerprint(e.x) for e in stored.evaluations}
        for evaluations in loops:
            known: dict[bytes, Outcome] = {fingerprint(e.x): e for e in evaluations}
            loop = stored.loops[evaluations[0].loop]
            if faithful and self.request.signal_name is None:
                designs = search.ask()
                asked = {fingerprint(x) for x in designs}
                unfinished = evaluations is loops[-1] and asked & everything == known.keys()
                if asked == known.keys() or unfinished:
                    search.history.loops[-1] = loop
                    self.progress.advance(len(known), search.history)
                    self._complete(designs, known)
                    continue
            faithful = False
            search.restore(loop, evaluations)
            self.progress.advance(len(known), search.history)
        self.request.raise_if_noted()
        if not faithful:
            logger.info("The options differ from the stored run's: its evaluations are reused.")

    def _complete(self, designs: Array, known: Mapping[bytes, Outcome]) -> None:
        """Evaluate those of `designs` that are not `known`, and tell all in their order."""
        search = self.search
        outcomes = {
            i: known[key] for i, x in enumerate(designs) if (key := fingerprint(x)) in known
        }
        slots = [i for i in range(len(designs)) if i not in outcomes]
        results = self.evaluator.map([designs[i] for i in slots], search.ledger.out_of_time)
        try:
            for index, outcome in results:
                if outcome.failed and self.request.signal_name is not None:
                    continue  # the signal may have ended it, so the design is not to blame
                slot = slots[index]
                outcomes[slot] = outcome
                if self.journal is not None:
                    evaluation = search.annotate(designs[slot], outcome)
                    self.journal.append(evaluation, slot, search.history.loops[-1])
                self.progress.advance(1, search.history)
        finally:
            results.close()
            done = sorted(outcomes)
            search.record([designs[i] for i in done], [outcomes[i] for i in done])
            self.progress.advance(0, search.history)
        if slots:
            self.request.raise_if_noted()
            self._check_failures()

    def _check_failures(self) -> None:
        try:
            self.search.check_failures()
        except EvaluationError as error:
            self._set_status(str(error))
            raise error from self.evaluator.objective.first_exception

    def _set_status(self, status: str) -> None:
        if self.journal is not None and self.journal.begun:
            self.journal.write_meta({"status": status})
