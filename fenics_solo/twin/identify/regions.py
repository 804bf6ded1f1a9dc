"""Regions of cells that have their own coefficients: given by the model, or found by fitting."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ...types import Array
from .. import constants as c
from .equation import Equation
from .residuals import Differences
from .selection import COMMON, Search, better


def given_regions(search: Search) -> tuple[Array, list[int]]:
    """Label the cells by the given fields that have few values, and list the other given fields."""
    labels, others = np.zeros(search.library.layout.mesh.size, dtype=int), list[int]()
    for argument in search.given:
        factor = search.library.arguments[argument]
        space, values = factor.field.space, factor.of(search.seen.solutions[0])
        levels = np.unique(values[space.nodes[0]], return_inverse=True)[1]
        parted = np.unique(labels * (levels.max() + 1) + levels, return_inverse=True)[1]
        if not space.degree and parted.max() < c.MOST_REGIONS:
            labels = parted
        elif len(others) < c.MOST_REGIONS:
            others.append(argument)
    return labels.astype(np.int8), others


def cells_that_fit(rows: Differences, equation: Equation) -> Array:
    """Mark the cells round each node whose rows the equation fits as well as it did its own."""
    space, errors = rows.field.space, rows.balance(equation).excess.max(axis=0)
    nodes, allowed = rows.rows % space.size, c.OUTLIER * max(equation.misfit, c.NOISE)
    fits = np.bincount(nodes, errors, space.size) < allowed
    fits &= np.bincount(nodes, minlength=space.size) > 0  # a support says nothing
    return fits[space.nodes].any(axis=0)


def hidden_regions(search: Search, equation: Equation) -> Equation:
    """Peel off regions: fit a small neighbourhood alone, and see how far that holds."""
    space, best, rows = search.library.field.space, equation, search.everywhere(equation.scheme)
    labels, rng = np.zeros_like(equation.regions), np.random.default_rng(0)
    sampled = search.rows(equation).cells
    centres = sampled.positions.mean(axis=1).T
    places = np.zeros((space.size, centres.shape[1]))
    places[sampled.nodes(space)] = centres  # of any cell beside each node
    places = places[search.rows(equation).rows % space.size]
    for _ in range(c.SEEDS):
        left = np.flatnonzero(labels[sampled.cells] == 0)
        if not left.size or best.misfit < c.EXACT:
            break
        distances = np.linalg.norm(places - centres[rng.choice(left)], axis=1)
        near = distances <= np.sort(distances)[: c.NEIGHBOURHOOD][-1]
        alone = search.fit(equation, [], near)
        if alone.misfit > equation.misfit / c.OUTLIER**2:
            continue  # it lies across an interface, or the fault is not one of regions
        peeled = cells_that_fit(rows, alone) & (labels == 0)
        labels = np.where(peeled, labels.max() + 1, labels).astype(np.int8)
        usual, count = search.terms(*COMMON), labels.any() * (labels.max() + 1)
        groups = [g for label in range(count) for g in search.groups(usual, region=label)]
        best = better(best, partial(search.fit, replace(equation, regions=labels), groups))
    return best
