"""The table `arrays`: named NumPy arrays, in pieces that are small enough for SQLite.

The row `memory` holds a strategy's small arrays, and says which rows `array N` hold its large ones.
Those are written once, however many loops they last, as the twin's solves do. The row `twin` holds
what the twin has learned since that memory, once the run has ended.
"""

from __future__ import annotations

import io
import json
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ..memory import Memory
from ..types import Array
from .database import Statement, put
from .tables import Row

_SMALL = 2048  # bytes: one page
_INDEX = "large arrays"


def unpacked(rows: Iterable[Row]) -> dict[str, dict[str, Array]]:
    pieces: dict[str, dict[int, bytes]] = defaultdict(dict)
    for key, blob in rows:
        name, _, number = key.partition("#")
        pieces[name][int(number or 0)] = blob
    found = {}
    for name, blobs in pieces.items():
        file = io.BytesIO(b"".join(blobs[number] for number in sorted(blobs)))
        with np.load(file, allow_pickle=False) as arrays:
            found[name] = dict(arrays)
    return found


def read_memory(arrays: Mapping[str, Mapping[str, Array]]) -> tuple[Memory, dict[str, int]]:
    """The memory, and the number of each of its large arrays."""
    small = dict(arrays.get("memory", {}))
    numbers = json.loads(small.pop(_INDEX, np.array("{}")).item())
    return small | {name: arrays[f"array {n}"]["array"] for name, n in numbers.items()}, numbers


def read_twin(arrays: Mapping[str, Mapping[str, Array]], remembered: Memory) -> Memory:
    """Return the twin with which the run ended, or else the one that was `remembered` last."""
    if not (own := dict(arrays.get("twin", {}))):
        return remembered
    shared = json.loads(own.pop(_INDEX).item())
    return {name: remembered[name] for name in shared if name not in own} | own


class ArrayWriter:
    """`memory` and `numbers` are as stored. No blob is longer than `longest`."""

    def __init__(self, memory: Memory, numbers: Mapping[str, int], longest: int) -> None:
        self._large = {
            name: (number, memory[name]) for name, number in numbers.items() if name in memory
        }
        self._last, self._longest = max(numbers.values(), default=0), longest

    def rows(
        self, key: str, arrays: Mapping[str, Any], compressed: bool = False
    ) -> list[Statement]:
        file = io.BytesIO()
        (np.savez_compressed if compressed else np.savez)(file, **arrays)
        blob = file.getbuffer()
        return [
            put("arrays", (f"{key}#{number}" if number else key, blob[at : at + self._longest]))
            for number, at in enumerate(range(0, len(blob), self._longest))
        ]

    def closing(self, twin: Memory, prefix: str) -> list[Statement]:
        """Store the final `twin`, but for the large arrays that the memory holds under `prefix`."""
        known = {name.removeprefix(prefix): array for name, (_, array) in self._large.items()}
        shared = [
            name for name, array in twin.items() if np.array_equal(array, known.get(name, ()))
        ]
        own = {name: array for name, array in twin.items() if name not in shared or not array.size}
        rows = self.rows("twin", own | {_INDEX: np.array(json.dumps(shared).encode())})
        return [("DELETE FROM arrays WHERE key GLOB 'twin*'", ()), *rows]

    def replacing(self, memory: Memory) -> list[Statement]:
        """The statements that put `memory` in place of the last, and drop the fields before it."""
        large, rows = {}, []
        for name, array in memory.items():
            if array.nbytes > _SMALL:
                large[name] = self._large.get(name, (0, np.empty(0)))
                if array is not large[name][1] and not np.array_equal(array, large[name][1]):
                    self._last += 1
                    large[name] = self._last, array
                    rows += self.rows(f"array {self._last}", {"array": array})
        self._large, numbers = large, {name: number for name, (number, _) in large.items()}
        small = {name: array for name, array in memory.items() if name not in large}
        kept = ", ".join(map(str, numbers.values()))
        outdated = f"key GLOB 'array *' AND CAST(substr(key, 7) AS INTEGER) NOT IN ({kept})"
        return [
            (f"DELETE FROM arrays WHERE key GLOB 'fields *' OR key GLOB 'twin*' OR {outdated}", ()),
            *rows,
            *self.rows("memory", small | {_INDEX: np.array(json.dumps(numbers).encode())}),
        ]
