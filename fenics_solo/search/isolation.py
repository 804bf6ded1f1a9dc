"""Keep the search from touching, or depending on, the state of the user's process."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

from ..threads import single_threaded


@contextmanager
def isolated(rng: np.random.Generator) -> Iterator[None]:
    """Also seed PyTorch's generator from `rng`, and restore it afterwards."""
    with single_threaded(), torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(int(rng.integers(2**63)))
        yield
