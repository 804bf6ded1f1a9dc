"""Tell whether stored evaluations belong to the problem at hand, entry by entry."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from ..history import Outcome
from ..search.feasibility import scales
from ..search.task import Task
from ..space.linear import ROUND_OFF
from ..types import Array, Described

_SAME_ENTRY = 1e-9  # relative. Another machine assembles a row a little differently
_SAME_OUTCOME = 1e-6  # and its iterative solvers stop a little elsewhere
_MEANING, _ROW_ARRAYS = "meaning/", 4


def describe_problem(task: Task) -> Described:
    """Each key is a name for the user, and after a slash what tells it from others of that name."""
    space, constraints = task.space, task.constraints
    lists = np.zeros(space.size, dtype=np.int32)
    for number, levels in enumerate(space.levels, 1):
        lists[levels.columns] = number
    matrix = constraints.matrix.sorted_indices()
    matrix.eliminate_zeros()
    noise = ROUND_OFF * (abs(matrix) @ (space.upper - space.lower))
    sides = np.array([constraints.lower, constraints.upper])
    limits = [side for limit in constraints.limits for side in (limit.lower, limit.upper)]
    ramp = 0.1 + np.arange(space.size) * 0.618 % 0.8
    described = {
        "size": [np.array(space.lower.size)],
        "direction": [np.array(task.options.sign)],
        "values": [lists, *(levels.values for levels in space.levels)] if space.levels else [],
        "bounds": [space.lower, space.upper],
        "mirror, extrusion or draw": [space.shaping.projected(ramp)] if space.shaping else [],
        "constraints": [
            np.diff(matrix.indptr), np.diff(matrix.indices, prepend=0), matrix.data,
            np.where(np.abs(sides) > noise, sides, 0),
            *limits,
        ],
    }  # fmt: skip
    numbered = {
        f"{name}/{i}": a for name, arrays in described.items() for i, a in enumerate(arrays)
    }
    return numbered | {_MEANING + key: array for key, array in task.meaning.items()}


def meaning_of(problem: Described) -> Described:
    return {k.removeprefix(_MEANING): a for k, a in problem.items() if k.startswith(_MEANING)}


def limits_of(problem: Described) -> list[tuple[Array, Array]]:
    """Read the nonlinear constraints' limits, which follow the arrays of the linear rows."""
    count = sum(key.startswith("constraints/") for key in problem)
    sides = [problem[f"constraints/{k}"] for k in range(_ROW_ARRAYS, count)]
    return list(zip(sides[::2], sides[1::2], strict=True))


def difference(ours: Mapping[str, Array], theirs: Mapping[str, Array]) -> str | None:
    """The name of the first thing that two descriptions do not share."""
    keys = sorted(
        {**ours, **theirs},
        key=lambda key: (not key.startswith("size"), not key.startswith("values")),
    )
    for key in keys:
        a, b = ours.get(key), theirs.get(key)
        if a is None or b is None or a.shape != b.shape or not np.allclose(a, b, _SAME_ENTRY, 0):
            return key.removeprefix(_MEANING).partition("/")[0]
    return None


def change_of_outcome(stored: Outcome, fresh: Outcome, others: Sequence[Outcome]) -> str | None:
    """How a design's outcome has changed. `others` give a scale to numbers that are near zero."""
    before, now = stored.numbers, fresh.numbers
    if fresh.failed:
        return f"now fails ({fresh.error})"
    if before.shape != now.shape:
        return "now has a different number of constraints"
    noise, least, _ = scales(np.array([o.numbers for o in others if not o.failed][:8] or [before]))
    differs = np.abs(now - before) > noise + _SAME_OUTCOME * np.maximum(np.abs(before), least)
    if not differs.any():
        return None
    i = differs.argmax()
    part = "constraint value" if i else "objective"
    return f"had the {part} {before[i]:.9g}, and now has {now[i]:.9g}"
