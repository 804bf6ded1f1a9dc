"""The local quantities whose integrals, under windows, an objective may be made of."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...fem.integrals import Composite, Factor, Integral, Modulus, Product, jet
from ...fem.layout import FEWEST_STEPS, Field, Kind
from ...types import Array
from .. import constants as c
from ..library.finite_strain import Power
from ..library.terms import is_vector, name_of
from ..solve.forward import Model


class Quantity(NamedTuple):
    """A `basic` one may also lie under a learned window."""

    name: str
    products: Sequence[Product]
    basic: bool = False

    @property
    def fields(self) -> set[Field]:
        return {factor.field for _, factors in self.products for factor in factors}

    @property
    def is_linear(self) -> bool:
        return len(self.products[0][1]) == 1


def quantities(
    varying: Sequence[Field], watched: Sequence[Field], given: Sequence[Field], solution: Array
) -> list[Quantity]:
    """List the quantities of the `varying` fields, alone and with the `given`. The `watched` also
    come in sums."""
    # A mask is a window, and not something to be tracked.
    data = [g for g in given if g.space.degree or not np.isin(g.of(solution), (0, 1)).all()]
    alone = [fields[0] for fields in summed(varying).values() if len(fields) == 1]
    densities = [f for f in alone if f.width == 1][: c.MOST_DATA // 2]
    found: list[Quantity] = []
    for u in alone:
        found += (own := list(_of_one(u)))
        found += (_misfit(u, d) for d in data[: c.MOST_DATA] if d.width == u.width == u.components)
        if u.kind is Kind.SOLVED:
            others = (Factor(w) for w in densities if w.start < u.start)
            found += (_times(w, q) for w in others for q in own if q.basic)
    for members in (members for members in summed(watched).values() if len(members) > 1):
        found += _in_total([list(_of_one(u)) for u in members])
    return found


def summed(fields: Iterable[Field]) -> dict[str, list[Field]]:
    """Name each field alone, and then those that are alike together, as they most often count
    alike.

    They are load cases, or the parts of an amplitude. Many are time steps, of which only the first
    and the last are also taken alone.
    """
    alike: dict[object, list[Field]] = defaultdict(list)
    for u in (fields := list(fields)):
        alike[u.kind, u.space, u.components].append(u)
    inner = {u for steps in alike.values() if len(steps) >= FEWEST_STEPS for u in steps[2:-1]}
    found = {
        u.name + "'" * any(u.name == w.name for w in fields[:i]): [u]
        for i, u in enumerate(fields)
        if u not in inner
    }
    return found | {
        f"{steps[0].name} to {steps[-1].name}": steps for steps in alike.values() if len(steps) > 1
    }


def _in_total(each: Sequence[Sequence[Quantity]]) -> Iterator[Quantity]:
    for same in zip(*each, strict=True):
        listed = (
            " + ".join(q.name for q in same)
            if len(same) < FEWEST_STEPS
            else f"{same[0].name} + … + {same[-1].name}"
        )
        yield Quantity(f"({listed})", [p for q in same for p in q.products], same[0].basic)


def energies(model: Model) -> dict[str, list[Integral]]:
    """Return the twin's own terms with the field in place of its test function, each and all
    together.

    Then the powers of an eigenvalue, such as a frequency or a period.
    """
    found: dict[str, list[Integral]] = {}
    for name, fields in summed(f for f in model.fields if f in model.terms).items():
        own = [_untested(integral) for field in fields for integral in model.terms[field].values()]
        own = [
            term
            for term in own
            if not any(isinstance(f, Composite) for _, fs in term.products for f in fs)
        ]
        held = [[f.field for f in integral.products[0][1]] for integral in own]
        if quadratic := [
            integral for integral, two in zip(own, held, strict=True) if two == two[:1] * 2
        ]:
            found[f"the energy of {name}"] = quadratic
        if len(fields) == 1 < len(own):
            found |= {
                f"part {k} of the energy of {name}": [integral] for k, integral in enumerate(own, 1)
            }
    for field in (f for f in model.fields if f.kind is Kind.EIGENVALUE):
        powers = {f"{field.name}^{p}": Power(p) for p in (0.5, -0.5, -1)}
        for name, power in (powers | {f"log {field.name}": Power(0, True)}).items():
            modulus = Modulus([(1, (Factor(field),))], power)
            found[name] = [Integral(model.layout.cells, [(1, ())], moduli=[modulus])]
    return found


def _untested(term: Integral) -> Integral:
    products = [(n, (test._replace(test=False), *rest)) for n, (test, *rest) in term.products]
    return replace(term, products=products)


def _of_one(u: Field) -> Iterator[Quantity]:
    values = [jet(u, i) for i in range(u.width)]
    axes = range(1, u.space.mesh.dimension + 1)
    yield from (Quantity(name_of(f), [(1, (f,))], basic=True) for f in values)
    yield Quantity(f"|{u.name}|²", [(1, (f, f)) for f in values], basic=True)
    if len(values) > 1:
        yield from (Quantity(f"{name_of(f)}²", [(1, (f, f))]) for f in values)
    if not (u.space.degree and u.space.is_nodal):
        return
    gradients = [f._replace(axis=d) for f in values for d in axes]
    squares: list[Product] = [(1, (f, f)) for f in gradients]
    yield Quantity(f"|∇{u.name}|²", squares, basic=True)
    yield from (Quantity(name_of(f), [(1, (f,))]) for f in gradients)
    if is_vector(u):
        crossed = [(1.0, (f, Factor(u, f.axis - 1, f.component + 1))) for f in gradients]
        yield Quantity(f"|sym ∇{u.name}|²", squares + crossed)


def _misfit(u: Field, d: Field) -> Quantity:
    pairs = [(Factor(u, i), Factor(d, i)) for i in range(u.components)]
    products = [p for f, g in pairs for p in ((1, (f, f)), (-2, (f, g)), (1, (g, g)))]
    return Quantity(f"|{u.name} - {d.name}|²", products, basic=True)


def _times(weight: Factor, quantity: Quantity) -> Quantity:
    products = [(number, (weight, *factors)) for number, factors in quantity.products]
    return Quantity(f"{weight.field.name} ({quantity.name})", products)
