"""Keep our numerics independent of the user's threads and of the settings of NumPy and PyTorch."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from threadpoolctl import ThreadpoolController


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()  # finding the libraries takes milliseconds


@contextmanager
def single_threaded() -> Iterator[None]:
    """So that results are independent of the core count, and the process is safe to fork."""
    threads = torch.get_num_threads()
    with (
        _thread_pools().limit(limits=1),
        np.errstate(all="ignore"),
        torch.inference_mode(False),
        torch.enable_grad(),
        torch.autocast("cpu", enabled=False),
    ):
        torch.set_num_threads(1)
        try:
            yield
        finally:
            torch.set_num_threads(threads)
