"""The run: ask, evaluate, store, tell, until the optimiser or the user says stop."""

from __future__ import annotations

import itertools
import logging
from collections.abc import Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from ..errors import EvaluationError, OptionError, SoloError
from ..report.progress import Progress
from ..search.history import Outcome
from ..search.inputs import read_constraints, read_space
from ..search.optimizer import Optimizer
from ..search.options import SEARCH, Options
from ..search.repair import admissible_design
from ..search.space import Space
from ..search.strategy import fingerprint
from ..search.types import Array
from .evaluators import Evaluator, ExecutorEvaluator
from .identity import describe_problem, numbers, require_same_outcome, require_same_problem
from .journal import Journal, Stored
from .mpi import MpiEvaluator, parallel_world
from .objective import Objective
from .signals import StopRequest
from .workers import WorkerPool

logger = logging.getLogger("fenics_solo")


@dataclass
class Task:
    """What to optimise. `identity` is what else a run directory must agree on."""

    objective: Objective
    start: Array
    bounds: Any
    constraints: Any
    options: Options
    identity: Mapping[str, Any] = field(default_factory=dict)

    def optimizer(self, **overrides: Any) -> Optimizer:
        chosen = {name: getattr(self.options, name) for name in SEARCH} | overrides
        return Optimizer(self.start, bounds=self.bounds, constraints=self.constraints, **chosen)

    def admissible_start(self) -> tuple[Space, Array]:
        """Check the task, and return its space and a start within it."""
        constraints = read_constraints(self.constraints, self.start.size)
        space = read_space(self.start.size, self.bounds, constraints, self.options)
        return space, admissible_design(space, self.start)


def run(task: Task) -> OptimizeResult:
    """Optimise `task`. Under `mpirun` every rank calls this, and gets the same result."""
    options, world, request = task.options, parallel_world(), StopRequest()
    if world is not None:
        if options.workers > 1 or options.timeout is not None or options.executor is not None:
            raise OptionError(
                "Under mpirun the ranks are the workers, and a solve cannot be cut short: "
                "drop workers, timeout and executor."
            )
        with request:
            ranks = MpiEvaluator(task.objective, request, world, options.comm)
            return ranks.lead(lambda: _Run(task, ranks).finish())
    evaluator = Evaluator(task.objective, request)
    if options.executor is not None:
        evaluator = ExecutorEvaluator(task.objective, request, options.executor)
    elif options.workers > 1 or options.timeout is not None:
        evaluator = WorkerPool(task.objective, request, options.workers, options.timeout)
    with request, closing(evaluator):
        return _Run(task, evaluator).finish()


class _Run:
    def __init__(self, task: Task, evaluator: Evaluator) -> None:
        self.task, self.options = task, task.options
        self.evaluator, self.request = evaluator, evaluator.request
        self.journal: Journal | None = None
        self.extra_solves = 0

    def finish(self) -> OptimizeResult:
        with ExitStack() as stack:
            if self.options.run_dir is not None:
                self.journal = stack.enter_context(closing(Journal(self.options.run_dir)))
            stored = self.journal and self.journal.stored
            seed = (
                stored.meta["seed"] if stored and self.options.seed is None else self.options.seed
            )
            self.optimizer = self.task.optimizer(seed=seed)
            self.progress = stack.enter_context(closing(Progress(self.options)))
            try:
                message, completed = self._search(stored or None), True
            except KeyboardInterrupt:
                message, completed = f"Stopped by {self.request.signal_name or 'SIGINT'}.", False
                logger.warning("%s The result is the best design so far.", message)
            except SoloError as error:
                error.result = self._result(str(error), completed=False)
                raise
            self._set_status(message)
            return self._result(message, completed)

    def _search(self, stored: Stored | None) -> str:
        optimizer = self.optimizer
        if self.journal is not None:
            self._open(self.journal, stored)
        while not optimizer.done:
            designs = optimizer.ask()
            if len(designs):
                self._complete(designs, {})
                if not self.options.allowed_on(optimizer.result):
                    return "Stopped by the callback."
            if len(optimizer.history.loops) == 2 and 0 < len(designs) < self.evaluator.capacity:
                logger.warning(
                    "%d evaluations can run at once, but a loop has only %d designs: "
                    "raise batch_size.", self.evaluator.capacity, len(designs),
                )  # fmt: skip
        self._check_failures()
        return str(optimizer.stop_reason)

    def _open(self, journal: Journal, stored: Stored | None) -> None:
        problem = describe_problem(self.optimizer) | dict(self.task.identity)
        if stored is not None:
            require_same_problem(stored.meta["problem"], problem, journal.directory)
            if self.options.verify_resume:
                self._verify(stored, journal)
            self._replay(stored)
        meta = {"problem": problem, "seed": self.optimizer.seed, "shape": self.options.shape}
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
            self.extra_solves += 1
            if not fresh.failed:
                break
        require_same_outcome(witness, fresh, spread, journal.directory)

    def _replay(self, stored: Stored) -> None:
        """Bring the optimiser to where it was, by asking again and answering from the journal.

        Its state is a function of the seed and the answers, so none of it needs storing. If it
        asks for anything else, as after a change of options, it is simply told what is stored.
        """
        optimizer, faithful = self.optimizer, True
        loops = [list(g) for _, g in itertools.groupby(stored.evaluations, key=lambda e: e.loop)]
        everything = {fingerprint(e.x) for e in stored.evaluations}
        for evaluations in loops:
            known: dict[bytes, Outcome] = {fingerprint(e.x): e for e in evaluations}
            loop = stored.loops[evaluations[0].loop]
            if faithful and self.request.signal_name is None:
                designs = optimizer.ask()
                asked = {fingerprint(x) for x in designs}
                unfinished = evaluations is loops[-1] and asked & everything == known.keys()
                if asked == known.keys() or unfinished:
                    optimizer.history.loops[-1] = loop
                    self.progress.advance(len(known), optimizer.history)
                    self._complete(designs, known)
                    continue
            faithful = False
            optimizer.restore(loop, evaluations)
            self.progress.advance(len(known), optimizer.history)
        self.request.raise_if_noted()
        if not faithful:
            logger.info("The options differ from the stored run's: its evaluations are reused.")

    def _complete(self, designs: Array, known: Mapping[bytes, Outcome]) -> None:
        """Evaluate those of `designs` that are not `known`, and tell all in their order."""
        optimizer = self.optimizer
        outcomes = {
            i: known[key] for i, x in enumerate(designs) if (key := fingerprint(x)) in known
        }
        slots = [i for i in range(len(designs)) if i not in outcomes]
        results = self.evaluator.map([designs[i] for i in slots], lambda: optimizer.out_of_time)
        try:
            for index, outcome in results:
                if outcome.failed and self.request.signal_name is not None:
                    continue  # the signal may have ended it, so the design is not to blame
                slot = slots[index]
                outcomes[slot] = outcome
                if self.journal is not None:
                    evaluation = optimizer.annotate(designs[slot], outcome)
                    self.journal.append(evaluation, slot, optimizer.history.loops[-1])
                self.progress.advance(1, optimizer.history)
        finally:
            results.close()
            done = sorted(outcomes)
            optimizer.record([designs[i] for i in done], [outcomes[i] for i in done])
            self.progress.advance(0, optimizer.history)
        if slots:
            self.request.raise_if_noted()
            self._check_failures()

    def _check_failures(self) -> None:
        try:
            self.optimizer.check_failures()
        except EvaluationError as error:
            self._set_status(str(error))
            raise error from self.task.objective.first_exception

    def _set_status(self, status: str) -> None:
        if self.journal is not None and self.journal.begun:
            self.journal.write_meta({"status": status})

    def _result(self, message: str, completed: bool) -> OptimizeResult:
        result = self.optimizer.history.result(message, completed)
        result.seed, result.extra_solves = self.optimizer.seed, self.extra_solves
        result.shape, result.interrupted = self.options.shape, not completed
        return result
