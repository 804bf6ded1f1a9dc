"""The heights h whose peak an objective may be.

They are nodal values, or a stress in each cell that is relaxed by the density (Le, Norato, Bruns,
Ha and Tortorelli 2010): h² = ρ^relaxation (|dev ε|² + pressure (tr ε)²). The `parts` of a solution
give them for any `Stress`, so that many of those can be tried.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...fem.integrals import Factor, Integral, Modulus, Product, Samples
from ...fem.layout import FEWEST_STEPS, Field, Kind, Layout
from ...fem.quadrature import MEAN
from ...types import Array
from .. import constants as c
from ..library.finite_strain import squared_gradient, squared_strain
from ..library.terms import is_vector, name_of
from .candidates import Candidates, Sum
from .quantities import summed


class Stress(NamedTuple):
    relaxation: float = 0.0
    pressure: float = 0.0


class NodalHeights:
    """`sign` times a solution's entries `places` or, without a sign, the size of each column."""

    parameters: Sequence[str] = ()

    def __init__(self, name: str, fields: Sequence[Field], places: Array, sign: int) -> None:
        self.name, self.fields, self._places, self.sign = name, fields, places, sign

    @property
    def points(self) -> Array:
        u, own = self.fields[0], np.split(self._places[0], len(self.fields))[0]
        return np.tile(u.space.places[(own - u.start) % u.space.size], (len(self.fields), 1))

    def parts(self, samples: Samples) -> Array:
        values = samples.solution[self._places]
        return self.sign * values[0] if self.sign else np.linalg.norm(values, axis=0)

    def __call__(self, parts: Array, stress: Stress) -> Array:
        return parts

    def partial(self, samples: Samples, stress: Stress, shares: Array) -> Array:
        values, found = samples.solution[self._places], np.zeros(samples.solution.size)
        found[self._places] = shares * (self.sign or values / (self.parts(samples) + 1e-300))
        return found


class CellHeights:
    """Of the strain in the `cells`, or of a scalar's gradient, under each of some load `cases`.

    With `mean` that is averaged before it is squared, and otherwise after.
    """

    sign = 0

    def __init__(
        self,
        name: str,
        layout: Layout,
        cases: Sequence[Field],
        density: Factor | None,
        cells: Array,
        mean: bool,
    ) -> None:
        self.name, self._at, self._cells = name, layout.cells, cells
        self._density = None if density is None else density._replace(axis=MEAN)
        self.fields = [*cases] + ([] if density is None else [density.field])
        self.parameters = ["relaxation"] * bool(density) + ["pressure"] * is_vector(cases[0])
        self._squares = [_squares(u, MEAN * mean) for u in cases]
        self._volumes = self._at.weights.sum(axis=0)

    @property
    def points(self) -> Array:
        return np.tile(self._at.positions.mean(axis=1).T[self._cells], (len(self._squares), 1))

    def parts(self, samples: Samples) -> Array:
        """Tabulate as (part, height) |dev ε|², (tr ε)² and the density."""
        at, ones = self._at, np.ones(self._at.size)

        def mean(square: Sequence[Product]) -> Array:
            return Integral(at, square).by_item(samples) / self._volumes if square else 0 * ones

        density = ones if self._density is None else samples(at, self._density)[0]
        cases = (np.array([*map(mean, own), density]) for own in self._squares)
        return np.hstack([case[:, self._cells] for case in cases])

    def __call__(self, parts: Array, stress: Stress) -> Array:
        shear, dilatation, density = np.moveaxis(parts, -2, 0)
        squares = _Relaxed(stress.relaxation)(density) * (shear + stress.pressure * dilatation)
        return np.sqrt(squares.clip(0))

    def partial(self, samples: Samples, stress: Stress, shares: Array) -> Array:
        derivatives = shares / (2 * self(self.parts(samples), stress) + 1e-150)
        windows = np.zeros((len(self._squares), self._at.size))
        windows[:, self._cells] = derivatives.reshape(len(windows), -1)
        relaxed, integrals = _Relaxed(stress.relaxation), []
        moduli = [Modulus([(1, (self._density,))], relaxed)] if self._density else []
        for (shear, dilatation), window in zip(self._squares, windows / self._volumes, strict=True):
            products = [*shear, *((stress.pressure * n, factors) for n, factors in dilatation)]
            integrals.append(Integral(self._at, products, window, moduli=moduli))
        return Sum(integrals).partial(samples)


Heights = NodalHeights | CellHeights


def heights_of(candidates: Candidates) -> list[Heights]:
    solved = [
        f
        for f in candidates.watched
        if f.kind is Kind.SOLVED and f.space.degree and f.space.is_nodal
    ]
    found: list[Heights] = []
    worst_cases: list[Heights] = []
    for (name, fields), (window, weights) in itertools.product(
        list(summed(solved).items())[-c.MOST_DATA :], candidates.on_cells.items()
    ):
        cells, where = np.flatnonzero(weights), "" if window == "dx" else f" in {window}"
        found += _on_nodes(name, where, fields, cells)
        if len(fields) < FEWEST_STEPS and all(u in candidates.model.terms for u in fields):
            own = worst_cases if fields[1:] else found
            own += _on_cells(name + where, candidates, fields, cells)
    return found + worst_cases


def _on_nodes(name: str, where: str, fields: Sequence[Field], cells: Array) -> Iterator[Heights]:
    u = fields[0]
    nodes = np.arange(u.components)[:, None] * u.space.size + np.unique(u.space.nodes[:, cells])
    places = np.hstack([field.start + nodes for field in fields])
    yield NodalHeights(f"|{name}|{where}", fields, places, 0)
    for i, sign in itertools.product(range(u.components), (1, -1)):
        part = name if u.components == 1 else name_of(Factor(u, i))
        yield NodalHeights(f"{'-' * (sign < 0)}{part}{where}", fields, places[i : i + 1], sign)


def _on_cells(
    name: str, candidates: Candidates, cases: Sequence[Field], cells: Array
) -> Iterator[Heights]:
    u, layout = cases[0], candidates.model.layout
    ruling = [
        f
        for integral in candidates.model.terms[u].values()
        for f in integral.arguments
        if f.field is not u and f.field.width == 1
    ]
    density = max(ruling, key=lambda f: f.field.start, default=None)
    what = f"{'stress' if is_vector(u) else 'gradient'} of {name}"
    yield CellHeights(f"the {what}", layout, cases, density, cells, True)
    if u.space.degree > 1 or not u.space.mesh.is_simplex:
        yield CellHeights(f"the root mean square {what}", layout, cases, density, cells, False)


def _squares(u: Field, axis: int) -> tuple[Sequence[Product], Sequence[Product]]:
    if not is_vector(u):
        return squared_gradient(u, axis), []
    trace = [Factor(u, i, axis + i + 1) for i in range(u.components)]
    dilatation = [(1.0, pair) for pair in itertools.product(trace, trace)]
    return squared_strain(u, -1 / u.components, axis), dilatation


class _Relaxed(NamedTuple):
    """A filter may leave a density a little below zero, and that counts as void."""

    power: float

    def __call__(self, density: Array) -> Array:
        return (density.clip(0) + c.LEAST_DENSITY) ** self.power

    def derivative(self, density: Array) -> Array:
        return (density >= 0) * self.power * _Relaxed(self.power - 1)(density)
