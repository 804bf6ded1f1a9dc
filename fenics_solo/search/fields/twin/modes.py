"""Modes: fields that solve (K - λ M) φ = 0, whatever their sign and their size.

With no load to cancel, one solve alone gives K and M, up to a factor. They give every solve's
eigenvalue, and with those known, the differences between solves tell springs from masses.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from ....fem.integrals import Factor, Integral, Samples, gradient, jacobian
from ....fem.layout import Field, Kind
from ....types import Array
from . import constants as c
from .equation import Equation
from .hypotheses import Seen
from .identification import Identifier
from .norms import rounded_peak
from .stages import Adjoint, Context, Unknowns


def alone(field: Field, seen: Seen) -> Seen:
    """One solve against no motion at all. An eigenvalue that is not known is taken for 1.

    It is the newest whose design varies widely, as any law fits a uniform one.
    """
    assert field.eigenvalue is not None
    designs = [it for it in field.inputs if it.kind is Kind.DESIGN]
    ranges = np.array([sum(np.ptp(x.of(it)) for x in designs) for it in seen.solutions])
    varied = seen.solutions[int(np.argmax(ranges >= c.FAR * ranges.max()))]
    where, moving = field.eigenvalue.where, seen.moving.copy()
    moving[where] = True
    return Seen(_against_rest(field, varied, varied[where][0] or 1), moving, seen.unknown)


def eigenvalue_of(
    identifier: Identifier, equation: Equation, solution: Array, moving: Array
) -> float:
    """The λ that leaves the least of K φ - λ M φ inside."""
    field = equation.vocabulary.field
    assert field.eigenvalue is not None
    pair = _against_rest(field, solution)
    rows = identifier.rows(pair, moving, equation.scheme)
    at_one, flux, _ = rows.balance(equation)
    pair[0][field.eigenvalue.where] = 0
    at_zero = identifier.rows(pair, moving, equation.scheme).balance(equation)
    stiff = at_zero.errors * at_zero.flux / flux
    stiff, inert = (it[0, ~rows.outer] for it in (stiff, stiff - at_one))
    trust, value = np.ones(stiff.size), 0.0
    for _ in range(c.ROBUST_ROUNDS):
        value = (trust * stiff) @ inert / ((trust * inert) @ inert + 1e-300)
        errors = (stiff - value * inert) ** 2
        trust = 1 / (errors + errors.mean() + c.NOISE**2)
    return float(value)


def is_vibrating(identifier: Identifier, mode: Equation, seen: Seen) -> bool:
    """A smooth field under a load can pass for a mode in one solve. But between solves the load
    cancels, and then the mass explains nothing."""
    words = mode.vocabulary
    stiff = {
        group: weights
        for group, weights in mode.weights.items()
        if words.field.eigenvalue not in words.terms[group.term].fields
    }
    massless = identifier.misfit(replace(mode, weights=stiff), seen)
    return mode.wall_misfit < c.NO_EQUATION and identifier.misfit(mode, seen) < c.GAIN * massless


def _against_rest(field: Field, solution: Array, eigenvalue: float = 1) -> list[Array]:
    assert field.eigenvalue is not None
    mode, rest = solution.copy(), solution.copy()
    mode[field.eigenvalue.where], rest[field.where] = eigenvalue, 0
    return [mode, rest]


class Vibration:
    """Gives the eigenvalue of a `mode`, which keeps its rank among the eigenvalues.

    The lowest is rounded off as a peak of 1 / λ is, so that a crossing has no kink.
    """

    def __init__(self, mode: Field, form: Sequence[Integral], moving: Array) -> None:
        assert mode.eigenvalue is not None
        self._mode, self._form, self._slot = mode, form, mode.eigenvalue.start
        self._places, self._unknowns = np.r_[mode.where], Unknowns(moving[mode.where])
        self.fields: Sequence[Field] = [mode.eigenvalue]

    def load(self, solution: Array, context: Context) -> None:
        values = self._spectrum(solution)[0]
        context.ranks[self._mode] = int(np.argmin(np.abs(values - solution[self._slot])))
        context.loads[self._slot] = solution[self._slot] / self._chosen(values, context)[0]

    def solve(self, solution: Array, context: Context) -> Adjoint:
        values, modes = self._spectrum(solution)
        (value, shares), gain = self._chosen(values, context), context.loads[self._slot]
        solution[self._slot] = gain * value

        def adjoint(partial: Array, _: Array) -> None:
            """dλ = φᵀ (dK - λ dM) φ, where φᵀ M φ = 1."""
            for k in np.flatnonzero(shares > c.LEAST_SHARE * shares.max()):
                state = solution.copy()
                state[self._places], state[self._slot] = modes[k], values[k]
                rates = gradient(self._form, Samples(state, state), self._is_input)
                for field, rate in rates.items():
                    partial[field.where] += gain * shares[k] * partial[self._slot] * rate.ravel()

        return adjoint

    def _is_input(self, factor: Factor) -> bool:
        return factor.field is not self._mode and factor.field.kind in (Kind.DESIGN, Kind.SOLVED)

    def _chosen(self, values: Array, context: Context) -> tuple[float, Array]:
        """The eigenvalue, and its derivative by each of `values`."""
        if rank := context.ranks[self._mode]:
            return values[rank], np.eye(values.size)[rank]
        peak, shares = rounded_peak(1 / values, context.sharpness)
        return 1 / peak, shares / (peak * values) ** 2

    def _spectrum(self, solution: Array) -> tuple[Array, Array]:
        """The lowest positive eigenvalues and their modes, by Lanczos on K⁻¹ M."""
        state, unknowns, scale = solution.copy(), self._unknowns, solution[self._slot]
        matrices = []
        for state[self._slot] in (0, scale):
            blocks = jacobian(self._form, Samples(state), [self._mode])
            matrices.append(unknowns.matrix(blocks, self._places, state.size))
        stiffness, mass = matrices[0], (matrices[0] - matrices[1]) / scale
        solver, order = unknowns.factorised(stiffness), unknowns.order

        def inverse(load: Array) -> Array:
            return solver(np.bincount(order, load, self._places.size), False)[order]

        count, start = min(c.MODES, order.size - 1), np.cos(np.arange(order.size) ** 2.0)
        try:
            rates, vectors = eigsh(
                mass, count, stiffness, which="LA", v0=start, tol=c.NOISE,
                maxiter=c.LANCZOS_RESTARTS, Minv=LinearOperator(mass.shape, inverse, dtype=float),
            )  # fmt: skip
        except ArpackError as error:
            raise np.linalg.LinAlgError("its eigenvalues were not found") from error
        if not np.allclose(np.sum(vectors * (stiffness @ vectors), axis=0), 1):
            raise np.linalg.LinAlgError("its stiffness is not positive")
        if not (kept := np.flatnonzero(rates > 0)[::-1]).size:
            raise np.linalg.LinAlgError("it has no positive eigenvalue")
        modes = np.zeros((kept.size, self._places.size))
        modes[:, order] = (vectors[:, kept] / np.sqrt(rates[kept])).T
        return 1 / rates[kept], modes
