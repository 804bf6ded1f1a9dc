"""Spare the search on values the discrete moves that the fields show to be harmful.

A discrete move is never small, so no slope describes it, and many are plainly ruinous: a block set
down in fast flow. What marks them is how much of some field lies where the design changes.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...space.space import Space
from ...types import Array
from ..strategy import Sample
from . import constants as c
from .estimator import Solved


class MoveScreen:
    """`moves` has a row for each: its exposures, and then whether it did harm."""

    def __init__(self, space: Space) -> None:
        self._space, self.moves = space, np.empty((0, 0))

    def learn(self, centre: Solved, sample: Sample, best: float, gained: float) -> None:
        harmful = sample.evaluation.failed or sample.cost - best > c.HARM * gained
        row = np.r_[self._exposures(centre)(sample.point), harmful][None]
        self.moves = (
            np.vstack([self.moves, row])[-c.MOVES_KEPT :]
            if self.moves.shape[1] == row.size
            else row
        )

    def test(self, centre: Solved, rng: np.random.Generator) -> Callable[[Array], bool] | None:
        if not self.moves.size or rng.random() < c.UNSCREENED:
            return None
        exposures, harmful = self.moves[:, :-1], self.moves[:, -1] > 0
        if (~harmful).sum() < c.WITNESSES:
            return None
        limits = np.quantile(exposures[~harmful], c.HARMLESS, axis=0, method="higher")
        beyond = exposures > limits
        caught = beyond[harmful].sum(axis=0)
        caught[(caught < c.WITNESSES) | (caught < c.PRECISION * beyond.sum(axis=0))] = 0
        # The best rule against raising variables, and the best against lowering them.
        half = len(caught) // 2
        rules = [i for i in (caught[:half].argmax(), half + caught[half:].argmax()) if caught[i]]
        measure = self._exposures(centre)
        return (lambda point: bool((measure(point) > limits)[rules].any())) if rules else None

    def _exposures(self, centre: Solved) -> Callable[[Array], Array]:
        here, fields = self._space.to_point(centre.design), np.abs(centre.fields[self._space.free])
        return lambda point: (np.maximum([point - here, here - point], 0) @ fields).ravel()
