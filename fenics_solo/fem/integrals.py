"""Integrals of products of fields, with their derivatives.

A weak form is such an integral in which one factor is the test function. Its derivative by that is
the residual, and with the adjoint state in its place, its other derivatives give the sensitivity.
"""

from __future__ import annotations

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from ..types import Array
from .layout import Field
from .quadrature import Quadrature


class Factor(NamedTuple):
    """A component's value (`axis` 0) or derivative, of a field or of its test function."""

    field: Field
    component: int = 0
    axis: int = 0
    test: bool = False

    def of(self, solution: Array) -> Array:
        """The component's nodal values."""
        return self.field.of(solution)[self.component]


Product = tuple[float, tuple[Factor, ...]]
Block = tuple[Array, Array, Array]  # rows (a, item), columns (b, item), entries (a, b, item)


class Function(Protocol):
    def __call__(self, argument: Array, /) -> Array: ...

    def rate(self, argument: Array, /) -> Array: ...


class Law(NamedTuple):
    """`profile(x) * function(argument(x))`."""

    profile: Array | float
    argument: Factor
    function: Function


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

    def __call__(self, quadrature: Quadrature, factor: Factor) -> Array:
        if (quadrature, factor) not in self._known:
            source = self.tests if factor.test else self.solution
            assert source is not None
            values = quadrature.sample(factor.field.space, factor.axis, factor.of(source))
            self._known[quadrature, factor] = values
        return self._known[quadrature, factor]

    def product(self, quadrature: Quadrature, factors: Iterable[Factor], start: Array) -> Array:
        return functools.reduce(np.multiply, (self(quadrature, f) for f in factors), start)

    def polynomial(self, quadrature: Quadrature, products: Iterable[Product]) -> Array:
        terms = (self.product(quadrature, factors, np.array(n)) for n, factors in products)
        return functools.reduce(np.add, terms)

    def modulus(self, quadrature: Quadrature, modulus: Modulus, rate: bool = False) -> Array:
        """Several terms share one, so it is kept."""
        if (key := (quadrature, id(modulus), rate)) not in self._moduli:
            function = modulus.function.rate if rate else modulus.function
            self._moduli[key] = function(self.polynomial(quadrature, modulus.argument)), modulus
        return self._moduli[key][0]


@dataclass(frozen=True, eq=False)
class Integral:
    """∫ (fixed(x) + Σ laws) Π moduli Σ products."""

    quadrature: Quadrature
    products: Sequence[Product]
    fixed: Array | float = 1.0
    laws: Sequence[Law] = ()
    moduli: Sequence[Modulus] = ()

    @property
    def factors(self) -> set[Factor]:
        found = {factor for _, factors in self.products for factor in factors}
        return found | self.arguments

    @property
    def arguments(self) -> set[Factor]:
        """What its coefficient depends on."""
        found = {f for it in self.moduli for _, factors in it.argument for f in factors}
        return found | {law.argument for law in self.laws}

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
        values = (
            it.profile * it.function(samples(self.quadrature, it.argument)) for it in self.laws
        )
        return sum(values, self.fixed)

    def by_item(self, samples: Samples) -> Array:
        weighted = self.quadrature.weights * self.coefficient(samples)
        return (weighted * samples.polynomial(self.quadrature, self.products)).sum(axis=0)

    def partials(
        self, samples: Samples, varied: Callable[[Factor], bool]
    ) -> Iterator[tuple[Factor, Array]]:
        """The weighted integrand's derivative by each `varied` factor, by the product rule."""
        weighted = _Weighted(self.quadrature, self.coefficient(samples))
        for number, factors in self.products:
            for k, factor in enumerate(factors):
                if varied(factor):
                    rest = factors[:k] + factors[k + 1 :]
                    yield factor, samples.product(self.quadrature, rest, number * weighted(factors))
        if rates := list(self._rates(samples, varied)):
            integrand = samples.polynomial(self.quadrature, self.products)
            yield from ((factor, rate * integrand) for factor, rate in rates)

    def second_partials(
        self, samples: Samples, unknowns: Collection[Field]
    ) -> Iterator[tuple[tuple[Factor, Factor], Array]]:
        """Likewise by the test function, which is the first factor, and by each of `unknowns`."""
        quadrature = self.quadrature
        weighted = _Weighted(quadrature, self.coefficient(samples))
        rates = list(self._rates(samples, lambda factor: factor.field in unknowns))
        for number, (test, *factors) in self.products:
            for k, factor in enumerate(factors):
                if factor.field in unknowns:
                    start = number * weighted([test, *factors])
                    rest = factors[:k] + factors[k + 1 :]
                    yield (test, factor), samples.product(quadrature, rest, start)
            for argument, rate in rates:
                yield (test, argument), samples.product(quadrature, factors, number * rate)

    def _rates(
        self, samples: Samples, varied: Callable[[Factor], bool]
    ) -> Iterator[tuple[Factor, Array]]:
        """The weighted coefficient's derivative by each `varied` factor, by the chain rule."""
        at = self.quadrature
        for profile, argument, function in self.laws:
            if varied(argument):
                rate = profile * function.rate(samples(at, argument))
                yield argument, at.weights * self._modulated(samples, rate, self.moduli)
        for modulus in self.moduli:
            if inner := derivatives(modulus.argument, varied):
                others = (it for it in self.moduli if it is not modulus)
                outer = at.weights * samples.modulus(at, modulus, rate=True)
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
        tables = (self._quadrature.table(f.field.space, f.axis) for f in factors)
        return self._summed if all(table.shape[1] == 1 for table in tables) else self._each


def total(integrals: Iterable[Integral], samples: Samples) -> float:
    return float(sum(integral.by_item(samples).sum() for integral in integrals))


def gradient(
    integrals: Iterable[Integral], samples: Samples, varied: Callable[[Factor], bool]
) -> dict[Field, Array]:
    """The derivative by the nodal values of the `varied` factors, with a row for each component."""
    local: dict[tuple[Quadrature, Field, int], Array | float] = defaultdict(float)
    for integral in integrals:
        quadrature = integral.quadrature
        for (field, component, axis, _), weighted in integral.partials(samples, varied):
            local[quadrature, field, component] += quadrature.tested(field.space, axis, weighted)
    found = {field: np.zeros((field.components, field.space.size)) for _, field, _ in local}
    for (quadrature, field, component), values in local.items():
        found[field][component] += quadrature.assembled(field.space, np.asarray(values))
    return found


def residual(form: Iterable[Integral], samples: Samples, fields: Iterable[Field]) -> Array:
    """At the nodes of `fields`, end to end."""
    found = gradient(form, samples, lambda factor: factor.test)
    rows = (found[f] if f in found else np.zeros(f.components * f.space.size) for f in fields)
    return np.concatenate([it.ravel() for it in rows])


def jacobian(
    form: Iterable[Integral], samples: Samples, unknowns: Collection[Field]
) -> list[Block]:
    """The residual's derivative by `unknowns`, as element matrices."""
    blocks: dict[tuple[Quadrature, Factor, Factor], Array | float] = defaultdict(float)
    tangents: dict[tuple[Quadrature, tuple[Factor, Factor]], Array] = {}
    for integral in form:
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

    def places(quadrature: Quadrature, factor: Factor) -> Array:
        space = factor.field.space
        return factor.field.start + factor.component * space.size + quadrature.nodes(space)

    return [
        (places(quadrature, row), places(quadrature, column), np.asarray(entries))
        for (quadrature, row, column), entries in blocks.items()
    ]
