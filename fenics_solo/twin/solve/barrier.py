"""A barrier that keeps a descent from turning the cells of a moving mesh inside out."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...fem.integrals import Integral, Samples, gradient
from ...fem.layout import Field, Layout
from ...types import Array
from .predictor import Output


class Barred(NamedTuple):
    """An `output` plus `weight` Σ log²(r / r₀), over the cells whose volume has shrunk to a share r
    < r₀.

    r₀ is the `least`. With it the descent slides along that limit, where it would otherwise stop at
    the first cell.
    """

    output: Output
    layout: Layout
    positions: Field
    weight: float
    least: float

    def fields(self, layout: Layout) -> set[Field]:
        return self.output.fields(layout) | {self.positions}

    def evaluate(self, samples: Samples, design: Array, derive: bool) -> tuple[float, Array, Array]:
        value, partial, direct = self.output.evaluate(samples, design, derive)
        cells = self.layout.cells
        volumes = samples.moved(cells, self.positions).weights.sum(axis=0)
        depths = np.minimum(np.log(volumes / cells.weights.sum(axis=0) / self.least), 0)
        if derive:
            weights = 2 * self.weight * depths[None] / volumes
            linearised = Integral(cells, [(1, ())], weights, positions=self.positions)
            partial = partial.copy()
            partial[self.positions.where] += gradient([linearised], samples, bool)[
                self.positions
            ].ravel()
        return value + self.weight * float(depths @ depths), partial, direct
