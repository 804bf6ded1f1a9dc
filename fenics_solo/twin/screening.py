"""Find a solve whose fields are spoiled: not finite, not converged, or read from a damaged file."""

from __future__ import annotations

import copy

import numpy as np

from ..fem.layout import Field, Kind, Layout
from ..outcomes import is_usable
from . import constants as c
from .identify.acceptance import improved
from .identify.coefficients import LAWS
from .identify.schemes import plain_equation
from .identify.selection import Seen
from .physics import Physics
from .records import Record, Records


def finite(record: Record, layout: Layout, records: Records, needed: set[Field]) -> Record | None:
    """Put zeros for what is not finite, unless that spoils a needed field, or all nodal ones.

    An entry that was zero, or not finite, in the last solve spoils nothing.
    """
    if (usable := is_usable(record.solution)).all():
        return record
    lost = ~usable & (records.nearest(None).solution != 0 if records.numbered else True)
    spoiled = {f for f in layout.each(Kind.SOLVED) if lost[f.where].any()}
    if spoiled & needed or spoiled >= {f for f in layout.each(Kind.SOLVED) if f.space.degree}:
        return None
    return record._replace(solution=np.where(usable, record.solution, 0))


def contradicts(record: Record, physics: Physics, records: Records, field: Field) -> bool:
    """Whether a new solve is far from the field's exact equation, under any law."""
    known, identifier = physics.equations[field], physics.identifiers[field]
    farthest = max(records, key=lambda other: np.abs(other.design - record.design).sum())
    solutions = [physics.dressed(record).solution, farthest.solution]
    seen = Seen(solutions, physics.supports().free, physics.barred() - {field})
    limit = c.FAIR_MISFIT if known.is_exact else c.ROUGH_MISFIT
    if known.moduli or identifier.misfit(known, seen) < limit:
        return False
    search = identifier.search(seen)
    return improved(search, search.refitted(known), LAWS).misfit > limit


def odd_one_out(physics: Physics, records: Records, field: Field) -> int | None:
    """Return the number of the solve without which alone the others fit a plain equation."""
    if physics.hidden is not None and physics.hidden.misfit > c.PROVEN_MISFIT:
        records = copy.copy(records)  # the filter may have been fitted to that very solve
        records.rewrite(physics.unfiltered)

    def misfit(left_out: int) -> float:
        (rest := copy.copy(records)).discard(left_out)
        seen = Seen(rest.solutions(), rest.moving)
        search = physics.identifiers[field].search(seen, *range(len(rest.numbered)))
        return plain_equation(search).misfit if field.changes(rest.moving) else 1.0

    found: list[tuple[float, int]] = []
    for left_out in records.numbered:
        found.append((misfit(left_out), left_out))
        if sum(error < c.FAIR_MISFIT for error, _ in found) > 1:
            return None
    (least, number), (runner_up, _), *_ = sorted(found)
    centre = np.median([record.design for record in records], axis=0)
    farthest = max(records, key=lambda record: np.abs(record.design - centre).sum())
    # The design that lies apart may be the only one to show a filter, or the rest of a law.
    telling = records.numbered[number] is farthest and least > c.EXACT
    return number if least < c.SPOILED * runner_up and not telling else None
