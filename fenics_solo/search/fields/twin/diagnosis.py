"""Why the twin does not fit, and what the user can change."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from ....fem.layout import Field, Kind
from . import constants as c
from .hypotheses import Seen
from .learner import Learner

_SCATTERED = 0.5  # of a field's variance lies within its cells, where a solution has a hundredth
_LAGGING = 0.7  # of the misfit: no less, as a hidden filter still leaves about half


def advice(learner: Learner) -> str:
    records, equations = learner.records, learner.physics.equations
    nodal = [f for f in learner.layout.each(Kind.SOLVED) if f.space.degree]
    if not any(f.changes(records.moving) for f in learner.layout.each(Kind.SOLVED)):
        return (
            "The fields are the same in every solve, so they are of an earlier solve. "
            "Read them anew each time."
        )
    unfit = [f for f in nodal if f in equations and equations[f].worst_misfit > c.PROVEN_MISFIT]
    suspects = (
        f for f in nodal if f in unfit or (f not in equations and f.changes(records.moving))
    )
    for field in (f for f in suspects if _is_scattered(learner, f)):
        return (
            f"{field.name} jumps from node to node, so its rows seem to be in another order than "
            "the mesh's points. Sort them by node number."
        )
    if unfit and _lags(learner, unfit[0]):
        return (
            f"{unfit[0].name} fits the design before its own, so it seems to be of an earlier "
            "solve. Read it once the solver has finished, and delete old files first."
        )
    if unfit or not learner.is_fitted:
        name = unfit[0].name if unfit else "the fields"
        return (
            f"The equation of {name} does not fit. Name in `state` every field "
            "that it depends on, check their node order, and tighten an iterative solver's "
            "tolerance. Its physics may also lie outside the twin's terms."
        )
    if not learner.has_proven_readouts:
        return (
            "The equations fit, but the objective or a constraint is no short sum of integrals. "
            "Give its masks and data as Functions or Expressions, and in `state` for a black box."
        )
    return "The equations and the objective fit, so there is nothing to change."


def _is_scattered(learner: Learner, field: Field) -> bool:
    values = field.of(learner.records.nearest(None).solution)
    within = values[:, field.space.nodes].var(axis=1, ddof=1).mean(axis=1)
    return bool(within.sum() > _SCATTERED * values.var(axis=1).sum())


def _is_first(learner: Learner, field: Field) -> bool:
    """A later time step may fit the wrong design by luck, as its predecessor says so much."""
    return all(field not in steps[2:] for steps in learner.layout.series)


def _lags(learner: Learner, field: Field) -> bool:
    """Whether its equation fits clearly better if each solve has the design of the one before."""
    physics, count = learner.physics, learner.layout.offset.size
    solutions = [it.solution for it in learner.records.having(field)]
    seen = Seen(solutions, learner.records.moving, physics.barred() - {field})
    pairs = zip(seen.solutions, seen.solutions[1:], strict=False)
    earlier = [np.r_[before[:count], now[count:]] for now, before in pairs]
    with suppress(Exception):  # the result is worth more than this advice
        lagged, own = (
            physics.identifiers[field].search(seen._replace(solutions=it)).plain().misfit
            for it in (earlier, seen.solutions)
        )
        return learner.layout.opaque and lagged < _LAGGING * own and _is_first(learner, field)
    return False
