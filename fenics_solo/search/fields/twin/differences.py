"""The rows that an equation is fitted to: its residual at some nodes, differenced between solves.

The load cancels in R(u', ρ') - R(u, ρ) = 0, which is linear in the weights. Each row is divided by
the flux that changed round its node. Otherwise the void would not be fitted, and the void is where
the next member grows.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property

import numpy as np

from ....fem.integrals import Factor, Integral, Samples, residual
from ....fem.quadrature import Quadrature
from ....types import Array
from . import laws
from .constants import LEAST_COEFFICIENT, LEAST_FLUX, ROUNDED_FLUX
from .equation import Equation, Group, Vocabulary


class Patch:
    """Some marked `nodes` of a field, and the cells that their rows need."""

    def __init__(self, vocabulary: Vocabulary, nodes: Array) -> None:
        layout, self.vocabulary, self.nodes = vocabulary.layout, vocabulary, nodes
        cells = vocabulary.field.space.cells_around(nodes)
        whole = cells.size == layout.mesh.size
        self.cells = layout.cells if whole else Quadrature(layout.mesh, layout.degree, cells)


class Differences:
    """The first of `solutions` less each other one. `moving` marks what is no support.

    Arrays of rows have the shape (difference, row).
    """

    def __init__(self, patch: Patch, solutions: Sequence[Array], moving: Array) -> None:
        self.vocabulary, self.cells = patch.vocabulary, patch.cells
        self.field = field = patch.vocabulary.field
        self.samples = [Samples(solution) for solution in solutions]
        self.rows = np.flatnonzero(field.of(moving) & patch.nodes)
        self._columns: dict[Group, Array] = {}
        self._regions: Array | None = None

    @cached_property
    def outer(self) -> Array:
        space = self.field.space
        return self.vocabulary.layout.on_boundary(space)[self.rows % space.size]

    @cached_property
    def intervals(self) -> Array:
        """Where each density has been, as rows of its least and its greatest value."""
        seen = [
            [(values := d.field.of(s.solution)[d.component]).min(), values.max()]
            for d in self.vocabulary.densities
            for s in self.samples
        ]
        ends = np.reshape(seen, (len(self.vocabulary.densities), 2 * len(self.samples)))
        low, high = ends.min(axis=1), ends.max(axis=1)
        return np.column_stack([low, np.where(high > low, high, low + np.abs(low) + 1)])

    @cached_property
    def levels(self) -> list[int]:
        """How many values each density has taken. A law can have no more weights than that."""
        return [
            np.unique([d.field.of(s.solution)[d.component] for s in self.samples]).size
            for d in self.vocabulary.densities
        ]

    def change(self, form: Iterable[Integral]) -> Array:
        """Of the residual of `form`."""
        form = list(form)
        found = np.array([residual(form, s)[self.field.where][self.rows] for s in self.samples])
        return found[0] - found[1:]

    def balance(self, equation: Equation) -> tuple[Array, Array]:
        """What its inner terms leave, and the flux that changed."""
        terms = equation.inside(self.cells, self.samples[0])
        changes = {term: self.change([integral]) for term, integral in terms.items()}
        others = [change for term, change in changes.items() if term != equation.lead]
        return np.sum(list(changes.values()), axis=0), self.flux(terms[equation.lead], others)

    def relative(self, equation: Equation) -> Array:
        return np.divide(*self.balance(equation))

    def flux(self, lead: Integral, others: Iterable[Array] = ()) -> Array:
        """Σ |c Δflux| of the leading term round each node, plus the `others`' changes."""
        space, newest = self.field.space, self.samples[0]
        coefficient = np.abs(lead.coefficient(newest))
        weighted = self.cells.weights * (coefficient + LEAST_COEFFICIENT * np.mean(coefficient))
        now, found = self._fluxes(lead, newest), []
        for samples in self.samples[1:]:
            local = np.zeros((self.field.components, *self.cells.nodes(space).shape))
            changes = {t: np.abs(now[t] - flux) for t, flux in self._fluxes(lead, samples).items()}
            least = LEAST_FLUX * np.mean([change.mean() for change in changes.values()])
            least += ROUNDED_FLUX * np.mean([np.abs(flux).mean() for flux in now.values()])
            for test, change in changes.items():
                table, flux = (
                    np.abs(self.cells.table(space, test.axis)),
                    weighted * (change + least),
                )
                flux = flux.sum(axis=0, keepdims=True) if table.shape[1] == 1 else flux
                local[test.component] += np.einsum("bqi,qi->bi", table, flux)
            found.append(np.ravel([self.cells.assembled(space, it) for it in local])[self.rows])
        return sum(map(np.abs, others), np.array(found)) + 1e-300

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
        profiles = self.vocabulary.profiles(group, regions, samples, self.cells)[:, None]
        if group.part == laws.CONSTANT:
            return profiles
        density = samples(self.cells, self.vocabulary.densities[group.density])
        return profiles * laws.basis(
            group.part, laws.scaled(density, self.intervals[group.density])
        )

    def _columns_at(
        self, samples: Samples, groups: Sequence[Group], regions: Array
    ) -> Mapping[Group, Array]:
        cells, space, found = self.cells, self.field.space, {}
        bases: dict[Group, Array] = {}
        for term, members in itertools.groupby(groups, lambda group: group.term):
            local: dict[int, Array | float] = defaultdict(float)
            integral = Integral(cells, self.vocabulary.terms[term].products)
            for test, flux in self._fluxes(integral, samples).items():
                local[test.component] = local[test.component] + cells.table(space, test.axis) * flux
            spreads = {i: cells.spread(space, it * cells.weights) for i, it in local.items()}
            for group in members:
                if (key := group._replace(term=0)) not in bases:
                    basis = self.basis(group, regions, samples)
                    basis = np.broadcast_to(basis, basis.shape[:2] + cells.weights.shape)
                    bases[key] = np.ascontiguousarray(basis.reshape(-1, cells.weights.size).T)
                whole = np.zeros((self.field.components, space.size, bases[key].shape[1]))
                for i, spread in spreads.items():
                    whole[i] = spread @ bases[key]
                found[group] = whole.reshape(-1, whole.shape[2])[self.rows]
        return found

    def _fluxes(self, integral: Integral, samples: Samples) -> Mapping[Factor, Array]:
        """What multiplies each value or derivative of the test function."""
        fluxes: dict[Factor, Array] = defaultdict(lambda: np.zeros((1, 1)))
        for number, (test, *factors) in integral.products:
            fluxes[test] = fluxes[test] + samples.product(self.cells, factors, np.array(number))
        return fluxes


def misfit(relative: Array) -> float:
    """The root mean square of rows that count for 1 at most."""
    return float(np.sqrt(np.mean(np.minimum(relative**2, 1)))) if relative.size else 0.0
