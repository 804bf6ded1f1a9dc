"""Check a stored run against the problem at hand, and bring a search to where that run was."""

from __future__ import annotations

import itertools
import logging
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..errors import JournalError
from ..history import CHANGED, Evaluation, Outcome
from ..memory import fingerprint
from ..search.earlier import lie_elsewhere
from ..search.ledger import Entry, Ledger
from ..search.loop import FAILURE_WINDOW, SearchLoop, mostly_failed
from ..search.strategy import REMEMBERED
from ..search.task import Task
from ..storage.identity import change_of_outcome, describe_problem, difference
from ..storage.journal import Journal, Stored
from ..storage.version_1 import changed_sums
from ..types import Array, Verbatim
from .evaluators import Evaluator
from .signals import StopRequest

logger = logging.getLogger("fenics_solo")

# Causes that lie with the script or the machine far more often than with a design.
_MACHINERY = (
    "NameError", "UnboundLocalError", "AttributeError", "TypeError", "KeyError", "IndexError",
    "ImportError", "ModuleNotFoundError", "SyntaxError", "MemoryError", "OSError",
    "FileNotFoundError", "PermissionError", "ConnectionError", "in the executor",
    "the worker was killed by SIGKILL",
)  # fmt: skip
_CHANCES = 3  # for a model that fails at random


class Checker:
    """Solves designs again, outside the count of evaluations."""

    def __init__(self, evaluator: Evaluator, ledger: Ledger) -> None:
        self._evaluator, self._ledger = evaluator, ledger

    def solve(self, evaluations: Sequence[Evaluation]) -> Iterator[tuple[int, Outcome]]:
        designs = [e.x if e.control is None else e.control.view(Verbatim) for e in evaluations]
        with closing(self._evaluator.map(designs, lambda: False)) as results:
            for result in results:
                self._ledger.extra_solves += 1
                yield result
        self._evaluator.request.raise_if_noted()

    def solve_one(self, evaluation: Evaluation) -> Outcome:
        return dict(self.solve([evaluation]))[0]

    def change(
        self, witness: Evaluation, others: Sequence[Evaluation]
    ) -> tuple[str | None, Outcome]:
        """How the outcome of `witness` has changed, if at all, and what it is now."""
        for _ in range(_CHANCES):
            if not (fresh := self.solve_one(witness)).failed:
                break
        return change_of(witness, fresh, others, self._ledger), fresh


def change_of(
    witness: Evaluation, fresh: Outcome, others: Sequence[Evaluation], ledger: Ledger
) -> str | None:
    change = change_of_outcome(witness, fresh, others)
    levels = ledger.judge(Entry(witness.x, fresh, 0, "", witness.control)).levels
    same = levels.shape == witness.levels.shape and np.allclose(levels, witness.levels, 1e-6, 0)
    if change is None and levels.size and not same:
        return "now gives a constraint, which seems linear, another value"
    return change


def require_same_problem(stored: Stored, task: Task, where: Path) -> None:
    if stored.problem is None:
        change = changed_sums(stored.meta["problem"], task)
    else:
        change = difference(describe_problem(task), stored.problem)
    if change is None and lie_elsewhere(task.places, stored.coordinates):
        change = "mesh or its numbering"
    if change is not None:
        raise JournalError(
            f"{where} holds a run of a different problem: its {change} did not match. "
            "Choose another run_dir."
        )


def attach_starts(stored: Stored, task: Task) -> None:
    """Version 1 did not store a detailed start. The check of the best design covers this guess."""
    if stored.problem is None:
        for i, record in enumerate(stored.records):
            if (e := record.evaluation).origin == "start":
                control = task.controls.get(fingerprint(e.x))
                stored.records[i] = record._replace(evaluation=replace(e, control=control))


def require_same_model(stored: Stored, task: Task, checker: Checker, where: Path) -> None:
    """Solve the best stored design again, as no other can become the result."""
    ledger = Ledger(task)
    judged = ledger.enter([Entry(e.x, e, e.loop, e.origin, e.control) for *_, e in stored.records])
    best = ledger.history.best
    if best is None:
        return
    # An objective is often scaled to be 1 at the start, which would hide a change there.
    later = [e for e in judged if not e.failed and e.origin != "start"]
    for witness in [best, *later[-1:]] if best.origin == "start" else [best]:
        if change := checker.change(witness, judged)[0]:
            raise JournalError(
                f"{where} holds a run of a different objective or constraints: a stored design "
                f"{change}. Choose another run_dir or, if the model is noisy, set "
                "verify_resume=False."
            )


def mend(
    stored: Stored, journal: Journal, checker: Checker, read: Callable[[Outcome], Outcome]
) -> None:
    """Try one design for each suspect cause of failure. If it now solves, so shall the others."""
    records = stored.records
    streak = sum(1 for _ in itertools.takewhile(lambda r: r.evaluation.failed, reversed(records)))
    fatal = streak == len(records) or mostly_failed([r.evaluation for r in records])
    fatal_from = len(records) - max(streak, FAILURE_WINDOW) if fatal else len(records)
    groups = defaultdict(list)
    for i, (*_, e) in enumerate(records):
        if e.error and (e.error.startswith(_MACHINERY) or i >= fatal_from):
            groups[e.error.partition(":")[0]].append(i)

    def solve_again(members: list[int]) -> bool:
        for index, outcome in checker.solve([records[i].evaluation for i in members]):
            if not outcome.failed:
                record, outcome = records[members[index]], read(outcome)
                e = record.evaluation
                fresh = outcome.at(e.x, e.loop, e.origin, math.inf, e.control)  # judged on replay
                journal.store(
                    record._replace(evaluation=fresh), outcome.fields, (), outcome.solution
                )
                fresh = replace(fresh, fields=outcome.fields, solution=outcome.solution)
                records[members[index]] = record._replace(evaluation=fresh)
        return not any(records[i].evaluation.failed for i in members)

    for cause, (first, *rest) in groups.items():
        if solve_again([first]):
            logger.info("A design that failed with %s now solves, so all such are solved.", cause)
            solve_again(rest)


def replay(
    stored: Stored,
    search: SearchLoop,
    request: StopRequest,
    complete: Callable[[Array, Mapping[bytes, Outcome]], None],
    advance: Callable[[int], None],
) -> None:
    """Ask again, and answer from the journal.

    The search on values is a function of the seed and the answers, so none of it is stored. If it
    asks for anything else, as after a change of options, it is simply told what is stored. The
    search on fields is not asked at all before the loop of its stored memory.
    """
    evaluations = [record.evaluation for record in stored.records]
    loops = [list(group) for _, group in itertools.groupby(evaluations, key=lambda e: e.loop)]
    everything, faithful = {fingerprint(e.x) for e in evaluations}, True
    remembered = int(stored.memory.get("loop", -1))
    for evaluations in loops:
        number = evaluations[0].loop
        known: dict[bytes, Outcome] = {fingerprint(e.x): e for e in evaluations}
        if number == remembered:
            search.recall(stored.memory)
        unasked = (REMEMBERED, CHANGED) if number < remembered else (CHANGED,)
        skipped = evaluations[-1].origin in unasked
        advance(len(known))
        if faithful and not skipped and request.signal_name is None:
            search.ledger.restart_clock()
            designs = search.ask_loop(known.keys() if number < remembered else None)
            asked = {fingerprint(x) for x in designs}
            unfinished = evaluations is loops[-1] and asked & everything == known.keys()
            if asked == known.keys() or unfinished:
                search.history.loops[-1] = stored.loops[number]
                complete(designs, known)
                continue
        faithful = faithful and skipped
        search.restore(
            stored.loops[number], evaluations, skipped and evaluations[0].origin != CHANGED
        )
    search.review_starts()
    search.ledger.restart_clock()
    request.raise_if_noted()
    if not faithful:
        logger.info("The options differ from the stored run's: its evaluations are reused.")
