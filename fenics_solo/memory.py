"""State as named arrays, which a run directory or a file can hold without pickles."""

from __future__ import annotations

import hashlib
from typing import TypeAlias

from .types import Array

Memory: TypeAlias = dict[str, Array]
FORMAT = 4  # of a run directory, and of a saved twin, which holds the same arrays


def nested(name: str, memory: Memory) -> Memory:
    return {f"{name}/{key}": array for key, array in memory.items()}


def part(memory: Memory, name: str) -> Memory:
    """Return what was `nested` under `name`."""
    return {k.removeprefix(f"{name}/"): a for k, a in memory.items() if k.startswith(f"{name}/")}


def fingerprint(design: Array) -> bytes:
    return hashlib.sha256(design.tobytes()).digest()[:16]
