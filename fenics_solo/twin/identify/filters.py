"""A density filter that is no equation: ρ = gain projection(W x), where W takes weighted means.

The projection is that of Wang, Lazarov and Sigmund (2011).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy import sparse
from scipy.optimize import least_squares
from scipy.sparse.linalg import LinearOperator

from ...memory import Memory
from ...types import Array
from .. import constants as c
from .kernels import Kernel, Means


@dataclass(frozen=True, eq=False)
class Filter:
    """The projection is tanh(β (y - η)), or nothing for a β of 0. `fixed` marks passive variables.

    The `misfit` is a share of the field's change.
    """

    means: Means
    kernel: Kernel
    fixed: Array
    gains: Array
    projection: tuple[float, float] = 0.0, 0.0
    misfit: float = 0.0

    @cached_property
    def matrix(self) -> sparse.csr_matrix | LinearOperator:
        return self.means.matrix(self.kernel, self.fixed)

    def __call__(self, design: Array) -> Array:
        return self.gains * _projected(self.matrix @ design, *self.projection)

    def pulled_back(self, design: Array, partial: Array) -> Array:
        beta = self.projection[0]
        derivative = (
            beta * (1 - _projected(self.matrix @ design, *self.projection) ** 2) if beta else 1
        )
        return self.matrix.T @ (self.gains * derivative * partial)

    def error(self, solutions: Sequence[Array]) -> float:
        source, target = self.means.source.where, self.means.target.where
        left = np.array([solution[target] - self(solution[source]) for solution in solutions])
        return _share(left, np.array([solution[target] for solution in solutions]))

    def memory(self) -> Memory:
        radius, shape, *flags = self.kernel
        return {
            "radius": np.array(radius), "shape": np.array(shape), "fixed": self.fixed,
            "flags": np.array(flags, dtype=int), "gains": self.gains,
            "projection": np.array(self.projection), "misfit": np.array(self.misfit),
        }  # fmt: skip

    @classmethod
    def recalled(cls, means: Means, memory: Memory) -> Filter:
        kernel = Kernel(float(memory["radius"]), str(memory["shape"]), *memory["flags"].tolist())
        (beta, eta), misfit = memory["projection"].tolist(), float(memory["misfit"])
        return cls(means, kernel, memory["fixed"], memory["gains"], (beta, eta), misfit)


def fit_filter(means: Means, solutions: Sequence[Array], known: Filter | None) -> Filter:
    """Fit a filter to a field that the model shows."""
    designs, wanted = (
        np.array([solution[f.where] for solution in solutions])
        for f in (means.source, means.target)
    )
    moves = np.ptp(wanted, axis=0) > 0

    @cache
    def fitted(kernel: Kernel) -> Filter:
        plain = Filter(means, kernel, ~moves, 1.0 * moves)
        smooth = (plain.matrix @ designs.T).T
        # A gain on each node makes up for other ways to treat the boundary.
        ours, theirs = smooth[0] - smooth[1:], wanted[0] - wanted[1:]
        ridge = c.NOISE * np.mean(ours**2) + 1e-300
        gains = moves * ((ours * theirs).sum(axis=0) + ridge) / ((ours**2).sum(axis=0) + ridge)
        best = replace(plain, gains=gains, misfit=_share(wanted - gains * smooth, wanted))
        if best.misfit > c.EXACT_FILTER:
            beta, eta, gain = _projection(smooth[:, moves], wanted[:, moves])
            misfit = _share(wanted - moves * gain * _projected(smooth, beta, eta), wanted)
            if misfit < best.misfit:
                return Filter(means, kernel, ~moves, moves * gain, (beta, eta), misfit)
        return best

    return fitted(
        means.best(
            lambda trial: fitted(trial).misfit,
            known.kernel if known else None,
            False,
            c.NO_EQUATION,
        )[0]
    )


def _projected(smooth: Array, beta: float, eta: float) -> Array:
    return np.tanh(beta * (smooth - eta)) if beta else smooth


def _projection(smooth: Array, wanted: Array) -> tuple[float, float, float]:
    """β, η and the gain, by least squares on some of the values."""
    smooth, wanted = (
        values.ravel()[:: 1 + values.size // c.INNER_ROWS] for values in (smooth, wanted)
    )
    start = 1 / (np.ptp(smooth) + 1e-300), smooth.mean(), np.ptp(wanted), wanted.mean()
    found = least_squares(
        lambda p: p[2] * np.tanh(p[0] * (smooth - p[1])) + p[3] - wanted, start, max_nfev=40
    )
    beta, eta, gain, _ = found.x.tolist()
    return beta, eta, gain


def _share(left: Array, whole: Array) -> float:
    return float(
        np.linalg.norm(left[0] - left[1:]) / (np.linalg.norm(whole[0] - whole[1:]) + 1e-300)
    )
