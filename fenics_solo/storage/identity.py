"""Tell whether a run directory belongs to the problem at hand."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ..errors import JournalError
from ..history import Outcome
from ..search.task import Task
from ..types import Array

_RELATIVE_TOLERANCE = 1e-6


def summary(*arrays: ArrayLike) -> list[float]:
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


def describe_problem(task: Task) -> dict[str, object]:
    space, constraints = task.space, task.constraints
    counts = [0 if allowed is None else allowed.size for allowed in space.values]
    listed = [allowed for allowed in space.values if allowed is not None]
    limits = [side for limit in constraints.limits for side in (limit.lower, limit.upper)]
    return {
        "size": int(space.lower.size),
        "direction": "maximize" if task.options.maximize else "minimize",
        "values": summary(counts, np.concatenate([[], *listed])),
        "bounds": summary(space.lower, space.upper),
        "constraints": summary(constraints.matrix, constraints.lower, constraints.upper, *limits),
    }


def require_same_problem(
    stored: Mapping[str, object], current: Mapping[str, object], where: Path
) -> None:
    for key in {**current, **stored}:
        ours, theirs = current.get(key), stored.get(key)
        if isinstance(ours, list) and isinstance(theirs, list) and len(ours) == len(theirs):
            same = np.allclose(ours, theirs, rtol=1e-10, atol=0)
        else:
            same = ours == theirs
        if not same:
            raise JournalError(
                f"{where} holds a run of a different problem: its {key} did not match. "
                "Choose another run_dir."
            )


def require_same_outcome(stored: Outcome, fresh: Outcome, spread: Array, where: Path) -> None:
    """`spread` is the typical size of each number, for those that happen to be near zero."""
    before, now = numbers(stored), numbers(fresh)
    if fresh.failed:
        change = f"now fails ({fresh.error})"
    elif before.shape != now.shape:
        change = "now has a different number of constraints"
    else:
        differs = np.abs(now - before) > _RELATIVE_TOLERANCE * np.maximum(np.abs(before), spread)
        if not differs.any():
            return
        i = differs.argmax()
        part = "constraint value" if i else "objective"
        change = f"had the {part} {before[i]:.9g}, and now has {now[i]:.9g}"
    raise JournalError(
        f"{where} holds a run of a different objective or constraints: a stored design {change}. "
        "Choose another run_dir or, if the model is noisy, set verify_resume=False."
    )


def numbers(outcome: Outcome) -> Array:
    return np.concatenate([[outcome.value], outcome.inequalities, outcome.equalities])
