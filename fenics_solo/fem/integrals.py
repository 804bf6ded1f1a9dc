"""Integrals of products of fields, with their derivatives.

A weak form is such an integral in which one factor is the test function. Its derivative by that is
the residual, and with the adjoint state in its place, its other derivatives give the sensitivity.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol
from weakref import WeakKeyDictionary

import numpy as np

from ..types import Array
from .layout import Field, Kind
from .quadrature import COMPONENT, MEAN, Quadrature

_DIFFERENCE = 1e-4  # of a composite's argument: its derivative then has eight digits


class Factor(NamedTuple):
    """A component's value (`axis` 0) or derivative, of a field or of its test function."""

    field: Field
    component: int = 0
    axis: int = 0
    test: bool = False

    def of(self, solution: Array) -> Array:
        """The component's nodal values."""
        return self.field.of(solution)[self.component]

    @property
    def direction(self) -> int:
        """0 for a value, and 1 to 3 for a derivative."""
        return self.axis % MEAN


def jet(field: Field, component: int = 0, direction: int = 0, test: bool = False) -> Factor:
    """Name a `component` of the field's value, whether or not its element is vector-valued."""
    row, within = divmod(component, field.space.width)
    return Factor(field, row, COMPONENT * within + direction, test)


class Composite(Factor):
    """A factor that is any `function` of other factors, which are its `arguments`."""

    function: Callable[[Mapping[Factor, Array]], Array]
    arguments: Sequence[Factor]
    __hash__, __eq__ = object.__hash__, object.__eq__


def parts_of(factor: Factor) -> Sequence[Factor]:
    return factor.arguments if isinstance(factor, Composite) else [factor]


Product = tuple[float, tuple[Factor, ...]]
Block = tuple[Array, Array, Array]  # rows (a, item), columns (b, item), entries (a, b, item)


class Function(Protocol):
    def __call__(self, argument: Array, /) -> Array: ...

    def derivative(self, argument: Array, /) -> Array: ...


class Law(NamedTuple):
    """`profile(x) * Π function(argument(x))`, over its `factors`."""

    profile: Array | float
    factors: Sequence[tuple[Factor, Function]]


class Modulus(NamedTuple):
    """`function(Σ argument)`, such as a secant modulus of an invariant of the strain."""

    argument: Sequence[Product]
    function: Function


class Samples:
    """A solution at the points of any quadrature. `tests` stands for the test functions."""

    def __init__(self, solution: Array, tests: Array | None = None) -> None:
        self.solution, self.tests = solution, tests
        self._known: dict[tuple[Quadrature, Factor], Array] = {}
        self._moduli: dict[object, tuple[Array, Modulus]] = {}  # which keeps its id its own
        self._moved: dict[tuple[Quadrature, Field], Quadrature] = {}
        self._weighted = WeakKeyDictionary["Integral", "_Weighted"]()

    def __call__(self, quadrature: Quadrature, factor: Factor) -> Array:
        if (quadrature, factor) not in self._known and isinstance(factor, Composite):
            arguments = {argument: self(quadrature, argument) for argument in factor.arguments}
            self._known[quadrature, factor] = factor.function(arguments)
        elif (quadrature, factor) not in self._known:
            source = self.tests if factor.test else self.solution
            assert source is not None
            values = quadrature.sample(factor.field.space, factor.axis, factor.of(source))
            self._known[quadrature, factor] = values
        return self._known[quadrature, factor]

    def moved(self, quadrature: Quadrature, positions: Field | None) -> Quadrature:
        if positions is None:
            return quadrature
        if (quadrature, positions) not in self._moved:
            points, mesh = np.zeros_like(quadrature.mesh.points), quadrature.mesh
            points[mesh.cells] = positions.of(self.solution).T[positions.space.nodes]
            self._moved[quadrature, positions] = quadrature.moved(points)
        return self._moved[quadrature, positions]

    def weighted(self, integral: Integral) -> _Weighted:
        """A residual and its matrix share it, so it is kept."""
        if integral not in self._weighted:
            self._weighted[integral] = _Weighted(integral.quadrature, integral.coefficient(self))
        return self._weighted[integral]

    def chain(
        self, quadrature: Quadrature, factor: Factor, varied: Callable[[Factor], bool]
    ) -> Iterator[tuple[Factor, Array | float]]:
        """Differentiate a factor by each `varied` one: a composite by central differences."""
        if not isinstance(factor, Composite):
            yield from [(factor, 1.0)] * varied(factor)
            return
        values = {argument: self(quadrature, argument) for argument in factor.arguments}
        for argument in filter(varied, factor.arguments):
            sizes = np.abs(here := values[argument])
            step = _DIFFERENCE * (sizes + _DIFFERENCE * (sizes.max() or 1.0))
            ahead, behind = (factor.function(values | {argument: here + s}) for s in (step, -step))
            yield argument, (ahead - behind) / (2 * step)

    def product(self, quadrature: Quadrature, factors: Iterable[Factor], start: Array) -> Array:
        return functools.reduce(np.multiply, (self(quadrature, f) for f in factors), start)

    def polynomial(self, quadrature: Quadrature, products: Iterable[Product]) -> Array:
        terms = (self.product(quadrature, factors, np.array(n)) for n, factors in products)
        return functools.reduce(np.add, terms)

    def modulus(self, quadrature: Quadrature, modulus: Modulus, derivative: bool = False) -> Array:
        """Several terms share one, so it is kept."""
        if (key := (quadrature, id(modulus), derivative)) not in self._moduli:
            function = modulus.function.derivative if derivative else modulus.function
            self._moduli[key] = function(self.polynomial(quadrature, modulus.argument)), modulus
        return self._moduli[key][0]


@dataclass(frozen=True, eq=False)
class Integral:
    """∫ (fixed(x) + Σ laws) Π moduli Σ products, on the mesh whose points are at `positions`."""

    quadrature: Quadrature
    products: Sequence[Product]
    fixed: Array | float = 1.0
    laws: Sequence[Law] = ()
    moduli: Sequence[Modulus] = ()
    positions: Field | None = None

    def on(self, samples: Samples) -> Integral:
        """Move it to the mesh of this solution."""
        if self.positions is None:
            return self
        return replace(self, quadrature=samples.moved(self.quadrature, self.positions))

    @property
    def factors(self) -> set[Factor]:
        found = {f for _, factors in self.products for factor in factors for f in parts_of(factor)}
        return found | self.arguments

    @property
    def arguments(self) -> set[Factor]:
        """What its coefficient depends on."""
        found = {f for it in self.moduli for _, factors in it.argument for f in factors}
        found |= set() if self.positions is None else {Factor(self.positions)}
        return found | {argument for law in self.laws for argument, _ in law.factors}

    def times(self, window: Array | float) -> Integral:
        laws = [law._replace(profile=law.profile * window) for law in self.laws]
        return replace(self, fixed=self.fixed * window, laws=laws)

    def coefficient(self, samples: Samples) -> Array | float:
        return self._modulated(samples, self._summed(samples), self.moduli)

    def _modulated(
        self, samples: Samples, values: Array | float, moduli: Iterable[Modulus]
    ) -> Array | float:
        return math.prod((samples.modulus(self.quadrature, it) for it in moduli), start=values)

    def _summed(self, samples: Samples) -> Array | float:
        return sum((self._times(samples, *law) for law in self.laws), self.fixed)

    def _times(
        self, samples: Samples, start: Array | float, factors: Sequence[tuple[Factor, Function]]
    ) -> Array | float:
        values = (function(samples(self.quadrature, argument)) for argument, function in factors)
        return math.prod(values, start=start)

    def by_item(self, samples: Samples) -> Array:
        weighted = self.quadrature.weights * self.coefficient(samples)
        return (weighted * samples.polynomial(self.quadrature, self.products)).sum(axis=0)

    def partials(
        self, samples: Samples, varied: Callable[[Factor], bool]
    ) -> Iterator[tuple[Factor, Array]]:
        """The weighted integrand's derivative by each `varied` factor, by the product rule."""
        for number, factors in self.products:
            for k, factor in enumerate(factors):
                for part, inner in samples.chain(self.quadrature, factor, varied):
                    start = number * inner * samples.weighted(self)(factors)
                    rest = factors[:k] + factors[k + 1 :]
                    yield part, samples.product(self.quadrature, rest, start)
        if chained := list(self._derivatives(samples, varied)):
            integrand = samples.polynomial(self.quadrature, self.products)
            yield from ((factor, derivative * integrand) for factor, derivative in chained)

    def shape_partials(self, samples: Samples) -> Iterator[tuple[Factor, Array]]:
        """Differentiate by the mesh's points: δ dx = div δx dx, and δ∇u = -∇u ∇δx."""
        at, positions = self.quadrature, self.positions
        assert positions is not None
        axes = range(at.mesh.dimension)
        whole = at.weights * self.coefficient(samples) * samples.polynomial(at, self.products)
        for a, b in itertools.product(axes, axes):
            yield Factor(positions, b, a + 1), whole * at.projector[a, b]
        for factor, weighted in self.partials(samples, lambda factor: bool(factor.direction)):
            for b in axes:
                turned = factor._replace(axis=factor.axis - factor.direction + b + 1)
                yield Factor(positions, b, factor.direction), -weighted * samples(at, turned)

    def second_partials(
        self, samples: Samples, unknowns: Collection[Field]
    ) -> Iterator[tuple[tuple[Factor, Factor], Array]]:
        """Likewise by the test function, which is the first factor, and by each of `unknowns`."""
        quadrature = self.quadrature
        chained = list(self._derivatives(samples, lambda factor: factor.field in unknowns))
        for number, (test, *factors) in self.products:
            for k, factor in enumerate(factors):
                for part, inner in samples.chain(quadrature, factor, lambda f: f.field in unknowns):
                    start = number * inner * samples.weighted(self)([test, *factors])
                    rest = factors[:k] + factors[k + 1 :]
                    yield (test, part), samples.product(quadrature, rest, start)
            for argument, derivative in chained:
                yield (test, argument), samples.product(quadrature, factors, number * derivative)

    def _derivatives(
        self, samples: Samples, varied: Callable[[Factor], bool]
    ) -> Iterator[tuple[Factor, Array]]:
        """The weighted coefficient's derivative by each `varied` factor, by the chain rule."""
        at = self.quadrature
        for profile, factors in self.laws:
            for k, (argument, function) in enumerate(factors):
                if varied(argument):
                    own: Array | float = profile * function.derivative(samples(at, argument))
                    own = self._times(samples, own, [*factors[:k], *factors[k + 1 :]])
                    yield argument, at.weights * self._modulated(samples, own, self.moduli)
        for modulus in self.moduli:
            if inner := derivatives(modulus.argument, varied):
                others = (it for it in self.moduli if it is not modulus)
                outer: Array = at.weights * samples.modulus(at, modulus, derivative=True)
                outer = outer * self._modulated(samples, self._summed(samples), others)
                yield from ((f, outer * samples.polynomial(at, it)) for f, it in inner.items())


def derivatives(
    products: Iterable[Product], varied: Callable[[Factor], bool]
) -> dict[Factor, list[Product]]:
    """Of a polynomial, by each `varied` factor that it holds."""
    found = defaultdict(list)
    for number, factors in products:
        for k, factor in enumerate(factors):
            if varied(factor):
                found[factor].append((number, factors[:k] + factors[k + 1 :]))
    return found


class _Weighted:
    """Weights times a coefficient, summed over the points for factors that are constant there."""

    def __init__(self, quadrature: Quadrature, coefficient: Array | float) -> None:
        self._quadrature, self._each = quadrature, quadrature.weights * coefficient
        self._summed = self._each.sum(axis=0, keepdims=True)

    def __call__(self, factors: Iterable[Factor]) -> Array:
        constant = all(
            not isinstance(f, Composite)
            and self._quadrature.table(f.field.space, f.axis).shape[1] == 1
            for f in factors
        )
        return self._summed if constant else self._each


def total(integrals: Iterable[Integral], samples: Samples) -> float:
    return float(sum(integral.on(samples).by_item(samples).sum() for integral in integrals))


def gradient(
    integrals: Iterable[Integral],
    samples: Samples,
    varied: Callable[[Factor], bool],
    into: dict[Field, Array] | None = None,
) -> dict[Field, Array]:
    """The derivative by the nodal values of the `varied` factors, with a row for each component.

    It is added `into` those of other integrals.
    """
    local: dict[tuple[Quadrature, Field, int], Array | float] = defaultdict(float)
    for integral in integrals:
        moved = integral.on(samples)
        quadrature, partials = moved.quadrature, moved.partials(samples, varied)
        if moved.positions is not None and varied(Factor(moved.positions)):
            partials = itertools.chain(partials, moved.shape_partials(samples))
        for (field, component, axis, _), weighted in partials:
            local[quadrature, field, component] += quadrature.tested(field.space, axis, weighted)
    found = {} if into is None else into
    for (quadrature, field, component), values in local.items():
        if field not in found:
            found[field] = np.zeros((field.components, field.space.size))
        np.add.at(found[field][component], quadrature.nodes(field.space).ravel(), np.ravel(values))
    return found


def is_test(factor: Factor) -> bool:
    return factor.test


def inputs_of(form: Iterable[Integral], own: Collection[Field] = ()) -> list[Field]:
    """List the fields that vary in a form, but for its `own`. Their order fixes sums' round-off."""
    held = {factor.field for integral in form for factor in integral.factors}
    found = (field for field in held - {*own} if field.kind is not Kind.GIVEN)
    return sorted(found, key=lambda field: field.start)


def is_value_of(fields: Collection[Field]) -> Callable[[Factor], bool]:
    return lambda factor: factor.field in fields and not factor.test


def residual(form: Iterable[Integral], samples: Samples, fields: Iterable[Field]) -> Array:
    """At the nodes of `fields`, end to end."""
    return end_to_end(gradient(form, samples, is_test), fields)


def end_to_end(found: Mapping[Field, Array], fields: Iterable[Field]) -> Array:
    rows = (found[f] if f in found else np.zeros(f.components * f.space.size) for f in fields)
    return np.concatenate([row.ravel() for row in rows])


def element_matrices(
    form: Iterable[Integral], samples: Samples, unknowns: Collection[Field]
) -> Mapping[tuple[Quadrature, Factor, Factor], Array | float]:
    """The residual's derivative by `unknowns`, for each component of the rows and the columns."""
    blocks: dict[tuple[Quadrature, Factor, Factor], Array | float] = defaultdict(float)
    tangents: dict[tuple[Quadrature, tuple[Factor, Factor]], Array] = {}
    for integral in (unmoved.on(samples) for unmoved in form):
        quadrature = integral.quadrature
        for pair, weighted in integral.second_partials(samples, unknowns):
            if all(quadrature.table(f.field.space, f.axis).shape[1] == 1 for f in pair):
                weighted = weighted.sum(axis=0, keepdims=True)
            tangents[quadrature, pair] = tangents.get((quadrature, pair), 0) + weighted
    while tangents:
        (quadrature, pair), weighted = tangents.popitem()
        test, trial = (quadrature.table(f.field.space, f.axis) for f in pair)
        row, column = (Factor(f.field, f.component) for f in pair)
        blocks[quadrature, row, column] += quadrature.paired(test, trial, weighted)
    return blocks


def jacobian(
    form: Iterable[Integral], samples: Samples, unknowns: Collection[Field]
) -> list[Block]:
    """Likewise, with their places in a solution."""

    def places(quadrature: Quadrature, factor: Factor) -> Array:
        space = factor.field.space
        return factor.field.start + factor.component * space.size + quadrature.nodes(space)

    return [
        (places(quadrature, row), places(quadrature, column), np.asarray(entries))
        for (quadrature, row, column), entries in element_matrices(form, samples, unknowns).items()
    ]
