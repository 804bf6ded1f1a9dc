"""The stage that gives the eigenvalue of a mode, from (K - λ M) φ = 0."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from ...fem.integrals import Factor, Integral, Samples, gradient, jacobian
from ...fem.layout import Field, Kind
from ...types import Array
from .. import constants as c
from .aggregates import rounded_peak
from .direct import Unknowns
from .stages import Adjoint, Context


class Vibration:
    """Gives the eigenvalue of a `mode`, which keeps its rank among the eigenvalues.

    The lowest is rounded off as a peak of 1 / λ is, so that a crossing has no kink.
    """

    def __init__(self, mode: Field, form: Sequence[Integral], moving: Array) -> None:
        assert mode.eigenvalue is not None
        self._mode, self._form, self._slot = mode, form, mode.eigenvalue.start
        self._places, self._unknowns = np.r_[mode.where], Unknowns([mode], moving[mode.where])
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
                derivatives = gradient(self._form, Samples(state, state), self._is_input)
                for field, derivative in derivatives.items():
                    partial[field.where] += (
                        gain * shares[k] * partial[self._slot] * derivative.ravel()
                    )

        return adjoint

    def _is_input(self, factor: Factor) -> bool:
        return factor.field is not self._mode and factor.field.kind in (Kind.DESIGN, Kind.SOLVED)

    def _chosen(self, values: Array, context: Context) -> tuple[float, Array]:
        """Return the eigenvalue, and its derivative by each of `values`."""
        if rank := context.ranks[self._mode]:
            return values[rank], np.eye(values.size)[rank]
        peak, shares = rounded_peak(1 / values, context.sharpness)
        return 1 / peak, shares / (peak * values) ** 2

    def _spectrum(self, solution: Array) -> tuple[Array, Array]:
        """Return the lowest positive eigenvalues and their modes, by Lanczos on K⁻¹ M."""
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
            derivatives, vectors = eigsh(
                mass, count, stiffness, which="LA", v0=start, tol=c.NOISE,
                maxiter=c.LANCZOS_RESTARTS, Minv=LinearOperator(mass.shape, inverse, dtype=float),
            )  # fmt: skip
        except ArpackError as error:
            raise np.linalg.LinAlgError("its eigenvalues were not found") from error
        if not np.allclose(np.sum(vectors * (stiffness @ vectors), axis=0), 1):
            raise np.linalg.LinAlgError("its stiffness is not positive")
        if not (kept := np.flatnonzero(derivatives > 0)[::-1]).size:
            raise np.linalg.LinAlgError("it has no positive eigenvalue")
        modes = np.zeros((kept.size, self._places.size))
        modes[:, order] = (vectors[:, kept] / np.sqrt(derivatives[kept])).T
        return 1 / derivatives[kept], modes
