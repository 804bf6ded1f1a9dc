"""The local quantities whose integrals, under windows, an objective may be made of."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ....fem.integrals import Factor, Integral, Product
from ....fem.layout import Field, Kind
from ....types import Array
from . import constants as c
from .prediction import Model
from .terms import AXES, is_vector, name_of


class Quantity(NamedTuple):
    """A `basic` one may also lie under a window that has to be learned."""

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
    """Of the `varying` fields, alone and with the `given`. The `watched` also come in sums."""
    # A mask is a window, and not something to be tracked.
    data = [g for g in given if g.space.degree or not np.isin(g.of(solution), (0, 1)).all()]
    data = data[: c.MOST_DATA]
    densities = [f for f in varying if f.components == 1][: c.MOST_DATA // 2]
    found: list[Quantity] = []
    alike: dict[object, list[list[Quantity]]] = defaultdict(list)
    for u in varying:
        own = list(_of_one(u))
        alike[u.kind, u.space, u.components] += [own] * (u in watched)
        found += own
        found += (q for d in data if d.components == u.components for q in _misfits(u, d))
        if u.kind is Kind.SOLVED:
            others = (Factor(w) for w in densities if w.start < u.start)
            found += (_times(w, q) for w in others for q in own if q.basic)
    # Load cases, or the real and imaginary parts of an amplitude, most often count alike.
    for members in (members for members in alike.values() if len(members) > 1):
        for same in zip(*members, strict=True):
            products = [product for q in same for product in q.products]
            name = f"({' + '.join(q.name for q in same)})"
            found.append(Quantity(name, products, same[0].basic))
    weights = [Factor(g) for g in data if g.components == 1 and g.space.degree]
    return found + [_times(w, q) for w in weights for q in found if q.basic]


def energies(model: Model) -> dict[str, list[Integral]]:
    """The twin's own terms with the field in place of its test function, each and all together."""
    found: dict[str, list[Integral]] = {}
    for field, terms in model.terms.items():
        own = [_untested(it) for it in terms.values() if field in model.fields]
        quadratic = [it for it in own if [f.field for f in it.products[0][1]] == [field, field]]
        if quadratic:
            found[f"the energy of {field.name}"] = quadratic
        # As in homogenisation, where the strain is that of the field plus a given one.
        if any(len(it.products[0][1]) == 1 and it.products[0][1][0].axis for it in own):
            found[f"the stiffness of {field.name}"] = [replace(own[0], products=[(1, ())])]
        if len(own) > 1:
            found |= {
                f"part {k} of the energy of {field.name}": [it] for k, it in enumerate(own, 1)
            }
    return found


def _untested(term: Integral) -> Integral:
    products = [(n, (test._replace(test=False), *rest)) for n, (test, *rest) in term.products]
    return replace(term, products=products)


def _of_one(u: Field) -> Iterator[Quantity]:
    values = [Factor(u, i) for i in range(u.components)]
    axes = range(1, u.space.mesh.dimension + 1)
    yield from (Quantity(name_of(f), [(1, (f,))], basic=True) for f in values)
    yield Quantity(f"|{u.name}|²", [(1, (f, f)) for f in values], basic=True)
    if len(values) > 1:
        yield from (Quantity(f"{name_of(f)}²", [(1, (f, f))]) for f in values)
    if not u.space.degree:
        return
    slopes = [f._replace(axis=d) for f in values for d in axes]
    squares: list[Product] = [(1, (f, f)) for f in slopes]
    yield Quantity(f"|∇{u.name}|²", squares, basic=True)
    yield from (Quantity(f"∂{name_of(f)}/∂{AXES[f.axis - 1]}", [(1, (f,))]) for f in slopes)
    if is_vector(u):
        crossed = [(f, Factor(u, f.axis - 1, f.component + 1)) for f in slopes]
        for name, sign in (("sym ∇", 1), ("curl ", -1)):
            yield Quantity(f"|{name}{u.name}|²", squares + [(sign, pair) for pair in crossed])
        trace = [f for f in slopes if f.axis == f.component + 1]
        yield Quantity(f"(div {u.name})²", [(1, (f, g)) for f in trace for g in trace])


def _misfits(u: Field, d: Field) -> Iterator[Quantity]:
    def squared(axes: Sequence[int]) -> list[Product]:
        pairs = [(Factor(u, i, a), Factor(d, i, a)) for i in range(u.components) for a in axes]
        return [p for f, g in pairs for p in ((1, (f, f)), (-2, (f, g)), (1, (g, g)))]

    yield Quantity(f"|{u.name} - {d.name}|²", squared([0]), basic=True)
    if u.space.degree and d.space.degree:
        yield Quantity(f"|∇({u.name} - {d.name})|²", squared(range(1, u.space.mesh.dimension + 1)))
    if u.components > 1:
        inner = [(1, (Factor(u, i), Factor(d, i))) for i in range(u.components)]
        yield Quantity(f"{u.name} · {d.name}", inner)


def _times(weight: Factor, quantity: Quantity) -> Quantity:
    products = [(number, (weight, *factors)) for number, factors in quantity.products]
    return Quantity(f"{weight.field.name} ({quantity.name})", products)
