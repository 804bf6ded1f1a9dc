"""Refit an equation under the ways in which other codes integrate."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from ...fem.quadrature import LUMPED
from .equation import Equation
from .selection import Search, better


def plain_equation(search: Search) -> Equation:
    return schemes(search, search.plain())


def schemes(search: Search, equation: Equation) -> Equation:
    """Try lumped masses, laws on each cell's mean density or its corners, and other Gauss rules."""
    library, mesh, own = (
        search.library,
        search.library.layout.mesh,
        search.library.field.space.degree,
    )

    def under(known: Equation, **changed: int) -> Equation:
        scheme = known.scheme._replace(**changed)  # type: ignore[arg-type]
        return (
            known
            if scheme == known.scheme
            else better(known, partial(search.refitted, replace(known, scheme=scheme)))
        )

    if (
        own == 1
        and library.field.space.is_nodal
        and any(library.terms[g.term].is_mass for g in equation.weights)
    ):
        equation = under(equation, lumped=not equation.scheme.lumped)
    smooth = any(library.densities[i].field.space.degree for i in search.densities)
    degree = 2 * max(own, 1)  # as it takes for a stiffness
    linear = smooth and degree == 2 and mesh.is_simplex
    rules = [(degree, True)] * smooth + [(degree, False)] + [(LUMPED, False)] * linear
    rules += [(4, False)] * (linear and mesh.kind == "triangle")
    rules += [(2, mean) for mean in {False, smooth} if degree > 2]
    for degree, mean in rules:
        equation = under(equation, degree=degree, mean=mean)
    return equation
