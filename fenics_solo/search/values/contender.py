"""One descent: the network's local search and, once there are samples enough, the polisher."""

from __future__ import annotations

import math
from collections.abc import Sequence

from ..strategy import Batch, Sample
from .local import BATCH_SIZE, LocalSearch, gain
from .polish import Polisher

# The network's head start. With fewer samples a quadratic has too many unknowns to match it.
_BY_VARIABLE, _BESIDES, _BY_PAIR = 2, 4, 0.32
_ON_RIPPLES = 4  # times that: the network smooths them, and the polisher would end in the first
_TRIAL = 4  # loops that a new polisher needs to find its scale
_RATE_MEMORY = 0.3  # the weight of the latest loop's gain
_NETWORKS_WEIGHT = 0.3  # its gains are jumps, which repeat less surely
_STALE = 0.7  # gains shrink as a descent goes on, so an idle network's rate does too
_LEAST_ODDS, _MOST_ODDS = 0.1, 0.87


class Contender:
    """Loops go to the two by what each has lately gained. Both learn from all the samples.

    It may begin with a trend's `cloud`, and so on ripples.
    """

    def __init__(self, network: LocalSearch, cloud: Sequence[Sample] = ()) -> None:
        self.network, self.trail = network, network.trail
        self.trail.extend(cloud)
        self._head_start = _ON_RIPPLES if cloud else 1
        self.polisher: Polisher | None = None
        self._polishing, self._polished = False, 0
        self._network_rate = self._polish_rate = 0.0

    @property
    def motion(self) -> float:
        """The scale at which it still works. Deep in a valley, gains are small and this is not."""
        if self.polisher is None:
            return math.inf
        return max(self.trail.travel(), self.polisher.region.radius)

    def propose(self, batch: Batch) -> None:
        self.polisher = polisher = self.polisher or self._new_polisher()
        if polisher and not polisher.finished and self.network.rng.random() < self._polish_odds():
            self._polishing = True
            polisher.propose(batch)
        else:
            self._polishing = False
            self.network.propose(batch)

    def observe(self, samples: Sequence[Sample]) -> None:
        before = self.trail.best
        gained = 0.0 if before is None else max(gain(before, sample) for sample in samples)
        if self.polisher is not None and self._polishing:
            self.polisher.observe(samples)
            self.trail.extend(samples)
            self._polished += 1
            self._polish_rate += _RATE_MEMORY * (gained - self._polish_rate)
            self._network_rate *= _STALE
        else:
            self.network.observe(samples)
            if self.polisher is not None:
                self.polisher.adopt(samples)
            self._network_rate += _RATE_MEMORY * (gained - self._network_rate)

    def _polish_odds(self) -> float:
        if self._polished < _TRIAL:
            return 1.0
        total = self._polish_rate + _NETWORKS_WEIGHT * self._network_rate
        return min(max(self._polish_rate / total if total else 0.5, _LEAST_ODDS), _MOST_ODDS)

    def _new_polisher(self) -> Polisher | None:
        network, best, size = self.network, self.trail.best, self.network.space.size
        due = max(_BY_VARIABLE * size + _BESIDES, _BY_PAIR * size**2 / 2)
        # A larger batch waits longer, as the polisher still makes only one step a loop.
        due *= self._head_start * max(1, network.batch_size / BATCH_SIZE)
        if best is None or self.trail.successes < due or "polish" in network.without:
            return None
        if not Polisher.suits(network.space, best):
            return None
        self._polish_rate, radius = self._network_rate, network.trust.radius
        return Polisher(network.space, network.rng, network.batch_size, self.trail.samples, radius)
