"""The latest solves."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..fem.layout import Field, Kind, Layout
from ..memory import Memory, nested, part
from ..types import Array
from . import constants as c


class Record(NamedTuple):
    """One solve. `outputs` are the cost, the inequalities and the equalities.

    If it is `lacking` some time steps, the last that it has stands in for those.
    """

    design: Array
    solution: Array
    outputs: Array
    lacking: int = 0


def far_apart(records: list[Record]) -> list[Record]:
    """Return the first, and at least two others whose designs are among the farthest from that."""
    if len(records) <= c.FEWEST_SOLVES:
        return records
    distances = _distances(records)
    least = min(c.FAR * distances.max(), np.sort(distances)[-2])
    return records[:1] + [
        record for record, d in zip(records[1:], distances[1:], strict=True) if d >= least
    ]


def distinct(records: list[Record]) -> list[Record]:
    """Leave out those that are all but the first, as their difference from it is mostly noise."""
    distances = _distances(records)
    kept = [
        r for r, d in zip(records[1:], distances[1:], strict=True) if d > c.NEAR * distances.max()
    ]
    return records[:1] + kept if len(kept) >= c.FEWEST_SOLVES - 1 else records


def _distances(records: list[Record]) -> Array:
    return np.array([np.abs(record.design - records[0].design).sum() for record in records])


class Records:
    """By their numbers, oldest first. `count` is of all that it has seen, and `moving` marks what
    has changed among them. `revisions` counts the times that they were rewritten."""

    def __init__(self, layout: Layout) -> None:
        self.count, self.revisions = 0, 0
        self.numbered: dict[int, Record] = {}
        self.moving = np.zeros(layout.size, dtype=bool)
        self.lay_out(layout)

    def lay_out(self, layout: Layout) -> None:
        self._layout = layout
        self._later = {
            f: len(steps) - 1 - k for steps in layout.series for k, f in enumerate(steps)
        }

    def __iter__(self) -> Iterator[Record]:
        return iter(self.numbered.values())

    def solutions(self) -> list[Array]:
        """Newest first."""
        return [record.solution for record in self][::-1]

    def having(self, field: Field) -> list[Record]:
        """Newest first."""
        return [record for record in self if self.has(record, field)][::-1]

    def has(self, record: Record, field: Field) -> bool:
        """Whether the solve went on as far as this time step."""
        return record.lacking <= self._later.get(field, np.inf)

    def add(self, record: Record, centre: Array | None) -> None:
        """The oldest goes, unless it is the one nearest to the `centre`."""
        if self.numbered:
            self._note(record.solution, self.nearest(None).solution)
        self.count += 1
        self.numbered[self.count] = record
        if len(self.numbered) > np.clip(
            c.MOST_NUMBERS // self.moving.size, c.BOUNDARY_SOLVES, c.SOLVES_KEPT
        ):
            kept = self.nearest(centre)
            del self.numbered[next(n for n, record in self.numbered.items() if record is not kept)]

    def discard(self, number: int) -> None:
        """Forget a solve, and that it alone may have moved a support."""
        self.numbered = {k: record for k, record in self.numbered.items() if k != number}
        self.moving = np.zeros_like(self.moving)
        self.rewrite(lambda record: record)

    def rewrite(self, change: Callable[[Record], Record]) -> None:
        self.numbered = {number: change(record) for number, record in self.numbered.items()}
        self.revisions += 1
        self.moving = self.moving.copy()
        for eigenvalue in self._layout.each(Kind.EIGENVALUE):  # its mode may have been given up
            self.moving[eigenvalue.where] = False
        newest, *others = self.solutions()
        for other in others:
            self._note(newest, other)

    def _note(self, solution: Array, other: Array) -> None:
        change, moving = np.abs(solution - other), self.moving.copy()
        for where in (f.where for f in self._layout.fields if f.values is None):
            least = max(c.MOVED * change[where].max(), c.ROUNDING * np.abs(other[where]).max())
            moving[where] |= change[where] > least
        self.moving = self.moving if np.array_equal(moving, self.moving) else moving

    def nearest(self, design: Array | None) -> Record:
        """Return the solve nearest to a design, or the newest."""
        records = list(self)[::-1]
        if design is None:
            return records[0]
        return min(records, key=lambda record: np.abs(record.design - design).sum())

    def resolution(self) -> Array:
        """Return the changes of the outputs that are too small to judge a forecast by.

        An active constraint hardly changes, so for constraints that is their usual change.
        """
        outputs = np.array([record.outputs for record in self])
        usual = np.median(np.abs(np.diff(outputs, axis=0)), axis=0)
        return np.r_[0, usual[1:]] + c.LEAST_CHANGE * np.ptp(outputs, axis=0) + 1e-300

    def memory(self) -> Memory:
        memory = {
            "count": np.array(self.count), "moving": self.moving,
            "solves": np.array(list(self.numbered), dtype=int),
            "steps lacking": np.array([record.lacking for record in self], dtype=int),
        }  # fmt: skip
        for number, (design, solution, outputs, _) in self.numbered.items():
            own = {"design": design, "solution": solution, "outputs": outputs}
            memory |= nested(f"solve {number}", own)
        return memory

    def recall(self, memory: Memory) -> None:
        self.count, self.moving, self.numbered = int(memory["count"]), memory["moving"], {}
        self.revisions += 1
        for number, lacking in zip(
            memory["solves"].tolist(), memory["steps lacking"].tolist(), strict=True
        ):
            own = part(memory, f"solve {number}")
            self.numbered[number] = Record(own["design"], own["solution"], own["outputs"], lacking)
