"""Refit an equation with richer laws: splines, closed forms, products and moduli."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from .. import constants as c
from ..library import laws
from ..library.catalogue import EVERYWHERE, Group
from ..library.invariant import earlier_steps
from ..library.terms import Use
from .acceptance import Hypothesis
from .equation import Equation
from .schemes import schemes
from .selection import CUBIC, Search, better

_STEEP = *CUBIC, laws.QUINTIC, laws.SPLINE


def products(group: Group, families: Mapping[int, Iterable[int]]) -> list[Group]:
    """Put a group under every product of one part, or none, for each of some arguments."""
    found = [group]
    for argument, parts in families.items():
        found = [g.under(argument, part) for g in found for part in (laws.CONSTANT, *parts)]
    return found


def _replaced(equation: Equation, arguments: Iterable[int], parts: Sequence[int]) -> list[Group]:
    """List its groups, with these `parts` in place of each law of the `arguments`."""
    found = set(equation.weights)
    for argument in arguments:
        ruled = {g for g in found if argument in dict(g.shape)}
        # The other laws get their lower parts back, which may have been too small to stay.
        lower: dict[Group, dict[int, Sequence[int]]] = {
            g: {a: range(1, part + 1) for a, part in g.shape if part <= laws.CUBIC} for g in ruled
        }
        found = (found - ruled) | {
            new for g in ruled for new in products(g, lower[g] | {argument: parts})
        }
    return list(found)


def _curved(search: Search, equation: Equation) -> list[int]:
    """List the arguments, other than coordinates, whose laws are more than linear."""
    parts, axes = (law for group in equation.weights for law in group.shape), search.library.axes
    given = range(len(search.library.densities), axes.start)  # only offered linearly
    return sorted({a for a, part in parts if a not in axes and (part >= laws.CUBIC or a in given)})


def steep_laws(search: Search, equation: Equation) -> Equation:
    """Add a spline: to the laws of all arguments at once, or of each in turn where they
    multiply."""
    arguments = _curved(search, equation)
    multiplied = any(len({*dict(g.shape)} & {*arguments}) > 1 for g in equation.weights)
    found = equation
    for some in [[argument] for argument in arguments] if multiplied else [arguments]:
        if some and set(groups := _replaced(found, some, _STEEP)) - set(found.weights):
            found = better(found, partial(search.fit, found, groups))
    return found


def closed_laws(search: Search, equation: Equation) -> Equation:
    """Try a closed form in place of each law that is curved."""
    found = equation
    for argument in sorted(equation.arguments - {*search.library.axes}):
        parts = {dict(g.shape).get(argument, laws.CONSTANT) for g in found.weights}
        for part in (
            laws.closed_forms(equation.intervals[argument]) if max(parts) > laws.LINEAR else ()
        ):
            if part not in parts:
                found = better(
                    found,
                    partial(search.fit, found, _replaced(found, [argument], [part])),
                    c.SURE_GAIN,
                )
    return found


def products_of_laws(search: Search, equation: Equation) -> Equation:
    """Multiply the laws of several design fields, as for two materials or a density and an
    angle."""
    parts: dict[int, set[int]] = defaultdict(set)
    for argument, part in (law for group in equation.weights for law in group.shape):
        parts[argument] |= {part} if part in laws.FORMULAS else set()
    arguments = [a for a in search.densities if a not in search.lagged]
    arguments = sorted(arguments, key=lambda a: a not in parts)[: c.MOST_LAW_ARGUMENTS]
    if len(arguments) < 2:
        return equation
    families = {argument: parts[argument] or CUBIC for argument in arguments}
    return search.extended(
        equation, (new for g in equation.weights for new in products(g, families))
    )


def positive(search: Search, equation: Equation) -> Equation:
    """A stiffness that needs a spline may turn negative, and a modulus cannot."""
    own = [g for g in equation.weights if g.term == equation.lead]
    steep = [
        g.shape[0][0]
        for g in own
        if g.highest_part == laws.SPLINE and g.region == EVERYWHERE and len(g.shape) == 1
    ]
    if (
        not steep
        or equation.split
        or steep[0] not in search.densities
        or not search.library.terms[equation.lead].stiff
    ):
        return equation
    found = search.modulated(equation, steep[:1])
    return found if found.misfit < max(c.PROVEN_MISFIT, c.DRIFT * equation.misfit) else equation


def moduli(search: Search, linear: Equation, earlier: Equation | None = None) -> Equation:
    """Fit a modulus of the density that the stiffness follows most, and then of one more
    invariant."""
    library = search.library
    if not library.terms[linear.lead].stiff:
        return linear
    ruled = [
        (np.abs(w).max(), g.shape[0][0])
        for g, w in linear.weights.items()
        if g.shape and g.term == linear.lead
    ]
    first = [density for _, density in sorted(ruled)[-1:]]
    alone = search.modulated(linear, first) if first else linear
    best, starts = alone, {**alone.moduli, **(earlier.moduli if earlier else {})}
    invariants = list(enumerate(library.invariants(alone.scheme)))[len(library.densities) :]
    own = [number for number, invariant in invariants if invariant.since is search.since(linear)]
    for number in (*search.densities, *own):
        if number not in alone.moduli and best.misfit > c.PROVEN_MISFIT:
            found = search.modulated(replace(alone, moduli=starts), [*alone.moduli, number])
            # A softening law also mimics hidden weak cells, but only roughly.
            enough = min(best.misfit, c.GAIN * alone.misfit, c.ROUGH_MISFIT)
            best = found if found.misfit < enough else best
    return schemes(search, best) if best.moduli else best


def unloading(search: Search, known: Equation) -> Equation:
    """Measure the strain from an earlier step. Its flux is smaller, so an equal misfit is a
    gain."""
    library, nowhere = search.library, 0 * known.regions
    turns = (w for w in earlier_steps(library.field) if w not in search.barred)
    leads = (i for w in turns for i in search.terms(Use.LEAD, since=w) if library.terms[i].stiff)
    elastic = [search.fit(replace(known, lead=i, regions=nowhere), []) for i in leads]
    found = (better(equation, partial(moduli, search, equation)) for equation in elastic)
    return min([known, *found], key=lambda equation: equation.misfit)


LAWS = [
    Hypothesis(closed_laws, c.CLOSED_GAIN),
    Hypothesis(steep_laws),
    Hypothesis(closed_laws, c.SURE_GAIN),
]
