"""Outside codes whose fields no equation of the twin's can fit."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from fenics_solo.types import Array
from models import layouts
from models.outside import Nodal


class Noisy(Nodal):
    """Each nodal value has a random error of 0.01%, which is large beside a short step's change."""

    def __init__(self, model: layouts.Layout) -> None:
        super().__init__(model)
        self._rng = np.random.default_rng(0)

    def __call__(self, design: Array) -> tuple[float, dict[str, Array]]:
        value, fields = super().__call__(design)
        return value, {"u": fields["u"] * self._rng.normal(1, 1e-4, fields["u"].shape)}


def grainy(model: layouts.Layout) -> Nodal:
    """Each cell's stiffness is off by a hidden 10% or so."""
    model.grain = np.random.default_rng(0).lognormal(0, 0.1, model.domain.size)
    return Nodal(model)


class Refined(Nodal):
    """It splits each cell into four, and shows only the nodes that it was given."""

    def __init__(self, build: Callable[[int], layouts.Layout], rows: int) -> None:
        super().__init__(build(rows))
        self._shape, self.model = self.model.shape, build(2 * rows)
        self.gradient = self._gradient

    def __call__(self, design: Array) -> tuple[float, dict[str, Array]]:
        model = self.model
        value = model(np.kron(design.reshape(self._shape), np.ones((2, 2))).ravel())[0]
        return value, {"u": model.solution[model.dofs[::2, ::2]].reshape(len(self.mesh[0]), -1)}

    def _gradient(self) -> Array:
        return self.model.gradient().reshape(self._shape[0], 2, -1, 2).sum(axis=(1, 3)).ravel()
