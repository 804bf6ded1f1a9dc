"""Moduli: positive factors exp(spline(s)) that all of a material's stiffness shares.

They hold what a sum of polynomial laws cannot: a law over many decades, as behind a projection, and
a product of laws, as where a conductivity follows both the density and the temperature.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline, PPoly

from ...fem.integrals import Factor, Function, Product
from ...fem.layout import Field
from ...types import Array
from .. import constants as c
from .finite_strain import since, squared_gradient, squared_strain
from .invariant import earlier_steps
from .laws import scaled
from .terms import Term, is_vector, name_of

# Closer near the ends, where a SIMP law has its knee.
_EVEN = np.linspace(-1, 1, c.MODULUS_INTERVALS + 1)
_KNOTS = np.pad((_EVEN + np.sin(_EVEN * np.pi / 2)) / 2, 3, "edge")
SIZE = c.MODULUS_INTERVALS + 3
PLACES = np.convolve(_KNOTS[1:-1], np.ones(3) / 3, "valid")  # where each weight acts most
_SLOPES = np.diff(np.eye(SIZE), axis=0) / np.diff(PLACES)[:, None]
BENDS = np.diff(_SLOPES, axis=0) * (2 / c.MODULUS_INTERVALS)


class Invariant(NamedTuple):
    """What a modulus may depend on. A `squared` one spans decades, so its logarithm is taken."""

    name: str
    products: Sequence[Product]
    squared: bool = False
    since: Field | None = None  # as for a term

    def acts_on(self, term: Term) -> bool:
        return term.stiff and not (self.squared and term.bulk)


def invariants(u: Field, densities: Sequence[Factor]) -> Iterator[Invariant]:
    """The `densities` come first."""
    yield from (Invariant(name_of(density), [(1, (density,))]) for density in densities)
    if not u.space.is_nodal:
        return
    if u.components == 1:
        yield Invariant(u.name, [(1, (Factor(u),))])
    if is_vector(u):
        # Plane strain has the deviator of a solid.
        deviators = [squared_strain(u, -1 / d) for d in sorted({u.components, 3})]
        yield from (Invariant(f"|dev ε({u.name})|²", deviator, True) for deviator in deviators)
        for w, deviator in product(earlier_steps(u), deviators):
            yield Invariant(f"|dev ε({u.name} - {w.name})|²", since(deviator, u, w), True, w)
    elif u.space.degree:
        yield Invariant(f"|∇{u.name}|²", squared_gradient(u), True)


@dataclass(frozen=True, eq=False)
class Spline:
    """With a `floor`, the `interval` is of log(s + floor). Beyond it, the growth levels off."""

    weights: Array
    interval: Array
    floor: float = 0.0

    @classmethod
    def first(cls, seen: Array, squared: bool) -> Spline:
        floor = float(c.LEAST_INVARIANT * np.median(seen) + 1e-300) * squared
        low, high = (
            np.quantile(np.log(seen.clip(0) + floor), (0, c.INVARIANT_QUANTILE))
            if squared
            else (seen.min(), seen.max())
        )
        # A flat one could not tell what yields from what does not.
        return cls(
            -PLACES / 2 * squared, np.array([low, max(high, low + 1e-9 * abs(low) + 1e-300)]), floor
        )

    def like(self, law: Function) -> Spline:
        """On this one's interval."""
        places = self.interval.mean() + np.linspace(-1, 1, 4 * SIZE) * np.ptp(self.interval) / 2
        values = law(s := np.exp(places) - self.floor if self.floor else places)
        least = 0 if isinstance(law, Spline) else c.FAINTEST_LAW * np.abs(values).max()
        weights = np.linalg.lstsq(
            self.basis(s).toarray(), np.log(np.hypot(values, least)), rcond=None
        )[0]
        return Spline(weights, self.interval, self.floor)

    def basis(self, s: Array) -> sparse.csr_matrix:
        """Give a row for each of `s`, which count as the nearest end if they lie beyond it."""
        return BSpline.design_matrix(self._scaled(s).ravel().clip(-1, 1), _KNOTS, 3).tocsr()

    def __call__(self, s: Array) -> Array:
        t = self._scaled(s)
        inside = t.clip(-1, 1)
        exponent = self._pieces(inside)
        if (beyond := t != inside).any():
            exponent[beyond] += self._pieces(inside[beyond], 1) * np.tanh((t - inside)[beyond])
        return np.exp(exponent)

    def derivative(self, s: Array) -> Array:
        t = self._scaled(s)
        inside, stretch = t.clip(-1, 1), 2 / np.ptp(self.interval)
        stretch = stretch / (s.clip(0) + self.floor) if self.floor else stretch
        return self(s) * self._pieces(inside, 1) * (1 - np.tanh(t - inside) ** 2) * stretch

    def _scaled(self, s: Array) -> Array:
        return scaled(np.log(s.clip(0) + self.floor) if self.floor else s, self.interval)

    @cached_property
    def _pieces(self) -> PPoly:
        whole = PPoly.from_spline((_KNOTS, self.weights, 3))
        return PPoly(whole.c[:, 3:-3], whole.x[3:-3])
