"""Whether this process is one of several under `mpirun`, and how rank 0 calls on the others."""

from __future__ import annotations

import gc
import itertools
import os
import sys
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, ClassVar

import numpy as np

from .errors import MissingDependencyError
from .types import Array, Communicator

_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")


def parallel_world() -> Communicator | None:
    """`MPI.COMM_WORLD` if this is one of several ranks, else None."""
    launched = any(os.environ.get(name, "1") != "1" for name in _SIZE_VARIABLES)
    if not launched and "mpi4py.MPI" not in sys.modules:
        return None
    try:
        from mpi4py import MPI
    except ImportError as error:
        raise MissingDependencyError("Running on several ranks needs mpi4py.") from error
    active = MPI.Is_initialized() and not MPI.Is_finalized()
    return MPI.COMM_WORLD if active and MPI.COMM_WORLD.size > 1 else None


class Collective:
    """Functions of a shared mesh that the search calls on rank 0, and all its ranks must join.

    Every rank shares the same ones in the same order. `announce` tells the others of a call.
    """

    def __init__(self) -> None:
        self.functions: list[Callable[..., Any]] = []
        self.announce: Callable[[tuple[int, tuple[Any, ...]]], None] | None = None

    def shared(self, function: Callable[..., Any]) -> Callable[..., Any]:
        number = len(self.functions)
        self.functions.append(function)

        def call(*arguments: Any) -> Any:
            if self.announce is not None:
                self.announce((number, arguments))
            return function(*arguments)

        return call


_MAKE = "make its share"  # in place of a method's name


class Team:
    """The ranks that solve a design together, and so may share the twin's solves too.

    Each of them makes one. It is `current` on the first while that runs the search.
    """

    current: ClassVar[Team | None] = None

    def __init__(self, comm: Communicator, collective: Collective) -> None:
        self.comm, self._call = comm, collective.shared(self._carry_out)
        self._shares: dict[int, Any] = {}
        self._numbers, self._dropped = itertools.count(), list[int]()
        self._dealt: Sequence[Callable[[Communicator], Any]] = ()

    def spread(self, makers: Sequence[Callable[[Communicator], Any]]) -> Callable[..., Any]:
        """Let each rank make its share of an object. Returns what calls a method on all of them."""
        number, self._dealt = next(self._numbers), makers

        def call(method: str, *arguments: Any) -> Any:
            dropped = [self._dropped.pop() for _ in tuple(self._dropped)]
            return self._call(dropped, number, method, arguments)

        call(_MAKE)
        # PETSc's objects must be freed by all ranks at once, so that waits for the next call.
        weakref.finalize(call, self._dropped.append, number)
        return call

    def _carry_out(self, dropped: list[int], number: int, method: str, arguments: Any) -> Any:
        for old in dropped:
            del self._shares[old]
        if method != _MAKE:
            return getattr(self._shares[number], method)(*arguments)
        own, *others = self._dealt or [self.comm.recv(source=0)]
        for rank, maker in enumerate(others, 1):
            self.comm.send(maker, rank)
        self._shares[number], self._dealt = own(self.comm), ()

    def disband(self) -> None:
        self._shares.clear()
        Team.current = None


def summed(values: Array, comm: Communicator | None) -> Array:
    """Add up an array over the ranks, if there are several."""
    if comm is None:
        return values
    comm.Allreduce(np.ascontiguousarray(values), total := np.empty(values.shape, values.dtype))
    return total


def is_root() -> bool:
    world = parallel_world()
    return world is None or world.rank == 0


@contextmanager
def collecting_together() -> Iterator[None]:
    """Collect garbage only where all ranks do: at the end, and at `collect_together`.

    PETSc's objects are freed collectively. Rank 0 makes more garbage than the others, so Python
    would otherwise free them on one rank while another is in a different collective call.
    """
    if parallel_world() is None or not gc.isenabled():
        yield
        return
    gc.disable()
    gc.freeze()  # a collection would also shuffle the script's objects, in each rank's own way
    try:
        yield
    finally:
        gc.collect()
        gc.unfreeze()
        gc.enable()


def collect_together() -> None:
    if gc.get_freeze_count() and not gc.isenabled():
        gc.collect()
