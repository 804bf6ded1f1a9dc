"""Springs, films, radiation, contact and loads: what the inner terms leave at the rim.

Each is ∫ k(x) pull v ds, with a value of k on every facet that shows a misfit, or the same on
single nodes. Between solves that is a sparse linear system for those values. Pulls are added one by
one, the best first.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence, Set
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import minimize_scalar
from scipy.sparse.linalg import spsolve

from ....fem.integrals import Factor
from ....fem.layout import Field, Kind
from ....fem.quadrature import Quadrature
from ....types import Array
from . import constants as c
from .differences import Balance, Differences, misfit
from .equation import Equation
from .terms import Term


class _Pull(NamedTuple):
    """`items` turns its unknowns into values along the rim, and `table` into changes of rows."""

    number: int
    items: sparse.csr_matrix
    table: sparse.csr_matrix
    gap: float = 0.0


def wall_misfit(equation: Equation, rows: Differences) -> float:
    inner = rows.balance(equation)
    errors = inner.errors + rows.change(equation.on_walls) / inner.flux
    return misfit(inner._replace(errors=errors).excess)


def fit_walls(
    equation: Equation, rows: Differences, inside: float, barred: Set[Field], known: Equation | None
) -> Equation:
    """`inside` is an error that few inner rows exceed, and `known` has the walls found before.

    No pull may hold a `barred` field.
    """
    before = (known.walls, known.gaps) if known and known.spots == equation.spots else ({}, {})
    least = min(c.WALL_SHOWS * inside, c.NO_EQUATION)
    balance, walls, gaps = rows.balance(equation), {}, {}
    for component in range(rows.field.components):
        own = np.flatnonzero(rows.rows // rows.field.space.size == component)
        part = Balance(*(it[:, own] for it in balance))
        rim = _Pulls(rows, component, own, part, equation, barred)
        if chosen := rim.chosen(least, *before):
            values, rest = rim.fitted(chosen)
            balance.errors[:, own] = rest.errors
            for pull, found in zip(chosen, values, strict=True):
                walls[pull.number], gaps[pull.number] = pull.items @ found, pull.gap
    return replace(equation, walls=walls, gaps=gaps, wall_misfit=misfit(balance.excess))


class _Pulls:
    """The `balance` of the `own` rows, which are one component's."""

    def __init__(
        self,
        rows: Differences,
        component: int,
        own: Array,
        balance: Balance,
        equation: Equation,
        barred: Set[Field],
    ) -> None:
        self._rows, self._words, self._space = rows, rows.vocabulary, rows.field.space
        self._equation, self._is_mode, self._barred = equation, equation.is_modal, barred
        self._component, self._nodes = component, rows.rows[own] % self._space.size
        self._balance, (self._errors, self._flux, _), self._inside = (
            balance,
            balance,
            max(equation.misfit, c.WALL_NOISE),
        )

    def chosen(
        self, least: float, walls: Mapping[int, Array], gaps: Mapping[int, float]
    ) -> list[_Pull]:
        """For the rows whose error exceeds the `least`. A spring among the known `walls` needs less
        evidence, as noise elsewhere may have come to hide it."""
        errors = self._balance.excess.max(axis=0, initial=0)
        held = self._under_springs(walls) & (errors > self._inside)
        self._shows = held | (errors > max(least, c.WALL_SHOWS * self._inside))
        if not self._shows.any():
            return []
        chosen = self._greedy(springs := list(self._springs()))
        unexplained = self._left(chosen) > c.WALL_SHOWS * self._inside
        for contact in self._contacts(gaps) if unexplained and not self._is_mode else ():
            other = self._greedy(springs, [contact])
            chosen = other if self._left(other) < c.GAIN * self._left(chosen) else chosen
        plain = [it for it in springs if self._words.walls[it.number].is_point_spring]
        if plain and self._inside > c.FAIR_MISFIT and not self._is_mode:
            # Amid such errors a few rows cannot halve the misfit, and any pull may fit the noise.
            # So the usual one is taken, and each node decides for itself below.
            if not chosen or self._left(chosen) > c.GAIN * self._left(plain):
                chosen, stiff = plain, plain[0].items @ self.fitted(plain)[0][0] > 0
                self._shows &= np.isin(self._nodes, self._equation.rim.nodes[stiff])
        elif not chosen:
            self._shows = held
            chosen = [it for it in self._springs() if it.number in walls]
        # Where a pull does not explain the error, it has fitted noise.
        rest = self.fitted(chosen)[1].errors
        self._shows &= np.linalg.norm(rest, axis=0) < c.GAIN * np.linalg.norm(self._errors, axis=0)
        chosen = [
            it if self._words.walls[it.number].side else self._spring(it.number) for it in chosen
        ]
        return [it for it in chosen if it.table.nnz]

    def _under_springs(self, walls: Mapping[int, Array]) -> Array:
        marks = np.zeros(self._space.size, dtype=bool)
        for number, values in walls.items():
            wall = self._words.walls[number]
            if wall.component == self._component and not wall.side:
                rim = self._equation.rim.items(wall)
                marks[rim.nodes(self._space)[rim.touches(self._space) & (values != 0)]] = True
        return marks[self._nodes]

    def _left(self, pulls: Sequence[_Pull]) -> float:
        return misfit(self.fitted(pulls)[1].excess)

    def _left_by(self, pull: _Pull, chosen: Sequence[_Pull]) -> float:
        """While λ hardly changes, a mode's mass looks like a negative spring, which is none."""
        values, rest = self.fitted([*chosen, pull])
        inert = self._rows.field.eigenvalue in self._words.walls[pull.number].term.fields
        physical = not self._is_mode or ((values[-1] < 0) == inert).any()
        return misfit(rest.excess) if physical else np.inf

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
            fits = [self._left_by(it, chosen) for it in others]
            if not fits or min(fits) > c.GAIN * left:
                break
            left = min(fits)
            chosen.append(others[next(i for i, fit in enumerate(fits) if fit <= c.WALL_TIE * left)])
        return chosen

    def _springs(self) -> Iterator[_Pull]:
        for number, wall in enumerate(self._words.walls):
            offered = (
                wall.component == self._component and not wall.side and self._is_allowed(wall.term)
            )
            if offered and (pull := self._spring(number)).table.nnz:
                yield pull

    def _is_allowed(self, term: Term) -> bool:
        """A mode has no load."""
        u = self._rows.field
        if self._is_mode:
            return u in term.fields and all(
                f.kind is not Kind.SOLVED or f is u for f in term.fields
            )
        return term.fields.isdisjoint(self._barred)

    def _spring(self, number: int) -> _Pull:
        rim = self._equation.rim.items(self._words.walls[number])
        items = sparse.identity(rim.size, format="csc")[:, self._loaded(rim)].tocsr()
        return _Pull(number, items, self._table(number, 0.0) @ items)

    def _contacts(self, gaps: Mapping[int, float]) -> Iterator[_Pull]:
        for number, wall in enumerate(self._words.walls):
            if (
                wall.component == self._component
                and wall.side
                and (found := self._contact(number, gaps.get(number, np.inf)))
            ):
                yield found

    def _contact(self, number: int, known: float) -> _Pull | None:
        """With one stiffness and one gap. A line search finds the logarithm of the deepest overlap,
        which a stiff penalty makes very small."""
        wall = self._words.walls[number]
        rim, motion = self._equation.rim.items(wall), Factor(self._rows.field, wall.component)
        motions = wall.side * np.array([s(rim, motion) for s in self._rows.samples])
        if not (loaded := self._loaded(rim)).any():
            return None
        deepest, span = motions[..., loaded].max(), np.abs(motions[..., loaded]).max()

        def at(depth: float, items: Array = loaded) -> _Pull:
            column, gap = (
                sparse.csr_matrix(1.0 * items[:, None]),
                float(deepest - span * np.exp(depth)),
            )
            return _Pull(number, column, self._table(number, gap) @ column, gap)

        def left(depth: float) -> float:
            """In forces, as the rows of a void magnify the least error in the gap."""
            forces, wanted = (
                self._flux.ravel() * it
                for it in (at(depth).table @ np.ones(1), self._errors.ravel())
            )
            return float(
                np.sum((wanted - forces * (forces @ wanted) / (forces @ forces + 1e-300)) ** 2)
            )

        depth = min(1 - np.arange(c.DEPTHS_TRIED), key=left)
        options = {"xatol": c.NOISE, "maxiter": 2 * c.DEPTHS_TRIED}
        depth = minimize_scalar(left, bounds=(depth - 1, depth + 1), options=options).x
        depth = min(depth, np.log((deepest - known) / span), key=left) if known < deepest else depth
        if self.fitted([at(depth)])[0][0][0] <= 0:
            return None
        # The obstacle is taken to go on along that plane, but where it was seen not to.
        heights = rim.positions[min(wall.component, len(rim.positions) - 1)].mean(axis=0)
        level = np.abs(heights - np.median(heights[loaded])) <= 1e-9 * np.ptp(heights)
        return at(depth, loaded | (level & (motions.max(axis=(0, 1)) <= at(depth).gap)))

    def _loaded(self, rim: Quadrature) -> Array:
        """Marks the items with a misfit at every node that is no support."""
        verdicts = np.zeros(self._space.size, dtype=int)
        verdicts[self._nodes] = np.where(self._shows, 1, -1)
        seen = verdicts[rim.nodes(self._space)] * rim.touches(self._space)
        return (seen.min(axis=0) >= 0) & (seen.max(axis=0) > 0)

    def _table(self, number: int, gap: float) -> sparse.csr_matrix:
        """The change of each row's error, for a unit of a wall term on each item of its rim."""
        space, term = self._space, self._equation.on_wall(number, gap=gap)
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
