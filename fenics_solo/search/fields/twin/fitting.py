"""Fit the weights of given groups to the differences between solves."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cache

import numpy as np

from ....types import Array
from . import constants as c
from . import laws
from .differences import Balance, Differences, inner_misfit, is_empty, misfit
from .equation import Equation, Group
from .relevance import relevant_weights


def fit(
    rows: Differences, lead: int, groups: Iterable[Group], regions: Array, near: Array | bool = True
) -> Equation:
    """Minimise |W A θ| where the lead's mean coefficient m · θ is 1, by reweighting the rows.

    W is Cauchy's weight, so rows that hold a spring drop out. Only `near` rows count.
    """
    first, words = Group(lead), rows.vocabulary
    if rows.scheme.lumped and words.terms[lead].is_mass:
        return Equation(
            words, lead, {first: np.ones((1, 1))}, rows.intervals, regions, 1.0, rows.scheme
        )
    offered = [first, *rows.resolved(set(groups) - {first})]
    columns = rows.columns(offered, regions)
    basis = cache(lambda group, samples: rows.basis(group, regions, samples))
    bases = {g: basis(g, rows.samples[0]) for g in offered if g.term == lead}
    # Over the largest region, or a small one could hold all of the coefficient and fit alone.
    largest = regions[rows.cells.cells] == np.bincount(regions).argmax()
    shares = largest / max(largest.sum(), 1)
    means = {g: (it.mean(axis=2) * shares).sum(axis=2).ravel() for g, it in bases.items()}
    inner, flux = near & ~rows.outer, rows.flux(lead, [1.0] * len(rows.samples))
    trust = near * np.where(rows.outer, c.FIRST_WALL_TRUST, 1.0) / flux
    for round_ in range(c.ROBUST_ROUNDS):
        weights = _constrained(columns, means, trust, flux)
        if round_:
            columns = {group: columns[group] for group in weights}
        own = {g: weights[g].reshape(it.shape[:2]) for g, it in bases.items() if g in weights}
        coefficients = [
            sum(np.tensordot(it, basis(g, samples)) for g, it in own.items())
            for samples in rows.samples
        ]
        balance = rows.weighed(lead, coefficients, changes := _by_term(columns, weights))
        flux = balance.flux
        if np.abs(balance.errors).max() < c.NOISE and round_:
            break
        trust = near * row_weights(balance, inner, rows.outer) / flux
    shaped = {g: w.reshape(-1, laws.WIDTHS[g.part]) for g, w in weights.items()}
    # Among regions, a spike may be a cell that is in the wrong one.
    error = (misfit if regions.any() else inner_misfit)(balance.excess[:, inner])
    if is_empty(np.asarray(coefficients[0])) or _is_cancelled(rows, lead, changes):
        error = 1.0
    return Equation(words, lead, shaped, rows.intervals, regions, error, rows.scheme)


def row_weights(balance: Balance, inner: Array, outer: Array) -> Array:
    """Cauchy's. What counts as small differs on the boundary, where many errors may be large."""
    errors = balance.excess
    scales = np.full(errors.shape[1], c.NOISE)
    if (inside := errors[:, inner]).size:
        scales += inside.mean()
    if outer.any():
        scales[outer] += np.quantile(errors[:, outer], c.BARE_WALLS)
    return 1 / np.hypot(errors, scales + balance.noise / c.ROUNDING_REACH**2)


def _is_cancelled(rows: Differences, lead: int, changes: dict[int, Array]) -> bool:
    """Powers of a field that hardly varies, as in kelvins, can undo the leading term."""
    powers = [it for n, it in changes.items() if rows.vocabulary.terms[n].is_diffusive_power]
    own, net = (np.median(np.abs(it)) for it in (changes[lead], sum(powers, changes[lead])))
    return bool(net < c.ROUGH_MISFIT * own)


def _constrained(
    columns: dict[Group, Array], means: dict[Group, Array], trust: Array, flux: Array
) -> dict[Group, Array]:
    """Eliminate the first weight by θ_0 = 1 - Σ m_j θ_j, and regress its column on the others."""
    sizes = [column.shape[2] for column in columns.values()]
    mean = np.concatenate([means.get(g, np.zeros(n)) for g, n in zip(columns, sizes, strict=True)])
    table = np.concatenate(list(columns.values()), axis=2) * trust[..., None]
    first, rest = np.split(table.reshape(trust.size, -1), [1], axis=1)
    noise = c.NOISE * float(np.linalg.norm(trust * flux))
    numbers = np.repeat(np.arange(len(sizes)), sizes)[1:]
    found = relevant_weights(rest - first * mean[1:], -first[:, 0], numbers, noise)
    pieces = np.split(np.r_[1 - mean[1:] @ found, found], np.cumsum(sizes)[:-1])
    weights = dict(zip(columns, pieces, strict=True))
    effects = {g: np.linalg.norm(trust * (columns[g] @ w)) for g, w in weights.items()}
    return {g: w for i, (g, w) in enumerate(weights.items()) if effects[g] > noise or not i}


def _by_term(columns: dict[Group, Array], weights: dict[Group, Array]) -> dict[int, Array]:
    terms = dict.fromkeys(group.term for group in weights)
    return {
        term: np.sum([columns[g] @ w for g, w in weights.items() if g.term == term], axis=0)
        for term in terms
    }
