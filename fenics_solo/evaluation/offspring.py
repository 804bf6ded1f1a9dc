"""What a forked worker must not share with others, and must not leave behind."""

from __future__ import annotations

import gc
import os
import random
from contextlib import suppress

import numpy as np
import psutil
import torch

_MARK = "FENICS_SOLO_WORKER"
_SWEEPS = 10  # a program may start another while it is being killed


def separate_random_draws(worker: int) -> None:
    """Reseed every generator that was inherited, from its own stream and the worker's number.

    A script that seeds its generators therefore still gives the same draws each time.
    """
    for found in gc.get_objects():
        kind = type(found)  # not isinstance, which would wake lazy proxies
        if issubclass(kind, np.random.BitGenerator):
            with suppress(TypeError):  # a subclass may not take a seed
                found.state = kind([worker, *found.random_raw(4).tolist()]).state
        elif issubclass(kind, random.Random):
            found.seed(found.getrandbits(128) + worker)
    torch.default_generator.manual_seed(int(torch.randint(2**62, (), device="cpu")) + worker)


def mark_programs() -> None:
    """Let programs started from this process be found, even after they leave its group."""
    os.environ[_MARK] = str(os.getpgid(0))


def end_programs(group: int) -> None:
    """Kill the worker in the process `group` and all that it started, but spare the leader."""
    for _ in range(_SWEEPS):
        victims = set()
        for process in psutil.process_iter():
            with suppress(psutil.Error, OSError):
                alive = process.pid != group and process.status() != psutil.STATUS_ZOMBIE
                if alive and (
                    os.getpgid(process.pid) == group or process.environ().get(_MARK) == str(group)
                ):
                    victims |= {process, *process.children(recursive=True)}
        for process in victims:
            with suppress(psutil.Error):
                process.kill()
        if not victims:
            return
