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

from ...fem.integrals import Factor, Integral, Samples, residual
from ...fem.layout import Field
from ...fem.mesh import Space
from ...fem.quadrature import Quadrature, Rules
from ...types import Array
from .. import constants as c
from ..library import laws
from ..library.catalogue import EVERYWHERE, Group, Library, Scheme
from ..library.terms import Term, Use
from .digits import rounding_of
from .equation import Equation

Coefficients = Sequence[
    Sequence["Array | float"]
]  # by solve, and by component unless all share one


class Patch:
    """Some marked `nodes` of a space, and the quadratures on the cells that their rows need."""

    def __init__(self, space: Space, nodes: Array, everywhere: Rules) -> None:
        self._space, self._nodes, self._everywhere = space, nodes, everywhere
        cells = space.cells_around(nodes)
        self.rules = everywhere if cells.size == space.mesh.size else Rules(space.mesh, cells)

    def within(self, nodes: Array) -> Patch:
        return Patch(self._space, self._nodes & nodes, self._everywhere)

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

    What is fitted to them is kept independent of the equations `apart`.

    Arrays of rows have the shape (difference, row).
    """

    def __init__(
        self,
        library: Library,
        patch: Patch,
        solutions: Sequence[Array],
        moving: Array,
        scheme: Scheme,
        apart: Sequence[Equation] = (),
    ) -> None:
        self._apart = apart
        self.library, self.field, self.scheme = library, library.field, scheme
        self._rules, self.cells = patch.rules, patch.rules(scheme.degree)
        self.samples = [Samples(solution) for solution in solutions]
        self._patch, self._moving, self.rows = patch, moving, patch.rows(self.field, moving)
        self._columns: dict[Group, Array] = {}
        self._regions = np.empty(0)
        self._patterns: dict[Quadrature, sparse.csr_matrix] = {}

    @cached_property
    def outer(self) -> Array:
        space = self.field.space
        return self.library.layout.on_boundary(space)[self.rows % space.size]

    @cached_property
    def components(self) -> Array:
        return self.rows // self.field.space.size

    @cached_property
    def _arguments(self) -> list[Array]:
        arguments = self.library.arguments
        return [np.unique([factor.of(s.solution) for s in self.samples]) for factor in arguments]

    @cached_property
    def intervals(self) -> Array:
        """Where each argument has been, as rows of its least and its greatest value."""
        low, high = np.transpose([values[[0, -1]] for values in self._arguments])
        return np.column_stack([low, np.where(high > low, high, low + np.abs(low) + 1)])

    def resolved(self, groups: Iterable[Group], split: bool = False) -> list[Group]:
        """Keep the groups that the rows can determine. With more, any equation would look exact.

        A law can have no more weights than its argument has taken values. Where rows are few, the
        constants are kept first, and then the simplest laws of the stiffness.
        """
        terms, densities = self.library.terms, len(self.library.densities)

        def is_seen(argument: int, part: int) -> bool:
            needed = (
                laws.WIDTHS[part]
                if part in laws.FORMULAS
                else laws.PARTS[min(part, laws.SPLINE)].start
            )
            return needed < self._arguments[argument].size

        def rank(g: Group) -> tuple[object, ...]:
            profiled = g.region != EVERYWHERE or any(a >= densities for a, _ in g.shape)
            level = sum(part % laws.HARMONIC or 1 for _, part in g.shape)
            return profiled, len(g.shape), not terms[g.term].stiff, level, g

        found = sorted((g for g in set(groups) if all(is_seen(*law) for law in g.shape)), key=rank)
        rows = np.bincount(self.components, minlength=1).min() if split else self.rows.size
        most = rows * (len(self.samples) - 1) / c.ROWS_A_WEIGHT
        return sorted(found[: np.searchsorted(np.cumsum([g.width for g in found]), most, "right")])

    def change(self, form: Iterable[Integral]) -> Array:
        """Return the change of the residual of `form`."""
        form = list(form)
        found = np.array([residual(form, s, [self.field])[self.rows] for s in self.samples])
        return found[0] - found[1:]

    def balance(self, equation: Equation) -> Balance:
        """Find what its inner terms leave."""
        changes, coefficients = self.changes(equation)
        return self.weighed(equation.lead, coefficients, changes)

    def rippled(self, *fields: Field) -> Differences:
        """Compare the newest solve with itself under a small random ripple on some fields."""
        newest, rng = self.samples[0].solution, np.random.default_rng(0)
        other = newest.copy()
        for values in (field.of(other) for field in fields):
            values += c.EXACT * np.ptp(values) * rng.normal(size=values.shape)
        return Differences(self.library, self._patch, [newest, other], self._moving, self.scheme)

    def inner_change(self, equation: Equation) -> Array:
        """Evaluate in the inner rows the equation of any field that has the same test functions."""
        form, field = equation.inside(self._rules, self.samples[0]).values(), equation.library.field
        newest, other = (residual(form, s, [field])[self.rows] for s in self.samples[:2])
        return (newest - other) * ~self.outer

    def overlaps(self, groups: Sequence[Group], regions: Array) -> dict[Group, Array]:
        """Tabulate, as `columns` does, what each weight shares with each equation that is to be
        kept apart, in how they answer a ripple on that equation's field."""
        found: dict[Group, list[Array]] = defaultdict(list)
        for rows, theirs in self._ripples:
            for group, column in rows.columns(groups, regions).items():
                found[group].append(theirs[:, None] * column[0])
        return {group: np.array(tables) for group, tables in found.items()}

    @cached_property
    def _ripples(self) -> list[tuple[Differences, Array]]:
        each = [(self.rippled(known.library.field), known) for known in self._apart]
        for rows, _ in each:
            rows.intervals = self.intervals
        return [(rows, rows.inner_change(known)) for rows, known in each]

    def changes(self, equation: Equation) -> tuple[dict[int, Array], Coefficients]:
        """Evaluate each inner term's change, and the lead's coefficients."""
        if equation.scheme != self.scheme:  # which is as exact, with fewer points
            equation = equation.cheapest
        terms = equation.inside(self._rules, self.samples[0])
        changes: dict[int, Array] = defaultdict(lambda: np.zeros(1))
        for (number, _), integral in terms.items():
            changes[number] = changes[number] + self.change([integral])
        coefficients: list[list[Array | float]] = [
            [0.0] * len(equation.weights[Group(equation.lead)]) for _ in self.samples
        ]
        for (number, component), integral in terms.items():
            share = self.library.share(equation.lead, number, block := max(component, 0))
            for own, samples in zip(coefficients, self.samples, strict=True) if share else ():
                own[block] = own[block] + share * integral.coefficient(samples)
        return changes, coefficients

    def weighed(self, lead: int, coefficients: Coefficients, changes: dict[int, Array]) -> Balance:
        """Return the sum of the terms' `changes`, where the `lead` has these coefficients."""
        flux = self.flux(lead, coefficients, self.beside(lead, changes.items()))
        return Balance(sum(changes.values()) / flux, flux, self.noise(lead, coefficients) / flux)

    def beside(self, lead: int, changes: Iterable[tuple[int, Array]]) -> list[Array]:
        """Pick the changes of the field's own other terms. The inputs' are no measure
        of a row, as any amount of them could cancel by the inputs' own equations."""
        terms, found = self.library.terms, defaultdict(list)
        for n, change in changes:
            if n != lead and self.field in terms[n].fields:
                # Powers and jets may cancel one another too, so only their sum counts.
                found[-1 if terms[n].use in (Use.POWER, Use.JET, Use.QUADRATIC) else n].append(
                    change
                )
        return [np.sum(own, axis=0) for own in found.values()]

    def noise(self, lead: int, coefficients: Coefficients) -> Array:
        """Bound what printing few digits can do to a row: about Σ |K| δu, for both solves."""
        space, at, found = self.field.space, self.cells, []
        axes = sorted({test.axis for _, (test, *_) in self.library.terms[lead].products})
        for coefficient, rounding in zip(coefficients, self._roundings, strict=True):
            local = np.zeros((self.field.components, *at.nodes(space).shape))
            if rounding is not None:
                sizes = rounding.max(axis=0)
                for axis in axes:
                    table = np.abs(at.table(space, axis))
                    flux = at.weights * (table * sizes[at.nodes(space)][:, None]).sum(axis=0)
                    local += [(table * flux * np.abs(own)).sum(axis=1) for own in coefficient]
            found.append(np.ravel([at.assembled(space, part) for part in local])[self.rows])
        return c.ROUNDING_REACH * (found[0] + np.array(found[1:]))

    @cached_property
    def _roundings(self) -> list[Array | None]:
        opaque = self.library.layout.opaque
        return [
            rounding_of(self.field.of(samples.solution)) if opaque else None
            for samples in self.samples
        ]

    def flux(self, lead: int, coefficients: Coefficients, others: Iterable[Array] = ()) -> Array:
        """Σ |c Δflux| of the leading term round each node, with c the mean of both solves, plus
        the `others`' changes."""
        space, found = self.field.space, []
        newest, *older = coefficients
        for changes, other in zip(self._flux_changes(lead), older, strict=True):
            means = [(np.abs(a) + np.abs(b)) / 2 for a, b in zip(newest, other, strict=True)]
            weighted = [self.cells.weights * (m + c.LEAST_COEFFICIENT * np.mean(m)) for m in means]
            local = np.zeros((self.field.components, *self.cells.nodes(space).shape))
            for test, change in changes.items():
                table = np.abs(self.cells.table(space, test.axis))
                flux = weighted[test.component % len(weighted)] * change
                flux = flux.sum(axis=0, keepdims=True) if table.shape[1] == 1 else flux
                local[test.component] += np.einsum("bqi,qi->bi", table, flux)
            found.append(np.ravel([self.cells.assembled(space, part) for part in local])[self.rows])
        return sum(map(np.abs, others), np.array(found)) + 1e-300

    def flux_matrices(self, lead: int) -> list[sparse.csr_matrix]:
        """Give each difference's `flux` as a matrix on the coefficient at the points."""
        return [
            self._spread(self.cells, changes, np.abs, self.cells)
            for changes in self._flux_changes(lead)
        ]

    def spread(self, term: Term, samples: Samples) -> sparse.csr_matrix:
        """Return the matrix from a term's coefficient at the points to its residual in the rows."""
        at = self.scheme.rule(self._rules, term)
        integral = self.library.integral(term, at).on(samples)
        fluxes, factor = self._fluxes(integral, samples), integral.coefficient(samples)
        scaled = {test: flux * factor for test, flux in fluxes.items()}
        return self._spread(at, scaled, np.asarray, integral.quadrature)

    def _spread(
        self,
        at: Quadrature,
        fluxes: Mapping[Factor, Array],
        sized: Callable[[Array], Array],
        moved: Quadrature,
    ) -> sparse.csr_matrix:
        space = self.field.space
        local = np.zeros((self.field.components, len(space.nodes), *at.weights.shape))
        for test, flux in fluxes.items():
            local[test.component] += sized(moved.table(space, test.axis)) * (flux * moved.weights)
        if at not in self._patterns:  # each entry holds its place in `local`, counted from 1
            places = np.arange(1, local.size + 1).reshape(local.shape)
            parts = [at.spread(space, part).tocsr() for part in places]
            self._patterns[at] = sparse.vstack(parts, "csr")[self.rows]
        pattern = self._patterns[at]
        entries = local.ravel()[pattern.data - 1]
        return sparse.csr_matrix((entries, pattern.indices, pattern.indptr), pattern.shape)

    def _flux_changes(self, number: int) -> Iterator[Mapping[Factor, Array]]:
        lead = Integral(self.cells, self.library.terms[number].products)
        now = self._fluxes(lead, self.samples[0])
        for samples in self.samples[1:]:
            changes = {t: np.abs(now[t] - flux) for t, flux in self._fluxes(lead, samples).items()}
            least = c.LEAST_FLUX * np.mean([change.mean() for change in changes.values()])
            least += c.ROUNDED_FLUX * np.mean([np.abs(flux).mean() for flux in now.values()])
            least += c.LEAST_FLUX * self._gross_change(self.library.terms[number], samples)
            yield {test: change + least for test, change in changes.items()}

    def is_still(self, number: int) -> bool:
        """Whether a term of the field has the same flux in every solve, so that it alone would fit.

        So it is where the gradient of a Raviart-Thomas field is only its constrained divergence.
        """
        if self.field.space.is_nodal:
            return False
        lead = Integral(self.cells, self.library.terms[number].products)
        fluxes = np.array([[*self._fluxes(lead, samples).values()] for samples in self.samples])
        return bool(np.ptp(fluxes, axis=0).max() < c.EXACT * np.abs(fluxes).max())

    def _gross_change(self, lead: Term, other: Samples) -> float:
        """Measure a constraint by its nodes' shares, as some elements meet it at every point."""
        if self.field in lead.fields:
            return 0.0
        (_, (_, trial)), change = lead.products[0], self.samples[0].solution - other.solution
        space = trial.field.space
        nodal = np.abs(trial.of(change))[self.cells.nodes(space)]
        return float(np.mean(np.abs(self.cells.table(space, trial.axis)) * nodal[:, None]))

    def columns(self, groups: Sequence[Group], regions: Array) -> dict[Group, Array]:
        """Return the change that each weight makes, as (difference, row, weight)."""
        if not np.array_equal(regions, self._regions):
            self._regions = regions
            self._columns = {
                g: known for g, known in self._columns.items() if g.region == EVERYWHERE
            }
        missing = sorted(set(groups) - set(self._columns))
        found = [self._columns_at(samples, missing, regions) for samples in self.samples]
        for group in missing:
            self._columns[group] = found[0][group] - np.array([other[group] for other in found[1:]])
        return {group: self._columns[group] for group in groups}

    def basis(self, group: Group, regions: Array, samples: Samples) -> Array:
        """Evaluate the group's functions, as (function, point, cell)."""
        library = self.library
        at = self.scheme.rule(self._rules, library.terms[group.term])
        found = np.ones((1, 1, 1))
        if group.region != EVERYWHERE:
            found = found * (regions[at.cells] == group.region)
        for argument, part in group.shape:
            values = samples(at, library.sampled(argument, self.scheme))
            found = found[:, None] * laws.basis(part, values, self.intervals[argument])
            found = found.reshape(-1, *found.shape[2:])
        return found

    def _columns_at(
        self, samples: Samples, groups: Sequence[Group], regions: Array
    ) -> Mapping[Group, Array]:
        found: dict[Group, Array] = {}
        bases: dict[Group, Array] = {}
        for number, members in itertools.groupby(groups, lambda group: group.term):
            term = self.library.terms[number]
            spread, shape = (
                self.spread(term, samples),
                self.scheme.rule(self._rules, term).weights.shape,
            )
            for group in members:
                if (key := group._replace(term=self.scheme.lumped and term.is_mass)) not in bases:
                    basis = self.basis(group, regions, samples)
                    basis = np.broadcast_to(basis, basis.shape[:1] + shape)
                    bases[key] = np.ascontiguousarray(basis.reshape(-1, spread.shape[1]).T)
                found[group] = spread @ bases[key]
        return found

    @staticmethod
    def _fluxes(integral: Integral, samples: Samples) -> Mapping[Factor, Array]:
        """Return what multiplies each value or derivative of the test function."""
        fluxes: dict[Factor, Array] = defaultdict(lambda: np.zeros((1, 1)))
        for number, (test, *factors) in integral.products:
            fluxes[test] = fluxes[test] + samples.product(
                integral.quadrature, factors, np.array(number)
            )
        return fluxes


def spikes(excess: Array) -> Array:
    """Mark the few inner rows whose errors dwarf all others', as under a spring or a mass."""
    errors = excess.max(axis=0, initial=0)
    usual = np.quantile(np.r_[0, errors], 1 - c.MOST_SPIKES, method="lower")
    return errors > max(c.SPIKE * usual, c.PROVEN_MISFIT)


def inner_misfit(excess: Array) -> float:
    """Spikes are left to the Robin terms."""
    return misfit(excess[:, ~spikes(excess)])


def is_empty(coefficient: Array) -> bool:
    """Whether it is so small in most cells that their rows say nothing."""
    mean = np.abs(np.mean(coefficient)) + 1e-300
    middle, high = np.quantile(np.abs(coefficient), (0.5, c.FILLED)) / mean
    return bool(middle < c.VANISHED or high < c.FAINT)


def misfit(relative: Array) -> float:
    """Return the root mean square of rows that count for 1 at most."""
    return float(np.sqrt(np.mean(np.minimum(relative**2, 1)))) if relative.size else 0.0
