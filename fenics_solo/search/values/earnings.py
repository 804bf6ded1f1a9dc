"""Share the batch among kinds of move by the improvement that each has lately earned."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

_MEMORY = 60  # evaluations
_OPTIMISM = 0.1  # an idle kind's rate drifts back to this, so that it is tried again
_EVEN_SHARE = 0.1  # of the draws ignore the rates, so that no kind starves
_OLD, _NEW = 0.7, 0.3  # weights in the usual gain's running geometric mean
_WINDFALL = 3.0  # usual gains: one lucky move must not own the batch


class Earnings:
    def __init__(self, kinds: Sequence[str]) -> None:
        self.kinds = list(kinds)
        self._earned, self._tried = np.zeros(len(kinds)), np.zeros(len(kinds))
        self._usual_gain = 0.0

    def record(self, origins: Sequence[str], gains: Sequence[float], rescale: bool) -> None:
        """Gains shrink as a search converges, so they count relative to the recent ones."""
        if (top := max(gains)) > 0:
            fresh = rescale or not self._usual_gain
            self._usual_gain = top if fresh else self._usual_gain**_OLD * top**_NEW
        for origin, gain in zip(origins, gains, strict=True):
            self._earned *= 1 - 1 / _MEMORY
            self._tried *= 1 - 1 / _MEMORY
            if origin in self.kinds:
                kind = self.kinds.index(origin)
                self._tried[kind] += 1
                self._earned[kind] += min(gain / self._usual_gain, _WINDFALL) if gain > 0 else 0.0

    def draw(self, rng: np.random.Generator) -> str:
        rates = (self._earned + _OPTIMISM) / (self._tried + 1)
        odds = (1 - _EVEN_SHARE) * rates / rates.sum() + _EVEN_SHARE / len(rates)
        return self.kinds[rng.choice(len(odds), p=odds)]
