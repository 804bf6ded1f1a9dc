"""The rows that an equation is fitted to: its residual at some nodes, differenced between solves.

The load cancels in R(u', ρ') - R(u, ρ) = 0, which is linear in the weights. Each row is divided by
the flux that changed round its node. Otherwise the void would not be fitted, and the void is where
the next member grows.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ....fem.integrals import Factor, Integral, Samples, residual
from ....fem.layout import Field
from ....fem.mesh import Space
from ....fem.quadrature import Quadrature, Rules
from ....types import Array
from . import constants as c
from . import laws
from .digits import rounding_of
from .equation import Equation, Group, Scheme, Vocabulary
from .terms import Term, Use

Coefficients = Sequence["Array | float"]  # of a term at the points, in each solve


class Patch:
    """Some marked `nodes` of a space, and the quadratures on the cells that their rows need."""

    def __init__(self, space: Space, nodes: Array, everywhere: Rules) -> None:
        self._nodes, cells = nodes, space.cells_around(nodes)
        self.rules = everywhere if cells.size == space.mesh.size else Rules(space.mesh, cells)

    def rows(self, field: Field, moving: Array) -> Array:
        return np.flatnonzero(field.of(moving) & self._nodes)


class Balance(NamedTuple):
    """The rows' `errors`, and their possible `noise`, as shares of the `flux` that changed."""

    errors: Array
    flux: Array
    noise: Array

    @property
    def excess(self) -> Array:
        """Errors within the noise count a little, so that they still tell two equations apart."""
        sizes = np.abs(self.errors)
        return np.maximum(sizes - self.noise, c.EXCUSED * sizes)


class Differences:
    """The first of `solutions` less each other one. `moving` marks what is no support.

    Arrays of rows have the shape (difference, row).
    """

    def __init__(
        self,
        vocabulary: Vocabulary,
        patch: Patch,
        solutions: Sequence[Array],
        moving: Array,
        scheme: Scheme,
    ) -> None:
        self.vocabulary, self.field, self.scheme = vocabulary, vocabulary.field, scheme
        self._rules, self.cells = patch.rules, patch.rules(scheme.degree)
        self.samples = [Samples(solution) for solution in solutions]
        self.rows = patch.rows(self.field, moving)
        self._columns: dict[Group, Array] = {}
        self._regions: Array | None = None
        self._patterns: dict[Quadrature, sparse.csr_matrix] = {}

    @cached_property
    def outer(self) -> Array:
        space = self.field.space
        return self.vocabulary.layout.on_boundary(space)[self.rows % space.size]

    @cached_property
    def intervals(self) -> Array:
        """Where each density has been, as rows of its least and its greatest value."""
        seen = [
            [(values := d.of(s.solution)).min(), values.max()]
            for d in self.vocabulary.densities
            for s in self.samples
        ]
        ends = np.reshape(seen, (len(self.vocabulary.densities), 2 * len(self.samples)))
        low, high = ends.min(axis=1), ends.max(axis=1)
        return np.column_stack([low, np.where(high > low, high, low + np.abs(low) + 1)])

    @cached_property
    def _levels(self) -> list[int]:
        return [
            np.unique([d.of(s.solution) for s in self.samples]).size
            for d in self.vocabulary.densities
        ]

    def resolved(self, groups: Iterable[Group]) -> list[Group]:
        """Those that the rows can determine, in order. With more, any equation would look exact.

        A law can have no more weights than its density has taken values. Where rows are few, the
        constants are kept first, and then the laws of the stiffness.
        """
        terms = self.vocabulary.terms
        found = sorted(
            (
                g
                for g in set(groups)
                if not g.part or laws.PARTS[g.part].start < self._levels[g.density]
            ),
            key=lambda g: (g.profile, bool(g.part), not terms[g.term].stiff, g.part, g),
        )
        weights = np.cumsum([self.vocabulary.width(group) for group in found])
        most = self.rows.size * (len(self.samples) - 1) / c.ROWS_A_WEIGHT
        return sorted(found[: np.searchsorted(weights, most, "right")])

    def change(self, form: Iterable[Integral]) -> Array:
        """Of the residual of `form`."""
        form = list(form)
        found = np.array([residual(form, s, [self.field])[self.rows] for s in self.samples])
        return found[0] - found[1:]

    def balance(self, equation: Equation) -> Balance:
        """What its inner terms leave."""
        terms = equation.inside(self._rules, self.samples[0])
        changes = {term: self.change([integral]) for term, integral in terms.items()}
        coefficients = [terms[equation.lead].coefficient(it) for it in self.samples]
        return self.weighed(equation.lead, coefficients, changes)

    def weighed(self, lead: int, coefficients: Coefficients, changes: dict[int, Array]) -> Balance:
        """The sum of the terms' `changes`, where the `lead` has these coefficients."""
        flux = self.flux(lead, coefficients, self.beside(lead, changes.items()))
        return Balance(sum(changes.values()) / flux, flux, self.noise(lead, coefficients) / flux)

    def beside(self, lead: int, changes: Iterable[tuple[int, Array]]) -> list[Array]:
        """Of some terms' changes, those of the field's own other terms. The inputs' are no measure
        of a row, as any amount of them could cancel by the inputs' own equations."""
        terms, found = self.vocabulary.terms, defaultdict(list)
        for n, change in changes:
            if n != lead and self.field in terms[n].fields:  # its powers too may cancel one another
                found[-1 if terms[n].use is Use.POWER else n].append(change)
        return [np.sum(it, axis=0) for it in found.values()]

    def noise(self, lead: int, coefficients: Coefficients) -> Array:
        """What printing few digits can do to a row: about Σ |K| δu, for both solves."""
        space, at, found = self.field.space, self.cells, []
        axes = sorted({test.axis for _, (test, *_) in self.vocabulary.terms[lead].products})
        for coefficient, rounding in zip(coefficients, self._roundings, strict=True):
            local = np.zeros((self.field.components, *at.nodes(space).shape))
            if rounding is not None:
                weighted, sizes = at.weights * np.abs(coefficient), rounding.max(axis=0)
                for axis in axes:
                    table = np.abs(at.table(space, axis))
                    flux = weighted * (table * sizes[at.nodes(space)][:, None]).sum(axis=0)
                    local += (table * flux).sum(axis=1)
            found.append(np.ravel([at.assembled(space, it) for it in local])[self.rows])
        return c.ROUNDING_REACH * (found[0] + np.array(found[1:]))

    @cached_property
    def _roundings(self) -> list[Array | None]:
        opaque = self.vocabulary.layout.opaque
        return [rounding_of(self.field.of(it.solution)) if opaque else None for it in self.samples]

    def flux(self, lead: int, coefficients: Coefficients, others: Iterable[Array] = ()) -> Array:
        """Σ |c Δflux| of the leading term round each node, with c the mean of both solves, plus
        the `others`' changes."""
        space, found = self.field.space, []
        newest, *older = map(np.abs, coefficients)
        for changes, other in zip(self._flux_changes(lead), older, strict=True):
            mean = (newest + other) / 2
            weighted = self.cells.weights * (mean + c.LEAST_COEFFICIENT * np.mean(mean))
            local = np.zeros((self.field.components, *self.cells.nodes(space).shape))
            for test, change in changes.items():
                table, flux = np.abs(self.cells.table(space, test.axis)), weighted * change
                flux = flux.sum(axis=0, keepdims=True) if table.shape[1] == 1 else flux
                local[test.component] += np.einsum("bqi,qi->bi", table, flux)
            found.append(np.ravel([self.cells.assembled(space, it) for it in local])[self.rows])
        return sum(map(np.abs, others), np.array(found)) + 1e-300

    def flux_matrices(self, lead: int) -> list[sparse.csr_matrix]:
        """For each difference, the same as a matrix on the coefficient at the points."""
        return [self._spread(self.cells, it, np.abs) for it in self._flux_changes(lead)]

    def spread(self, term: Term, samples: Samples) -> sparse.csr_matrix:
        """The matrix from a term's coefficient at the points to its residual in the rows."""
        integral = Integral(self.scheme.rule(self._rules, term), term.products, moduli=term.moduli)
        fluxes, factor = self._fluxes(integral, samples), integral.coefficient(samples)
        return self._spread(
            integral.quadrature, {t: it * factor for t, it in fluxes.items()}, np.asarray
        )

    def _spread(
        self, at: Quadrature, fluxes: Mapping[Factor, Array], sized: Callable[[Array], Array]
    ) -> sparse.csr_matrix:
        space = self.field.space
        local = np.zeros((self.field.components, len(space.nodes), *at.weights.shape))
        for test, flux in fluxes.items():
            local[test.component] += sized(at.table(space, test.axis)) * (flux * at.weights)
        if at not in self._patterns:  # each entry holds its place in `local`, counted from 1
            places = np.arange(1, local.size + 1).reshape(local.shape)
            parts = [at.spread(space, it).tocsr() for it in places]
            self._patterns[at] = sparse.vstack(parts, "csr")[self.rows]
        pattern = self._patterns[at]
        entries = local.ravel()[pattern.data - 1]
        return sparse.csr_matrix((entries, pattern.indices, pattern.indptr), pattern.shape)

    def _flux_changes(self, number: int) -> Iterator[Mapping[Factor, Array]]:
        lead = Integral(self.cells, self.vocabulary.terms[number].products)
        now = self._fluxes(lead, self.samples[0])
        for samples in self.samples[1:]:
            changes = {t: np.abs(now[t] - flux) for t, flux in self._fluxes(lead, samples).items()}
            least = c.LEAST_FLUX * np.mean([change.mean() for change in changes.values()])
            least += c.ROUNDED_FLUX * np.mean([np.abs(flux).mean() for flux in now.values()])
            yield {test: change + least for test, change in changes.items()}

    def columns(self, groups: Sequence[Group], regions: Array) -> dict[Group, Array]:
        """The change that each weight makes, as (difference, row, weight)."""
        if regions is not self._regions:
            self._regions, self._columns = regions, {}
        missing = sorted(set(groups) - set(self._columns))
        found = [self._columns_at(samples, missing, regions) for samples in self.samples]
        for group in missing:
            self._columns[group] = found[0][group] - np.array([it[group] for it in found[1:]])
        return {group: self._columns[group] for group in groups}

    def basis(self, group: Group, regions: Array, samples: Samples) -> Array:
        """The group's functions, as (profile, law, point, cell)."""
        words = self.vocabulary
        at = self.scheme.rule(self._rules, words.terms[group.term])
        profiles = words.profiles(group, regions, samples, at)[:, None]
        if group.part == laws.CONSTANT:
            return profiles
        density = samples(at, self.scheme.sampled(words.densities[group.density]))
        return profiles * laws.basis(
            group.part, laws.scaled(density, self.intervals[group.density])
        )

    def _columns_at(
        self, samples: Samples, groups: Sequence[Group], regions: Array
    ) -> Mapping[Group, Array]:
        found: dict[Group, Array] = {}
        bases: dict[Group, Array] = {}
        for number, members in itertools.groupby(groups, lambda group: group.term):
            term = self.vocabulary.terms[number]
            spread, shape = (
                self.spread(term, samples),
                self.scheme.rule(self._rules, term).weights.shape,
            )
            for group in members:
                if (key := group._replace(term=self.scheme.lumped and term.is_mass)) not in bases:
                    basis = self.basis(group, regions, samples)
                    basis = np.broadcast_to(basis, basis.shape[:2] + shape)
                    bases[key] = np.ascontiguousarray(basis.reshape(-1, spread.shape[1]).T)
                found[group] = spread @ bases[key]
        return found

    @staticmethod
    def _fluxes(integral: Integral, samples: Samples) -> Mapping[Factor, Array]:
        """What multiplies each value or derivative of the test function."""
        fluxes: dict[Factor, Array] = defaultdict(lambda: np.zeros((1, 1)))
        for number, (test, *factors) in integral.products:
            fluxes[test] = fluxes[test] + samples.product(
                integral.quadrature, factors, np.array(number)
            )
        return fluxes


def spikes(excess: Array) -> Array:
    """Marks the few inner rows whose errors dwarf all others', as under a spring or a mass."""
    errors = excess.max(axis=0, initial=0)
    usual = np.quantile(np.r_[0, errors], 1 - c.MOST_SPIKES, method="lower")
    return errors > max(c.SPIKE * usual, c.PROVEN_MISFIT)


def inner_misfit(excess: Array) -> float:
    """Spikes are left to the walls."""
    return misfit(excess[:, ~spikes(excess)])


def is_empty(coefficient: Array) -> bool:
    """Whether it is so small in most cells that their rows say nothing."""
    mean = np.abs(np.mean(coefficient)) + 1e-300
    middle, high = np.quantile(np.abs(coefficient), (0.5, c.FILLED)) / mean
    return bool(middle < c.VANISHED or high < c.FAINT)


def misfit(relative: Array) -> float:
    """The root mean square of rows that count for 1 at most."""
    return float(np.sqrt(np.mean(np.minimum(relative**2, 1)))) if relative.size else 0.0
