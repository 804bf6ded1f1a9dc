"""Fit the weights of given groups to the differences between solves."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from ...fem.integrals import Samples
from ...types import Array
from .. import constants as c
from ..library import laws
from ..library.catalogue import EVERYWHERE, Group, Library
from ..library.terms import Use
from .equation import Equation
from .regression import relevant_weights
from .residuals import Balance, Differences, inner_misfit, is_empty, misfit
from .symmetry import symmetrised


def fit(
    rows: Differences, like: Equation, groups: Iterable[Group], near: Array | bool = True
) -> Equation:
    """Minimise |W A θ| where the lead's mean coefficient m · θ is 1, by reweighting the rows.

    W is Cauchy's weight over the flux, so rows that hold a spring drop out. Only `near` rows count.
    The lead and the regions are those of `like`. If that is split, each component is fitted on its
    own, with its own m · θ = 1: under one condition for all, its jets could cancel its equation.
    """
    library, lead, regions = rows.library, like.lead, like.regions
    first, count = Group(lead), rows.field.components if like.split else 1
    found = Equation(
        library,
        lead,
        {first: np.ones((count, 1))},
        rows.intervals,
        regions,
        1.0,
        rows.scheme,
        like.split,
    )
    blocks = [np.flatnonzero(rows.components % count == block) for block in range(count)]
    if (
        (rows.scheme.lumped and library.terms[lead].is_mass)
        or not all(map(len, blocks))
        or rows.is_still(lead)
    ):
        return found
    offered = [first, *rows.resolved(set(groups) - {first}, like.split)]
    columns = {g: t for g, t in rows.columns(offered, regions).items() if np.isfinite(t).all()}
    active = [
        [
            g
            for g in columns
            if not (
                _is_held(library, lead, g, k)
                or (library.repeats(lead, g.term, k) and g._replace(term=lead) in columns)
            )
        ]
        for k in range(count)
    ]
    scale, overlaps = _Scale(rows, found, columns), rows.overlaps(list(columns), regions)
    inner, even = near & ~rows.outer, rows.flux(lead, [[1.0]] * len(rows.samples))
    flux = even
    trust = near * np.where(rows.outer, c.FIRST_BOUNDARY_WEIGHT, 1.0) / flux
    for round_ in range(2 * c.ROBUST_ROUNDS):
        each = [
            _constrained(
                {g: columns[g][:, own] for g in kept},
                means,
                trust[:, own],
                flux[:, own],
                [overlaps[g][:, own].sum(axis=1) for g in kept if overlaps],
            )
            for own, kept, means in zip(blocks, active, scale.means, strict=True)
        ]
        weights = {
            g: np.array([own.get(g, np.zeros(g.width)) for own in each])
            for g in columns
            if any(g in own for own in each)
        }
        coefficients = [
            [scale.coefficient(k, own, s) for k, own in enumerate(each)] for s in rows.samples
        ]
        balance = rows.weighed(
            lead, coefficients, _by_term(columns, weights, rows.components % count)
        )
        flux = balance.flux
        # What vanishes inside is settled by the boundary alone, once its springs have dropped out.
        unsettled = (
            _bare_error(balance, rows.outer & near) > c.EXACT > misfit(balance.excess[:, inner])
        )
        if round_ and (
            np.abs(balance.errors).max() < c.NOISE
            or (round_ + 1 >= c.ROBUST_ROUNDS and not unsettled)
        ):
            break
        active = [list(own) for own in each] if round_ and not unsettled else active
        trust = near * row_weights(balance, inner, rows.outer) / flux
    found, sizes = (
        replace(found, weights=weights),
        np.array([np.abs(own).mean() for own in coefficients[0]]),
    )
    telling = inner & np.all(flux > c.TELLING * sizes[rows.components % count] * even, axis=0)
    crowding = sum(map(np.count_nonzero, weights.values())) / max(telling.sum() * len(flux), 1)
    too_few = c.ROWS_A_WEIGHT * crowding > 1
    if (
        (too_few and (telling != inner).any())
        or any(map(scale.is_empty, coefficients[0]))
        or _rests_on_one_solve(coefficients)
        or _has_crowded_region(rows, found)
        or _is_cancelled(rows, found)
    ):
        return found
    # Among regions, a spike may be a cell that is in the wrong one.
    error = (misfit if regions.any() else inner_misfit)(balance.excess[:, telling])
    return symmetrised(replace(found, misfit=error, crowding=crowding))


def _is_held(library: Library, lead: int, group: Group, component: int) -> bool:
    """Whether it would vary the field's own diffusion along a layer, which fixes the scale
    there."""
    across = [a for a, _ in group.shape if a in library.axes]
    if (
        group.region == EVERYWHERE
        or group.term == lead
        or len(across) != 1
        or not library.share(lead, group.term, component)
    ):
        return False
    return library.axes[library.terms[group.term].products[0][1][0].direction - 1] != across[0]


class _Scale:
    """The coefficient that fixes an equation's scale: the lead's, with its own jets' share in it.

    `means` is m for each component.
    """

    def __init__(self, rows: Differences, equation: Equation, groups: Collection[Group]) -> None:
        library, regions = rows.library, equation.regions
        self._basis = cache(lambda group, samples: rows.basis(group, regions, samples))
        self._points = rows.cells.weights / rows.cells.weights.sum(axis=0)
        self._shares = [
            {g: share for g in groups if (share := library.share(equation.lead, g.term, k))}
            for k in range(len(equation.weights[Group(equation.lead)]))
        ]
        # Over the largest region, or a small one could hold all of the coefficient and fit alone.
        largest = regions[rows.cells.cells] == np.bincount(regions).argmax()
        cells = largest / max(largest.sum(), 1)
        self.means = [
            {
                g: share * (self._basis(g, rows.samples[0]) * self._points).sum(axis=1) @ cells
                for g, share in shares.items()
            }
            for shares in self._shares
        ]

    def coefficient(self, block: int, weights: Mapping[Group, Array], samples: Samples) -> Array:
        shares = self._shares[block]
        parts = (
            shares[g] * np.tensordot(weights[g], self._basis(g, samples), 1)
            for g in shares
            if g in weights
        )
        return sum(parts, np.zeros((1, 1)))

    def is_empty(self, coefficient: Array) -> bool:
        return is_empty((coefficient * self._points).sum(axis=0))


def _bare_error(balance: Balance, outer: Array) -> float:
    return float(np.quantile(balance.excess[:, outer], c.BARE_BOUNDARY)) if outer.any() else 0.0


def row_weights(balance: Balance, inner: Array, outer: Array) -> Array:
    """Give Cauchy's weights. The boundary has its own scale, as many errors there may be large."""
    errors = balance.excess
    scales = np.full(errors.shape[1], c.NOISE)
    if (inside := errors[:, inner]).size:
        scales += inside.mean()
    scales[outer] += _bare_error(balance, outer)
    return 1 / np.hypot(errors, scales + balance.noise / c.ROUNDING_REACH**2)


def _rests_on_one_solve(coefficients: Sequence[Sequence[Array]]) -> bool:
    """Whether its law vanishes in all other solves, whose differences then are all the same."""
    *_, second, first = sorted(sum(np.abs(own).mean() for own in each) for each in coefficients)
    return bool(second < c.EXACT * first)


def _has_crowded_region(rows: Differences, equation: Equation) -> bool:
    """Whether a region has so few rows that its own weights could follow any noise."""
    space, counts = rows.field.space, Counter[int]()
    for group, weights in equation.weights.items():
        counts[group.region] += int(np.count_nonzero(weights))
    nodes, differences = rows.rows % space.size, len(rows.samples) - 1
    return any(
        c.ROWS_A_WEIGHT * count
        > differences * np.isin(nodes, space.nodes[:, equation.regions == region]).sum()
        for region, count in counts.items()
        if region != EVERYWHERE
    )


def _is_cancelled(rows: Differences, equation: Equation) -> bool:
    """Terms can undo the lead: powers of a field that hardly varies, as in kelvins, profiles
    that vary within a cell, finite strains whose nonlinear parts cancel, or an anisotropy that
    leaves one component no stiffness. Those rows then fit whatever ripple is added to the field."""
    library, uses = rows.library, (Use.POWER, Use.QUADRATIC, Use.FINITE, Use.RARE)
    rich = any(
        library.terms[g.term].use in uses or g.highest_part == laws.SPLINE for g in equation.weights
    )
    if (
        not (rich or equation.arguments & {*library.axes})
        or rows.field not in library.terms[equation.lead].fields
    ):
        return False
    errors = np.abs(rows.rippled(rows.field).balance(equation).errors)
    return any(
        np.median(errors[:, rows.components == k]) < c.CANCELLED for k in set(rows.components)
    )


def _constrained(
    columns: dict[Group, Array],
    means: dict[Group, Array],
    trust: Array,
    flux: Array,
    overlaps: Sequence[Array],
) -> dict[Group, Array]:
    """Eliminate the first weight by θ_0 = 1 - Σ m_j θ_j, and regress its column on the others.

    The `overlaps` with other equations are further rows, so heavy that they vanish.
    """
    sizes = [group.width for group in columns]
    mean = np.concatenate([means.get(group, np.zeros(group.width)) for group in columns])
    table = np.concatenate(list(columns.values()), axis=2) * trust[..., None]
    table = table.reshape(trust.size, -1)
    if overlaps:
        shared, norms = np.hstack(overlaps), np.linalg.norm(table, axis=0) + 1e-300
        largest = np.abs(shared / norms).max(axis=1, keepdims=True) + 1e-300
        table = np.vstack([table, c.OUTLIER * shared / largest])
    first, rest = np.split(table, [1], axis=1)
    noise = c.NOISE * float(np.linalg.norm(trust * flux))
    # A profile that is free within a region is decided by that region's few rows.
    independent = c.INDEPENDENT_ROWS + sum(
        g.width for g in columns if g.region != EVERYWHERE and g.width > 1
    )
    numbers = np.repeat(np.arange(len(sizes)), sizes)[1:]
    found = relevant_weights(rest - first * mean[1:], -first[:, 0], numbers, noise, independent)
    pieces = np.split(np.r_[1 - mean[1:] @ found, found], np.cumsum(sizes)[:-1])
    weights = dict(zip(columns, pieces, strict=True))
    effects = {g: np.linalg.norm(trust * (columns[g] @ w)) for g, w in weights.items()}
    return {g: w for i, (g, w) in enumerate(weights.items()) if effects[g] > noise or not i}


def _by_term(
    columns: Mapping[Group, Array], weights: Mapping[Group, Array], blocks: Array
) -> dict[int, Array]:
    found: dict[int, Array] = {}
    for group, own in weights.items():
        change = np.einsum("drw,rw->dr", columns[group], own[blocks])
        found[group.term] = found.get(group.term, 0) + change
    return found
