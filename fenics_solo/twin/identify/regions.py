"""Regions of cells that have their own coefficients: given by the model, or found by fitting."""

from __future__ import annotations

from dataclasses import replace
from functools import cache, partial

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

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


def cells_that_fit(rows: Differences, equation: Equation, patch: Array | None = None) -> Array:
    """Mark the cells round each node whose rows the equation fits as well as it did its own.

    Given the nodes of a `patch`, only those count that are joined to it. A material that is merely
    stiffer obeys the same equation, which fails on their interface alone.
    """
    space, errors = rows.field.space, rows.balance(equation).excess.max(axis=0)
    nodes, allowed = rows.rows % space.size, c.OUTLIER * max(equation.misfit, c.NOISE)
    fits = np.bincount(nodes, errors, space.size) < allowed
    fits &= np.bincount(nodes, minlength=space.size) > 0  # a support says nothing
    if patch is not None:
        corners, cells = np.nonzero(fits[space.nodes])
        shape = space.size, space.mesh.size
        touches = sparse.csr_matrix((1 + 0 * cells, (space.nodes[corners, cells], cells)), shape)
        pieces = connected_components(touches @ touches.T)[1]
        fits &= pieces == np.bincount(pieces[patch]).argmax()
    return fits[space.nodes].any(axis=0)


def hidden_regions(search: Search, equation: Equation) -> Equation:
    """Peel off regions: fit a small neighbourhood alone, and see how far that holds."""
    space, best, usual = search.library.field.space, equation, search.terms(*COMMON)
    labels, rng = np.zeros_like(equation.regions), np.random.default_rng(0)
    sampled, everywhere = search.rows(equation).cells, cache(search.everywhere)
    centres = sampled.positions.mean(axis=1).T
    places = np.zeros((space.size, centres.shape[1]))
    places[sampled.nodes(space)] = centres  # of any cell beside each node
    places = places[nodes := search.rows(equation).rows % space.size]
    for _ in range(c.SEEDS):
        left = np.flatnonzero(labels[sampled.cells] == 0)
        if not left.size or best.misfit < c.EXACT:
            break
        distances = np.linalg.norm(places - centres[rng.choice(left)], axis=1)
        near = distances <= np.sort(distances)[: c.NEIGHBOURHOOD][-1]
        alone = search.fit(equation, [], near)
        if alone.misfit > equation.misfit / c.OUTLIER**2:
            continue  # it lies across an interface, or the fault is not one of regions
        rows = everywhere(equation.scheme)
        peeled = cells_that_fit(rows, alone, nodes[near]) & (labels == 0)
        labels = np.where(peeled, labels.max() + 1, labels).astype(np.int8)
        for parted in _completed(labels, rows):
            groups = [g for k in np.unique(parted).tolist() for g in search.groups(usual, region=k)]
            best = better(best, partial(search.fit, replace(equation, regions=parted), groups))
    return best


def _completed(labels: Array, rows: Differences) -> list[Array]:
    """A cell that is left over may have no node of its own to speak for it, as in a corner. So it
    first joins its nearest neighbour, and then stays with the rest, as in a thin layer."""
    space, centres = rows.field.space, rows.library.layout.cells.positions.mean(axis=1).T
    own = np.setdiff1d(rows.rows % space.size, space.nodes[:, labels > 0])
    sure = (labels > 0) | np.isin(space.nodes, own).any(axis=0)
    joined = labels[sure][KDTree(centres[sure]).query(centres)[1]] if sure.any() else labels
    options = [labels] if np.array_equal(joined, labels) else [joined, labels]
    return [option - option.min() for option in options if np.ptp(option)]
