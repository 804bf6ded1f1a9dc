"""Atoms: the numbers that a solution gives, of which an objective is taken to be a short sum.

*Named* atoms are quantities under the windows that the model supplies, and the work of its loads.
*Local* ones are basic quantities under bells, and single nodal values.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ....fem.integrals import Integral, Samples, gradient, total
from ....fem.layout import Field, Kind, Layout
from ....fem.quadrature import Quadrature
from ....types import Array
from . import constants as c
from .equation import Equation
from .prediction import Model
from .quantities import Quantity, energies, quantities
from .windows import Bells, cell_windows, facet_windows


@dataclass
class Functional:
    """Σ integrals + linear · solution, up to a constant."""

    integrals: list[Integral] = field(default_factory=list)
    linear: Array | float = 0.0

    def value(self, samples: Samples) -> float:
        return total(self.integrals, samples) + float(np.sum(self.linear * samples.solution))

    def partial(self, samples: Samples) -> Array:
        return self.linear + gradient(self.integrals, samples, lambda f: f.field.values is None)


class Named(NamedTuple):
    """`integrals` under a `window`, or with no integrals the product of that with the solution."""

    name: str
    integrals: Sequence[Integral]
    window: Array


class Family(NamedTuple):
    """A basic quantity under a known window times each bell, and `where` it is among the atoms."""

    quantity: Quantity
    window: str
    integral: Integral
    bells: Bells
    where: slice


class Catalogue:
    """The atoms that do not depend on the equations, with their values for each solve.

    The `watched` fields are the likeliest to be in the objective, and `fixed` ones never change.
    """

    def __init__(
        self,
        layout: Layout,
        varying: list[Field],
        watched: list[Field],
        fixed: list[Field],
        solution: Array,
    ) -> None:
        self.layout, self.key = layout, (varying, watched, fixed)
        self.quantities = quantities(varying, watched, fixed, solution)
        self.windows, self._solution = cell_windows(layout, fixed, solution), solution
        self._named: dict[int, tuple[Array, Array]] = {}
        self._local: dict[int, Array] = {}

    def integrals(self, quadrature: Quadrature) -> list[Integral]:
        return [Integral(quadrature, q.products) for q in self.quantities]

    def named(self, solutions: Mapping[int, Array]) -> list[tuple[Array, Array]]:
        """For each solve: (quantity, cell window) and (quantity, facet)."""
        known, windows = self._named, np.array(list(self.windows.values()))
        inside, outside = self.integrals(self.layout.cells), self.integrals(self.layout.facets)
        for number in solutions.keys() - known.keys():
            samples = Samples(solutions[number])
            known[number] = (
                np.array([windows @ it.by_item(samples) for it in inside]),
                np.array([it.by_item(samples) for it in outside]),
            )
        self._named = {number: known[number] for number in solutions}
        return list(self._named.values())

    @cached_property
    def families(self) -> list[Family]:
        layout, (_, watched, fixed) = self.layout, self.key
        basic = [q for q in self.quantities if q.basic and q.fields <= {*watched, *fixed}][::-1]
        # Data that the model does not show may be tracked under a mask that it does.
        masks = [it for it in fixed if it in layout.observed or it.kind is not Kind.GIVEN]
        masked = [q for q in basic if q.is_linear and next(iter(q.fields)).kind is Kind.SOLVED]
        patches = {"ds": np.ones(layout.facets.size)} | layout.patches
        found, start = [], 0
        for quadrature, windows in (
            (layout.cells, cell_windows(layout, masks, self._solution)),
            (layout.facets, patches),
        ):
            bells, (whole, *parts) = Bells(quadrature), windows
            pairs = [(q, whole) for q in basic[: c.MOST_FAMILIES]]
            pairs += [(q, part) for part in parts for q in masked][: c.MOST_FAMILIES]
            for q, name in pairs:
                integral = Integral(quadrature, q.products, 1.0 * windows[name][None])
                found.append(
                    Family(
                        q, name, integral, bells, slice(start, start := start + bells.scales.size)
                    )
                )
        return found

    def under_bells(self, solutions: Mapping[int, Array]) -> Array:
        known = self._local
        for number in solutions.keys() - known.keys():
            samples, values = Samples(solutions[number]), []
            for bells in dict.fromkeys(it.bells for it in self.families):
                own = [it.integral.by_item(samples) for it in self.families if it.bells is bells]
                values.append(bells.integrals(np.array(own)).ravel())
            known[number] = np.concatenate(values)
        self._local = {number: known[number] for number in solutions}
        return np.array(list(self._local.values()))


class Atoms:
    """All atoms of one `model`, for the `solutions` by their numbers, oldest first."""

    def __init__(
        self,
        catalogue: Catalogue,
        model: Model,
        equations: Sequence[Equation],
        solutions: Mapping[int, Array],
        moving: Array,
    ) -> None:
        layout, self._catalogue, self._solutions = model.layout, catalogue, solutions
        self.size, on_cells = layout.size, catalogue.windows
        self._on_facets = facet_windows(layout, on_cells, equations)
        self.named = [
            Named(f"∫ {q.name} {name}", [integral], window)
            for quadrature, windows in ((layout.cells, on_cells), (layout.facets, self._on_facets))
            for q, integral in zip(
                catalogue.quantities, catalogue.integrals(quadrature), strict=True
            )
            for name, window in windows.items()
        ]
        loads = model.loads(solutions[max(solutions)]) * moving
        for f in model.fields:
            own = np.zeros(layout.size)
            own[f.where] = loads[f.where]
            self.named.append(Named(f"the work of the load on {f.name}", [], own))
        self._energies = energies(model)
        self.named += [
            Named(name if window == "dx" else f"{name} in {window}", integrals, weights)
            for name, integrals in self._energies.items()
            for window, weights in on_cells.items()
        ]
        solved = [np.r_[f.where] for f in model.fields if f.kind is Kind.SOLVED]
        nodes = np.concatenate([np.empty(0, dtype=int), *solved])
        self._nodes = nodes[moving[nodes]] if nodes.size <= c.MOST_NODAL_ATOMS else nodes[:0]

    @property
    def families(self) -> list[Family]:
        return self._catalogue.families

    @cached_property
    def named_values(self) -> Array:
        """As (solve, atom)."""
        on_facets = np.array(list(self._on_facets.values())).T
        on_cells = np.array(list(self._catalogue.windows.values()))
        works = [atom.window for atom in self.named if not atom.integrals]
        rows, terms = [], {it for own in self._energies.values() for it in own}
        for solution, (inside, outside) in zip(
            self._solutions.values(), self._catalogue.named(self._solutions), strict=True
        ):
            samples, row = Samples(solution), [inside.ravel(), (outside @ on_facets).ravel()]
            row.append(np.array([work @ solution for work in works]))
            parts = {it: on_cells @ it.by_item(samples) for it in terms}
            row += [np.sum([parts[it] for it in own], axis=0) for own in self._energies.values()]
            rows.append(np.concatenate(row))
        return np.array(rows)

    def values_of(self, chosen: Sequence[int]) -> Array:
        """Some columns of `named_values`, at the cost of those alone."""
        each = [self.functional({number: 1.0}) for number in chosen]
        return np.array(
            [[f.value(s) for f in each] for s in map(Samples, self._solutions.values())]
        )

    @cached_property
    def local_values(self) -> Array:
        nodal = np.array([solution[self._nodes] for solution in self._solutions.values()])
        return np.hstack([self._catalogue.under_bells(self._solutions), nodal])

    def functional(self, named: Mapping[int, float], local: Array | None = None) -> Functional:
        """The sum with these weights."""
        found = Functional()
        for number, weight in named.items():
            _, integrals, window = self.named[number]
            found.integrals += [it.times(weight * window[None]) for it in integrals]
            found.linear = found.linear if integrals else found.linear + weight * window
        if local is not None:
            for *_, integral, bells, where in self.families:
                if local[where].any():
                    found.integrals.append(integral.times(bells.window(local[where])[None]))
            nodal = np.zeros(self.size)
            nodal[self._nodes] = local[self.families[-1].where.stop :]
            found.linear = found.linear + nodal
        return found
