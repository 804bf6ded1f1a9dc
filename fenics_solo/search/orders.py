"""Which designs have been seen, which are waiting, and which one a result answers."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..memory import fingerprint
from ..space.space import Space
from ..types import Array

_RESOLUTION = 2.0**-30  # of a variable's value: closer ones differ only by a projection's rounding
_SMALLEST = 2.0**-20  # of its range: the resolution of smaller values is that of this one
_ROUNDED = 1e-6  # of its range: a told design this close is the one that was asked for
_NEAR = 0.05  # and one this close at least takes its place


class Order(NamedTuple):
    design: Array
    loop: int
    origin: str
    first: bool
    asked: bytes | None = None  # the fingerprint of the point that the strategy proposed


class Orders:
    def __init__(self, space: Space) -> None:
        self._space = space
        self.queue: deque[Order] = deque()
        self._pending: dict[bytes, Order] = {}
        self._seen: set[bytes] = set()
        self._strays = 0  # results, told while others were pending, that answered no order

    @property
    def awaited(self) -> int:
        """A stray may be a pending design beyond recognition, so it frees one's place."""
        return max(len(self._pending) - self._strays, 0)

    def claim(self, design: Array) -> bool:
        """Whether `design` is new. From now on it is not."""
        before = len(self._seen)
        self.mark([design])
        return len(self._seen) > before

    def mark(self, designs: Iterable[Array]) -> None:
        self._seen.update(map(self._place, designs))

    def hand_out(self, room: float) -> list[Array]:
        designs: list[Array] = []
        while self.queue and len(designs) < room:
            order = self.queue.popleft()._replace(first=not designs)
            self._pending[fingerprint(order.design)] = order
            designs.append(order.design)
        return designs

    def find(self, design: Array) -> tuple[Order | None, bool]:
        """The pending order that `design` answers, and whether it is that design, rounded."""
        if (order := self._pending.get(fingerprint(design))) is not None or not self._pending:
            return order, False
        scale = self._space.upper - self._space.lower
        scale = np.where(scale > 0, scale, np.abs(self._space.lower) + 1e-300)
        orders = list(self._pending.values())
        gaps = [np.abs((order.design - design) / scale).max() for order in orders]
        nearest = orders[int(np.argmin(gaps))]
        size = np.maximum(np.abs(nearest.design), np.minimum(scale, 1))
        rounded = min(gaps) <= _ROUNDED and np.all(
            np.abs(nearest.design - design) <= _ROUNDED * size
        )
        return (nearest if min(gaps) <= _NEAR else None), bool(rounded)

    def close(self, design: Array) -> Order | None:
        if (order := self.find(design)[0]) is not None:
            del self._pending[fingerprint(order.design)]
        self._strays = min(self._strays + (order is None), len(self._pending))
        return order

    def replace(self, orders: Sequence[Order]) -> None:
        """Await `orders`, and forget all others that are unanswered."""
        self._seen -= {self._place(o.design) for o in (*self.queue, *self._pending.values())}
        self.queue.clear()
        self._pending = {fingerprint(order.design): order for order in orders}

    def _place(self, design: Array) -> bytes:
        space = self._space
        point = space.to_point(design)
        size = np.clip(np.abs(design[space.free]) / space.span, _SMALLEST, 1)
        # The root moves the changes of step away from round values.
        step = np.ldexp(_RESOLUTION, np.frexp(size * np.sqrt(2))[1])
        place = np.rint(point / step) * step + 0.0
        for levels in space.levels:
            place[levels.columns] = levels.nearest(point)
        return fingerprint(place)


def alike(ours: Array | None, theirs: Array | None) -> bool:
    """Equal but for rounding, entry by entry."""
    if ours is None or theirs is None:
        return ours is theirs
    return ours.shape == theirs.shape and bool(np.allclose(ours, theirs, rtol=1e-12, atol=0))
