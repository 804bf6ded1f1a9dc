"""Restate `initial_evaluations` in the variables of the problem at hand."""

from __future__ import annotations

import warnings
from collections.abc import Mapping

import numpy as np

from ..errors import ProblemError
from ..history import EarlierLike, History
from ..search.earlier import read_earlier
from ..storage.identity import difference
from ..types import Array, Described
from .variables import BASIS, MESH, Variables

_SAME = 1e-8  # of the range: the basis expresses such a design, but for its fit's rounding


def in_variables(earlier: EarlierLike, variables: Variables, meaning: Described) -> EarlierLike:
    if earlier is None:
        return None
    if isinstance(earlier, History) and len(earlier):
        theirs = earlier.problem
        of_controls = (
            earlier[0].x.size == variables.controls.start.size and f"{BASIS}/0" not in theirs
        )
        if of_controls:
            theirs, meaning = (_only_meshes(described) for described in (theirs, meaning))
        if theirs and (change := difference(meaning, theirs)):
            raise ProblemError(
                f"initial_evaluations are of a different problem: its {change} did not match. "
                "Pass (control, value) pairs, or the best controls as initial_designs."
            )
        if not of_controls or not (earlier.problem or variables.direct):
            return earlier
    pairs, kept = read_earlier(earlier, variables.controls.read), []
    for numbers, outcome in pairs:
        design = variables.restrict(numbers)
        expanded = variables.expand(design)
        if np.array_equal(expanded, numbers):
            kept.append((design, outcome))
        elif variables.allows(numbers) and np.all(
            np.abs(expanded - numbers) <= _SAME * _spans(variables)
        ):
            kept.append((design, outcome.at(design, -1, "earlier", 0.0, control=numbers)))
    if len(kept) < len(pairs):
        warnings.warn(
            f"{len(pairs) - len(kept)} earlier evaluations lie outside the bounds or basis, "
            "and are not used. Pass good ones as initial_designs.",
            stacklevel=2,
        )
    if not isinstance(earlier, History):
        return kept
    history = History(earlier.maximize)
    history.limits = earlier.limits
    history.evaluations = [
        o.at(x, -1, "earlier", 0.0, getattr(o, "control", None)) for x, o in kept
    ]
    return history


def _only_meshes(described: Mapping[str, Array]) -> Described:
    return {key: array for key, array in described.items() if key.startswith(MESH)}


def _spans(variables: Variables) -> Array:
    return np.nan_to_num(
        np.hstack([upper - lower for lower, upper in (p.limits for p in variables.parts)]), posinf=0
    )
