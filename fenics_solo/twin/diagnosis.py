"""Why the twin does not fit, and what the user can change."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ..fem.layout import Field, Kind, Layout
from ..memory import fingerprint
from . import constants as c
from .identify.selection import Seen
from .learner import NUMERICAL_FAILURES, Learner
from .library.terms import AXES
from .objective.given import Knowledge
from .records import Record

_MOST_OF_IT, _FEW_NODES = 0.9, 0.3  # of the squared residual, and of the nodes that may hold it
_SCATTERED = 0.5  # of a field's variance lies within its cells, where a solution has a hundredth


def fits(learner: Learner) -> bool:
    """Whether its equations predict, or else leave little residual and have not failed twice."""
    latest = learner.evidence.worst_fields[-c.CONVINCING :]
    # After an excitation there has been time for only one forecast, which must beat having none.
    alone = len(latest) == 1 and learner.physics.excited and latest[0] > 1
    failed = alone or (len(latest) == c.CONVINCING and min(latest) >= c.USEFUL_FORECAST)
    close = learner.misfit < c.FAIR_MISFIT and not failed
    return (
        learner.is_fitted
        and not learner.unpredicted
        and (close or learner.evidence.error < c.USEFUL_FORECAST)
    )


def advice(learner: Learner) -> str:
    records, equations = learner.records, learner.physics.equations
    nodal = [f for f in learner.layout.each(Kind.SOLVED) if f.space.degree]
    if not any(f.changes(records.moving) for f in learner.layout.each(Kind.SOLVED)):
        return (
            "The fields are the same in every solve, so they are of an earlier solve. "
            "Read them anew each time, or else see that something loads the model."
        )
    unfit = [f for f in nodal if f in equations and equations[f].worst_misfit > c.PROVEN_MISFIT]
    suspects = [
        f for f in nodal if f in unfit or (f not in equations and f.changes(records.moving))
    ]
    for field in (f for f in suspects if f.space.is_nodal and _is_scattered(learner, f)):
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
        worst = max(
            suspects, key=lambda f: equations[f].worst_misfit if f in equations else 0, default=None
        )
        return (
            f"The equation of {worst.name if worst else 'the fields'} does not fit"
            f"{_where(learner, worst) if worst in equations else ''}. "
            "Give every field that it depends on, masks and coefficients too, check their node "
            "order and that they are this solve's, and tighten an iterative solver's tolerance. "
            "If it has an unusual term, give that in `terms`."
        )
    if not learner.has_proven_outputs:
        return (
            "The equations fit, but the objective or a constraint is no short sum of integrals. "
            "Give it as `objective` or as a FieldConstraint, or give its masks and data as fields."
        )
    if learner.evidence.errors and learner.evidence.error >= c.USEFUL_FORECAST:
        return (
            "The equations fit the solves that they were shown, but did not predict the last. "
            "If a law was seen over too short a range, the next solves will mend that. If the "
            "fields or the value are rounded, give more digits."
        )
    return "The equations and the objective fit, so there is nothing to change."


def _where(learner: Learner, field: Field) -> str:
    """Locate the residual of a field's equation."""
    equation, records = learner.physics.equations[field], learner.records
    if equation.misfit < c.GAIN * equation.boundary_misfit:
        return ": its residual lies on the boundary"
    rows = learner.physics.identifiers[field].rows(
        records.solutions()[:2], records.moving, equation.scheme
    )
    errors = np.minimum(rows.balance(equation).excess[0], 1)[~rows.outer] ** 2
    order, places = np.argsort(-errors), field.space.places
    count = 1 + np.searchsorted(np.cumsum(errors[order]), _MOST_OF_IT * errors.sum())
    if count > _FEW_NODES * errors.size:
        return ": its residual is spread over the whole mesh"
    worst = places[rows.rows[~rows.outer][order[:count]] % field.space.size]
    ends = zip(AXES, worst.min(axis=0), worst.max(axis=0), strict=False)
    box = ", ".join(f"{axis} from {low:.3g} to {high:.3g}" for axis, low, high in ends)
    return f": most of its residual lies at {count / errors.size:.0%} of the nodes, with {box}"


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
        values.setdefault(fingerprint(field.of(record.solution)), record.outputs[0])
        != record.outputs[0]
        for record in learner.records
    )


def _lags(learner: Learner, field: Field) -> bool:
    """Whether it fits clearly better if each solve has the design of the one before."""
    records = learner.records.numbered
    numbers = [number for number in records if number - 1 in records][: c.BOUNDARY_SOLVES]
    if len(numbers) <= c.FEWEST_SOLVES:
        return False
    own = [records[number] for number in numbers]
    shifted = [records[number]._replace(design=records[number - 1].design) for number in numbers]
    with suppress(*NUMERICAL_FAILURES):
        misfit = _unseen_misfit(learner.layout, field, shifted)
        return misfit < c.ROUGH_MISFIT and misfit < c.GAIN * _unseen_misfit(
            learner.layout, field, own
        )
    return False


def _unseen_misfit(layout: Layout, field: Field, records: Sequence[Record]) -> float:
    """Learn afresh from all but the first, and judge by that: a fit on a small mesh can follow
    noise. A hidden filter is sought again too, as it shows only under the right designs."""
    fresh = Learner(layout, Knowledge())
    for record in records[1:]:
        fresh.add(record, None)
    physics = fresh.physics
    physics.quick = True
    physics.update(thorough=True)
    seen = Seen([physics.dressed(record).solution for record in records[:2]], fresh.records.moving)
    equation = physics.equations.get(field)
    return 1.0 if equation is None else physics.identifiers[field].misfit(equation, seen)
