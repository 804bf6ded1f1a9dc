"""Whether this process is one of several under `mpirun`."""

from __future__ import annotations

import gc
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from .errors import MissingDependencyError
from .types import Communicator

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
