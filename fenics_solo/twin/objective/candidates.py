"""Candidates: the numbers that a solution gives, of which an objective is taken to be a short sum.

*Named* candidates are quantities under the windows that the model supplies, and the work of its
loads. *Local* ones are basic quantities under radial basis functions, and single nodal values.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from typing import NamedTuple, Protocol

import numpy as np

from ...fem.integrals import Factor, Integral, Samples, gradient, residual, total
from ...fem.layout import Field, Kind, Layout
from ...fem.quadrature import Quadrature
from ...types import Array
from .. import constants as c
from ..identify.digits import rounding_of
from ..identify.equation import Equation
from ..library.terms import name_of
from ..records import Record
from ..solve.forward import Model
from .quantities import Quantity, energies, quantities, summed
from .windows import RadialBasis, cell_windows, facet_windows, springs

Key = tuple[list[Field], list[Field], list[Field], int]


class Functional(Protocol):
    """An output, up to a constant: a function of the solution, plus `direct` times the design."""

    @property
    def direct(self) -> Array | float: ...

    def fields(self, layout: Layout) -> set[Field]: ...

    def value(self, samples: Samples) -> float: ...

    def partial(self, samples: Samples) -> Array: ...


class Inferred(NamedTuple):
    """A functional as the predictor takes it."""

    functional: Functional

    def fields(self, layout: Layout) -> set[Field]:
        return self.functional.fields(layout)

    def evaluate(self, samples: Samples, design: Array, derive: bool) -> tuple[float, Array, Array]:
        direct = self.functional.direct + np.zeros(design.size)
        value = self.functional.value(samples) + float(direct @ design)
        return value, self.functional.partial(samples) if derive else np.empty(0), direct


@dataclass
class Sum:
    """Σ integrals + linear · solution + direct · design"""

    integrals: list[Integral] = field(default_factory=list)
    linear: Array | float = 0.0
    direct: Array | float = 0.0

    def fields(self, layout: Layout) -> set[Field]:
        held = np.broadcast_to(self.linear, layout.size) != 0
        found = {factor.field for integral in self.integrals for factor in integral.factors}
        return found | {known for known in layout.fields if known.changes(held)}

    def value(self, samples: Samples) -> float:
        return total(self.integrals, samples) + float(np.sum(self.linear * samples.solution))

    def partial(self, samples: Samples) -> Array:
        found = self.linear + np.zeros(samples.solution.size)
        for solved, derivative in gradient(
            self.integrals, samples, lambda f: f.field.values is None
        ).items():
            found[solved.where] += derivative.ravel()
        return found


class Named(NamedTuple):
    """`integrals` under a `window`, or with no integrals the product of that with the solution.

    Most objectives are made of the few `usual` ones. A `direct` one is of the design instead.
    """

    name: str
    integrals: Sequence[Integral]
    window: Array
    usual: bool = True
    direct: bool = False


class Family(NamedTuple):
    """A basic quantity under each radial basis function, and `where` it is among the candidates."""

    quantity: Quantity
    window: str
    integral: Integral
    rbfs: RadialBasis
    where: slice


class Catalogue:
    """The candidates that do not depend on the equations, with their values for each solve.

    The `key` has the fields that vary, those `watched` as the likeliest to be in the objective,
    those that never change, and the revision of the solves.
    """

    def __init__(self, layout: Layout, key: Key, solution: Array) -> None:
        self.layout, self.key, (varying, self.watched, fixed, _) = layout, key, key
        self.quantities = quantities(varying, self.watched, fixed, solution)
        self.windows = cell_windows(layout, fixed, solution)
        self._named: dict[int, tuple[Array, Array]] = {}
        self._local: dict[int, Array] = {}

    def integrals(self, quadrature: Quadrature) -> list[Integral]:
        return [Integral(quadrature, q.products) for q in self.quantities]

    def named(self, solutions: Mapping[int, Array]) -> list[tuple[Array, Array]]:
        """Give each solve's values by (quantity, cell window) and (quantity, facet)."""
        known, windows = self._named, np.array(list(self.windows.values()))
        inside, outside = self.integrals(self.layout.cells), self.integrals(self.layout.facets)
        for number in solutions.keys() - known.keys():
            samples = Samples(solutions[number])
            known[number] = (
                np.array([windows @ integral.by_item(samples) for integral in inside]),
                np.array([integral.by_item(samples) for integral in outside]),
            )
        self._named = {number: known[number] for number in solutions}
        return list(self._named.values())

    @cached_property
    def families(self) -> list[Family]:
        layout, (_, watched, fixed, _) = self.layout, self.key
        basic = [q for q in self.quantities if q.basic and q.fields <= {*watched, *fixed}][::-1]
        found, start = [], 0
        for quadrature, measure in ((layout.cells, "dx"), (layout.facets, "ds")):
            rbfs = RadialBasis(quadrature)
            for q in basic[: c.MOST_FAMILIES]:
                where = slice(start, start := start + rbfs.scales.size)
                found.append(Family(q, measure, Integral(quadrature, q.products), rbfs, where))
        return found

    def under_radial_basis(self, solutions: Mapping[int, Array]) -> Array:
        known = self._local
        for number in solutions.keys() - known.keys():
            samples, values = Samples(solutions[number]), []
            for rbfs in dict.fromkeys(family.rbfs for family in self.families):
                own = [
                    family.integral.by_item(samples)
                    for family in self.families
                    if family.rbfs is rbfs
                ]
                values.append(rbfs.integrals(np.array(own)).ravel())
            known[number] = np.concatenate([np.empty(0), *values])
        self._local = {number: known[number] for number in solutions}
        return np.array(list(self._local.values()))


class Candidates:
    """All candidates of one `model`, for the `records` by their numbers, oldest first."""

    def __init__(
        self,
        catalogue: Catalogue,
        model: Model,
        equations: Sequence[Equation],
        records: Mapping[int, Record],
        moving: Array,
    ) -> None:
        layout, self.model, self._catalogue = model.layout, model, catalogue
        self.records, self.watched = list(records.values()), catalogue.watched
        self._solutions = {number: record.solution for number, record in records.items()}
        self.on_cells = on_cells = catalogue.windows
        self.size, self.on_facets = layout.size, facet_windows(layout, on_cells, equations)
        self.named = [
            Named(f"∫ {q.name} {name}", [integral], window, q.basic and inside)
            for quadrature, windows, inside in (
                (layout.cells, on_cells, True),
                (layout.facets, self.on_facets, False),
            )
            for q, integral in zip(
                catalogue.quantities, catalogue.integrals(quadrature), strict=True
            )
            for name, window in windows.items()
        ]
        balanced = [f for f in model.fields if f in model.terms]
        stages = [stage for stage in model.stages(balanced) if stage.fields[0] in model.terms]
        newest = Samples(self.records[-1].solution)
        loads = model.anchored(stages, newest.solution, 0).loads * moving
        for u in balanced:  # what is left where the terms cancel is round-off, and no load
            largest = max(
                np.abs(residual([integral], newest, [u])).max()
                for integral in model.terms[u].values()
            )
            loads[u.where] *= np.abs(loads[u.where]).max() > c.EXACT * largest
        for name, fields in summed(balanced).items():
            own, places = np.zeros(layout.size), np.concatenate([np.r_[f.where] for f in fields])
            own[places] = loads[places]
            self.named.append(Named(f"the work of the load on {name}", [], own))
        for equation in (
            equation
            for equation in equations[-c.MOST_DATA :]
            if equation.library.field in model.fields
        ):
            u = equation.library.field
            for name, robin, marks in springs(equation, on_nodes=True):
                own = np.zeros(layout.size)
                u.of(own)[robin.component, equation.boundary_nodes] = marks
                self.named.append(
                    Named(f"Σ {name_of(Factor(u, robin.component))} at {name}", [], own)
                )
        self._precision = _precision(layout, equations, newest.solution)
        self.named += [
            Named(name if window == "dx" else f"{name} in {window}", integrals, weights)
            for name, integrals in energies(model).items()
            for window, weights in on_cells.items()
        ]
        self.named += _masses(model)
        solved = [np.r_[f.where] for f in model.fields if f.kind is Kind.SOLVED]
        nodes = np.concatenate([np.empty(0, dtype=int), *solved])
        self._nodes = nodes[moving[nodes]] if nodes.size <= c.MOST_NODAL_CANDIDATES else nodes[:0]

    def tolerance(self, values: Array) -> float:
        """Return the error, as a share of the changes of `values`, within which a fit is exact."""
        changes = np.abs(np.diff(values))
        sizes = np.maximum(changes, c.SHORTEST_STEP * changes.max()) + 1e-150
        blur = self._precision * np.abs(values).max() * np.sqrt(np.mean(sizes**-2))
        return float(np.clip(blur, c.EXACT_VALUE, c.PROVEN_MISFIT))

    @property
    def families(self) -> list[Family]:
        return self._catalogue.families

    @cached_property
    def named_values(self) -> Array:
        """Tabulate them as (solve, candidate). The first candidates are the catalogue's, which
        keeps their values."""
        on_facets, rows = np.array(list(self.on_facets.values())).T, []
        for (design, solution, *_), (inside, outside) in zip(
            self.records, self._catalogue.named(self._solutions), strict=True
        ):
            row = [*inside.ravel(), *(outside @ on_facets).ravel()]
            by_item = cache(partial(_by_item, Samples(solution)))
            for _, integrals, window, _, direct in self.named[len(row) :]:
                if integrals:
                    row.append(sum(window @ by_item(integral) for integral in integrals))
                else:
                    row.append(window @ (design if direct else solution))
            rows.append(row)
        return np.array(rows)

    def values_of(self, chosen: Sequence[int]) -> Array:
        """Some columns of `named_values`, at the cost of those alone."""
        each = [self.functional({number: 1.0}) for number in chosen]
        return np.array(
            [outputs(each, Samples(record.solution), record.design) for record in self.records]
        )

    @cached_property
    def local_values(self) -> Array:
        nodal = np.array([solution[self._nodes] for solution in self._solutions.values()])
        return np.hstack([self._catalogue.under_radial_basis(self._solutions), nodal])

    def functional(self, named: Mapping[int, float], local: Array | None = None) -> Sum:
        """Return the sum with these weights."""
        found = Sum()
        for number, weight in named.items():
            _, integrals, window, _, direct = self.named[number]
            if integrals:
                found.integrals += [integral.times(weight * window[None]) for integral in integrals]
            elif direct:
                found.direct = found.direct + weight * window
            else:
                found.linear = found.linear + weight * window
        if local is not None:
            for *_, integral, rbfs, where in self.families:
                if local[where].any():
                    found.integrals.append(integral.times(rbfs.window(local[where])[None]))
            nodal = np.zeros(self.size)
            nodal[self._nodes] = local[self.families[-1].where.stop :]
            found.linear = found.linear + nodal
        return found


def outputs(functionals: Sequence[Functional], samples: Samples, design: Array) -> Array:
    return np.array(
        [
            functional.value(samples) + np.sum(functional.direct * design)
            for functional in functionals
        ]
    )


def _by_item(samples: Samples, integral: Integral) -> Array:
    return integral.on(samples).by_item(samples)


def _masses(model: Model) -> Iterator[Named]:
    """Find the masses of an outside code that no integral of the solution gives: the plain sum of
    the design on cells of unlike sizes, and its integral before a hidden filter."""
    layout, cells = model.layout, model.layout.cells
    for x in (f for f in layout.each(Kind.DESIGN) if layout.opaque and f.components == 1):
        rows = layout.matrix[x.where]
        yield Named(f"Σ {x.name}", [], rows.T @ np.ones(x.space.size), direct=True)
        if model.relations.hidden is not None:
            sizes = cells.assembled(x.space, cells.tested(x.space, 0, cells.weights))
            yield Named(f"∫ {x.name} dx before the filter", [], rows.T @ sizes, direct=True)


def _precision(layout: Layout, equations: Sequence[Equation], solution: Array) -> float:
    """Give a candidate's precision: that of the printed fields, or of the equations that give loads
    and energies."""
    shares = [
        equation.worst_misfit for equation in equations if equation.worst_misfit < c.PROVEN_MISFIT
    ]
    for values in (equation.library.field.of(solution) for equation in equations if layout.opaque):
        if (rounding := rounding_of(values)) is not None:
            shares.append(rounding.max() / np.abs(values).max())
    return max(shares, default=0.0)
