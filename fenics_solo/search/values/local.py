"""One local search: train the network, step to its optimum, and sample around."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

import numpy as np

from ...space.repair import repair
from ...types import Array
from ..strategy import Batch, Sample
from . import constants as c
from .archive import Archive
from .model import Model
from .moves import Moves
from .screening import Screening
from .selection import MoveSelection
from .step import correct, descend
from .trust import TrustRegion

BATCH_SIZE = 4  # one step of the model, and three samples to improve it
_PLAIN_KINDS = ("around", "probe", "jump", "trade", "group")
_LAYOUT_KINDS = ("patch", "slide", "copy", "wave")


class LocalSearch:
    """With a `survey`, that many designs from all over the space come first."""

    def __init__(
        self, moves: Moves, start: Array, batch_size: int, without: frozenset[str], survey: int = 0
    ) -> None:
        self.moves, self.space, self.rng = moves, moves.space, moves.rng
        self.start, self.batch_size, self.without, self.survey = start, batch_size, without, survey
        self.model = Model(moves.geometry, self.rng, without)
        self.archive = Archive(self.space.size, survey)
        self.trust = TrustRegion(self.space)
        kinds = _PLAIN_KINDS + (() if "layout-moves" in without else _LAYOUT_KINDS)
        self.selection = MoveSelection(kinds)
        self._near_miss: Sample | None = None

    def observe(self, samples: Sequence[Sample]) -> None:
        before = self.archive.best
        self.archive.extend(samples)
        if before is None or (after := self.archive.best) is None:
            return
        origins = [sample.evaluation.origin for sample in samples]
        self.selection.record(
            origins, [gain(before, s) for s in samples], not before.evaluation.feasible
        )
        steps = [s for s in samples if s.evaluation.origin == "network"]
        corrections = [s for s in samples if s.evaluation.origin == "correction"]
        redeemed = [s for s in corrections if s.rank < before.rank]
        self.trust.update(before, after, min(steps + redeemed, key=lambda s: s.rank, default=None))

        # A step that only just broke a constraint is corrected for as long as that converges.
        limit = np.inf if self._near_miss is None else self._near_miss.rank[0] / 2
        steps += [s for s in corrections if s.rank[0] < limit]
        promising = [s for s in steps if s.cost < after.cost or not after.evaluation.feasible]
        misses = [s for s in promising if 0 < s.rank[0] < np.inf]
        self._near_miss = min(misses, key=lambda s: s.rank, default=None)

    def propose(self, batch: Batch) -> None:
        size, best = self.batch_size, self.archive.best
        if self.archive.count < self.survey:
            self._add_survey(batch)
        elif best is None or self.archive.successes < c.WARM_UP:
            self._add_warm_up(batch)
        else:
            with batch.training():
                steps = int(np.clip(c.TRAINING_STEPS * size, 1, c.MOST_TRAINING_STEPS))
                self.model.fit(self.archive.window(best), best, steps)
            # A small batch must sometimes skip the step, or it would never sample.
            odds = min(1.0, max(c.LEAST_STEP_ODDS, c.STEP_ODDS * self.trust.success))
            odds *= min(1.0, size / 3)
            if "optimum" not in self.without and self.rng.random() < odds:
                for factor in c.RADII[: max(1, size // 4)]:
                    batch.fill(
                        self._optima(factor * self.trust.radius),
                        "network",
                        min(size, len(batch) + 1),
                    )
            self._add_correction(batch)
            self._add_samples(batch, best.point)
            if batch.points:
                batch.prediction = self.model.predicted_cost(batch.points[0])
        batch.fill_at_random(self.space, self.rng, size)

    def _add_survey(self, batch: Batch) -> None:
        for _ in range(2 * self.batch_size):
            waved = self.rng.random() < c.WAVED_SURVEY and "layout-moves" not in self.without
            point = self.moves.wave(self.start, 1, 1.0) if waved else self.space.sample(self.rng, 1)
            batch.fill(repair(self.space, point, self.rng), "survey", self.batch_size)

    def _add_warm_up(self, batch: Batch) -> None:
        """Shift all variables, then patches. If nothing near the start solves, leave it."""
        if self.archive.best is None and self.archive.count >= 2 * c.WARM_UP:
            return
        base, count = (
            self.start if self.archive.best is None else self.archive.best.point,
            4 * self.batch_size,
        )
        masks = np.vstack([np.ones((2, base.size)), self.moves.geometry.patches(self.rng, count)])
        amounts = c.WARM_UP_SHIFT * np.r_[-1, 1, self.rng.choice([-1, 1], count)][:, None]
        batch.fill(self.start[None], "restart", self.batch_size)
        batch.fill(
            self._admissible(self.moves.shifted(base, masks * amounts), base),
            "warm-up",
            self.batch_size,
        )

    def _optima(self, radius: float) -> Array:
        """The model's optimum or, if variables are discrete, its best roundings in order."""
        centre = self.model.centre
        points = descend(self.model, self.space.rows, radius)[None]
        if not self.space.levels:
            return self._admissible(points, centre)
        values, gradients = self.model.linearise(centre)
        downhill = self.moves.downhill(centre, c.DOWNHILLS, gradients(np.eye(1, len(values)))[0])
        points = np.vstack([points, self.moves.rounded(points[0], c.ROUNDINGS), downhill])
        if not len(points := self._admissible(points, centre)):
            return points
        return points[
            np.argsort(-Screening(self.model, points).scores(c.ROUNDING_EXPLORATION), kind="stable")
        ]

    def _add_correction(self, batch: Batch) -> None:
        if self._near_miss is None or self.space.discrete.all() or not self.model.constrained:
            return
        model, point = self.model, self._near_miss.point
        model.anchor(self._near_miss)
        corrected = self._admissible(correct(model, self.space.rows, point)[None], point)
        batch.fill(corrected, "correction", min(self.batch_size, len(batch) + 1))

    def _add_samples(self, batch: Batch, best: Array) -> None:
        """Draw a kind of move for each free place, and let the model pick among its candidates."""
        kinds = [self._draw_kind() for _ in range(self.batch_size - len(batch))]
        optimum = batch.points[0] if batch.points else self.model.centre
        groups = {
            kind: self._candidates(kind, int(c.CANDIDATES * places**0.5), best, optimum)
            for kind, places in Counter(kinds).items()
        }
        if not any(map(len, groups.values())):
            return
        points = np.vstack([*batch.points, *groups.values()])
        kind_of = np.repeat(["", *groups], [len(batch), *map(len, groups.values())])
        screening, unused = Screening(self.model, points), kind_of != ""
        for i in range(len(batch)):
            screening.assume(i)
        for kind in kinds:
            scores = (
                self.rng.random(len(points)) if "screening" in self.without else screening.scores()
            )
            for i in np.lexsort((-scores, kind_of != kind)):  # other kinds, if this one runs dry
                if unused[i]:
                    unused[i] = False
                    if batch.add(points[i], str(kind_of[i])):
                        screening.assume(i)
                        break

    def _draw_kind(self) -> str:
        """While the model's steps work, small moves that sharpen its gradient are worth most."""
        discrete = self.space.discrete.all()
        odds = (1 if discrete else c.SHARPEN_ODDS) * self.trust.success
        if self.rng.random() < min(c.MOST_SHARPEN_ODDS, odds):
            return ("probe", "trade" if discrete else "scatter")[self.rng.integers(2)]
        return self.selection.draw(self.rng)

    def _candidates(self, kind: str, count: int, best: Array, optimum: Array) -> Array:
        if kind in ("around", "probe", "scatter"):
            base = optimum if kind == "around" else self.model.centre
            small = self.moves.scatter if kind == "scatter" else self.moves.probe
            points = self._admissible(small(base, count, self.trust.radius), base)
        else:
            base, points = best, self._admissible(getattr(self.moves, kind)(best, count), best)
        return self._apart(points, base)

    def _apart(self, points: Array, base: Array) -> Array:
        """Drop points that a bound or a repair has pushed back onto `base`."""
        moved = (points != base) & self.space.discrete
        far = np.linalg.norm(points - base, axis=1) > c.LEAST_MOVE * min(self.trust.radius, 1.0)
        return points[far | moved.any(axis=1)]

    def _admissible(self, points: Array, base: Array) -> Array:
        """Repair `points` by variables other than those that the move has just changed."""
        reluctance = None
        if self.space.levels and len(self.space.rows):
            reluctance = self.rng.random(points.shape) + (self.space.snap(points) != base)
        return repair(self.space, points, self.rng, reluctance)


def gain(before: Sample, after: Sample) -> float:
    if not after.rank < before.rank:
        return 0.0
    level = before.rank[0] == after.rank[0]
    return min(before.cost - after.cost if level else before.rank[0] - after.rank[0], 1e300)
