"""Evaluate under `mpirun`. Rank 0 runs the search, and each group of ranks takes designs."""

from __future__ import annotations

import pickle
import sys
import time
import traceback
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar, cast

from ..errors import EvaluationError
from ..history import Outcome
from ..outcomes import describe
from ..ranks import Team
from ..types import Array, Communicator
from .evaluators import Evaluator, Results
from .objective import Objective
from .signals import StopRequest

T = TypeVar("T")
_LEAST_PATIENCE = 30.0  # seconds that a failed rank waits for the rest of its group
_NAP = 0.0005  # MPI's own waiting would spin, and take the core from a rank that is working


class MpiEvaluator(Evaluator):
    """`group` holds the ranks that solve one design together. Every rank must construct this."""

    def __init__(
        self,
        objective: Objective,
        request: StopRequest,
        world: Communicator,
        group: Communicator | None,
    ) -> None:
        from mpi4py import MPI

        super().__init__(objective, request)
        self.world = world.Dup()
        group = MPI.COMM_SELF if group is None else group
        self.leader = min(group.allgather(world.rank))
        self.group = cast("MPI.Intracomm", self.world).Split(self.leader, world.rank)
        self.other_leaders = sorted(set(self.world.allgather(self.leader)) - {0})
        self.capacity = len(self.other_leaders) + 1
        self._team = Team(self.group, objective.collective)
        self._busy: dict[int, int] = {}
        self._slowest = 0.0

    def lead(self, search: Callable[[], T]) -> T:
        """Run `search` on rank 0 while the others serve. All return, or raise, the same."""
        ending: tuple[Any, BaseException | None] = (None, None)
        if self.world.rank == 0:
            self.objective.collective.announce = self._tell_group
            Team.current = self._team if self.group.size > 1 else None
            try:
                ending = search(), None
            except BaseException as error:
                ending = None, error
            self.objective.collective.announce = None
            for leader in self._busy:
                _receive(self.world, leader)
            for leader in self.other_leaders:
                self.world.send(None, leader)
            self._tell_group(None)
        else:
            try:
                self._serve()
            except BaseException:  # the others would wait for this rank for ever
                traceback.print_exc()
                self.world.Abort(1)
        shared = self.world.bcast((ending[0], _portable(ending[1])))
        # The copy has a twin that calls on no other rank.
        result, failure = shared[0], (ending if self.world.rank == 0 else shared)[1]
        self._team.disband()
        self.group.Free()
        self.world.Free()
        if failure is not None:
            raise failure
        return result

    def map(self, designs: Sequence[Array], late: Callable[[], bool]) -> Results:
        """A rank cannot abandon a solve that others share, so those under way always finish."""

        def stopping() -> bool:
            return late() or self.request.signal_name is not None

        waiting = deque(enumerate(designs))
        while self._busy or (waiting and not stopping()):
            for leader in self.other_leaders:
                # The last stays here, where a callback's change of the model would show.
                if leader not in self._busy and len(waiting) > 1 and not stopping():
                    self._busy[leader], design = waiting.popleft()
                    self.world.send(design, leader)
            if waiting and not stopping():
                index, design = waiting.popleft()
                self._tell_group(design)
                yield index, self.objective(design, self._agree)
            else:
                time.sleep(_NAP)
            for leader in list(self._busy):
                # Twice, as a probe may only fetch the message that the next one reports.
                if self.world.iprobe(leader) or self.world.iprobe(leader):
                    outcome = self.world.recv(source=leader)
                    yield self._busy.pop(leader), outcome

    def _serve(self) -> None:
        leading = self.group.rank == 0
        while True:
            design = _receive(self.world if leading else self.group, 0)
            if leading:
                self._tell_group(design)
            if design is None:
                return
            if isinstance(design, tuple):
                with suppress(Exception):  # rank 0 has the same, and deals with it
                    self.objective.collective.functions[design[0]](*design[1])
                continue
            outcome = self.objective(design, self._agree)
            if leading:
                self.world.send(outcome, 0)

    def _tell_group(self, design: object) -> None:
        for rank in range(1, self.group.size):
            self.group.send(design, rank)

    def _agree(self, outcome: Outcome) -> Outcome:
        self._slowest = max(self._slowest, outcome.seconds)
        deadline = time.perf_counter() + max(_LEAST_PATIENCE, 10 * self._slowest)
        arrival = self.group.Ibarrier()
        while not arrival.Test():
            if outcome.failed and time.perf_counter() > deadline:
                # The others are inside a collective call that this rank will never join.
                print(
                    f"fenics_solo: rank {self.world.rank} failed alone ({outcome.error}) and its "
                    "group cannot go on. Make the failure happen on every rank. Aborting.",
                    file=sys.stderr,
                    flush=True,
                )
                self.world.Abort(1)
            time.sleep(_NAP / 10)
        outcomes = self.group.allgather(replace(outcome, fields=None, solution=None))
        agreed = next((o for o in outcomes if o.failed), outcomes[0])
        seconds = max(o.seconds for o in outcomes)  # and each rank has the fields already
        return replace(agreed, seconds=seconds, fields=outcome.fields, solution=outcome.solution)


def _receive(comm: Communicator, source: int) -> Any:
    while not comm.iprobe(source):
        time.sleep(_NAP)
    return comm.recv(source=source)


def _portable(error: BaseException | None) -> BaseException | None:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return EvaluationError(f"Rank 0 stopped with {describe(error or Exception())}")
