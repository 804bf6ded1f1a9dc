"""What the descent does besides stepping: it sharpens drafts and, once settled, starts afresh.

A layout stops moving once its edges are sharp, though another may be better. Blurring it lets thin
members merge or go, and with the law already learned it soon sets again. This is iterated local
search (Lourenço, Martin and Stützle 2003). The twin first tries continuation, at no solve's cost.
"""

from __future__ import annotations

import math

import numpy as np

from ...types import Array
from ..strategy import Batch, Memory, Sample
from . import constants as c
from .descent import Descent, Phase
from .drafts import Drafting
from .offers import Role, Trial
from .step import Asymptotes


class Restarts:
    """Steers `descent`, which began at the point `start`."""

    def __init__(self, descent: Descent, start: Array) -> None:
        self._descent, self._space, self._start = descent, descent.space, start
        self._twin_restarts = self._fruitless = 0
        self._twin_best = math.inf

    @property
    def indulgence(self) -> int:
        """For how many patiences it may be gaining in a way that the best value does not show."""
        descent, local = self._descent, self._descent.local
        detour = bool(descent.progress.restarts or self._space.sizing)
        if descent.twin.leads:
            return c.DETOUR
        if descent.centre is None:
            return c.DETOUR * detour
        if (detour or local.peak) and not local.settled:
            return c.DETOUR
        return int(local.may_lack_filter)

    def propose(self, batch: Batch, best: Sample, size: int) -> None:
        descent, twin = self._descent, self._descent.twin
        while True:
            led_by_twin, leader = twin.leads, descent.leader
            settled = leader is not None and leader.settled
            if descent.drafting.sharpen(settled):
                self._jump(batch)
            elif settled:
                self._start_afresh(batch, best, size)
            else:
                self._add_aside(batch)
            if descent.phase is Phase.DESCEND or not led_by_twin:
                descent.fill(batch, size)
            elif batch.points and descent.centre is None:
                descent.nudge(batch, batch.points[0], size)
            if batch.points or not led_by_twin:
                return
            # The twin has found no new design. It has settled or, if it had, it gives way.
            if settled and twin.leads:
                twin.converge()
            twin.settle()
            descent.phase = Phase.DESCEND

    def _jump(self, batch: Batch) -> None:
        """The point now stands for another design, so the next step is taken whatever it costs."""
        descent = self._descent
        if (leader := descent.leader) is not None:
            moved = descent.step(batch, leader, 0, c.LEAST_RADIUS, forced=True)
            descent.phase = Phase.ANCHOR if moved else Phase.DESCEND

    def _add_aside(self, batch: Batch) -> None:
        """A draft made to size, an excitation, or a probe under a peak, if one is due."""
        descent, leader = self._descent, self._descent.leader
        if (
            leader is not None
            and descent.drafting.active
            and descent.drafting.unproved >= c.PROOF_EVERY
        ):
            descent.drafting.unproved = 0
            descent.step(batch, leader, 0, c.LEAST_RADIUS, Role.PROOF, forced=True)
        elif descent.twin.needs_excitation and descent.offer(batch, self._excitation()):
            descent.twin.expect_excitation()
        elif leader is descent.local:
            any(descent.offer(batch, Trial(it, Role.PROBE)) for it in descent.local.probes())

    def _excitation(self) -> Trial:
        """A random binary signal shows a law over a wide range, and a filter at every wavelength,
        well above any noise in the fields (Ljung 1999, section 13.3)."""
        descent = self._descent
        assert descent.centre is not None
        signal = descent.rng.choice([-c.EXCITATION, c.EXCITATION], self._space.size)
        return Trial(np.clip(descent.centre.latent + signal, 0, 1), Role.PROBE)

    def _start_afresh(self, batch: Batch, best: Sample, size: int) -> None:
        """Make the drafts to size, or go on from the best design blurred."""
        descent, local, progress = self._descent, self._descent.local, self._descent.progress
        assert descent.centre is not None
        if descent.drafting.active:
            descent.drafting.active = False
            local.soften()
            self._jump(batch)
            return
        layout = _is_layout(best.point)
        if descent.twin.leads and not self._restart_twin(batch, best, layout):
            return
        strayed = np.abs(descent.centre.latent - best.point) @ descent.regions.weights > c.STRAYED
        if batch.points or not (layout or strayed):
            return
        scale = c.BLUR_SCALES[progress.restarts % len(c.BLUR_SCALES)]
        progress.restarts, progress.gains = progress.restarts + 1, []
        descent.drafting = Drafting(self._space.sizing is not None, sharpness=2, steps=0)
        local.soften()
        descent.phase, local.trust = Phase.ANCHOR, local.trust.with_radius(c.RESTART_RADIUS)
        descent.nudge(batch, descent.regions.smoothed(best.point, scale * layout), size)

    def _restart_twin(self, batch: Batch, best: Sample, layout: bool) -> bool:
        """Returns whether it is to go on from a blurred design."""
        twin, violation, cost = self._descent.twin, *best.rank
        gained = not violation and cost < self._twin_best - c.SETTLED * abs(cost)
        self._twin_best = cost if gained else self._twin_best
        self._fruitless = 0 if gained else self._fruitless + 1
        self._twin_restarts += 1
        twin.blunt()
        if not layout or self._fruitless >= c.FRUITLESS_RESTARTS:
            twin.converge()
            return False
        return not (self._twin_restarts == 1 and twin.penalises and self._continuation(batch))

    def _continuation(self, batch: Batch) -> bool:
        """Descend on the twin from the start, with its laws softened and stiffened again."""
        descent, twin, point = self._descent, self._descent.twin, self._start
        if self._space.sizing is not None:
            return False
        try:
            for softness in c.SOFTNESSES:
                estimate = twin.estimate(descent.rng, 0, softness)
                stride, _ = descent.walker(twin, estimate, relaxed=True).walk(
                    point, estimate(point), Asymptotes.first(point.size), c.CONTINUATION_STEPS, 1
                )
                point = stride.end()
        except Exception:  # the twin's, with laws that were never seen: it may still lead
            return False
        if offered := descent.offer(batch, Trial(point, stride=stride)):
            descent.phase = Phase.ANCHOR
        return offered

    def memory(self) -> Memory:
        return {
            "twin restarts": np.array(self._twin_restarts),
            "fruitless restarts": np.array(self._fruitless),
            "best before restart": np.array(self._twin_best),
        }

    def recall(self, memory: Memory) -> None:
        self._twin_restarts = int(memory["twin restarts"])
        self._fruitless = int(memory["fruitless restarts"])
        self._twin_best = float(memory["best before restart"])


def _is_layout(point: Array) -> bool:
    return bool(np.mean(np.abs(point - 0.5) > 0.5 - c.NEAR_BOUND) >= c.LAYOUT_SHARE)
