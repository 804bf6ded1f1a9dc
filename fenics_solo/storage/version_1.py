"""How a run directory of format 1 is read, recognised and brought up to date."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..search.task import Task
from ..space.linear import dense
from .tables import ARRAYS_TABLE

FROM_VERSION_1 = (
    "ALTER TABLE evaluations ADD COLUMN levels BLOB",
    "ALTER TABLE evaluations ADD COLUMN control BLOB",
    ARRAYS_TABLE,
    "PRAGMA user_version = 2",
)
_ENDINGS = ("Used all", "Reached", "Converged", "No design is left", "Stopped by the callback")


def current_meta(meta: dict[str, Any]) -> dict[str, Any]:
    """Fill in what version 1 left unsaid. Its key `problem` stays, and marks where a run began."""
    if "problem" not in meta:
        return meta
    return {
        "maximize": meta["problem"]["direction"] == "maximize",
        "completed": meta["status"].startswith(_ENDINGS),
        "fields": False,
    } | meta


def changed_sums(stored: Mapping[str, Any], task: Task) -> str | None:
    """What differs, by the weighted sums that are all that version 1 kept of a problem."""
    space, constraints = task.space, task.constraints
    if space.lower.size != stored["size"]:
        return "size"
    counts = [0 if allowed is None else allowed.size for allowed in space.values]
    listed = [allowed for allowed in space.values if allowed is not None]
    limits = [side for limit in constraints.limits for side in (limit.lower, limit.upper)]
    rows = dense(constraints.matrix), constraints.lower, constraints.upper
    current = {
        "values": _sums(counts, np.concatenate([[], *listed])),
        "bounds": _sums(space.lower, space.upper),
        "constraints": _sums(*rows, *limits),
    }
    if task.meaning:
        for name in ("mesh or its numbering", "bounds or basis"):
            current[name] = _sums(*(a for key, a in task.meaning.items() if key.startswith(name)))
    if (stored["direction"] == "maximize") != task.options.maximize:
        return "direction"
    for key in sorted({*current, *stored} - {"size", "direction"}, key=lambda k: k not in current):
        ours, theirs = current.get(key, [np.nan]), stored.get(key, [np.nan])
        if len(ours) != len(theirs) or not np.allclose(ours, theirs, rtol=1e-10, atol=0):
            return key
    return None


def _sums(*arrays: ArrayLike) -> list[float]:
    """A few sums that change with any entry or its place, but survive a change of rounding."""
    sums = []
    for array in arrays:
        flat = np.ravel(np.asarray(array, dtype=float))
        weights = 1 + np.arange(1, flat.size + 1) * 0.6180339887498949 % 1
        parts = (flat == np.inf, flat == -np.inf, np.where(np.isfinite(flat), flat, 0))
        positive, negative = np.maximum(parts[2], 0), np.maximum(-parts[2], 0)
        sums += [flat.size, weights @ parts[0], weights @ parts[1]]
        sums += [weights @ np.abs(parts[2]), weights @ (2 * positive + negative)]
    return [float(s) for s in sums]
