"""The local quantities whose integrals, under windows, an objective may be made of."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ....fem.integrals import Factor, Integral, Modulus, Product
from ....fem.layout import FEWEST_STEPS, Field, Kind
from ....types import Array
from . import constants as c
from .kinematics import Power
from .prediction import Model
from .terms import AXES, is_vector, name_of


class Quantity(NamedTuple):
    """A `basic` one may also lie under a learned window, and a `timed` one only so."""

    name: str
    products: Sequence[Product]
    basic: bool = False
    timed: bool = False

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
    every_datum, data = data, data[: c.MOST_DATA]
    alone = [fields[0] for fields in summed(varying).values() if len(fields) == 1]
    densities = [f for f in alone if f.components == 1][: c.MOST_DATA // 2]
    found: list[Quantity] = []
    for u in alone:
        found += (own := list(_of_one(u)))
        found += (q for d in data if d.components == u.components for q in _misfits(u, d))
        if u.kind is Kind.SOLVED:
            others = (Factor(w) for w in densities if w.start < u.start)
            found += (_times(w, q) for w in others for q in own if q.basic)
    for name, members in summed(watched).items():
        if len(members) > 1:
            found += _in_total([list(_of_one(u)) for u in members])
        if len(members) >= FEWEST_STEPS:
            found += _in_time(name, members, every_datum)
    weights = [Factor(g) for g in data if g.components == 1 and g.space.degree]
    return found + [_times(w, q) for w in weights for q in found if q.basic]


def summed(fields: Iterable[Field]) -> dict[str, list[Field]]:
    """Each field alone, and then those that are alike together, as they most often count alike.

    They are load cases, or the parts of an amplitude. Many are time steps, of which only the first
    and the last are also taken alone.
    """
    alike: dict[object, list[Field]] = defaultdict(list)
    for u in (fields := list(fields)):
        alike[u.kind, u.space, u.components].append(u)
    inner = {u for it in alike.values() if len(it) >= FEWEST_STEPS for u in it[2:-1]}
    found = {
        u.name + "'" * any(u.name == w.name for w in fields[:i]): [u]
        for i, u in enumerate(fields)
        if u not in inner
    }
    return found | {f"{it[0].name} to {it[-1].name}": it for it in alike.values() if len(it) > 1}


def _in_total(each: Sequence[Sequence[Quantity]]) -> Iterator[Quantity]:
    for same in zip(*each, strict=True):
        listed = (
            " + ".join(q.name for q in same)
            if len(same) < FEWEST_STEPS
            else f"{same[0].name} + … + {same[-1].name}"
        )
        yield Quantity(f"({listed})", [p for q in same for p in q.products], same[0].basic)


def _in_time(name: str, steps: Sequence[Field], data: Sequence[Field]) -> Iterator[Quantity]:
    """The change from step to step, the misfit from each step's own data, and bells in time."""
    yield from _in_total([list(_misfits(b, a))[:1] for a, b in pairwise(steps)])
    for members in summed(data).values():
        if len(members) >= len(steps) - 1 and members[0].components == steps[0].components:
            pairs = zip(steps[::-1], members[::-1], strict=False)
            yield from _in_total([list(_misfits(u, d)) for u, d in pairs][::-1])
    times = np.linspace(0, c.TIME_BELLS - 1, len(steps))
    for middle in range(c.TIME_BELLS if steps[0].kind is Kind.SOLVED else 0):
        bell = np.exp(-(((times - middle) / c.BELL_WIDTH) ** 2) / 2)
        for i in range(steps[0].components):
            products = [
                (b, (Factor(u, i),))
                for b, u in zip(bell.tolist(), steps, strict=True)
                if b > c.NUGGET
            ]
            yield Quantity(f"({name}, in time)", products, timed=True)


def energies(model: Model) -> dict[str, list[Integral]]:
    """The twin's own terms with the field in place of its test function, each and all together.

    Then the powers of an eigenvalue, such as a frequency or a period.
    """
    found: dict[str, list[Integral]] = {}
    for name, fields in summed(f for f in model.fields if f in model.terms).items():
        own = [_untested(it) for field in fields for it in model.terms[field].values()]
        held = [[f.field for f in it.products[0][1]] for it in own]
        if quadratic := [it for it, two in zip(own, held, strict=True) if two == two[:1] * 2]:
            found[f"the energy of {name}"] = quadratic
        if len(fields) > 1:
            continue
        # As in homogenisation, where the strain is that of the field plus a given one.
        if any(len(it.products[0][1]) == 1 and it.products[0][1][0].axis for it in own):
            found[f"the stiffness of {name}"] = [replace(own[0], products=[(1, ())])]
        if len(own) > 1:
            found |= {f"part {k} of the energy of {name}": [it] for k, it in enumerate(own, 1)}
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
