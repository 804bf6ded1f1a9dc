"""Refit an equation with coefficients that vary in space."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from ...types import Array
from .. import constants as c
from ..library import laws
from ..library.catalogue import EVERYWHERE, Group
from .equation import Equation
from .regions import given_regions
from .selection import CUBIC, Search, better


def _present(search: Search, equation: Equation) -> list[int]:
    return sorted({g.term for g in (*equation.weights, *search.base(equation))})


def given_profiles(search: Search, equation: Equation) -> Equation:
    """Part the cells into regions by the given fields that have few values. Multiply by the
    others."""
    labels, factors = given_regions(search)
    if not (labels.any() or factors) or (
        equation.regions.any() and not np.array_equal(labels, equation.regions)
    ):
        return equation
    kinds = {*search.groups(_present(search, equation))}
    kinds |= {
        g
        for g in equation.weights
        if g.region == EVERYWHERE and g.highest_part not in (laws.QUINTIC, laws.SPLINE)
    }
    scaled = [g.under(argument, laws.LINEAR) for g in kinds for argument in factors]
    regional = [
        g._replace(region=label)
        for g in kinds
        for label in range(labels.any() * (labels.max() + 1))
    ]
    regional = [
        g for g in regional if all(_varies_in(search, a, labels == g.region) for a, _ in g.shape)
    ]
    parted, found = replace(equation, regions=labels), equation
    # The regions share their laws if that is enough, unless the design is no part of some.
    if all(
        _varies_in(search, a, labels == label)
        for a in search.densities
        for label in np.unique(labels)
    ):
        constants = [g for g in regional if not g.shape]
        found = better(
            equation, partial(search.fit, parted, [*equation.weights, *scaled, *constants])
        )
    kept = [g for g in equation.weights if g.region != EVERYWHERE or not g.shape]
    return (
        better(found, partial(search.fit, parted, [*kept, *scaled, *regional]))
        if regional
        else found
    )


def _varies_in(search: Search, argument: int, cells: Array) -> bool:
    factor = search.library.arguments[argument]
    values = [
        factor.of(solution)[factor.field.space.nodes[:, cells]]
        for solution in search.seen.solutions
    ]
    return bool(np.ptp(values) > c.MOVED * np.abs(values).max())


def _polynomials(search: Search, groups: Iterable[Group], highest: int) -> list[Group]:
    """Multiply by polynomials in space, whose parts along the axes add up to `highest` at most."""
    axes, found = search.library.axes, []
    for parts in itertools.product(range(laws.QUINTIC + 1), repeat=len(axes)):
        profile = tuple(law for law in zip(axes, parts, strict=True) if law[1])
        if 0 < sum(parts) <= highest:
            found += [g._replace(shape=g.shape + profile) for g in groups]
    return found


def smooth_profiles(search: Search, equation: Equation) -> Equation:
    """Let each term vary in space: richly in its constant, and less so in its law."""
    constants = list(search.groups(_present(search, equation), [()]))
    ruled = {(g.term, g.shape[0][0]) for g in equation.weights if g.shape}
    graded = [Group(term, ((argument, part),)) for term, argument in ruled for part in CUBIC]
    groups = _polynomials(search, constants, c.PROFILE_LEVELS[len(search.library.axes)])
    return search.extended(equation, groups + _polynomials(search, graded, laws.QUINTIC))
