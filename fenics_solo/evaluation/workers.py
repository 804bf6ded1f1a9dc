"""Evaluate in forked processes. They inherit the tape, which cannot be pickled.

A pool of `concurrent.futures` cannot end one worker that overruns, and breaks whole if one crashes.
Pebble's can, but leaves the outside code that the worker started running.
"""

from __future__ import annotations

import math
import os
import signal
import sys
import time
import traceback
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection, Pipe, wait
from typing import NoReturn

import torch
from threadpoolctl import threadpool_limits

from ..history import Outcome
from ..types import Array
from .evaluators import POLL_SECONDS, Evaluator, Results
from .objective import Objective
from .offspring import end_programs, mark_programs, separate_random_draws
from .signals import STOP_SIGNALS, StopRequest, signals_blocked

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_START_SECONDS = 60  # beyond the timeout, for a worker that hangs before it is ready


@dataclass
class _Worker:
    """Two processes in one process group: one evaluates, and a guard outlives a dead parent."""

    guard: int
    pid: int
    connection: Connection
    index: int | None = None
    began: float = 0.0
    ready: bool = False

    def kill(self) -> int:
        """End the whole group, outside codes included, and return the worker's exit code."""
        end_programs(self.guard)
        with suppress(ProcessLookupError):
            os.killpg(self.guard, signal.SIGKILL)
            os.kill(self.pid, signal.SIGKILL)
        self.connection.close()
        status = 0
        with suppress(ChildProcessError):
            os.waitpid(self.guard, 0)
            status = os.waitpid(self.pid, 0)[1]
        return os.waitstatus_to_exitcode(status)


class WorkerPool(Evaluator):
    """Up to `size` workers. One that crashes or overruns `timeout` is replaced."""

    def __init__(
        self, objective: Objective, request: StopRequest, size: int, timeout: float | None
    ) -> None:
        super().__init__(objective, request)
        self.capacity, self.timeout = size, timeout or math.inf
        self._workers: list[_Worker] = []
        self._lifeline, self._parent_end = os.pipe()  # reads as ended once the parent is gone
        self._forms_compiled, self._spawned = False, 0

    def map(self, designs: Sequence[Array], late: Callable[[], bool]) -> Results:
        waiting = deque(enumerate(designs))
        while True:
            while waiting and not late() and (worker := self._idle_worker()):
                index, design = waiting.popleft()
                worker.index, worker.began = index, time.perf_counter()
                with suppress(OSError):  # a death shows up below
                    worker.connection.send(design)
            busy = [(w.index, w) for w in self._workers if w.index is not None]
            if not busy:
                return
            wait([worker.connection for _, worker in busy], POLL_SECONDS)
            for index, worker in busy:
                if (outcome := self._collect(worker)) is not None:
                    worker.index = None
                    self._forms_compiled |= not outcome.failed
                    yield index, outcome
            self.request.raise_if_noted()

    def renew(self) -> None:
        while self._workers:
            self._workers.pop().kill()

    def close(self) -> None:
        self.renew()
        os.close(self._lifeline)
        os.close(self._parent_end)

    def _idle_worker(self) -> _Worker | None:
        for worker in [w for w in self._workers if w.index is None]:
            if not _has_exited(worker.pid):
                return worker
            self._retire(worker)  # it died between designs, so none is to blame
        # Until one succeeds, one runs alone: it fills the form cache that the others then read.
        if len(self._workers) >= (self.capacity if self._forms_compiled else 1):
            return None
        with signals_blocked():
            self._workers.append(self._spawn())
        return self._workers[-1]

    def _collect(self, worker: _Worker) -> Outcome | None:
        seconds, exited = time.perf_counter() - worker.began, _has_exited(worker.pid)
        if worker.connection.poll():
            with suppress(EOFError, OSError):
                if (outcome := worker.connection.recv()) is None:
                    worker.ready, worker.began = True, time.perf_counter()
                return outcome
            exited = True
        if exited:
            code = self._retire(worker)
            cause = f"was killed by {_signal_name(-code)}" if code < 0 else f"exited with {code}"
            return Outcome(error=f"the worker {cause}", seconds=seconds)
        if seconds > self.timeout + (0 if worker.ready else _START_SECONDS):
            self._retire(worker)
            return Outcome(
                error=f"no result within the timeout of {self.timeout:g} s", seconds=seconds
            )
        return None

    def _retire(self, worker: _Worker) -> int:
        self._workers.remove(worker)
        return worker.kill()

    def _spawn(self) -> _Worker:
        self._spawned += 1
        _flush()  # or each child would print the parent's buffered output again
        if (guard := os.fork()) == 0:
            self._as_child(0, self._guard)
        os.setpgid(guard, guard)
        ours, theirs = Pipe()
        if (pid := os.fork()) == 0:
            ours.close()
            self._as_child(guard, lambda: self._serve(theirs))
        theirs.close()
        return _Worker(guard, pid, ours)

    def _as_child(self, group: int, job: Callable[[], None]) -> NoReturn:
        try:
            os.setpgid(0, group)
            os.close(self._parent_end)
            for worker in self._workers:
                worker.connection.close()
            job()
        except SystemExit as stop:
            os._exit(stop.code if isinstance(stop.code, int) else 1)
        except (EOFError, BrokenPipeError, ConnectionResetError):
            pass  # the parent is gone
        except BaseException:
            traceback.print_exc()
        finally:
            os._exit(1)  # never return into the user's script, nor run its exit handlers

    def _guard(self) -> None:
        os.read(self._lifeline, 1)
        end_programs(os.getpid())
        os.killpg(0, signal.SIGKILL)

    def _serve(self, connection: Connection) -> None:
        # The parent decides when to stop. A handler, unlike SIG_IGN, spares outside codes.
        for number in STOP_SIGNALS:
            signal.signal(number, lambda *_: None)
        signal.signal(signal.SIGTTOU, signal.SIG_IGN)  # this group is in the terminal's background
        # PETSc and Open MPI trap crashes, and would hide the signal or abort the whole job.
        for number in (signal.SIGSEGV, signal.SIGBUS, signal.SIGFPE, signal.SIGABRT):
            signal.signal(number, signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
        os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))
        mark_programs()
        separate_random_draws(self._spawned)
        torch.set_num_threads(1)
        threadpool_limits(1)
        connection.send(None)  # ready: the time until now is not the design's
        while True:
            outcome = self.objective(connection.recv())
            _flush()
            connection.send(outcome)


def _has_exited(pid: int) -> bool:
    return os.waitid(os.P_PID, pid, os.WEXITED | os.WNOHANG | os.WNOWAIT) is not None


def _signal_name(number: int) -> str:
    known = {int(member): member.name for member in signal.Signals}
    return known.get(number, f"signal {number}")


def _flush() -> None:
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError, OSError, ValueError):
            stream.flush()
