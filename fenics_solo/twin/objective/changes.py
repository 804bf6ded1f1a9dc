"""What an output model is fitted to: the changes of some candidates and of a value, from solve to
solve."""

from __future__ import annotations

import numpy as np

from ...types import Array
from .. import constants as c


class Changes:
    """The changes from each solve to the next, with every row and every column of unit size.

    `units` turn the weights of these columns into those of the candidates.
    """

    def __init__(self, candidates: Array, values: Array, lengths: Array | None = None) -> None:
        candidates = np.where(
            np.isfinite(candidates).all(axis=0), candidates, 0
        )  # as a root of a wrong eigenvalue
        changes, data = np.diff(candidates, axis=0), np.diff(values)
        changes[:, np.ptp(candidates, axis=0) <= c.UNCHANGED * np.abs(candidates).max(axis=0)] = 0
        if lengths is None:
            # A short step's change is known no better than round-off in the values allows.
            table = _unit_columns(np.column_stack([changes, data]))[0]
            lengths = np.sqrt(np.mean(table**2, axis=1))
            lengths = np.maximum(lengths, c.SHORTEST_STEP * lengths.max() + 1e-300)
        self.lengths = lengths
        self.candidates, sizes = _unit_columns(changes / lengths[:, None])
        self.data, size = _unit_columns(data / lengths)
        self.units = np.where(self.candidates.any(axis=0), size / sizes, 0)

    def distinct(self) -> Array:
        """Return the first of each set of columns that are alike but for round-off."""
        live = np.flatnonzero(self.units)
        marks = np.round(
            np.cos(np.arange(len(self.data))) @ self.candidates[:, live], c.DISTINCT_DIGITS
        )
        return live[np.sort(np.unique(np.abs(marks), return_index=True)[1])]


def _unit_columns(table: Array) -> tuple[Array, Array]:
    largest = np.abs(table).max(axis=0) + 1e-300
    sizes = largest * np.sqrt(np.mean((table / largest) ** 2, axis=0)) + 1e-300
    return table / sizes, sizes
