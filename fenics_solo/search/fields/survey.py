"""Other starts for a descent that is stuck on a rough objective: stripes of every width.

Where layouts gain by jumps, as when pieces join, no slope leads from one family to another. A few
stripes show which families are good, and a descent from the best ones is short.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ...space.geometry import Geometry
from ...space.space import Space
from ...types import Array

_ROUGH, _JUDGED = 0.3, 20  # fewer of the steps than this were foretold, out of so many or more
_FIRST, _RARER = 40, 6  # evaluations before a survey, and the factor on them before the next
_WIDTHS, _FOLLOWED = 12, 6  # along an axis, at most; of all, those that are descended from
_AMPLITUDE, _SHIFT = 0.4, 0.3  # short of the bounds and off symmetry, so that all can move

Stripes = list[float]  # axis, half waves, phase


@dataclass
class Survey:
    """`waiting` are to be solved. `ranked` are solved, each after its violation and cost."""

    after: int = _FIRST
    waiting: list[Stripes] = field(default_factory=list)
    ranked: list[list[float]] = field(default_factory=list)

    @property
    def running(self) -> bool:
        return bool(self.waiting or self.ranked)

    def due(self, space: Space, spent: int, steps: int, foretold: int) -> bool:
        """Not before an evaluation is `spent` for every two variables: then it costs little."""
        laid_out = space.coordinates is not None and not space.discrete.any()
        rough = steps >= _JUDGED and foretold < _ROUGH * steps
        return laid_out and rough and spent >= max(self.after, space.size / 2)

    def begin(self, space: Space, spent: int, rng: np.random.Generator) -> None:
        self.after = _RARER * spent
        for axis, extent in enumerate(Geometry(space).extent):
            for halves in np.unique(np.linspace(1, extent, _WIDTHS).round()):
                phases = np.array([0, np.pi]) + rng.uniform(-_SHIFT, _SHIFT, 2)
                self.waiting += [[axis, float(halves), phase] for phase in phases.tolist()]

    def note(self, stripes: Stripes, rank: tuple[float, float]) -> None:
        self.ranked = sorted([*self.ranked, [*map(float, rank), *stripes]])[:_FOLLOWED]

    def best(self) -> Stripes:
        return self.ranked.pop(0)[2:]


def striped(space: Space, stripes: Stripes) -> Array:
    geometry, (axis, halves, phase) = Geometry(space), stripes
    along = geometry.points[:, int(axis)] / geometry.extent[int(axis)]
    return 0.5 + _AMPLITUDE * np.cos(np.pi * halves * along + phase)
