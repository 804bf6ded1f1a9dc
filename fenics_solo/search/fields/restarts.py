"""What the descent does besides stepping: it sharpens drafts and, once settled, starts afresh.

A layout stops moving once its edges are sharp, though another may be better. Blurring it lets thin
members merge or go, and with the law already learned it soon sets again. This is iterated local
search (Lourenço, Martin and Stützle 2003). The twin first tries continuation, at no solve's cost.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from ...halting import halted
from ...types import Array
from ..strategy import Batch, Sample
from . import constants as c
from .descent import Descent, Phase
from .drafts import Drafting
from .estimator import Solved
from .offers import Role, Trial
from .twin.detours import Tally, descended, excited


class Restarts:
    """Steers `descent`, which began at the point `start`."""

    def __init__(self, descent: Descent, start: Array) -> None:
        self._descent, self._space, self._start = descent, descent.space, start
        self.tally = Tally()

    @property
    def indulgence(self) -> int:
        """For how many patiences it may be gaining in a way that the best value does not show."""
        descent, local = self._descent, self._descent.local
        detour = bool(descent.progress.restarts or self._space.sizing)
        if descent.twin.leads or descent.leader is descent.criteria:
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
            settled = (leader is not None and leader.settled) or self._continuation_is_due(best)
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
            if batch.points or not led_by_twin or halted():
                return
            # The twin has found no new design. It has settled or, if it had, it gives way.
            if settled and twin.leads:
                twin.converge()
            twin.note_iterations(0, settled=True)
            descent.phase = Phase.DESCEND

    def _continuation_is_due(self, best: Sample) -> bool:
        untried = not self.tally.twin_restarts and self._space.sizing is None
        return untried and self._descent.twin.creeps and _is_layout(best.point)

    def _jump(self, batch: Batch) -> None:
        """The point now stands for another design, so the next step is taken whatever it costs."""
        descent = self._descent
        if (leader := descent.leader) is not None:
            moved = descent.step(batch, leader, 0, c.LEAST_RADIUS, forced=True)
            descent.phase = Phase.ANCHOR if moved else Phase.DESCEND

    def _add_aside(self, batch: Batch) -> None:
        """A draft made to size, an excitation, or a probe under a peak, if one is due."""
        descent, leader, drafting = self._descent, self._descent.leader, self._descent.drafting
        assert descent.centre is not None
        if leader is not None and drafting.active and drafting.unproved >= c.PROOF_EVERY:
            drafting.unproved = 0
            descent.step(batch, leader, 0, c.LEAST_RADIUS, Role.PROOF, forced=True)
        elif (
            descent.twin.needs_excitation
            and (leader is not descent.criteria or self._both_are_guesses)
            and descent.offer(batch, Trial(self._excited(descent.centre), Role.PROBE))
        ):
            descent.twin.expect_excitation()
        elif leader is descent.local:
            any(descent.offer(batch, Trial(it, Role.PROBE)) for it in descent.local.probes())

    def _excited(self, centre: Solved) -> Array:
        """Variables on which nothing depends stay as they are."""
        acting, fields = self._descent.regions.spans > 0, centre.fields[self._space.free]
        return np.where(acting, excited(centre.latent, fields, self._descent.rng), centre.latent)

    @property
    def _both_are_guesses(self) -> bool:
        """A random design then tests the energy rule too, which smooth ones follow by luck."""
        return self._descent.twin.is_inexact and not self._descent.criteria.is_exact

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
        descent, twin = self._descent, self._descent.twin
        twin.blunt()
        if not (self.tally.note(*best.rank, twin.is_dear) and layout):
            twin.converge()
            return False
        # Continuation takes the most steps, so where those are dear a wide blur goes first.
        softened = self.tally.twin_restarts == 1 + twin.is_dear and twin.penalises
        if (softened or twin.is_dear) and self._space.sizing is None:
            blur = partial(descent.regions.smoothed, best.point, max(c.BLUR_SCALES))
            inner_loop = partial(descent.inner_loop, relaxed=True)
            step = descended(
                twin, inner_loop, self._start if softened else blur(), descent.rng, softened
            )
            if step is not None and descent.offer(batch, Trial(step.end(), step=step)):
                descent.phase = Phase.ANCHOR
                return False
        return True


def _is_layout(point: Array) -> bool:
    return bool(np.mean(np.abs(point - 0.5) > 0.5 - c.NEAR_BOUND) >= c.LAYOUT_SHARE)
