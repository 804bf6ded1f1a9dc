"""Why the twin does not fit, and what the user can change."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

from ....fem.layout import Field, Kind, Layout
from ...strategy import fingerprint
from . import constants as c
from .hypotheses import Seen
from .learner import Learner
from .records import Record

_SCATTERED = 0.5  # of a field's variance lies within its cells, where a solution has a hundredth


def advice(learner: Learner) -> str:
    records, equations = learner.records, learner.physics.equations
    nodal = [f for f in learner.layout.each(Kind.SOLVED) if f.space.degree]
    if not any(f.changes(records.moving) for f in learner.layout.each(Kind.SOLVED)):
        return (
            "The fields are the same in every solve, so they are of an earlier solve. "
            "Read them anew each time."
        )
    unfit = [f for f in nodal if f in equations and equations[f].worst_misfit > c.PROVEN_MISFIT]
    suspects = [
        f for f in nodal if f in unfit or (f not in equations and f.changes(records.moving))
    ]
    for field in (f for f in suspects if _is_scattered(learner, f)):
        return (
            f"{field.name} jumps from node to node, so its rows seem to be in another order than "
            "the mesh's points. Sort them by node number."
        )
    if suspects and learner.layout.opaque and (sign := _sign_of_age(learner, suspects[0])):
        return (
            f"{suspects[0].name} {sign}, so it seems to be of an earlier solve. "
            "Read it once the solver has finished, and delete old files first."
        )
    if unfit or not learner.is_fitted:
        name = suspects[0].name if suspects else "the fields"
        return (
            f"The equation of {name} does not fit. Name in `state` every field that it depends "
            "on, check their node order and that they are this solve's, and tighten an iterative "
            "solver's tolerance. Its physics may also lie outside the twin's terms."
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


def _sign_of_age(learner: Learner, field: Field) -> str:
    if _repeats(learner, field):
        return "is the same in two solves"
    return "fits the design before its own" if _lags(learner, field) else ""


def _repeats(learner: Learner, field: Field) -> bool:
    """Whether two solves have given it to the last digit, though their values differ."""
    values: dict[bytes, float] = {}
    return any(
        values.setdefault(fingerprint(field.of(it.solution)), it.outputs[0]) != it.outputs[0]
        for it in learner.records
    )


def _lags(learner: Learner, field: Field) -> bool:
    """Whether it fits clearly better if each solve has the design of the one before."""
    records = learner.records.numbered
    numbers = [it for it in records if it - 1 in records][: c.WALL_SOLVES]
    own = [records[it] for it in numbers]
    shifted = [records[it]._replace(design=records[it - 1].design) for it in numbers]
    with suppress(Exception):  # the result is worth more than this advice
        misfit = _unseen_misfit(learner.layout, field, shifted)
        return misfit < c.ROUGH_MISFIT and misfit < c.GAIN * _unseen_misfit(
            learner.layout, field, own
        )
    return False


def _unseen_misfit(layout: Layout, field: Field, records: Sequence[Record]) -> float:
    """Learn afresh from all but the first, and judge by that: a fit on a small mesh can follow
    noise. A hidden filter is sought again too, as it shows only under the right designs."""
    fresh = Learner(layout)
    for record in records[1:]:
        fresh.add(record, None)
    physics = fresh.physics
    physics.update(thorough=True)
    seen = Seen([physics.dressed(it).solution for it in records[:2]], fresh.records.moving)
    return physics.identifiers[field].misfit(physics.equations[field], seen)
