"""Find out, by probing, which outputs of a function are affine in its input."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ..types import Array

_TOLERANCE = 1e-9


@dataclass(frozen=True)
class AffineRows:
    """`function(x)[mask] == matrix @ x + offset`, with values of about `scale`."""

    mask: Array
    matrix: Array
    offset: Array
    scale: Array


def find_affine_rows(
    function: Callable[[Array], Array],
    jacobian: Callable[[Array], Array | None],
    lower: Array,
    upper: Array,
) -> AffineRows | None:
    """Probe within the bounds. A plainly nonlinear function costs three calls.

    An output that never changes does not count: it may be reading the result of a solve.
    """
    rng, span = np.random.default_rng(0), upper - lower
    first, second = lower + span * rng.random((2, lower.size))
    probes = [first, second, 0.3 * first + 0.7 * second]
    try:
        with np.errstate(all="ignore"):
            values = np.array([function(x) for x in probes])
            bend = np.abs(values[2] - 0.3 * values[0] - 0.7 * values[1])
            change = np.abs(values[1] - values[0])
            mask = (bend <= 1e-6 * change + 1e-13 * np.abs(values).max(axis=0)) & (change > 0)
            if not mask.any():
                return None
            probes += [lower, upper, *(lower + span * (rng.random((2, lower.size)) < 0.5))]
            values = np.vstack([values, *map(function, probes[3:])])
    except Exception:  # it cannot be evaluated without a solve, or not everywhere
        return None
    scale = np.abs(values).max(axis=0)

    def fits(matrix: Array) -> Array:
        predicted = values[0] + (np.array(probes) - first) @ matrix.T
        return np.all(np.abs(predicted - values) <= _TOLERANCE * scale, axis=0)

    matrix = None
    with suppress(Exception):  # the user's jacobian is only a shortcut
        if (given := jacobian(first)) is not None and fits(given)[mask].all():
            matrix = given
    if matrix is None:
        matrix = np.zeros((values.shape[1], lower.size))
        for i in np.flatnonzero(span):
            moved = lower.copy()
            moved[i] = upper[i]
            matrix[:, i] = (function(moved) - values[3]) / span[i]
    mask &= fits(matrix)
    if not mask.any():
        return None
    return AffineRows(mask, matrix[mask], (values[3] - matrix @ lower)[mask], scale[mask])
