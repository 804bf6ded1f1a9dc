"""Springs, films, radiation, contact and loads: what the inner terms leave at the boundary.

Each is ∫ k(x) integrand v ds, with a value of k on every facet that shows a misfit, or the same on
single nodes. Between solves that is a sparse linear system for those values. Terms are added one by
one, the best first.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence, Set
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import minimize_scalar
from scipy.sparse.linalg import spsolve

from ...fem.integrals import Factor
from ...fem.layout import Field, Kind
from ...fem.quadrature import Quadrature
from ...types import Array
from .. import constants as c
from ..library.terms import Term
from .equation import Equation
from .residuals import Balance, Differences, misfit


class _Candidate(NamedTuple):
    """`items` turns its unknowns into values along the boundary, and `table` into changes of
    rows."""

    number: int
    items: sparse.csr_matrix
    table: sparse.csr_matrix
    gap: float = 0.0


def boundary_misfit(equation: Equation, rows: Differences) -> float:
    inner = rows.balance(equation)
    errors = inner.errors + rows.change(equation.robin_integrals) / inner.flux
    return misfit(inner._replace(errors=errors).excess)


def fit_boundary(
    equation: Equation, rows: Differences, inside: float, barred: Set[Field], known: Equation | None
) -> Equation:
    """`inside` is an error that few inner rows exceed, and `known` has the Robin terms found
    before.

    No integrand may hold a `barred` field.
    """
    before = (
        (known.robin_terms, known.gaps)
        if known and known.inner_nodes == equation.inner_nodes
        else ({}, {})
    )
    least = min(c.BOUNDARY_SHOWS * inside, c.NO_EQUATION)
    balance, robin_terms, gaps = rows.balance(equation), {}, {}
    for component in range(rows.field.components):
        own = np.flatnonzero(rows.components == component)
        part = Balance(*(array[:, own] for array in balance))
        selection = _Selection(rows, component, own, part, equation, barred)
        if chosen := selection.chosen(least, *before):
            values, rest = selection.fitted(chosen)
            balance.errors[:, own] = rest.errors
            for integrand, found in zip(chosen, values, strict=True):
                robin_terms[integrand.number], gaps[integrand.number] = (
                    integrand.items @ found,
                    integrand.gap,
                )
    return replace(
        equation, robin_terms=robin_terms, gaps=gaps, boundary_misfit=misfit(balance.excess)
    )


class _Selection:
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
        self._rows, self._library, self._space = rows, rows.library, rows.field.space
        self._equation, self._is_mode, self._barred = equation, equation.is_modal, barred
        self._component, self._nodes = component, rows.rows[own] % self._space.size
        self._balance, self._errors, self._flux = balance, balance.errors, balance.flux
        self._inside = max(equation.misfit, c.BOUNDARY_NOISE)
        self._entries = cache(self._find_entries)

    def chosen(
        self, threshold: float, robin_terms: Mapping[int, Array], gaps: Mapping[int, float]
    ) -> list[_Candidate]:
        """Select Robin terms at the boundary nodes whose residual exceeds `threshold`.

        A spring among the known `robin_terms` needs less evidence, as noise may have come to hide
        it.
        """
        errors = self._balance.excess.max(axis=0, initial=0)
        held = self._under_springs(robin_terms) & (errors > self._inside)
        self._shows = held | (errors > max(threshold, c.BOUNDARY_SHOWS * self._inside))
        if not self._shows.any():
            return []
        springs = list(self._springs())
        if len(self._errors) == 1:  # one difference fits any term, so the known ones go first
            springs.sort(key=lambda spring: spring.number not in robin_terms)
        if not any(w.kind is not Kind.GIVEN for w in self._equation.fields - {self._rows.field}):
            # Something must drive it. If that is linear, a spring would fit steps along one line
            # too.
            springs.sort(key=lambda spring: not self._is_load_by_design(spring.number))
        chosen = self._greedy(springs)
        unexplained = self._left(chosen) > max(c.BOUNDARY_SHOWS * self._inside, c.EXACT)
        for contact in self._contacts(gaps) if unexplained and not self._is_mode else ():
            other = self._greedy(springs, [contact])
            chosen = other if self._left(other) < c.GAIN * self._left(chosen) else chosen
        plain = [
            spring for spring in springs if self._library.robin_terms[spring.number].is_point_spring
        ]
        if plain and self._inside > c.FAIR_MISFIT and not self._is_mode:
            # Amid such errors a few rows cannot halve the misfit, and any integrand may fit the
            # noise. So the usual one is taken, and each node decides for itself below.
            if not chosen or self._left(chosen) > c.GAIN * self._left(plain):
                chosen, stiff = plain, plain[0].items @ self.fitted(plain)[0][0] > 0
                self._shows &= np.isin(self._nodes, self._equation.boundary_nodes[stiff])
        elif not chosen:
            self._shows = held
            chosen = [spring for spring in self._springs() if spring.number in robin_terms]
        # Where an integrand does not explain the error, it has fitted noise.
        rest = self.fitted(chosen)[1].errors
        self._shows &= np.linalg.norm(rest, axis=0) < c.GAIN * np.linalg.norm(self._errors, axis=0)
        chosen = [
            spring if self._library.robin_terms[spring.number].side else self._spring(spring.number)
            for spring in chosen
        ]
        return [spring for spring in chosen if spring.table.nnz]

    def _is_load_by_design(self, number: int) -> bool:
        return {w.kind for w in self._library.robin_terms[number].term.fields} == {Kind.DESIGN}

    def _under_springs(self, robin_terms: Mapping[int, Array]) -> Array:
        marks = np.zeros(self._space.size, dtype=bool)
        for number, values in robin_terms.items():
            robin = self._library.robin_terms[number]
            if robin.component == self._component and not robin.side:
                boundary = self._equation.items(robin)
                marks[
                    boundary.nodes(self._space)[boundary.touches(self._space) & (values != 0)]
                ] = True
        return marks[self._nodes]

    def _left(self, integrands: Sequence[_Candidate]) -> float:
        return misfit(self.fitted(integrands)[1].excess)

    def _left_by(self, integrand: _Candidate, chosen: Sequence[_Candidate]) -> float:
        """While λ hardly changes, a mode's mass looks like a negative spring, which is none."""
        values, rest = self.fitted([*chosen, integrand])
        inert = (
            self._rows.field.eigenvalue in self._library.robin_terms[integrand.number].term.fields
        )
        physical = not self._is_mode or ((values[-1] < 0) == inert).any()
        return misfit(rest.excess) if physical else np.inf

    def fitted(self, integrands: Sequence[_Candidate]) -> tuple[list[Array], Balance]:
        """Return the values that cancel the errors best, and what is left of those."""
        if not integrands:
            return [], self._balance
        table = sparse.hstack([candidate.table for candidate in integrands], "csr")
        normal = (table.T @ table).tocsc()
        ridge = sparse.diags(c.BOUNDARY_RIDGE * normal.diagonal() + 1e-300)
        values = np.atleast_1d(spsolve(normal + ridge, -(table.T @ self._errors.ravel())))
        ends = np.cumsum([candidate.table.shape[1] for candidate in integrands])[:-1]
        rest = self._errors + (table @ values).reshape(self._errors.shape)
        return np.split(values, ends), self._balance._replace(errors=rest)

    def _greedy(
        self, offered: Sequence[_Candidate], first: Sequence[_Candidate] = ()
    ) -> list[_Candidate]:
        chosen, left = list(first), self._left(first)
        # With as many unknowns as equations, any integrand would fit.
        while left > self._inside and len(chosen) - len(first) < max(2 * len(self._errors) // 3, 1):
            others = [
                candidate for candidate in offered if all(candidate is not own for own in chosen)
            ]
            fits = [self._left_by(candidate, chosen) for candidate in others]
            if not fits or min(fits) > c.GAIN * left:
                break
            left = min(fits)
            tie = max(c.BOUNDARY_TIE * left, c.BOUNDARY_NOISE)
            chosen.append(others[next(i for i, fit in enumerate(fits) if fit <= tie)])
        return chosen

    def _springs(self) -> Iterator[_Candidate]:
        for number, robin in enumerate(self._library.robin_terms):
            offered = (
                robin.component == self._component
                and not robin.side
                and self._is_allowed(robin.term)
            )
            if offered and (integrand := self._spring(number)).table.nnz:
                yield integrand

    def _is_allowed(self, term: Term) -> bool:
        """A mode has no load."""
        u = self._rows.field
        if self._is_mode:
            return u in term.fields and all(
                f.kind is not Kind.SOLVED or f is u for f in term.fields
            )
        return term.fields.isdisjoint(self._barred)

    def _spring(self, number: int) -> _Candidate:
        boundary = self._equation.items(self._library.robin_terms[number])
        items = sparse.identity(boundary.size, format="csc")[:, self._loaded(boundary)].tocsr()
        return _Candidate(number, items, self._table(number, 0.0) @ items)

    def _contacts(self, gaps: Mapping[int, float]) -> Iterator[_Candidate]:
        for number, robin in enumerate(self._library.robin_terms):
            if (
                robin.component == self._component
                and robin.side
                and (found := self._contact(number, gaps.get(number, np.inf)))
            ):
                yield found

    def _contact(self, number: int, known: float) -> _Candidate | None:
        """Fit one stiffness and one gap. A line search finds the logarithm of the deepest overlap,
        which a stiff penalty makes very small."""
        robin = self._library.robin_terms[number]
        boundary, motion = self._equation.items(robin), Factor(self._rows.field, robin.component)
        motions = robin.side * np.array([s(boundary, motion) for s in self._rows.samples])
        if not (loaded := self._loaded(boundary)).any():
            return None
        deepest, span = motions[..., loaded].max(), np.abs(motions[..., loaded]).max()

        def at(depth: float, items: Array = loaded) -> _Candidate:
            column, gap = (
                sparse.csr_matrix(1.0 * items[:, None]),
                float(deepest - span * np.exp(depth)),
            )
            return _Candidate(number, column, self._table(number, gap) @ column, gap)

        wanted = np.ravel(self._flux * self._errors)

        def left(depth: float) -> float:
            """Measure it in forces, as the rows of a void magnify the least error in the gap."""
            changes, places, items = self._changes(number, float(deepest - span * np.exp(depth)))
            forces = np.bincount(places, changes * loaded[items], wanted.size)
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
        heights = boundary.positions[min(robin.component, len(boundary.positions) - 1)].mean(axis=0)
        level = np.abs(heights - np.median(heights[loaded])) <= 1e-9 * np.ptp(heights)
        return at(depth, loaded | (level & (motions.max(axis=(0, 1)) <= at(depth).gap)))

    def _loaded(self, boundary: Quadrature) -> Array:
        """Mark the items with a misfit at every node that is no support."""
        verdicts = np.zeros(self._space.size, dtype=int)
        verdicts[self._nodes] = np.where(self._shows, 1, -1)
        seen = verdicts[boundary.nodes(self._space)] * boundary.touches(self._space)
        return (seen.min(axis=0) >= 0) & (seen.max(axis=0) > 0)

    def _table(self, number: int, gap: float) -> sparse.csr_matrix:
        """Tabulate the change of each row's error, for a unit of a Robin term on each item."""
        changes, places, items = self._changes(number, gap)
        shape = self._flux.size, self._equation.items(self._library.robin_terms[number]).size
        table = sparse.csr_matrix((changes / self._flux.ravel()[places], (places, items)), shape)
        table.eliminate_zeros()
        return table

    def _changes(self, number: int, gap: float) -> tuple[Array, Array, Array]:
        """List the changes of its forces, with the row and the item of each."""
        term, forces = self._equation.robin_integral(number, gap=gap), []
        ((sign, (test, *factors)),) = term.products
        for samples in self._rows.samples:
            at = term.on(samples).quadrature
            overlaps = (overlap(samples.polynomial(at, motion)) for motion, overlap in term.moduli)
            weighted = samples.product(at, factors, math.prod(overlaps, start=sign * at.weights))
            forces.append(at.tested(self._space, test.axis, weighted))
        functions, items, rows = self._entries(term.quadrature)
        changes = np.array([(forces[0] - other)[functions, items] for other in forces[1:]])
        places = rows + self._nodes.size * np.arange(len(changes))[:, None]
        return changes.ravel(), places.ravel(), np.tile(items, len(changes))

    def _find_entries(self, boundary: Quadrature) -> tuple[Array, Array, Array]:
        """List the shape function, the item and the row of each force that falls in a row."""
        row = np.full(self._space.size, -1)
        row[self._nodes] = np.arange(self._nodes.size)
        rows = row[boundary.nodes(self._space)]
        functions, items = np.nonzero((rows >= 0) & boundary.touches(self._space))
        return functions, items, rows[functions, items]
