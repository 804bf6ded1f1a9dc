"""Turn the descent's continuous points into designs, and know them again when they are solved."""

from __future__ import annotations

from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from ...space.space import Space
from ...types import Array
from ..strategy import REMEMBERED, Batch, Sample, fingerprint
from .drafts import ERODED, Drawing
from .features import Features
from .melts import Melts
from .rounding import Rounding
from .survey import Stripes


class Role(Enum):
    STEP = auto()
    TAP = auto()
    PROOF = auto()  # a draft made to `min_feature_size`, so that the run has a result
    SURVEY = auto()


class Trial(NamedTuple):
    latent: Array
    role: Role = Role.STEP
    prices: Array = np.zeros(1)  # of the learned constraints
    gross: float = 0.0  # the summed magnitude of the predicted effects on the merit
    stripes: Stripes | None = None


class Offers:
    def __init__(self, space: Space, features: Features, rng: np.random.Generator) -> None:
        self._space, self._rng, self._rounding = space, rng, Rounding(space, features, rng)
        self._pending: dict[bytes | None, Trial] = {}

    def add(
        self,
        batch: Batch,
        trial: Trial,
        melts: Melts,
        lean: Array | None = None,
        worth: Array | None = None,
    ) -> bool:
        """Moving along `lean` eases the active rows. `worth` is what material gains at a place."""
        space = self._space
        if not np.isfinite(trial.latent).all():
            return False
        draft = trial.role is Role.TAP or (trial.role is Role.STEP and melts.drafts is not None)
        shown = trial.latent
        if space.sizing is not None and trial.role in (Role.STEP, Role.PROOF):
            drawing = Drawing(space.sizing, shown, melts.sharpness)
            shown = drawing.cut(ERODED) if draft else drawing.height
        if space.sizing is None or draft:
            point = next(iter(self._rounding(shown, self._rng, lean, melts.count)), None)
        else:
            point = space.sizing.formed(space, shown, lean, worth)
        if point is None or not batch.add(point, REMEMBERED, draft):
            return False
        taken = batch.points[-1]  # which `keep_feasible` may have drawn back
        latent = trial.latent if space.sizing else np.where(space.discrete, trial.latent, taken)
        self._pending[fingerprint(taken)] = trial._replace(latent=latent)
        return True

    def answered(self, samples: Sequence[Sample]) -> list[tuple[Sample, Trial]]:
        return [(s, self._pending.pop(s.asked)) for s in samples if s.asked in self._pending]
