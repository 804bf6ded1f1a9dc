"""All products of jets: the values and first derivatives of the test function and of the fields.

They span every linear operator of second order, and with two factors every quadratic one, however
anisotropic or coupled. Each component of the test function gets its own weights when they are
fitted, so one term here stands for all components.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations_with_replacement, product

from ...fem.integrals import Factor, jet
from ...fem.layout import Field, Kind
from ..constants import MOST_QUADRATIC_JETS
from .terms import Term, Use, name_of, summed


def jets_of(field: Field) -> list[Factor]:
    directions = range(1 + field.space.mesh.dimension * bool(field.space.degree))
    return [jet(field, i, d) for i in range(field.width) for d in directions]


def jet_terms(u: Field) -> Iterator[Term]:
    solved = [u, *(w for w in u.inputs if w.kind is Kind.SOLVED)]
    designs = [w for w in u.inputs if w.kind is Kind.DESIGN]
    # A design's own value enters through the laws.
    gradients = [f for w in designs for f in jets_of(w) if f.direction]
    singles = [*(f for w in solved for f in jets_of(w)), *gradients]
    yield from _terms(u, [(), *((f,) for f in singles)], Use.JET)
    together = [w for w in solved if w.solve == u.solve]
    for fields in ([w for w in solved if w is u or w not in u.siblings], together):
        if len(factors := [f for w in fields for f in jets_of(w)]) <= MOST_QUADRATIC_JETS:
            yield from _terms(u, list(combinations_with_replacement(factors, 2)), Use.QUADRATIC)
            return


def _terms(u: Field, trials: Sequence[tuple[Factor, ...]], use: Use) -> Iterator[Term]:
    tests = [f._replace(test=True) for f in jets_of(u) if not f.component]
    alias = replace(u, name="v", components=1)
    for test, trial in product(tests, trials):
        name = name_of(test._replace(field=alias))
        products = ((test._replace(component=row), *trial) for row in range(u.components))
        yield summed(" ".join([*map(name_of, trial), name]), products, use)
