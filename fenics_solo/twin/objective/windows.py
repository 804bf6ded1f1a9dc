"""Windows: weights on the cells or on the outer facets, under which a quantity is integrated."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping

import numpy as np
from scipy.spatial.distance import cdist

from ...fem.layout import Field, Layout
from ...fem.quadrature import Quadrature
from ...space.smoothing import hats
from ...types import Array
from .. import constants as c
from ..identify.equation import Equation
from ..library.robin import RobinTerm
from ..library.terms import AXES


def cell_windows(layout: Layout, masks: Iterable[Field], solution: Array) -> dict[str, Array]:
    """Return the whole domain, and each given field that has one value in a cell."""
    found = {"dx": np.ones(layout.mesh.size)}
    for mask in masks:
        if mask.components == 1 and not mask.space.degree:
            name = mask.name if mask.name.startswith("dx") else f"{mask.name} dx"
            found[name] = mask.of(solution)[0, mask.space.nodes[0]]
    return found


def facet_windows(
    layout: Layout, on_cells: Mapping[str, Array], equations: Iterable[Equation]
) -> dict[str, Array]:
    """List the windows of the cells, the sides of the box, and each spring's place."""
    found = {name.replace("dx", "ds", 1): w[layout.facets.cells] for name, w in on_cells.items()}
    for axis, x in zip(AXES, layout.facets.positions, strict=False):
        for end in x.min(), x.max():
            found[f"ds at {axis} = {end:.3g}"] = 1.0 * np.all(abs(x - end) <= 1e-9 * np.ptp(x), 0)
    for equation in equations:
        found |= {f"ds at {name}": marks for name, _, marks in springs(equation, on_nodes=False)}
    distinct_windows = {window.tobytes(): name for name, window in reversed(found.items())}
    return {name: w for name, w in found.items() if name in distinct_windows.values() and w.any()}


def springs(equation: Equation, on_nodes: bool) -> Iterator[tuple[str, RobinTerm, Array]]:
    """Mark the facets, or the outer nodes, on which a Robin term has each of its few values."""
    for number, values in equation.robin_terms.items():
        robin = equation.library.robin_terms[number]
        levels = np.round(values / (np.abs(values).max() + 1e-300), c.BOUNDARY_DIGITS)
        if (
            robin.on_nodes == on_nodes
            and len(distinct := np.unique(levels[levels != 0])) <= c.MOST_REGIONS
        ):
            for level in distinct:
                yield (
                    f"the Robin term of {values[levels == level][0]:.3g}",
                    robin,
                    1.0 * (levels == level),
                )


class RadialBasis:
    """Gaussians that cover the items at each of several widths, for a mask that is not given.

    They act on a grid, so that their cost does not grow with the mesh. `scales` numbers each one's
    width, from the widest.
    """

    def __init__(self, quadrature: Quadrature) -> None:
        centres = quadrature.positions.mean(axis=1).T
        extent = np.ptp(centres, axis=0).max() or 1.0
        spacing = extent / c.FINEST_GRID
        while (grid := hats(centres, spacing).astype(float)).shape[1] > c.MOST_GRID_NODES:
            spacing *= np.sqrt(2)
        totals = np.ravel(grid.sum(axis=0))
        nodes, self._grid = (grid.T @ centres) / np.maximum(totals, 1e-300)[:, None], grid
        rbfs, widths = [], extent / 2.0 ** np.arange(1, 1 + np.log2(extent / spacing / 1.2) // 1)
        for width in widths:
            middles = np.unique(np.round((centres - centres.min(axis=0)) / width), axis=0)
            distances = cdist(centres.min(axis=0) + middles * width, nodes, "sqeuclidean")
            rbfs.append(np.exp(-distances / (2 * (c.RBF_WIDTH * width) ** 2)))
        self._rbfs = np.vstack(rbfs)
        self.scales = np.repeat(np.arange(len(rbfs)), [len(scale) for scale in rbfs])

    def integrals(self, by_item: Array) -> Array:
        """Map from (quantity, item) to (quantity, radial basis function)."""
        return (self._rbfs @ (self._grid.T @ by_item.T)).T

    def window(self, weights: Array) -> Array:
        return self._grid @ (weights @ self._rbfs)
