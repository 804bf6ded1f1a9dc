"""Candidate terms on the boundary or on single nodes: springs, films, radiation, loads, contact."""

from __future__ import annotations

from typing import NamedTuple

from ...fem.integrals import Factor, jet
from ...fem.layout import Field, Kind
from .terms import Term, name_of, summed, tested


class RobinTerm(NamedTuple):
    """A term in the rows of one `component`, on the outer facets or else `on_nodes`.

    One with a `side` is a contact: it acts only where `side` times the component has passed a gap.
    """

    term: Term
    component: int
    on_nodes: bool
    side: int = 0

    @property
    def name(self) -> str:
        return (
            f"{self.term.name} in row {self.component} on {'nodes' if self.on_nodes else 'facets'}"
        )

    @property
    def is_point_spring(self) -> bool:
        (_, (test, *factors)), *_ = self.term.products
        return self.on_nodes and factors == [test._replace(test=False)]


def robin_terms(u: Field) -> list[RobinTerm]:
    places = (False, True) if u.space.degree and u.space.is_nodal else (False,)
    return [
        RobinTerm(term, i, on_nodes, side)
        for i in range(u.components)
        for on_nodes in places
        for term, side in (_on_component(u, i) if u.space.width == 1 else _on_vector(u))
    ]


def _on_component(u: Field, i: int) -> list[tuple[Term, int]]:
    """List a spring or a load by each field, a film by design, radiation, a mass, and contacts."""
    values = [jet(w, j) for w in (u, *u.inputs) if w.kind is not Kind.GIVEN for j in range(w.width)]
    integrands: list[tuple[Factor, ...]] = [(value,) for value in values]
    integrands += [(Factor(u, i), value) for value in values if value.field.kind is Kind.DESIGN]
    integrands += [(Factor(u),) * power for power in (2, 4) if u.components == 1]
    integrands += [] if u.eigenvalue is None else [(Factor(u.eigenvalue), Factor(u, i))]
    integrands += [] if u.positions is None else [()]  # a load on facets that stretch
    return [
        (summed(" ".join(map(name_of, factors)) or "1", [(tested(u, i), *factors)]), 0)
        for factors in integrands
    ] + [
        (Term(f"contact of {name_of(Factor(u, i))} at {side:+}", [(side, (tested(u, i),))]), side)
        for side in (1, -1)
    ]


def _on_vector(u: Field) -> list[tuple[Term, int]]:
    """List an impedance along each axis, for an element whose rows hold all components."""
    alike = [w for w in (u, *u.inputs) if w.kind is Kind.SOLVED and w.width == u.width]
    return [
        (summed(name_of(jet(w, i)), [(tested(u, i), jet(w, i))]), 0)
        for w in alike
        for i in range(u.width)
    ]
