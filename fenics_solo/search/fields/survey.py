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
from ..strategy import Memory
from . import constants as c
from .progress import Progress

Stripes = list[float]  # axis, half waves, phase


@dataclass
class Survey:
    """`waiting` are to be solved. `ranked` are solved, each after its violation and cost."""

    after: int = c.FIRST_SURVEY
    waiting: list[Stripes] = field(default_factory=list)
    ranked: list[list[float]] = field(default_factory=list)

    @property
    def running(self) -> bool:
        return bool(self.waiting or self.ranked)

    def due(self, space: Space, spent: int, progress: Progress) -> bool:
        """Not before an evaluation is `spent` for every two variables: then it costs little."""
        laid_out = space.coordinates is not None and not space.discrete.any()
        rough = progress.steps >= c.JUDGED and progress.predicted < c.ROUGH * progress.steps
        return laid_out and rough and spent >= max(self.after, space.size / 2)

    def begin(self, space: Space, spent: int, rng: np.random.Generator) -> None:
        self.after = c.RARER_SURVEY * spent
        for axis, extent in enumerate(Geometry(space).extent):
            for halves in np.unique(np.linspace(1, extent, c.STRIPE_WIDTHS).round()):
                phases = np.array([0, np.pi]) + rng.uniform(-c.STRIPE_SHIFT, c.STRIPE_SHIFT, 2)
                self.waiting += [[axis, float(halves), phase] for phase in phases.tolist()]

    def note(self, stripes: Stripes, rank: tuple[float, float]) -> None:
        self.ranked = sorted([*self.ranked, [*map(float, rank), *stripes]])[: c.STRIPES_FOLLOWED]

    def memory(self) -> Memory:
        waiting, ranked = np.array(self.waiting), np.array(self.ranked)
        return {"after": np.array(self.after), "waiting": waiting, "ranked": ranked}

    @classmethod
    def recalled(cls, memory: Memory) -> Survey:
        return cls(*(memory[name].tolist() for name in ("after", "waiting", "ranked")))

    def best(self) -> Stripes:
        return self.ranked.pop(0)[2:]


def striped(space: Space, stripes: Stripes) -> Array:
    geometry, (axis, halves, phase) = Geometry(space), stripes
    along = geometry.points[:, int(axis)] / geometry.extent[int(axis)]
    return 0.5 + c.STRIPE_AMPLITUDE * np.cos(np.pi * halves * along + phase)
