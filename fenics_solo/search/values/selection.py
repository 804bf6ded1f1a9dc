"""Share the batch among kinds of move, by probability matching (Thierens 2005).

Of K kinds, kind k is drawn with the odds (1 - ε) r_k / Σ r + ε / K, where r_k is its recent reward
for each try, and a reward is a gain over the usual gain.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from . import constants as c


class MoveSelection:
    def __init__(self, kinds: Sequence[str]) -> None:
        self.kinds = list(kinds)
        self._rewards, self._tried = np.zeros(len(kinds)), np.zeros(len(kinds))
        self._usual_gain = 0.0

    def record(self, origins: Sequence[str], gains: Sequence[float], rescale: bool) -> None:
        """Gains shrink as a search converges, so they count relative to the recent ones."""
        if (top := max(gains)) > 0:
            fresh = rescale or not self._usual_gain
            self._usual_gain = top if fresh else self._usual_gain**c.OLD_GAIN * top**c.NEW_GAIN
        for origin, gain in zip(origins, gains, strict=True):
            self._rewards *= 1 - 1 / c.REWARD_MEMORY
            self._tried *= 1 - 1 / c.REWARD_MEMORY
            if origin in self.kinds:
                kind = self.kinds.index(origin)
                self._tried[kind] += 1
                self._rewards[kind] += (
                    min(gain / self._usual_gain, c.LARGEST_REWARD) if gain > 0 else 0.0
                )

    def draw(self, rng: np.random.Generator) -> str:
        rates = (self._rewards + c.OPTIMISM) / (self._tried + 1)
        odds = (1 - c.EVEN_SHARE) * rates / rates.sum() + c.EVEN_SHARE / len(rates)
        return self.kinds[rng.choice(len(odds), p=odds)]
