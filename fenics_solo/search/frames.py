"""The box that a strategy searches, where the user's bounds do not give one.

Strategies work in a unit cube. For a variable with open bounds that cube is a frame around the best
design. Probes along the variable size it, it grows when the best design reaches its edge, and it is
probed anew when the search stalls. All of it follows from the history, so a resumed run repeats it.
"""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator, Sequence

import numpy as np

from ..history import Evaluation, History
from ..memory import fingerprint
from ..space.openness import natural_steps, open_variables
from ..space.space import Space
from ..types import Array
from .task import Task

_SINGLY = 24  # open variables that are probed one by one. More are probed a part at a time
_MOST_GROUPS = 8  # and more parts all at once
_ROUNDS = 7
_LONGER, _FLAT, _SHORTER = 10.0, 1e4, 30.0  # factors on a probe that gained, did nothing, or failed
_LOPSIDED = 0.03  # of two probes' summed rise: their difference, if the least lies within reach
_ROOM, _FIELD_ROOM = 3.0, 4.0  # times the distance to the least: a frame's reach
_EDGE, _CROWDED = 0.02, 0.02  # of a frame, and of a group's variables that lie so near its edge
_GROWTH, _FASTEST = 4.0, 64.0  # of a frame. The factor itself grows while edges keep being reached
_OUT_OF_PROPORTION = 30  # times a variable's own size
_STALL, _STALLED = 24, 1e-3  # evaluations, with three more for each variable, and their gain
_FRUITLESS = 2  # fresh probings in a row, after which the frame is left alone

Probing = Generator[list[Array], None, None]


class Frames:
    """`lower` and `upper` are the frame. `changes` counts its changes."""

    def __init__(self, task: Task, history: History, earlier: Sequence[Evaluation]) -> None:
        self._space, self._history, self._sign = task.space, history, task.options.sign
        self._earlier, self._start = earlier, task.starts[0]
        wide, deep = open_variables(task.space, task.wish)
        self._groups = _grouped(task, wide | (deep & (deep.sum() <= _SINGLY)))
        self.lower, self.upper = task.space.lower.copy(), task.space.upper.copy()
        first = [group for group in self._groups if wide[group].any()]
        for group in first:
            self._place(group, self._start, _ROOM * _step(self._start[group]))
        self._probing = self._probe(first) if first else None
        self._frame = self.framed(task.space)
        self.changes = self._since = self._fruitless = 0
        self._growth, self._probed_cost = _GROWTH, math.inf

    @property
    def settled(self) -> bool:
        return self._probing is None and not self._suspects()

    def framed(self, space: Space) -> Space:
        return space.within(self.lower, self.upper) if self._groups else space

    def holds(self, design: Array) -> bool:
        x = np.clip(design, self._space.lower, self._space.upper) if self._groups else None
        return x is None or bool(np.all((self.lower <= x) & (x <= self.upper)))

    def review(self) -> list[Array]:
        """Call it before each loop, once the start is solved. Returns any designs to probe."""
        if not self._groups or self._history.best is None:
            return []
        if self._probing is None and not self._grow() and self._stalled() and self._suspects():
            self._probing = self._probe(self._suspects())
        if self._probing is not None:
            if probes := next(self._probing, None):
                return probes
            self._probing = None
            self._changed()
        return []

    @property
    def _best(self) -> Evaluation:
        assert self._history.best is not None
        return self._history.best

    def _changed(self) -> None:
        before, self._frame = self._frame, self.framed(self._space)
        self.changes += not np.array_equal([before.lower, before.upper], [self.lower, self.upper])
        self._since = len(self._history)

    def _place(self, group: Array, centre: Array, reach: float) -> None:
        """One interval for the whole group, so that its variables stay comparable."""
        reach = max(reach, 1e-9 * np.abs(centre[group]).max())
        low, high = centre[group].min() - reach, centre[group].max() + reach
        self.lower[group] = np.maximum(self._space.lower[group], low)
        self.upper[group] = np.minimum(self._space.upper[group], high)

    def _grow(self) -> bool:
        x, span = self._best.x, self.upper - self.lower
        pressed = self._frame.hems_in(x, self._space, _EDGE)
        cramped = [group for group in self._groups if pressed[group].mean() > _CROWDED]
        if cramped:
            soon = len(self._history) - self._since <= _STALL
            self._growth = min(self._growth * _GROWTH, _FASTEST) if soon else _GROWTH
            for group in cramped:
                self._place(
                    group, x, span[group].max() * (self._growth if group.size == 1 else 1) / 2
                )
            self._changed()
        return bool(cramped)

    def _stalled(self) -> bool:
        window = _STALL + 3 * min(self._space.size, _SINGLY)
        spent, x = len(self._history) - self._since, self._best.x
        dwarfed = (
            (x > self._space.lower)
            & (self._space.lower > 0)
            & (_OUT_OF_PROPORTION * x < self.upper)
        )
        if spent < window:  # a positive variable that its frame dwarfs need not wait so long
            return spent >= window // 2 and any(dwarfed[group].all() for group in self._groups)
        then, now = self._history.best_values[[-window, -1]]
        return not abs(then - now) > _STALLED * abs(now)

    def _suspects(self) -> list[Array]:
        """The groups whose frame is far larger than their values, or that have never moved."""
        best = self._history.best
        if best is None or (self._fruitless >= _FRUITLESS and not self._gained()):
            return []
        span, size = self.upper - self.lower, np.abs(best.x)
        return [
            group
            for group in self._groups
            if span[group].max() > _OUT_OF_PROPORTION * size[group].max()
            or np.array_equal(best.x[group], self._start[group])
        ]

    def _gained(self) -> bool:
        cost = self._sign * self._best.value
        oldest = (*self._earlier[:1], *self._history[:1])[0]
        first = 0.0 if oldest.failed else abs(oldest.value)
        return self._probed_cost - cost > max(_STALLED * abs(cost), 1e-14 * first)

    def _probe(self, groups: list[Array]) -> Probing:
        base, again = self._best, bool(self._since)
        self._fruitless = 0 if self._gained() else self._fruitless + 1
        self._probed_cost = self._sign * base.value
        lines = []
        for group in groups:
            span = (self.upper - self.lower)[group].max()
            step = _step(base.x[group]) if base.x[group].any() or not again else span / 1e3
            lines.append(self._line(base, group, min(step, span)))
        while probes := [x for line in lines for x in next(line, [])]:
            yield probes

    def _line(self, base: Evaluation, group: Array, step: float) -> Iterator[list[Array]]:
        """Find how far from `base` the least value lies along a group, and frame that."""
        first, sides, gained, moved = step, [-1, 1], 0.0, False
        room = _ROOM if group.size == 1 else _FIELD_ROOM
        for _ in range(_ROUNDS):
            probes = {
                side: x
                for side in sides
                if (x := self._moved(base.x, group, side * step)) is not None
            }
            if not probes:
                break
            yield list(probes.values())
            rises = {side: self._rise(base, x) for side, x in probes.items()}
            side = min(rises, key=rises.__getitem__)
            if rises[side] < gained:
                gained, sides, first = rises[side], [side], step
                step *= _LONGER ** (1 + moved)
                moved = True
            elif moved:
                first = np.sqrt(first * step)
                break
            elif not any(rises.values()):
                step *= _FLAT
            elif math.isinf(max(rises.values())):
                first = step = step / _SHORTER
            elif len(rises) < 2:
                return  # it rests on a bound, which says nothing of its scale
            elif (
                lopsided := abs(rises[1] - rises[-1]) / (total := sum(rises.values()))
            ) > _LOPSIDED:
                first = step * lopsided
                break
            elif group.size > 1 or not lopsided:  # it may be level by symmetry: go by curvature
                first = step * np.sqrt(2 * abs(base.value) / total) if base.value else first
                break
            else:
                first = step = step * max(lopsided, 1 / _FLAT**2)
        self._place(group, base.x, room * first)

    def _moved(self, design: Array, group: Array, step: float) -> Array | None:
        moved = design.copy()
        moved[group] = np.clip(
            design[group] + step, self._space.lower[group], self._space.upper[group]
        )
        return moved if np.any(moved != design) and self._space.contains(moved) else None

    def _rise(self, base: Evaluation, design: Array) -> float:
        """In violation if `base` is infeasible, else in cost. Infinite if it broke something."""
        key = fingerprint(design)
        known = (e for e in (*self._history[::-1], *self._earlier) if fingerprint(e.x) == key)
        if (found := next(known, None)) is None or found.failed:
            return math.inf
        if not base.feasible and found.violation != base.violation:
            return found.violation - base.violation
        return (
            math.inf
            if found.violation > base.violation
            else self._sign * (found.value - base.value)
        )


def _step(values: Array) -> float:
    return float(natural_steps(np.abs(values).max(keepdims=True))[0])


def _grouped(task: Task, chosen: Array) -> list[Array]:
    if chosen.sum() <= _SINGLY:
        return list(np.flatnonzero(chosen)[:, None])
    groups = {part.columns.tobytes(): part.columns[chosen[part.columns]] for part in task.parts}
    found = [group for group in groups.values() if group.size]
    return found if len(found) <= _MOST_GROUPS else [np.flatnonzero(chosen)]
