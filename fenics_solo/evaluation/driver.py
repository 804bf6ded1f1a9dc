"""The run: ask, evaluate, store, tell, until the search or the user says stop."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from dataclasses import replace

from scipy.optimize import OptimizeResult

from ..errors import EvaluationError, JournalError, OptionError, ProblemError, SoloError
from ..halting import halting
from ..history import CHANGED, NOT_FEASIBLE, Evaluation, Loop, Outcome
from ..memory import Memory, fingerprint
from ..outcomes import FieldReader, describe, usable_fields
from ..ranks import collecting_together, parallel_world
from ..report.progress import Progress
from ..search.ledger import Entry, Ledger
from ..search.loop import SearchLoop
from ..search.orders import alike
from ..search.strategy import StrategyFactory
from ..search.task import Task
from ..storage.identity import describe_problem
from ..storage.journal import Journal
from ..types import Array
from .continuation import UNCHECKED, ModelWatch
from .evaluators import Evaluator, ExecutorEvaluator
from .mpi import MpiEvaluator
from .objective import Objective
from .resuming import (
    Checker,
    attach_starts,
    change_of,
    mend,
    replay,
    require_same_model,
    require_same_problem,
)
from .signals import StopRequest
from .workers import WorkerPool

logger = logging.getLogger("fenics_solo")


def run(
    task: Task,
    objective: Objective,
    factory: StrategyFactory,
    meta: Mapping[str, object] | None = None,
    on_values: Callable[[], StrategyFactory] | None = None,
) -> OptimizeResult:
    """Optimise `task`. Under `mpirun` every rank calls this, and gets the same result.

    `meta` is stored with the run, for whoever resumes it. `on_values` makes the strategy that takes
    over if the first solve shows that there are no fields.
    """
    options, world, request = task.options, parallel_world(), StopRequest()
    if world is not None:
        if options.workers > 1 or options.timeout is not None or options.executor is not None:
            raise OptionError(
                "Under mpirun the ranks are the workers, and a solve cannot be cut short: "
                "drop workers, timeout and executor."
            )
        with request, collecting_together():
            ranks = MpiEvaluator(objective, request, world, options.comm)
            return ranks.lead(lambda: _Run(task, ranks, meta, on_values).finish(factory))
    evaluator = Evaluator(objective, request)
    if options.executor is not None:
        evaluator = ExecutorEvaluator(objective, request, options.executor)
    elif options.workers > 1 or options.timeout is not None:
        evaluator = WorkerPool(objective, request, options.workers, options.timeout)
    with request, closing(evaluator):
        return _Run(task, evaluator, meta, on_values).finish(factory)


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
    except Exception as error:  # a bug, which must not take the solves with it
        vars(error).setdefault("result", ledger.result(describe(error), completed=False))
        raise


class _Run:
    def __init__(
        self,
        task: Task,
        evaluator: Evaluator,
        meta: Mapping[str, object] | None,
        on_values: Callable[[], StrategyFactory] | None,
    ) -> None:
        self._on_values = on_values
        self.task, self.options, self.meta = task, task.options, dict(meta or {})
        self.evaluator, self.request = evaluator, evaluator.request
        self.journal: Journal | None = None
        self._read_fields = FieldReader(task.wish.size)
        self._memory: Memory = {}
        self._fault: ProblemError | None = None
        self._revisions, self._earlier_checked = 0, not task.options.verify_resume

    def finish(self, factory: StrategyFactory) -> OptimizeResult:
        with ExitStack() as stack:
            if self.options.run_dir is not None:
                self.journal = stack.enter_context(closing(Journal(self.options.run_dir)))
            stored = self.journal.stored if self.journal else None
            seed = (
                stored.meta["seed"] if stored and self.options.seed is None else self.options.seed
            )
            self.search = SearchLoop(self.task, factory, seed)
            self.checker = Checker(self.evaluator, self.search.ledger)
            self.watch = ModelWatch(self.evaluator.objective, self.search.ledger)
            self.progress = stack.enter_context(closing(Progress(self.options)))
            stack.enter_context(halting(lambda: self.request.signal_name is not None))
            try:
                result = conclude(self.search.ledger, self.request, self._search)
            except SoloError as error:
                if error.result is not None and not isinstance(error, JournalError):
                    self._end(self.search.explained(error.result))
                raise
            best = result.history.best
            if (
                result.interrupted
                and best
                and best.origin == "earlier"
                and not self._earlier_checked
            ):
                result.message += " Its value is from initial_evaluations, and was not checked."
            result.message += UNCHECKED * bool(best and self.watch.suspicious)
            self._end(self.search.explained(result))
            return result

    def _search(self) -> str:
        search, verdict = self.search, None
        if self.journal is not None:
            verdict = self._open(self.journal)
        while True:
            if self.watch.is_due(ending := bool(verdict or search.done), search.is_surprised):
                self._follow_model(ending)
            if verdict or search.done:
                self._review_earlier()
            if verdict or search.done:
                break
            self._memory = search.memory() if self.journal else {}
            with halting(search.ledger.out_of_time):
                if len(designs := search.ask()):
                    self._complete(designs, {})
            self.request.raise_if_noted()
            if len(designs):
                verdict = self.watch.callback_verdict(search.stop_reason)
            if len(search.history.loops) == 2 and 0 < len(designs) < self.evaluator.capacity:
                logger.warning(
                    "%d evaluations can run at once, but a loop has only %d designs: "
                    "raise batch_size.", self.evaluator.capacity, len(designs),
                )  # fmt: skip
        self._check_failures()
        return verdict or str(search.stop_reason)

    def _open(self, journal: Journal) -> str | None:
        """Returns the callback's reason to stop, if it is called and has one."""
        task, search, stored = self.task, self.search, journal.stored
        continued = stored is not None and any(
            e and e.origin == CHANGED for e in (stored.earlier, *(r[2] for r in stored.records))
        )
        if stored is not None:
            require_same_problem(stored, task, journal.directory)
            attach_starts(stored, task)
            self._on_values = None if stored.meta.get("fields") else self._on_values
            if self.options.verify_resume and not continued:
                require_same_model(stored, task, self.checker, journal.directory)
        meta = {
            "seed": search.seed,
            "shape": self.options.shape,
            "maximize": bool(self.options.maximize),
        }
        journal.begin(describe_problem(task), self.meta | meta, task.coordinates)
        if stored is not None:
            mend(stored, journal, self.checker, self._with_fields)
            replay(stored, search, self.request, self._complete, self._advance)
            journal.revise(search.history)
            journal.stored = None  # the history has it all now
        if continued:
            self.watch.expect_change()
        # The callback is to bring the model to the stage that the run had reached.
        return self.watch.callback_verdict(search.stop_reason) if continued else None

    def _follow_model(self, ending: bool) -> None:
        """If the model has changed, go on from the best design, with its value of today."""
        search, ledger, best = self.search, self.search.ledger, self.search.history.best
        self.evaluator.renew()
        if best is None or (change := self.watch.changed(self._solve_again, ending)) is None:
            return
        fresh = change.outcome
        if parallel_world() is not None and not change.is_slight:
            self.watch.suspicious = True
            raise ProblemError(
                "The callback has changed the model, but under mpirun it runs on rank 0 alone. "
                "For continuation, call solve() once for each stage."
            )
        if change.is_slight or len(search.history) >= (self.options.max_evaluations or math.inf):
            ledger.enter([Entry(best.x, fresh, -1, CHANGED, best.control)], counted=False)
            return
        ledger.extra_solves -= 1  # it is an evaluation like any other
        fresh, number = self._with_fields(fresh), len(search.history.loops)
        judged = ledger.judge(Entry(best.x, fresh, number, CHANGED, best.control))
        self._store(judged, 0, loop := Loop(), fresh)
        search.restore(loop, [replace(judged, fields=fresh.fields, solution=fresh.solution)])
        self._advance(1)

    def _solve_again(self, evaluation: Evaluation) -> Outcome:
        """An executor's processes may not see what a callback did. This one then takes over."""
        ledger = self.search.ledger
        if not isinstance(self.evaluator, ExecutorEvaluator):
            return self.checker.solve_one(evaluation)
        local = Checker(own := Evaluator(self.evaluator.objective, self.request), ledger)
        if not change_of(evaluation, here := local.solve_one(evaluation), [], ledger):
            return here
        there = self.checker.solve_one(evaluation)
        if here.failed or change_of(evaluation, there, [], ledger):
            return there
        logger.warning(
            "The executor's processes do not see the callback's change of the model, so this "
            "process solves from now on. With workers in its place, they would."
        )
        self.evaluator, self.checker = own, local
        return here

    def _review_earlier(self) -> None:
        """If an earlier run's design is about to be reported, see that its value still holds."""
        ledger = self.search.ledger
        best = ledger.history.best
        if self._earlier_checked or best is None or best.origin != "earlier":
            return
        self._earlier_checked = True
        change, fresh = self.checker.change(best, ledger.earlier)
        if change is None:
            return
        # A start that they stood for was not solved, and the result must be no worse than it.
        starts = [
            e
            for e in ledger.earlier
            if e is not best and any(alike(e.x, x) for x in self.task.starts)
        ]
        ledger.set_earlier_aside(f"their best design {change}")
        solved = [
            (best, fresh),
            *((starts[i], outcome) for i, outcome in self.checker.solve(starts)),
        ]
        ledger.enter(
            [Entry(e.x, now, e.loop, e.origin, e.control) for e, now in solved], counted=False
        )
        self.search.restart()

    def _complete(self, designs: Array, known: Mapping[bytes, Outcome]) -> None:
        """Evaluate those of `designs` that are not `known`, and tell all in their order."""
        search, journal = self.search, self.journal
        keys = map(fingerprint, designs) if known else ()
        outcomes = {i: known[key] for i, key in enumerate(keys) if key in known}
        slots = [i for i in range(len(designs)) if i not in outcomes]
        results = self.evaluator.map(
            [search.solved_as(designs[i]) for i in slots], search.ledger.out_of_time
        )
        try:
            for index, outcome in results:
                if outcome.failed and self.request.signal_name is not None:
                    continue  # the signal may have ended it, so the design is not to blame
                slot = slots[index]
                if self.task.audit is not None:
                    self.task.audit(search.solved_as(designs[slot]), outcome)
                outcomes[slot] = outcome = self._with_fields(outcome)
                if journal is not None:
                    evaluation = search.annotate(designs[slot], outcome)
                    self._store(evaluation, slot, search.history.loops[-1], outcome)
                self._advance(1)
                if self._fault is not None:
                    raise self._fault
        finally:
            results.close()
            done = sorted(outcomes)
            search.record([designs[i] for i in done], [outcomes[i] for i in done])
            self._advance(0)
            if self._on_values is not None and search.history.best is not None:
                self._choose_strategy(any(o.fields is not None for o in outcomes.values()))
            if not done:  # nothing of this loop is stored, and `load_run` must agree
                search.history.loops.pop()
        if journal is not None and not known and self._revisions < search.ledger.revisions:
            self._revisions = search.ledger.revisions
            journal.revise(search.history)
        if slots:
            self.request.raise_if_noted()
            self._check_failures()

    def _choose_strategy(self, has_fields: bool) -> None:
        assert self._on_values is not None
        if not (has_fields or any(not e.failed for e in self.search.history)):
            return
        on_values, self._on_values = self._on_values, None
        if not has_fields:
            self.search.restart(on_values())
        elif self.journal is not None:
            self.journal.note({"fields": True})

    def _store(self, evaluation: Evaluation, slot: int, loop: Loop, outcome: Outcome) -> None:
        if self.journal is not None:
            fields, solution = usable_fields(outcome), None if outcome.failed else outcome.solution
            self.journal.append(evaluation, slot, loop, fields, self._memory, solution)
            self._memory = {}

    def _with_fields(self, outcome: Outcome) -> Outcome:
        """Misshapen fields end the run, but only once the value has been kept."""
        objective = self.evaluator.objective
        if outcome.fields is not None and not objective.has_fields and not outcome.failed:
            self._fault = ProblemError(
                "fun returned a value and something else. If those are its fields, set state=True."
            )
            return replace(outcome, fields=None)
        try:
            if self.task.reader is not None and not outcome.failed and outcome.solution is None:
                outcome = self.task.reader(outcome)
            return replace(
                outcome, fields=None if outcome.failed else self._read_fields(outcome.fields)
            )
        except ProblemError as error:
            self._fault = ProblemError(f"With state=True, fun must return (value, fields). {error}")
            return replace(outcome, fields=None)

    def _advance(self, count: int) -> None:
        self.progress.advance(count, self.search.history)

    def _check_failures(self) -> None:
        try:
            self.search.check_failures()
        except EvaluationError as error:
            raise error from self.evaluator.objective.first_exception

    def _end(self, result: OptimizeResult) -> None:
        if self.journal is not None and self.journal.begun:
            self.journal.revise(result.history)
            self.journal.end(result, result.message.partition(NOT_FEASIBLE)[0])
