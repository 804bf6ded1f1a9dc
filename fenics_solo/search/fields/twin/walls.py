"""Springs, films, radiation, contact and boundary loads: what the inner terms leave at the boundary.

Each is ∫ k(x) pull v ds, with a value of k on every facet that shows a misfit, or the same on single
nodes. Between solves that is a sparse linear system for those values. Pulls are added one by one,
the best first.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import minimize_scalar
from scipy.sparse.linalg import spsolve

from ....fem.integrals import Factor
from ....fem.quadrature import Quadrature
from ....types import Array
from . import constants as c
from .differences import Balance, Differences, misfit
from .equation import Equation


class _Pull(NamedTuple):
    """`items` turns its unknowns into values along the rim, and `table` into changes of the rows."""

    number: int
    items: sparse.csr_matrix
    table: sparse.csr_matrix
    gap: float = 0.0


def wall_misfit(equation: Equation, rows: Differences) -> float:
    inner = rows.balance(equation)
    errors = inner.errors + rows.change(equation.on_walls) / inner.flux
    return misfit(inner._replace(errors=errors).excess)


def fit_walls(equation: Equation, rows: Differences, inside: float) -> Equation:
    """`inside` is an error that few inner rows exceed."""
    balance, walls, gaps = rows.balance(equation), {}, {}
    for component in range(rows.field.components):
        own = np.flatnonzero(rows.rows // rows.field.space.size == component)
        part = Balance(*(it[:, own] for it in balance))
        rim = _Rim(rows, component, own, part, max(equation.misfit, c.WALL_NOISE))
        rim.shows &= part.excess.max(axis=0, initial=0) > min(c.WALL_SHOWS * inside, c.NO_EQUATION)
        if chosen := rim.chosen():
            values, rest = rim.fitted(chosen)
            balance.errors[:, own] = rest.errors
            for pull, found in zip(chosen, values, strict=True):
                walls[pull.number], gaps[pull.number] = pull.items @ found, pull.gap
    return replace(equation, walls=walls, gaps=gaps, wall_misfit=misfit(balance.excess))


class _Rim:
    """The `balance` of the `own` rows, which are one component's. `inside` is the misfit there."""

    def __init__(self, rows: Differences, component: int, own: Array, balance: Balance, inside: float) -> None:
        self._rows, self._words, self._space = rows, rows.vocabulary, rows.field.space
        self._component, self._nodes = component, rows.rows[own] % self._space.size
        self._balance, (self._errors, self._flux, _), self._inside = balance, balance, inside
        self.shows = balance.excess.max(axis=0, initial=0) > c.WALL_SHOWS * inside

    def chosen(self) -> list[_Pull]:
        if not self.shows.any():
            return []
        chosen = self._greedy(springs := list(self._springs()))
        for contact in self._contacts() if self._left(chosen) > c.WALL_SHOWS * self._inside else ():
            other = self._greedy(springs, [contact])
            chosen = other if self._left(other) < c.GAIN * self._left(chosen) else chosen
        # Where a pull does not explain the error, it has fitted noise.
        rest = self.fitted(chosen)[1].errors
        self.shows &= np.linalg.norm(rest, axis=0) < c.GAIN * np.linalg.norm(self._errors, axis=0)
        chosen = [it if self._words.walls[it.number].side else self._spring(it.number) for it in chosen]
        return [it for it in chosen if it.table.nnz]

    def _left(self, pulls: Sequence[_Pull]) -> float:
        return misfit(self.fitted(pulls)[1].excess)

    def fitted(self, pulls: Sequence[_Pull]) -> tuple[list[Array], Balance]:
        """The values that cancel the errors best, and what is left of those."""
        if not pulls:
            return [], self._balance
        table = sparse.hstack([it.table for it in pulls], "csr")
        normal = (table.T @ table).tocsc()
        ridge = sparse.diags(c.WALL_RIDGE * normal.diagonal() + 1e-300)
        values = np.atleast_1d(spsolve(normal + ridge, -(table.T @ self._errors.ravel())))
        ends = np.cumsum([it.table.shape[1] for it in pulls])[:-1]
        rest = self._errors + (table @ values).reshape(self._errors.shape)
        return np.split(values, ends), self._balance._replace(errors=rest)

    def _greedy(self, offered: Sequence[_Pull], first: Sequence[_Pull] = ()) -> list[_Pull]:
        chosen, left = list(first), self._left(first)
        # With as many unknowns as equations, any pull would fit.
        while left > self._inside and len(chosen) - len(first) < max(2 * len(self._errors) // 3, 1):
            others = [it for it in offered if all(it is not own for own in chosen)]
            fits = [self._left([*chosen, it]) for it in others]
            if not fits or min(fits) > c.GAIN * left:
                break
            left = min(fits)
            chosen.append(others[next(i for i, fit in enumerate(fits) if fit <= c.WALL_TIE * left)])
        return chosen

    def _springs(self) -> Iterator[_Pull]:
        for number, wall in enumerate(self._words.walls):
            if (
                wall.component == self._component
                and not wall.side
                and (pull := self._spring(number)).table.nnz
            ):
                yield pull

    def _spring(self, number: int) -> _Pull:
        rim = self._words.rim(self._words.walls[number])
        items = sparse.identity(rim.size, format="csc")[:, self._loaded(rim)].tocsr()
        return _Pull(number, items, self._table(number, 0.0) @ items)

    def _contacts(self) -> Iterator[_Pull]:
        """With one stiffness and one gap, which a line search finds."""
        for number, wall in enumerate(self._words.walls):
            if wall.component != self._component or not wall.side:
                continue
            rim, motion = self._words.rim(wall), Factor(self._rows.field, wall.component)
            motions = wall.side * np.array([s(rim, motion) for s in self._rows.samples])
            if not (loaded := self._loaded(rim)).any():
                continue

            def at(gap: float, items: Array = loaded, number: int = number) -> _Pull:
                column = sparse.csr_matrix(1.0 * items[:, None])
                return _Pull(number, column, self._table(number, gap) @ column, gap)

            def left(gap: float) -> float:
                return self._left([at(gap)]) ** 2

            reached = motions[..., loaded]
            gaps = np.linspace(min(reached.min(), 0), reached.max(), c.GAPS_TRIED)
            nearest = int(np.argmin([left(gap) for gap in gaps]))
            bounds = gaps[max(nearest - 1, 0)], gaps[min(nearest + 1, gaps.size - 1)]
            options = {"xatol": c.NOISE * np.ptp(gaps), "maxiter": 2 * c.GAPS_TRIED}
            gap = float(minimize_scalar(left, bounds=bounds, options=options).x)
            if self.fitted([at(gap)])[0][0][0] <= 0:
                continue
            # The obstacle is taken to go on along that plane, but where it was seen not to.
            heights = rim.positions[min(wall.component, len(rim.positions) - 1)].mean(axis=0)
            level = np.abs(heights - np.median(heights[loaded])) <= 1e-9 * np.ptp(heights)
            yield at(gap, loaded | (level & (motions.max(axis=(0, 1)) <= gap)))

    def _loaded(self, rim: Quadrature) -> Array:
        """Marks the items with a misfit at every node that is no support."""
        verdicts = np.zeros(self._space.size, dtype=int)
        verdicts[self._nodes] = np.where(self.shows, 1, -1)
        seen = verdicts[rim.nodes(self._space)] * rim.touches(self._space)
        return (seen.min(axis=0) >= 0) & (seen.max(axis=0) > 0)

    def _table(self, number: int, gap: float) -> sparse.csr_matrix:
        """The change of each row's error, for a unit of a wall term on each item of its rim."""
        space, term = self._space, self._words.on_wall(number, gap=gap)
        rim, ((sign, (_, *factors)),) = term.quadrature, term.products
        pulls = [
            s.product(rim, factors, sign * rim.weights * term.coefficient(s))
            for s in self._rows.samples
        ]
        row = np.full(space.size, -1)
        row[self._nodes] = np.arange(self._nodes.size)
        rows = row[rim.nodes(space)]
        functions, items = np.nonzero((rows >= 0) & rim.touches(space))
        rows = rows[functions, items]
        changes = np.array(
            [rim.tested(space, 0, pulls[0] - it)[functions, items] for it in pulls[1:]]
        )
        places = rows + self._nodes.size * np.arange(len(changes))[:, None]
        indices = places.ravel(), np.tile(items, len(changes))
        table = sparse.csr_matrix(
            ((changes / self._flux[:, rows]).ravel(), indices), (self._flux.size, rim.size)
        )
        table.eliminate_zeros()
        return table
