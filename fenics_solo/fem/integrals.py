"""Integrals of products of fields, with their derivatives.

A weak form is such an integral in which one factor is the test function. Its derivative by that is
the residual, and with the adjoint state in its place, its other derivatives give the sensitivity.
"""

from __future__ import annotations

import functools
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


class Samples:
    """A solution at the points of any quadrature. `tests` stands for the test functions."""

    def __init__(self, solution: Array, tests: Array | None = None) -> None:
        self.solution, self.tests = solution, tests
        self._known: dict[tuple[Quadrature, Factor], Array] = {}

    def __call__(self, quadrature: Quadrature, factor: Factor) -> Array:
        if (quadrature, factor) not in self._known:
            source = self.tests if factor.test else self.solution
            assert source is not None
            values = factor.field.of(source)[factor.component]
            self._known[quadrature, factor] = quadrature.sample(
                factor.field.space, factor.axis, values
            )
        return self._known[quadrature, factor]

    def product(self, quadrature: Quadrature, factors: Iterable[Factor], start: Array) -> Array:
        return functools.reduce(np.multiply, (self(quadrature, f) for f in factors), start)


@dataclass(frozen=True, eq=False)
class Integral:
    """∫ (fixed(x) + Σ laws) Σ products."""

    quadrature: Quadrature
    products: Sequence[Product]
    fixed: Array | float = 1.0
    laws: Sequence[Law] = ()

    @property
    def factors(self) -> set[Factor]:
        found = {factor for _, factors in self.products for factor in factors}
        return found | {law.argument for law in self.laws}

    def times(self, window: Array | float) -> Integral:
        laws = [law._replace(profile=law.profile * window) for law in self.laws]
        return replace(self, fixed=self.fixed * window, laws=laws)

    def coefficient(self, samples: Samples) -> Array | float:
        values = (
            it.profile * it.function(samples(self.quadrature, it.argument)) for it in self.laws
        )
        return sum(values, self.fixed)

    def by_item(self, samples: Samples) -> Array:
        weighted = self.quadrature.weights * self.coefficient(samples)
        return (weighted * self._integrand(samples)).sum(axis=0)

    def _integrand(self, samples: Samples) -> Array:
        terms = (samples.product(self.quadrature, f, np.array(n)) for n, f in self.products)
        return functools.reduce(np.add, terms)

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
        for law in self.laws:
            if varied(law.argument):
                yield law.argument, self._rate(samples, law) * self._integrand(samples)

    def second_partials(
        self, samples: Samples, unknowns: Collection[Field]
    ) -> Iterator[tuple[tuple[Factor, Factor], Array]]:
        """Likewise by the test function, which is the first factor, and by each of `unknowns`."""
        quadrature = self.quadrature
        weighted = _Weighted(quadrature, self.coefficient(samples))
        rates = [(it, self._rate(samples, it)) for it in self.laws if it.argument.field in unknowns]
        for number, (test, *factors) in self.products:
            for k, factor in enumerate(factors):
                if factor.field in unknowns:
                    start = number * weighted([test, *factors])
                    rest = factors[:k] + factors[k + 1 :]
                    yield (test, factor), samples.product(quadrature, rest, start)
            for law, rate in rates:
                yield (test, law.argument), samples.product(quadrature, factors, number * rate)

    def _rate(self, samples: Samples, law: Law) -> Array:
        rate = law.function.rate(samples(self.quadrature, law.argument))
        return self.quadrature.weights * (law.profile * rate)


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
) -> Array:
    """The derivative by the nodal values of the `varied` factors, laid out like a solution."""
    local: dict[tuple[Quadrature, Field, int], Array | float] = defaultdict(float)
    for integral in integrals:
        quadrature = integral.quadrature
        for (field, component, axis, _), weighted in integral.partials(samples, varied):
            local[quadrature, field, component] += quadrature.tested(field.space, axis, weighted)
    found = np.zeros(samples.solution.size)
    for (quadrature, field, component), values in local.items():
        field.of(found)[component] += quadrature.assembled(field.space, np.asarray(values))
    return found


def residual(form: Iterable[Integral], samples: Samples) -> Array:
    return gradient(form, samples, lambda factor: factor.test)


def jacobian(
    form: Iterable[Integral], samples: Samples, unknowns: Collection[Field]
) -> list[Block]:
    """The residual's derivative by `unknowns`, as element matrices."""
    blocks: dict[tuple[Quadrature, Factor, Factor], Array | float] = defaultdict(float)
    for integral in form:
        quadrature = integral.quadrature
        for pair, weighted in integral.second_partials(samples, unknowns):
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
