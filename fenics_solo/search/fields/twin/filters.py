"""A density filter that is no equation: ρ = gain projection(W x), where W takes weighted means.

The kernel's radius is found by a line search, on the filtered field if the model shows it, and
otherwise on the misfit of the equation that it feeds (Bruns and Tortorelli 2001; the projection is
that of Wang, Lazarov and Sigmund 2011).
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import least_squares, minimize_scalar
from scipy.spatial import KDTree

from ....fem.layout import Field, Layout
from ....types import Array
from ...strategy import Memory
from . import constants as c

# Of the distance over the radius, and how far each reaches. For one radius, all are about as wide.
SHAPES: dict[str, tuple[Callable[[Array], Array], float]] = {
    "cone": (lambda d: np.maximum(1 - d, 0), 1.0),
    "Gaussian": (lambda d: np.exp(-((d / 0.4) ** 2) / 2), 1.6),
    "disc": (lambda d: 1.0 * (d <= 0.8), 0.8),
}


class Kernel(NamedTuple):
    """It may be `weighted` by volume. If `passive`, variables that never move keep their values."""

    radius: float
    shape: str = "cone"
    weighted: bool = False
    passive: bool = False


class Means:
    """The matrices W from the nodes of `source` to those of `target`."""

    def __init__(self, layout: Layout, source: Field, target: Field) -> None:
        self.source, self.target, cells = source, target, layout.cells
        self._trees = KDTree(target.space.places), KDTree(source.space.places)
        shares = np.broadcast_to(cells.weights.sum(axis=0), source.space.nodes.shape)
        self._volumes = cells.assembled(source.space, shares)
        self._reach, self._distances = 0.0, sparse.csr_matrix((0, 0))

    def matrix(self, kernel: Kernel, fixed: Array) -> sparse.csr_matrix:
        profile, reach = SHAPES[kernel.shape]
        if self._reach < reach * kernel.radius:
            self._reach = reach * kernel.radius
            pairs = self._trees[0].sparse_distance_matrix(
                self._trees[1], 1.001 * self._reach, output_type="ndarray"
            )
            shape = self.target.space.size, self.source.space.size
            self._distances = sparse.csr_matrix(
                (pairs["v"] + 1e-300, (pairs["i"], pairs["j"])), shape
            )
        found, distances = self._distances.copy(), self._distances.data / kernel.radius
        found.data = profile(distances) * (distances <= reach)
        found.data *= self._volumes[found.indices] if kernel.weighted else 1
        found.eliminate_zeros()
        kept = 1.0 * fixed * kernel.passive
        found = sparse.diags((1 - kept) / (np.ravel(found.sum(axis=1)) + 1e-300)) @ found
        return (found + sparse.diags(kept) if kernel.passive else found).tocsr().sorted_indices()

    def best(
        self,
        error: Callable[[Kernel], float],
        known: Kernel | None,
        passive: bool,
        promising: float,
    ) -> tuple[Kernel, float]:
        """The kernel with the least `error`. It gives up unless a first scan is `promising`."""
        error = cache(error)

        def refined(kernel: Kernel, ratio: float, steps: int) -> Kernel:
            bounds, options = (
                kernel.radius * np.array([1 / ratio, ratio]),
                {"maxiter": steps, "xatol": c.NOISE * kernel.radius},
            )
            radius = minimize_scalar(
                lambda r: error(kernel._replace(radius=float(r))) ** 2,
                bounds=bounds,
                options=options,
            ).x
            return min(kernel, kernel._replace(radius=float(radius)), key=error)

        best = known or self._scanned(error)
        if error(best) > promising:
            return best, error(best)
        best = refined(best, c.RADIUS_RATIO, c.RADIUS_STEPS)
        uneven = np.ptp(self._volumes) > c.EXACT * self._volumes.max()
        flags = [False, True][: 1 + uneven], [False, True][: 1 + passive]
        for others in (
            [(best.shape, *it) for it in itertools.product(*flags)],
            [(it,) for it in SHAPES],
        ):
            for other in others:
                kernel = Kernel(best.radius, *other, *best[1 + len(other) :])
                if error(best) > c.EXACT_FILTER and kernel != best:
                    kernel = refined(kernel, c.RADIUS_RATIO, c.RADIUS_STEPS // 3)
                    best = (
                        refined(kernel, c.RADIUS_RATIO**0.3, c.RADIUS_STEPS)
                        if error(kernel) < error(best)
                        else best
                    )
        return best, error(best)

    def _scanned(self, error: Callable[[Kernel], float]) -> Kernel:
        """Outwards from the nearest neighbours, until the error has risen twice."""
        places, dimension = self._trees[1].data, self._trees[1].m
        spacing = float(
            np.median(self._trees[1].query(places[:: 1 + len(places) // 200], 2)[0][:, 1])
        )
        tried = [Kernel(c.RADIUS_RATIO * spacing)]
        while (
            min(tried, key=error) in tried[-2:]
            and (radius := c.RADIUS_RATIO * tried[-1].radius) < np.ptp(places, axis=0).max() / 2
            and self._trees[0].n * (3 * radius / spacing) ** dimension < c.MOST_FILTER_ENTRIES
        ):
            tried.append(Kernel(radius))
        return min(tried, key=error)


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
    def matrix(self) -> sparse.csr_matrix:
        return self.means.matrix(self.kernel, self.fixed)

    def __call__(self, design: Array) -> Array:
        return self.gains * _projected(self.matrix @ design, *self.projection)

    def pulled_back(self, design: Array, partial: Array) -> Array:
        beta = self.projection[0]
        rate = beta * (1 - _projected(self.matrix @ design, *self.projection) ** 2) if beta else 1
        return self.matrix.T @ (self.gains * rate * partial)

    def error(self, solutions: Sequence[Array]) -> float:
        source, target = self.means.source.where, self.means.target.where
        left = np.array([it[target] - self(it[source]) for it in solutions])
        return _share(left, np.array([it[target] for it in solutions]))

    def memory(self) -> Memory:
        radius, shape, *flags = self.kernel
        return {
            "radius": np.array(radius), "shape": np.array(shape), "flags": np.array(flags),
            "fixed": self.fixed, "gains": self.gains, "projection": np.array(self.projection),
            "misfit": np.array(self.misfit),
        }  # fmt: skip

    @classmethod
    def recalled(cls, means: Means, memory: Memory) -> Filter:
        kernel = Kernel(float(memory["radius"]), str(memory["shape"]), *memory["flags"].tolist())
        (beta, eta), misfit = memory["projection"].tolist(), float(memory["misfit"])
        return cls(means, kernel, memory["fixed"], memory["gains"], (beta, eta), misfit)


def fit_filter(means: Means, solutions: Sequence[Array], known: Filter | None) -> Filter:
    """For a filtered field that the model shows."""
    designs, wanted = (
        np.array([it[f.where] for it in solutions]) for f in (means.source, means.target)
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
        means.best(lambda it: fitted(it).misfit, known and known.kernel, False, c.NO_EQUATION)[0]
    )


def _projected(smooth: Array, beta: float, eta: float) -> Array:
    return np.tanh(beta * (smooth - eta)) if beta else smooth


def _projection(smooth: Array, wanted: Array) -> tuple[float, float, float]:
    """β, η and the gain, by least squares on some of the values."""
    smooth, wanted = (it.ravel()[:: 1 + it.size // c.INNER_ROWS] for it in (smooth, wanted))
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
