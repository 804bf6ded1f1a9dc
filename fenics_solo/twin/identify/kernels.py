"""A density filter's weighted means (Bruns and Tortorelli 2001), and the search for its kernel."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import minimize_scalar
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from scipy.spatial import KDTree

from ...fem.layout import Field, Layout
from ...types import Array
from .. import constants as c
from .helmholtz import Helmholtz

# Of the distance over the radius, and how far each reaches. For one radius, all are about as wide.
SHAPES: dict[str, tuple[Callable[[Array], Array], float]] = {
    "cone": (lambda d: 1 - d, 1.0),
    "Gaussian": (lambda d: np.exp(-((d / 0.4) ** 2) / 2), 1.6),
    "disc": (np.ones_like, 0.8),
}
HELMHOLTZ = "Helmholtz"
APART = 2
NO_PADDING, IN_THE_BOX, ALL_ROUND = range(3)


class Kernel(NamedTuple):
    """It may be `weighted` by volume. If `passive`, variables that never move keep their values,
    and if that is `APART`, they count in no other's mean either.

    A convolution on a grid sees void beyond the mesh, which is its `padding`.
    """

    radius: float
    shape: str = "cone"
    weighted: int = False
    passive: int = False
    padding: int = NO_PADDING


class Means:
    """The matrices W from the nodes of `source` to those of `target`."""

    def __init__(self, layout: Layout, source: Field, target: Field) -> None:
        self.source, self.target, cells = source, target, layout.cells
        self._places, self._tree = source.space.places, KDTree(target.space.places)
        shares = np.broadcast_to(cells.weights.sum(axis=0), source.space.nodes.shape)
        self._volumes, self._sources = cells.assembled(source.space, shares), KDTree(self._places)
        self._widest = (
            np.ptp(self._places, axis=0).max() / 2
        )  # any smooth field is like a wider one
        self._reach, self._distances = 0.0, sparse.csr_matrix((0, 0))
        self._helmholtz = cache(partial(Helmholtz, source.space, layout.rules))
        # One that is shown at the nodes gets an equation of its own instead.
        unseen = target is source or not (source.space.degree or target.space.degree)
        self._shapes = [*SHAPES, *[HELMHOLTZ] * (unseen and target.space.size == source.space.size)]

    @property
    def identity(self) -> Kernel:
        """A kernel that reaches no neighbour."""
        return Kernel(c.EXACT * self._spacing)

    def matrix(self, kernel: Kernel, fixed: Array) -> sparse.csr_matrix | LinearOperator:
        kept = 1.0 * fixed * bool(kernel.passive)
        if kernel.shape == HELMHOLTZ:
            free, held = (aslinearoperator(sparse.diags(share)) for share in (1 - kept, kept))
            return free @ self._helmholtz().operator(kernel.radius) + held
        if self._reach < (reach := SHAPES[kernel.shape][1] * kernel.radius):
            self._reach, self._distances = reach, self._within(self._sources, reach)
        found = _weights(self._distances, kernel)
        if kernel.passive == APART:
            found.data *= 1 - kept[found.indices]
        totals = np.ravel(found.sum(axis=1))
        if kernel.weighted:
            found.data *= self._volumes[found.indices]
            totals = np.ravel(found.sum(axis=1))
        elif kernel.padding and (void := self._void(reach * (kernel.padding == ALL_ROUND))).size:
            totals += np.ravel(_weights(self._within(KDTree(void), reach), kernel).sum(axis=1))
        found = sparse.diags((1 - kept) / (totals + 1e-300)) @ found
        return (found + sparse.diags(kept) if kernel.passive else found).tocsr().sorted_indices()

    def best(
        self, error: Callable[[Kernel], float], known: Kernel | None, fixed: bool, promising: float
    ) -> tuple[Kernel, float]:
        """Return the kernel with the least `error`. It gives up unless a first scan is `promising`.

        With `fixed`, some variables never move.
        """
        error, kinks = cache(error), np.linalg.norm(self._places[1:] - self._places[0], axis=1)

        def refined(kernel: Kernel, steps: int = c.RADIUS_STEPS) -> Kernel:
            """Refine the radius by Brent's method, which is slow at a kink. The error has one
            wherever the radius just reaches a neighbour, and a whole number of cells is the usual
            choice."""
            if steps > c.ROUGH_RADIUS_STEPS:
                rough = refined(kernel, c.ROUGH_RADIUS_STEPS)
                if error(rough) > c.ROUGH_MISFIT:  # more digits of it would change nothing
                    return rough
            found = minimize_scalar(
                lambda radius: error(kernel._replace(radius=float(radius))) ** 2,
                bounds=(kernel.radius / c.RADIUS_RATIO, kernel.radius * c.RADIUS_RATIO),
                options={"maxiter": steps, "xatol": c.NOISE * kernel.radius},
            )
            radii = found.x, kinks[np.abs(kinks - found.x).argmin()]
            return min(
                kernel, *(kernel._replace(radius=float(radius)) for radius in radii), key=error
            )

        best = known or self._scanned(error, 0)
        if error(best) > c.PROVEN_MISFIT:  # designs that were too alike may have misled it
            best = min(best, *(self._scanned(error, k) for k in {0, APART * fixed}), key=error)
        # Between two radii of the scan, the right one may lie in a narrow dip.
        if error(best) <= promising or best.radius > c.RADIUS_RATIO * self._spacing:
            best = refined(best)
        if error(best) > promising or best.radius > self._widest:
            return best, error(best)
        if error(best) > c.EXACT_FILTER:
            uneven = np.ptp(self._volumes) > c.EXACT * self._volumes.max()
            flags = itertools.product(
                range(1 + uneven), range(1 + APART * fixed), range(3 if self._is_grid else 1)
            )
            other = min(
                best,
                *(Kernel(*best[:2], *flag) for flag in flags if not flag[0] * flag[2]),
                key=error,
            )
            best = best if other == best else refined(other)
        for shape in self._shapes:
            if error(best) > c.EXACT_FILTER and shape != best.shape:
                other = refined(best._replace(shape=shape), c.ROUGH_RADIUS_STEPS)
                best = refined(other) if error(other) < error(best) else best
        return best, error(best)

    def _scanned(self, error: Callable[[Kernel], float], passive: int) -> Kernel:
        """Outwards from the nearest neighbours, until the error has risen twice."""
        tried = [Kernel(c.RADIUS_RATIO * self._spacing, passive=passive)]
        while (
            min(tried, key=error) in tried[-2:]
            and (radius := c.RADIUS_RATIO * tried[-1].radius) < self._widest
            and self._tree.n * (3 * radius / self._spacing) ** self._tree.m < c.MOST_FILTER_ENTRIES
        ):
            tried.append(Kernel(radius, passive=passive))
        return min(tried, key=error)

    @cached_property
    def _spacing(self) -> float:
        return float(
            np.median(self._sources.query(self._places[:: 1 + self._sources.n // 200], 2)[0][:, 1])
        )

    @cached_property
    def _is_grid(self) -> bool:
        steps = (self._places - self._places.min(axis=0)) / self._spacing
        return bool(np.abs(steps - steps.round()).max() < c.PROVEN_MISFIT)

    def _void(self, margin: float) -> Array:
        """Return the places of the grid that are not the mesh's, up to a `margin` beyond its
        box."""
        low, more = self._places.min(axis=0), np.ceil(margin / self._spacing)
        axes = (
            np.arange(-more, n + more + 1)
            for n in np.round(np.ptp(self._places, axis=0) / self._spacing)
        )
        grid = low + self._spacing * np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, low.size)
        return grid[self._sources.query(grid)[0] > self._spacing / 2]

    def _within(self, sources: KDTree, reach: float) -> sparse.csr_matrix:
        pairs = self._tree.sparse_distance_matrix(sources, 1.001 * reach, output_type="ndarray")
        entries = pairs["v"] + 1e-300, (pairs["i"], pairs["j"])
        return sparse.csr_matrix(entries, (self._tree.n, sources.n))


def _weights(distances: sparse.csr_matrix, kernel: Kernel) -> sparse.csr_matrix:
    (profile, reach), found = SHAPES[kernel.shape], distances.copy()
    found.data = profile(found.data / kernel.radius) * (found.data <= reach * kernel.radius)
    found.eliminate_zeros()
    return found
