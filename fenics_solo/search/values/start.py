"""One start of the multistart: the network's local search and, later, the polisher."""

from __future__ import annotations

import math
from collections.abc import Sequence

from ..strategy import Batch, Sample
from . import constants as c
from .local import BATCH_SIZE, LocalSearch, gain
from .polish import Polisher


class Start:
    """Loops go to the two by what each has lately gained. Both learn from all the samples.

    It may begin with a trend's `cloud`, and so on ripples.
    """

    def __init__(self, network: LocalSearch, cloud: Sequence[Sample] = ()) -> None:
        self.network, self.archive = network, network.archive
        self.archive.extend(cloud)
        self._head_start = c.ON_RIPPLES if cloud else 1
        self.polisher: Polisher | None = None
        self._polishing, self._polished = False, 0
        self._network_rate = self._polish_rate = 0.0

    @property
    def motion(self) -> float:
        """The scale at which it still works. Deep in a valley, gains are small and this is not."""
        if self.polisher is None:
            return math.inf
        return max(self.archive.travel(), self.polisher.region.radius)

    def propose(self, batch: Batch) -> None:
        self.polisher = polisher = self.polisher or self._new_polisher()
        if polisher and not polisher.finished and self.network.rng.random() < self._polish_odds():
            self._polishing = True
            polisher.propose(batch)
        else:
            self._polishing = False
            self.network.propose(batch)

    def observe(self, samples: Sequence[Sample]) -> None:
        before = self.archive.best
        gained = 0.0 if before is None else max(gain(before, sample) for sample in samples)
        if self.polisher is not None and self._polishing:
            self.polisher.observe(samples)
            self.archive.extend(samples)
            self._polished += 1
            self._polish_rate += c.RATE_MEMORY * (gained - self._polish_rate)
            self._network_rate *= c.STALE
        else:
            self.network.observe(samples)
            if self.polisher is not None:
                self.polisher.adopt(samples)
            self._network_rate += c.RATE_MEMORY * (gained - self._network_rate)

    def _polish_odds(self) -> float:
        if self._polished < c.TRIAL:
            return 1.0
        total = self._polish_rate + c.NETWORKS_WEIGHT * self._network_rate
        return min(max(self._polish_rate / total if total else 0.5, c.LEAST_ODDS), c.MOST_ODDS)

    def _new_polisher(self) -> Polisher | None:
        network, best, size = self.network, self.archive.best, self.network.space.size
        due = max(c.BY_VARIABLE * size + c.BESIDES, c.BY_PAIR * size**2 / 2)
        # A larger batch waits longer, as the polisher still makes only one step a loop.
        due *= self._head_start * max(1, network.batch_size / BATCH_SIZE)
        if best is None or self.archive.successes < due or "polish" in network.without:
            return None
        if not Polisher.suits(network.space, best):
            return None
        self._polish_rate, radius = self._network_rate, network.trust.radius
        return Polisher(
            network.space, network.rng, network.batch_size, self.archive.samples, radius
        )
