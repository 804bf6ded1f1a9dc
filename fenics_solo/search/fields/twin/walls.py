"""Springs, films, absorbing walls and boundary loads: what the inner terms leave at the boundary.

Each is ∫ k(x) pull v ds, with a value of k on every facet that shows a misfit. Between solves that
is a sparse linear system for those values. Pulls are added one by one, the best first.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from ....types import Array
from . import constants as c
from .differences import Differences, misfit
from .equation import Equation


def wall_misfit(equation: Equation, rows: Differences) -> float:
    change, flux = rows.balance(equation)
    return misfit((change + rows.change(equation.on_walls)) / flux)


def fit_walls(equation: Equation, rows: Differences) -> Equation:
    words, space = equation.vocabulary, rows.field.space
    change, flux = rows.balance(equation)
    errors, walls = change / flux, {}
    noise = max(equation.misfit, c.WALL_NOISE)
    for component in range(rows.field.components):
        own = np.flatnonzero(rows.rows // space.size == component)
        nodes, left = rows.rows[own] % space.size, errors[:, own]
        facets = _loaded_facets(rows, nodes, np.abs(left).max(axis=0) > c.WALL_SHOWS * noise)
        weights = sparse.diags(1 / flux[:, own].ravel())
        tables = {
            number: weights @ _table(rows, number, nodes, facets)
            for number, term in enumerate(words.walls if facets.size else ())
            if term.products[0][1][0].component == component
        }
        chosen: list[int] = []
        # With as many unknowns as equations, any pull would fit.
        while tables.keys() - set(chosen) and len(chosen) < max(len(left) - 1, 1):
            fits = {
                number: _least_squares([tables[n] for n in (*chosen, number)], left.ravel())
                for number in tables
                if number not in chosen
            }
            best = min(fits, key=lambda number: misfit(fits[number][1]))
            values, rest = fits[best]
            if misfit(rest) > c.GAIN * misfit(errors[:, own]):
                break
            chosen.append(best)
            errors[:, own] = rest.reshape(left.shape)
            for number, found in zip(chosen, values.reshape(len(chosen), -1), strict=True):
                walls[number] = np.bincount(facets, found, words.layout.facets.size)
            if misfit(rest) < noise:
                break
    return replace(equation, walls=walls, wall_misfit=misfit(errors))


def _loaded_facets(rows: Differences, nodes: Array, shows: Array) -> Array:
    """Those with a misfit at every node that is no support."""
    layout, space = rows.vocabulary.layout, rows.field.space
    verdicts = np.zeros(space.size, dtype=int)
    verdicts[nodes] = np.where(shows, 1, -1)
    seen = verdicts[layout.facets.nodes(space)] * layout.on_facets(space)
    return np.flatnonzero((seen.min(axis=0) >= 0) & (seen.max(axis=0) > 0))


def _table(rows: Differences, number: int, nodes: Array, facets: Array) -> sparse.csr_matrix:
    """The change at `nodes` in each difference, for a unit of a wall term on each of `facets`."""
    quadrature, space = rows.vocabulary.layout.facets, rows.field.space
    ((_, (_, *factors)),) = rows.vocabulary.walls[number].products
    pulls = [s.product(quadrature, factors, quadrature.weights) for s in rows.samples]
    places = quadrature.nodes(space)[:, facets]
    indices = places.ravel(), np.tile(np.arange(facets.size), len(places))
    blocks = (quadrature.tested(space, 0, pulls[0] - pull)[:, facets].ravel() for pull in pulls[1:])
    shape = space.size, facets.size
    return sparse.vstack([sparse.csr_matrix((b, indices), shape)[nodes] for b in blocks], "csr")


def _least_squares(tables: list[sparse.csr_matrix], errors: Array) -> tuple[Array, Array]:
    """The values that cancel `errors` best, and what is left of those."""
    table = sparse.hstack(tables, "csr")
    normal = (table.T @ table).tocsc()
    ridge = sparse.diags(c.WALL_RIDGE * normal.diagonal() + 1e-300)
    values = np.atleast_1d(spsolve(normal + ridge, -(table.T @ errors)))
    return values, errors + table @ values
