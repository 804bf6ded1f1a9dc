"""Step to the quadratic models' optimum, and sample where their slope is least sure."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ....space.repair import repair
from ....space.space import Space
from ....types import Array
from ...strategy import Batch, Sample
from . import constants as c
from .merit import Merit
from .quadratics import Fit, Quadratics
from .region import Region, free_directions
from .step import best_step, limits_near


class Polisher:
    """A trust region method after Powell's, which shares its samples with another search."""

    def __init__(
        self,
        space: Space,
        rng: np.random.Generator,
        size: int,
        known: Sequence[Sample],
        radius: float,
    ) -> None:
        self._space, self._rng, self._size = space, rng, size
        self.region = Region(directions := free_directions(space), radius)
        self._window = int(
            len(directions) * (c.WINDOW[0] + c.WINDOW[1] * (len(directions) - 1) / 2)
        )
        self._samples = self._usable(known)
        self._best = self._centre = self._stepped_from = min(known, key=lambda s: s.rank)
        self._merit, self._dual = Merit(known), self.region.dual
        outputs = self._merit.equal.size
        self._fit = Fit(self._centre.point, outputs, radius)
        self._mix, self._errors = np.eye(outputs)[0], np.zeros(outputs)
        self._models: Quadratics | None = None

    @staticmethod
    def suits(space: Space, sample: Sample) -> bool:
        few = space.size <= c.MOST_VARIABLES and sample.evaluation.numbers.size <= c.MOST_OUTPUTS
        deep = (space.lower > 0) & (space.upper > c.DECADES * space.lower)
        smooth = not space.levels and space.sizing is None and not deep.any()
        return (
            few
            and smooth
            and bool(space.rows.met(sample.point))
            and len(free_directions(space)) > 0
        )

    @property
    def finished(self) -> bool:
        return self.region.radius < c.FINEST

    def adopt(self, samples: Sequence[Sample]) -> None:
        """Take in another search's samples, and move to one that is the best so far."""
        improved = self._keep(self._usable(samples))
        if improved and (self.finished or self._better(self._best) is self._best):
            length = np.linalg.norm((self._best.point - self._centre.point) @ self.region.dual)
            self.region.scale(max(1.0, c.FOLLOW * float(length)))
            self._centre = self._best

    def observe(self, samples: Sequence[Sample]) -> None:
        self._keep(usable := self._usable(samples))
        for sample in usable:
            self._centre = self._better(sample)
        for sample in samples:
            if sample.evaluation.origin == "polish" and self._models is not None:
                self._judge(sample, self._models)
        if self._models is None and any(sample.evaluation.failed for sample in samples):
            self.region.missed(gained=False)

    def propose(self, batch: Batch) -> None:
        self._stepped_from, self._dual, self._models = self._centre, self.region.dual, None
        steps, outputs = self._nearest()
        axes = self.region.axes
        if len(steps) < len(axes):
            self._add_samples(batch, axes, np.zeros(len(axes)), np.eye(len(axes)))
            return
        with batch.training():
            models = self._fit.update(self.region, self._centre.point, steps, outputs, self._mix)
        self._models, step, before = models, self._step(models), len(batch)
        self._add(batch, step[None] @ axes, "polish")
        if len(batch) == before and not self._centre.evaluation.feasible:
            step = self._step(models, c.VISIBLE / self.region.radius)
            self._add(batch, step[None] @ axes, "polish")
        if len(batch) > before:
            batch.prediction = self._merit.cost(models(step))
        else:  # it has been solved before
            self.region.missed(gained=False)
        self._add_samples(batch, axes, step, self._fit.slope_covariance(c.AHEAD * step))
        curvature = np.tensordot(self._mix, models.curvatures, 1)
        self.region.reshape(curvature, self._fit.deviation, self._size)

    def _step(self, models: Quadratics, clearance: float = 0.0) -> Array:
        equal = self._merit.equal
        linear = limits_near(self._space.rows, self._centre.point, self.region.axes)
        step, self._mix = best_step(models, equal, linear)
        if len(equal) > 1:
            margins = c.MARGIN * self._errors * self._error_growth(step)
            margins = (margins + clearance * np.linalg.norm(models.slopes, axis=1)) * ~equal
            step = best_step(models.lowered(np.r_[0, margins[1:]]), equal, linear)[0]
            self._merit.update_penalties(models, step, self._mix)
        return step

    def _judge(self, sample: Sample, models: Quadratics) -> None:
        """By ρ = actual / predicted gain in merit (Nocedal and Wright 2006, algorithm 4.1)."""
        agreement, merit = 0.0, self._merit
        step = (sample.point - self._stepped_from.point) @ self._dual
        if not sample.evaluation.failed:
            level, predicted, found = merit(models.values), models(step), merit.outputs(sample)
            agreement = (level - merit(found)) / max(level - merit(predicted), 1e-200)
            self._errors = np.abs(predicted - found) / self._error_growth(step)
        if agreement > 0:
            self.region.hit(agreement, float(np.linalg.norm(step)))
        else:
            self.region.missed(gained=self._centre is not self._stepped_from)

    def _error_growth(self, step: Array) -> float:
        return (max(float(np.linalg.norm(step)), c.SAME) * self.region.radius) ** c.ERROR_POWER

    def _add_samples(self, batch: Batch, axes: Array, step: Array, slope_covariance: Array) -> None:
        """Each goes the downhill way, unless the bounds would cut that short."""
        values, vectors = np.linalg.eigh(slope_covariance)
        ways = self._rng.standard_normal((3 * self._size, len(axes))) * values.clip(1e-100)
        ways, base = ways @ vectors.T, c.AHEAD * step
        ways /= np.linalg.norm(ways, axis=1, keepdims=True)
        ways *= c.SPREAD * np.maximum(np.linalg.norm(step), c.SHORTEST)
        if self._models is not None:
            ways[ways @ (self._mix @ self._models.gradients(base)) > 0] *= -1
        sides = self._centre.point + np.stack([base + ways, base - ways]) @ axes
        cut = np.linalg.norm((sides - sides.clip(0, 1)) @ self._dual, axis=2)
        ways[cut[0] > 2 * cut[1]] *= -1
        self._add(batch, (base + ways) @ axes, "slope")
        batch.fill_at_random(self._space, self._rng, self._size)

    def _add(self, batch: Batch, moves: Array, origin: str) -> None:
        batch.fill(repair(self._space, self._centre.point + moves, self._rng), origin, self._size)

    def _nearest(self) -> tuple[Array, Array]:
        """The steps to the samples to learn from; and the centre's outputs, and then theirs."""
        samples = self._samples
        steps = (np.array([s.point for s in samples]) - self._centre.point) @ self._dual
        order = np.argsort(lengths := np.linalg.norm(steps, axis=1), kind="stable")
        self._samples = [samples[i] for i in order[: 2 * self._window]]
        order = order[lengths[order] > c.SAME][: self._window]
        outputs = np.array(
            [self._merit.outputs(s) for s in (self._centre, *(samples[i] for i in order))]
        )
        rises = np.abs(outputs[1:, 0] - outputs[0, 0]) / (lengths * (1 + lengths))[order]
        smooth = rises <= c.CLIFF * (
            np.quantile(rises[rises > 0], 0.25, method="lower") if rises.any() else 0
        )
        return steps[order[smooth]], outputs[np.r_[True, smooth]]

    def _keep(self, usable: list[Sample]) -> bool:
        """Returns whether one of them is the best so far."""
        before = self._best
        self._best = min([before, *usable], key=lambda s: s.rank)
        if self.finished:  # no step will thin them out
            del self._samples[self._window : -self._window]
        self._samples += usable
        return self._best is not before

    def _usable(self, samples: Sequence[Sample]) -> list[Sample]:
        return [s for s in samples if not s.evaluation.failed and self._space.rows.met(s.point)]

    def _better(self, sample: Sample) -> Sample:
        return min(self._centre, sample, key=self._merit.rank)
