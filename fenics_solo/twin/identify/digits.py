"""How far values may be from those that were computed, if they were read from a file."""

from __future__ import annotations

import numpy as np

from ...types import Array

_MOST_DIGITS = 11  # more are as good as all
_TRIED = 200  # values, which are all whole numbers by luck once in 10^500


def rounding_of(values: Array) -> Array | None:
    """Half a unit in each one's last place: for fixed digits or decimals, or single precision."""
    some = np.unique(np.abs(values.ravel()[:: 1 + values.size // _TRIED]))
    if (some := some[some > 0]).size < _MOST_DIGITS:
        return None
    for leading in (_leading, lambda numbers: _leading(some.max()) + 0 * numbers):
        for digits in range(2, _MOST_DIGITS + 1):
            units = some / leading(some) * 10.0 ** (digits - 1)
            if np.abs(units - units.round()).max() < 1e-3:
                return leading(np.abs(values)) * 10.0 ** (1 - digits) / 2
    return np.abs(values) * 2.0**-24 if np.array_equal(some, some.astype(np.float32)) else None


def _leading(sizes: Array) -> Array:
    return 10 ** np.floor(np.log10(sizes + 1e-300))
