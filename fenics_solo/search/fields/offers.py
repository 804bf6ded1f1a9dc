"""Turn the descent's continuous points into designs, and know them again when they are solved."""

from __future__ import annotations

from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from ...memory import fingerprint
from ...types import Array
from ..strategy import REMEMBERED, Batch, Sample
from . import constants as c
from .drafts import Drafting, Drawing
from .estimator import Estimator
from .regions import Regions
from .restoration import DesignLimits
from .rounding import Rounding
from .subproblem import DesignStep


class Role(Enum):
    STEP = auto()
    PROBE = auto()  # to learn from, and not to move to
    PROOF = auto()  # a draft made to `min_feature_size`, so that the run has a result


class Trial(NamedTuple):
    """A point to be solved, and what is needed to judge it then.

    It ends so many `steps` on an estimate of `estimator`, which lost `gain` on the way.
    """

    latent: Array
    role: Role = Role.STEP
    estimator: Estimator | None = None
    step: DesignStep | None = None
    steps: int = 1
    gain: float = 0.0
    gross: float = 0.0  # the summed magnitude of the predicted effects on the merit
    restore: bool = True  # whether it is to meet the constraints on the design alone

    def is_draft(self, drafting: Drafting) -> bool:
        return self.role is Role.PROBE or (self.role is Role.STEP and drafting.active)


class Offers:
    def __init__(self, regions: Regions, limits: DesignLimits, rng: np.random.Generator) -> None:
        self._limits = limits
        self._space, self._rng, self._rounding = regions.space, rng, Rounding(regions, rng)
        self._pending: dict[bytes | None, Trial] = {}

    def shown(self, trial: Trial, drafting: Drafting, draw: int) -> Array | None:
        """The admissible point for a trial, if there is one. Each `draw` rounds in another way."""
        space, step, point = self._space, trial.step, trial.latent
        lean, worth = (None, None) if step is None else (step.lean, step.worth)
        if not np.isfinite(point).all():
            return None
        draft = trial.is_draft(drafting)
        if space.sizing is not None and trial.role in (Role.STEP, Role.PROOF):
            drawing = Drawing(space.sizing, point, drafting.sharpness)
            point = drawing.cut(c.ERODED) if draft else drawing.height
        if space.sizing is None or draft:
            return next(iter(self._rounding(point, self._rng, lean, draw)), None)
        return space.sizing.formed(space, point, lean, worth)

    def add(self, batch: Batch, trial: Trial, drafting: Drafting, draw: int) -> bool:
        """Returns whether it gave a new design."""
        space, point = self._space, self.shown(trial, drafting, draw)
        if point is not None and trial.restore:
            point = self._limits.restored(point, self._rng)
        if point is None or not batch.add(point, REMEMBERED, trial.is_draft(drafting)):
            return False
        taken = batch.points[-1]  # which `keep_feasible` may have drawn back
        latent = trial.latent if space.sizing else np.where(space.discrete, trial.latent, taken)
        self._pending[fingerprint(taken)] = trial._replace(latent=latent)
        return True

    def answered(self, samples: Sequence[Sample]) -> list[tuple[Sample, Trial]]:
        return [(s, self._pending.pop(s.asked)) for s in samples if s.asked in self._pending]
