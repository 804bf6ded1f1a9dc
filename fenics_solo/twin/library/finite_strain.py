"""Measures of strain, as polynomials of H = ∇u. The deformation gradient is F = I + H."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import permutations, product
from typing import NamedTuple

import numpy as np

from ...fem.integrals import Factor, Modulus, Product, derivatives
from ...fem.layout import Field
from ...types import Array

Polynomial = Sequence[Product]


class Power(NamedTuple):
    """(s + shift)^exponent, times log s if `logarithmic`. It is NaN where s is negative."""

    exponent: float
    logarithmic: bool = False
    shift: float = 0.0

    def __call__(self, s: Array) -> Array:
        with np.errstate(all="ignore"):
            return (s + self.shift) ** self.exponent * (np.log(s) if self.logarithmic else 1)

    def derivative(self, s: Array) -> Array:
        with np.errstate(all="ignore"):
            factor = self.exponent * np.log(s) + 1 if self.logarithmic else self.exponent
            return factor * (s + self.shift) ** (self.exponent - 1)


def squared_gradient(u: Field, offset: int = 0) -> Polynomial:
    """|H|². An `offset` of `MEAN` takes the cell's mean of H, here and below."""
    axes = range(1, u.space.mesh.dimension + 1)
    return [(1, (Factor(u, i, offset + d),) * 2) for i in range(u.components) for d in axes]


def squared_strain(u: Field, trace: float, offset: int = 0) -> Polynomial:
    """|ε|² + trace (tr ε)², where ε = (H + Hᵀ) / 2."""
    pairs = list(product(range(u.components), repeat=2))
    h = {(i, j): Factor(u, i, offset + j + 1) for i, j in pairs}
    return _merged(
        [(0.5, (h[i, j], h[other])) for i, j in pairs for other in ((i, j), (j, i))]
        + [(trace, (h[i, i], h[j, j])) for i, j in pairs]
    )


def since(polynomial: Polynomial, u: Field, w: Field) -> Polynomial:
    """Put u - w in place of u."""

    def difference(f: Factor) -> Polynomial:
        return [(1, (f,)), *[(-1, (f._replace(field=w),))] * (f.field is u and not f.test)]

    return [p for n, factors in polynomial for p in _times([(n, ())], *map(difference, factors))]


def finite_strain(u: Field) -> Iterator[tuple[str, Polynomial, Sequence[Modulus]]]:
    """Return the terms P : ∇v by which two hyperelastic materials differ from a linear one.

    St Venant-Kirchhoff has P = F (λ tr E I + 2 μ E), where E = (FᵀF - I) / 2. A neo-Hookean one has
    P = μ (F - F⁻ᵀ) + λ g F⁻ᵀ, where g is log J or J (J - 1), and F⁻ᵀ = cof F / J.
    """
    parts = range(u.components)
    pairs = list(product(parts, repeat=2))
    f = {(i, j): [(1.0, (Factor(u, i, j + 1),)), *[(1.0, ())] * (i == j)] for i, j in pairs}
    green = {
        (i, j): _merged(
            [
                *[(-0.5, ())] * (i == j),
                *(p for k in parts for p in _times(f[k, i], f[k, j], [(0.5, ())])),
            ]
        )
        for i, j in pairs
    }
    trace = [p for i in parts for p in green[i, i]]

    def tested(stress: dict[tuple[int, int], Polynomial], least: int) -> Polynomial:
        return [
            (n, (Factor(u, i, j + 1, test=True), *factors))
            for (i, j), entry in stress.items()
            for n, factors in _merged(entry) if len(factors) >= least
        ][::-1]  # fmt: skip

    stretch = {(i, j): [p for k in parts for p in _times(f[i, k], green[k, j])] for i, j in pairs}
    yield "Green shear", tested(dict(stretch), 2), ()
    yield "Green dilatation", tested({(i, j): _times(f[i, j], trace) for i, j in pairs}, 2), ()
    volume: Polynomial = []  # J = det F, by Leibniz's formula
    for order in permutations(parts):
        sign = round(np.linalg.det(np.eye(len(parts))[list(order)]))
        volume = _merged(
            [*volume, *_times([(sign, ())], *(f[entry] for entry in enumerate(order)))]
        )
    by_entry = derivatives(volume, lambda _: True)  # cof F = ∂J/∂F
    cofactor: dict[tuple[int, int], Polynomial] = {
        (i, j): by_entry[Factor(u, i, j + 1)] for i, j in pairs
    }
    for name, function in (
        ("1 / J", Power(-1)),
        ("log J / J", Power(-1, True)),
        ("J - 1", Power(1, shift=-1)),
    ):
        yield f"({name}) cof F", tested(cofactor, 0), [Modulus(volume, function)]


def _times(*polynomials: Polynomial) -> Polynomial:
    found: Polynomial = [(1, ())]
    for other in polynomials:
        found = [(m * n, (*left, *right)) for m, left in found for n, right in other]
    return found


def _merged(polynomial: Polynomial) -> Polynomial:
    numbers: dict[tuple[Factor, ...], float] = defaultdict(float)
    for number, factors in polynomial:
        numbers[tuple(sorted(factors, key=lambda f: (f.component, f.axis)))] += number
    return [(number, factors) for factors, number in numbers.items() if number]
