"""Find the scalar fields that are the components of one vector, whatever they are called."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace

from ..fem.layout import Field, Kind, Layout
from . import constants as c
from .identify.identifier import Identifier, Patches
from .identify.schemes import plain_equation
from .identify.selection import Seen
from .library.catalogue import Library
from .records import Records

_MOST_TRIED = 8  # runs of scalars


def vectors_among(layout: Layout, records: Records) -> list[int]:
    """Give the place, among the layout's fields, of each first component.

    Scalars that lie side by side are a vector if a plain equation fits that far better than each.
    """
    count, found = layout.mesh.dimension, list[int]()
    runs = [k for k in range(len(layout.fields)) if _could_join(layout, k, records)]

    def misfit(within: Layout, k: int, barred: set[Field]) -> float:
        u = within.fields[k]
        identifier = Identifier(Library(within, u, ()), Patches(within, u.space, u.components))
        seen = Seen(records.solutions(), records.moving, barred - {u})
        return plain_equation(identifier.search(seen)).misfit

    def nodal(within: Layout) -> set[Field]:
        return {f for f in within.each(Kind.SOLVED) if f.space.degree}

    for k in runs[:_MOST_TRIED]:
        if not (found and k < found[-1] + count):
            apart = min(misfit(layout, k + i, nodal(layout)) for i in range(count))
            trial = joined(layout, [k])
            found += [k] * (
                apart > c.FAIR_MISFIT and misfit(trial, k, nodal(trial)) < c.GAIN * apart
            )
    return found


def _could_join(layout: Layout, first: int, records: Records) -> bool:
    run = layout.fields[first : first + (count := layout.mesh.dimension)]
    return layout.opaque and len(run) == count > 1 and all(
        f.kind is Kind.SOLVED and f.space is run[0].space and f.space.degree and f.width == 1
        and f not in layout.steps and f.changes(records.moving)
        for f in run
    )  # fmt: skip


def joined(layout: Layout, firsts: Sequence[int]) -> Layout:
    """Make each run of scalars one field. Components lie end to end, so a solution stays as it
    is."""
    count, new = layout.mesh.dimension, {f: copy.copy(f) for f in layout.fields}
    for run in (layout.fields[k : k + count] for k in firsts):
        vector = new[run[0]]
        vector.name, vector.components = f"({', '.join(f.name for f in run)})", count
        vector.siblings = run[:1]
        new |= dict.fromkeys(run, vector)

    def renewed(fields: Sequence[Field]) -> list[Field]:
        return list(dict.fromkeys(new[f] for f in fields))

    for field in (fields := renewed(layout.fields)):
        field.inputs = [f for f in renewed(field.inputs) if f is not field]
        field.siblings = [f for f in renewed(field.siblings) if f.components == field.components]
        field.eigenvalue = field.eigenvalue and new[field.eigenvalue]
    series = [renewed(steps) for steps in layout.series]
    return replace(layout, fields=fields, series=series)
