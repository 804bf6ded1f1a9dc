"""A candidate term of the weak form of a field u, whose test function is v."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property

from ...fem.integrals import Factor, Modulus, Product, jet, parts_of
from ...fem.layout import Field
from ...fem.quadrature import COMPONENT

AXES = "xyz"


class Use(Enum):
    """When a term is offered: the first two at once, and the others if a misfit remains."""

    LEAD = auto()  # it may be the term that fixes the equation's scale
    USUAL = auto()
    GIVEN = auto()  # by the user
    RARE = auto()
    DISCRETE = auto()  # what reduced integration or stabilisation make of the usual ones
    FINITE = auto()  # what large rotations add
    POWER = auto()  # what properties add that are polynomials of the field itself
    JET = auto()  # one value or derivative of the test function, times one of a field
    QUADRATIC = auto()  # or times two


@dataclass(frozen=True, eq=False)
class Term:
    """The `stiff` terms of an equation are one material's, and so may share a law.

    The first factor of each product is the test function's.
    """

    name: str
    products: Sequence[Product]
    use: Use = Use.USUAL
    stiff: bool = False
    moduli: Sequence[Modulus] = ()
    bulk: bool = False  # the part of a dilatation that does not yield
    since: Field | None = None  # the earlier step from which it measures the strain

    @property
    def is_load(self) -> bool:
        """Whether it holds no field, so that it counts only under a law."""
        return not self.fields

    @cached_property
    def is_mass(self) -> bool:
        """Whether it holds a field, and no derivative."""
        return not self.is_load and not any(f.direction for f in self._factors)

    @cached_property
    def is_linear(self) -> bool:
        """Whether it is a sum of jets."""
        return self.use is not Use.GIVEN and all(len(fs) == 2 for _, fs in self.products)

    @property
    def is_diffusive_power(self) -> bool:
        return self.use is Use.POWER and not self.is_mass

    @cached_property
    def fields(self) -> set[Field]:
        return {f.field for f in self._factors if not f.test}

    @property
    def _factors(self) -> Iterable[Factor]:
        return (f for _, factors in self.products for factor in factors for f in parts_of(factor))


def summed(name: str, products: Iterable[tuple[Factor, ...]], use: Use = Use.USUAL) -> Term:
    return Term(name, [(1, factors) for factors in products], use)


def tested(u: Field, component: int = 0, direction: int = 0) -> Factor:
    return jet(u, component, direction, test=True)


def is_vector(field: Field) -> bool:
    """Whether it has a component for each axis. In one dimension a scalar is none."""
    return field.width == field.space.mesh.dimension > 1


def name_of(factor: Factor) -> str:
    field, i = factor.field, factor.component * factor.field.space.width + factor.axis // COMPONENT
    name = field.name + ("" if field.width == 1 else f"_{AXES[i] if is_vector(field) else i}")
    return f"∂{name}/∂{AXES[factor.direction - 1]}" if factor.direction else name
