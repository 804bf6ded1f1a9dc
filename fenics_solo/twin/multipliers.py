"""Which of the fields on one space an equation belongs to.

A constraint such as div u = 0 holds with the test functions of any field on the pressure's space,
so it fits a temperature there just as well. But a Lagrange multiplier acts on what it constrains,
by the transposed term.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ..fem.layout import Field, Kind
from ..types import Array
from .identify.equation import Equation
from .library.terms import is_vector


def in_order(solved: Sequence[Field]) -> list[Field]:
    """Put the fields on cells first, as most are a material or of no use to the others, and rivals
    for a constraint after what it constrains."""

    def rank(u: Field) -> tuple[bool, float]:
        return bool(u.space.degree), max([u.start, *(w.start + 0.5 for w, _ in _contests(u))])

    return sorted(solved, key=rank)


def are_rivals(u: Field, w: Field) -> bool:
    """Whether they are solved together and share their test functions."""
    together = u is w or (u in w.inputs and w in u.inputs)
    return together and u.space is w.space and u.components == w.components and bool(u.space.degree)


def taken_constraints(u: Field, equations: Mapping[Field, Equation], solution: Array) -> set[Field]:
    """Find the vectors on which some other field acts more like a multiplier than `u` does."""
    return {
        w
        for w, rivals in _contests(u)
        if w in equations
        and _action(u, equations[w], solution)
        < max(_action(q, equations[w], solution) for q in rivals)
    }


def _contests(u: Field) -> Iterator[tuple[Field, list[Field]]]:
    mutual = [w for w in u.inputs if w.kind is Kind.SOLVED and u in w.inputs]
    if u.width == 1 and (rivals := [q for q in mutual if q.space is u.space and q.width == 1]):
        yield from ((w, rivals) for w in mutual if is_vector(w))


def _action(q: Field, equation: Equation, solution: Array) -> float:
    terms = equation.library.terms
    sizes = [
        np.abs(weights).max()
        for group, weights in equation.weights.items()
        if terms[group.term].fields == {q} and not terms[group.term].is_mass
    ]
    return max(sizes, default=0.0) * float(np.ptp(q.of(solution)))
