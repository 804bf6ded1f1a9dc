"""The loop: solve, learn, estimate the sensitivity, and step within a trust region."""

from __future__ import annotations

import itertools
import json
import math
from collections.abc import Callable, Sequence
from enum import Enum

import numpy as np

from ...halting import halted
from ...memory import Memory, nested, part
from ...twin.learner import NUMERICAL_FAILURES
from ...types import Array
from ..strategy import Batch, Sample
from . import constants as c
from .criteria import Criteria
from .drafts import Drafting
from .estimator import Change, Estimate, Estimator, Solved, violations
from .local.estimator import LocalEstimator
from .offers import Offers, Role, Trial
from .progress import Progress
from .restoration import DesignLimits
from .step import Asymptotes
from .subproblem import DesignStep, Subproblem
from .twin.estimator import TwinEstimator
from .twin.inner import InnerLoop


class Phase(Enum):
    ANCHOR = "anchor"  # the next design that is solved becomes the centre, whatever it costs
    DESCEND = "descend"  # steps are taken from the centre, and judged against it


class Descent:
    """`twin` leads while it predicts the solves, and otherwise `criteria` while they hold, or
    `local`, if those are allowed."""

    def __init__(
        self,
        limits: DesignLimits,
        twin: TwinEstimator,
        criteria: Callable[[Progress], Criteria],
        local_allowed: bool,
        rng: np.random.Generator,
    ) -> None:
        regions, self._limits = limits.regions, limits
        self._local_errors: list[float] = []  # of its latest forecasts, as shares of the change
        self.regions, self.space, self.rng = regions, regions.space, rng
        self.progress, self.drafting = Progress(), Drafting(self.space.sizing is not None)
        self.twin, self.local = twin, LocalEstimator(regions, self.progress)
        self.criteria = criteria(self.progress)
        self.phase, self._local_allowed = Phase.ANCHOR, local_allowed
        self._centre: Solved | None = None
        self._asymptotes, self._offers = (
            Asymptotes.first(self.space.size),
            Offers(regions, limits, rng),
        )

    @property
    def centre(self) -> Solved | None:
        return self._centre if self.phase is Phase.DESCEND else None

    @property
    def leader(self) -> Estimator | None:
        if self.twin.leads or not self._local_allowed:
            return self.twin if self.twin.leads else None
        waits = self.twin.is_promising and not self.criteria.is_exact
        return self.criteria if self.criteria.leads and not waits else self.local

    @property
    def local_error(self) -> float:
        """Estimate the relative error of the local estimator's gradient.

        A step follows that gradient, so its forecast shows only the square of the error.
        """
        return math.sqrt(np.median(self._local_errors)) if self._local_errors else math.inf

    # Lines 3 and 4: estimate, and step.

    def fill(self, batch: Batch, size: int) -> None:
        """Add steps until the batch holds `size`."""
        twin, local = self.twin, self.local
        if self._centre is None:
            return
        if twin.leads:  # each design goes on from the last, as if that had been predicted
            step = None
            for radius in itertools.islice(twin.radii(), size - len(batch)):
                step = self.step(batch, twin, twin.spread(self.rng), radius, after=step)
                if step is None or halted():
                    break
        elif self._local_allowed:
            for place in range(size - len(batch)):
                if self.leader is self.criteria:
                    self.step(batch, self.criteria, 0, c.SHRINK**place)
            for place in range(size - len(batch)):
                spread = local.spread(self.rng, place if size > 1 else None)
                radius = local.trust.radius * c.BATCH_RADII[place % len(c.BATCH_RADII)]
                any(self.step(batch, local, spread + more, radius) for more in c.REDRAWS)
        elif twin.is_learning:
            self.nudge(batch, self._centre.latent, size)

    def step(
        self,
        batch: Batch,
        estimator: Estimator,
        spread: float,
        radius: float,
        role: Role = Role.STEP,
        after: DesignStep | None = None,
        forced: bool = False,
    ) -> DesignStep | None:
        """Iterate on an estimate, and offer the end. Returns its last step, if that was new.

        It begins at the centre, or `after` a step. Unless `forced`, it must promise a gain.
        """
        assert self._centre is not None
        point, asymptotes = self._centre.latent, self._asymptotes
        shown = self.space.to_point(self._centre.design)
        if after is not None:
            point, shown = after.end(), batch.points[-1]
            asymptotes = after.asymptotes.after(after.move, bold=True, noisy=False)
        if estimator is not self.twin:  # it knows the slope at the centre alone, and so no gain
            try:
                at, steps, gain = estimator.estimate(self.rng, spread)(shown), 1, 0.0
            except np.linalg.LinAlgError:
                return None
            at = self._limits.corrected(at, self._centre.design)
            subproblem = Subproblem(self.regions, self.drafting, estimator)
            if estimator is self.criteria:
                subproblem.rule, asymptotes = self.criteria.rule, self.criteria.asymptotes
                radius *= self.criteria.trust.radius  # which the estimate may have set
            step = subproblem.solve(point, at, asymptotes, radius, estimator.trust.margins)
        else:
            try:
                estimate, steps = estimator.estimate(self.rng, spread), math.ceil(radius)
                step, gain = self.inner_loop(estimate).iterate(
                    point, estimate(shown), asymptotes, steps, radius / steps
                )
            except NUMERICAL_FAILURES as error:
                self.twin.fail(error)
                return None
            if not (forced or gain > self.twin.least_gain):  # it knows that no solve is worth it
                return None
        weights, (cost, *_), (slope, *_) = self.regions.weights, *step.sensitivity
        informed = estimator is not self.local or self.local.informed
        for stretch in c.STRETCH ** np.arange(c.STRETCHES):  # until it rounds to a new design
            end = step.end(stretch)
            gross = np.abs((end - step.origin) * step.pull) @ weights * informed
            if self.offer(batch, Trial(end, role, estimator, step, steps, gain, gross)):
                if len(batch) == 1 and informed:
                    linear = cost + (slope * weights) @ (end - step.origin)
                    batch.prediction = linear if estimator.is_noisy else self._centre.cost - gain
                return step
        return None

    def inner_loop(self, estimate: Estimate, relaxed: bool = False) -> InnerLoop:
        """On the twin. A `relaxed` one leaves discrete variables continuous."""
        subproblem = Subproblem(self.regions, self.drafting, self.twin)
        if self.space.sizing is None and (relaxed or not self.space.levels):
            return InnerLoop(
                subproblem, estimate, barred=self.twin.has_barrier, stalls=self.twin.stalls
            )

        def shown(step: DesignStep) -> Array | None:
            trial = Trial(step.end(), step=step)
            return self._offers.shown(trial, self.drafting, self.progress.restarts)

        return InnerLoop(subproblem, estimate, shown, smooth=False, stalls=self.twin.stalls)

    def nudge(self, batch: Batch, point: Array, size: int) -> None:
        """Propose `point`, or designs near it, to have fields to begin from."""
        for attempt in range(c.NUDGES + size):
            if len(batch) < size:
                noise = self.regions.smoothed(self.rng.uniform(-1, 1, point.size), 2)
                width = c.NUDGE * c.STRETCH ** (attempt - len(batch)) * bool(attempt)
                self.offer(
                    batch,
                    Trial(np.clip(point + width * noise, 0, 1), restore=self._centre is not None),
                )

    def offer(self, batch: Batch, trial: Trial) -> bool:
        return self._offers.add(batch, trial, self.drafting, self.progress.restarts)

    # Line 2: learn.

    def observe(self, samples: Sequence[Sample]) -> None:
        """Learn from solves, and move to the best step."""
        answered = self._offers.answered(samples)
        for sample in (s for s in samples if s.fields is not None):
            self.criteria.note(Solved.of(sample, sample.point))
        for sample, trial in answered:
            if trial.role is Role.PROBE and sample.fields is not None and self.centre:
                self.local.learn_response(sample)
        steps = [(sample, trial) for sample, trial in answered if trial.role is Role.STEP]
        solved = [(sample, trial) for sample, trial in steps if sample.fields is not None]
        if self.phase is Phase.ANCHOR and solved:
            sample, trial = solved.pop(min(range(len(solved)), key=lambda i: solved[i][0].rank))
            self.anchor(sample, trial.latent)
        elif steps and not solved:  # all failed
            failed = steps[0][1].estimator or self.local
            failed.trust = failed.trust.scaled(c.SHRINK**2)
        if solved and self._centre is not None:
            self._judge(self._centre, [(Solved.of(s, t.latent), t) for s, t in solved])

    def anchor(self, sample: Sample, latent: Array) -> None:
        """Go on from a design that no step from the centre led to."""
        self.phase, self.progress.gains = Phase.DESCEND, []
        self._asymptotes = Asymptotes.first(self.space.size)
        self.twin.settled = False
        self._recentre(Solved.of(sample, latent))

    def forget(self) -> None:
        self.phase, self._centre = Phase.ANCHOR, None
        self.local.forget()

    def _recentre(self, centre: Solved, by_criteria: bool = False) -> None:
        self._centre = centre
        self.criteria.recentre(centre, by_criteria)
        self.local.recentre(centre)
        self.twin.recentre(centre)

    def _judge(self, centre: Solved, solved: Sequence[tuple[Solved, Trial]]) -> None:
        """Move to the step with the least merit or stay, and size the trust region."""
        first = solved[0][1]
        estimator = first.estimator or self.local
        if estimator is self.criteria and not self.criteria.is_exact:  # for when it takes over
            for there, _ in solved:
                self.local.compare(there)
        changes = [estimator.compare(there) for there, _ in solved]
        multipliers = np.zeros(changes[0].changes.size - 1)
        if first.step is not None:
            multipliers += first.step.multipliers

        def merit(change: Change) -> float:
            after, before = (
                violations(it, estimator.inequalities) for it in (change.after, change.before)
            )
            return change.changes[0] + c.PENALTY * multipliers @ (after - before)

        best = min(range(len(solved)), key=lambda i: merit(changes[i]))
        (there, trial), change, worth = solved[best], changes[best], np.r_[1, multipliers]
        rise, sizes = merit(change), np.abs(change.changes)
        predicted = bool(np.abs(change.errors) @ worth < c.PREDICTED * sizes @ worth)
        if estimator is not self.twin and first.gross:
            error = abs(changes[0].errors[0]) / (abs(changes[0].changes[0]) + 1e-300)
            self._local_errors = [*self._local_errors, float(error)][-c.JUDGED_STEPS :]
        # A rise that the twin predicted is the rounding's and not the step's, unless it explored.
        if estimator is self.criteria:
            accepted = self.criteria.tolerates(rise, trial.gross)
        elif estimator is self.local:
            accepted = rise < c.TOLERATED_RISE * trial.gross
        else:
            accepted = rise < 0 or (predicted and not self.twin.explores)
        self.progress.note(len(solved), centre.cost, -rise * accepted, predicted and bool(rise < 0))
        self.drafting.note(trial.steps)
        estimator.adapt(rise, predicted, trial.steps, trial.gain)
        uncertainty = sizes[1:] * estimator.is_noisy + np.abs(change.errors[1:])
        estimator.trust = estimator.trust.aimed(change.after[1:], multipliers > 0, uncertainty)
        if accepted:
            origin, asymptotes = centre.latent, self._asymptotes
            if trial.step is not None and estimator is self.twin:  # it took more than one step
                origin, asymptotes = trial.step.origin, trial.step.asymptotes
            self._asymptotes = asymptotes.after(
                there.latent - origin, estimator.is_sure, estimator.is_noisy
            )
        self._recentre(there if accepted else centre, accepted and estimator is self.criteria)

    def memory(self) -> Memory:
        """Arrays are never changed in place, so none is copied."""
        memory = {
            "generator": np.array(json.dumps(self.rng.bit_generator.state)),
            "phase": np.array(self.phase.value),
            "asymptotes": self._asymptotes.distance,
            "last move": self._asymptotes.last,
            "local errors": np.array(self._local_errors),
        }
        memory |= nested("progress", self.progress.memory())
        memory |= nested("criteria", self.criteria.memory())
        memory |= nested("drafting", self.drafting.memory())
        memory |= nested("centre", {} if self._centre is None else self._centre.memory())
        return memory | nested("local", self.local.memory()) | nested("twin", self.twin.memory())

    def recall(self, memory: Memory) -> None:
        self.rng.bit_generator.state = json.loads(str(memory["generator"]))
        self.phase, self._local_errors = (
            Phase(str(memory["phase"])),
            memory["local errors"].tolist(),
        )
        vars(self.progress).update(vars(Progress.recalled(part(memory, "progress"))))
        self.drafting = Drafting.recalled(part(memory, "drafting"))
        self.local = LocalEstimator(self.regions, self.progress)
        self.twin.recall(part(memory, "twin"))
        centre = Solved.recalled(stored) if (stored := part(memory, "centre")) else None
        self.local.recall(part(memory, "local"), centre)
        if centre is None:
            self.forget()
            return
        self._asymptotes = Asymptotes(memory["asymptotes"], memory["last move"])
        self._centre = centre
        self.twin.recentre(centre)
        self.criteria.recall(part(memory, "criteria"), centre)
