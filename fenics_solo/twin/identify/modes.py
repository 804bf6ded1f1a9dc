"""Modes: fields that solve (K - λ M) φ = 0, whatever their sign and their size.

With no load to cancel, one solve alone gives K and M, up to a factor. They give every solve's
eigenvalue, and with those known, the differences between solves tell springs from masses.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...fem.layout import Field, Kind
from ...types import Array
from .. import constants as c
from .equation import Equation
from .identifier import Identifier
from .selection import Seen


def alone(field: Field, seen: Seen) -> Seen:
    """Compare one solve against no motion at all. An eigenvalue that is not known is taken for 1.

    It is the newest whose design varies widely, as any law fits a uniform one.
    """
    assert field.eigenvalue is not None
    designs = [w for w in field.inputs if w.kind is Kind.DESIGN]
    ranges = np.array([sum(np.ptp(x.of(solution)) for x in designs) for solution in seen.solutions])
    varied = seen.solutions[int(np.argmax(ranges >= c.FAR * ranges.max()))]
    where, moving = field.eigenvalue.where, seen.moving.copy()
    moving[where] = True
    eigenvalue = abs(varied[where][0]) or 1  # a poor mass may have given it the wrong sign
    return Seen(_against_rest(field, varied, eigenvalue), moving, seen.unknown)


def eigenvalue_of(
    identifier: Identifier, equation: Equation, solution: Array, moving: Array
) -> float:
    """Return the λ that leaves the least of K φ - λ M φ inside."""
    field = equation.library.field
    assert field.eigenvalue is not None
    pair = _against_rest(field, solution)
    rows = identifier.rows(pair, moving, equation.scheme)
    at_one, flux, _ = rows.balance(equation)
    pair[0][field.eigenvalue.where] = 0
    at_zero = identifier.rows(pair, moving, equation.scheme).balance(equation)
    stiff = at_zero.errors * at_zero.flux / flux
    stiff, inert = (change[0, ~rows.outer] for change in (stiff, stiff - at_one))
    trust, value = np.ones(stiff.size), 0.0
    for _ in range(c.ROBUST_ROUNDS):
        value = (trust * stiff) @ inert / ((trust * inert) @ inert + 1e-300)
        errors = (stiff - value * inert) ** 2
        trust = 1 / (errors + errors.mean() + c.NOISE**2)
    return float(value)


def is_vibrating(identifier: Identifier, mode: Equation, seen: Seen) -> bool:
    """A smooth field under a load can pass for a mode in one solve. But between solves the load
    cancels, and then the mass explains nothing."""
    library = mode.library
    stiff = {
        group: weights
        for group, weights in mode.weights.items()
        if library.field.eigenvalue not in library.terms[group.term].fields
    }
    massless = identifier.misfit(replace(mode, weights=stiff), seen)
    return (
        mode.boundary_misfit < c.NO_EQUATION and identifier.misfit(mode, seen) < c.GAIN * massless
    )


def _against_rest(field: Field, solution: Array, eigenvalue: float = 1) -> list[Array]:
    assert field.eigenvalue is not None
    mode, rest = solution.copy(), solution.copy()
    mode[field.eigenvalue.where], rest[field.where] = eigenvalue, 0
    return [mode, rest]
