"""The variables that make up one field of a design, and where they lie."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..types import Array


@dataclass(frozen=True, eq=False)
class Part:
    """Variables of one kind, such as one component of a control, which share one law of slopes.

    `influence` is the measure on which each acts: its volume, or the area of a boundary. A
    control that acts on a boundary is two parts with the same `columns`, and each has no
    influence on the other's variables.
    """

    columns: Array
    points: Array
    volumes: Array
    influence: Array
    timed: bool = False  # the last axis of `points` is time
    periods: Sequence[Array] = ()  # the shifts under which the design repeats

    @classmethod
    def even(cls, columns: Array, points: Array | None = None) -> Part:
        """Variables of equal volume. Without `points`, neighbours are those next in order."""
        ones = np.ones(columns.size)
        line = np.arange(columns.size, dtype=float)[:, None]
        return cls(columns, line if points is None else points, ones, ones)
