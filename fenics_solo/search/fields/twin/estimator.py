"""The twin as an estimator: it is refitted to each solve, and leads while it predicts them."""

from __future__ import annotations

import json
import logging
from collections.abc import Iterator, Sequence
from contextlib import suppress
from enum import Enum

import numpy as np

from ....fem.layout import Shapes, Source, TooLarge, Unsupported
from ....history import Evaluation
from ....outcomes import describe
from ....types import Array
from ...strategy import Memory, Sample, fingerprint, nested, part
from ..estimator import Change, Estimate, Sensitivity, Solved
from ..regions import NO_INFLUENCE, Regions
from ..trust import TrustRegion
from . import constants as c
from .explanation import explained
from .learner import Learner
from .records import Record

logger = logging.getLogger("fenics_solo")


class Status(Enum):
    LEARNING = "learning"  # it predicts each solve, and is then refitted to it
    LEADING = "leading"  # and it chooses the designs
    RESTING = "resting"  # it only keeps the solves, until there are twice as many
    CONVERGED = "converged"  # likewise, but because it has found its optimum
    DISMISSED = "dismissed"  # for good, as it is right and yet of no use


_IN_DOUBT = Status.LEARNING, Status.RESTING


class Twin:
    """Without a `source` there is none, and that string says why.

    It is `settled` when a long walk on it has gained nothing. `steps` counts the solves that it
    chose.
    """

    is_noisy = False

    def __init__(self, regions: Regions, source: Source | str) -> None:
        self._regions, self._space = regions, regions.space
        self._source: Source | None = None if isinstance(source, str) else source
        self._reason = source if isinstance(source, str) else ""
        self._learner: Learner | None = None  # which waits for the first fields
        self._shapes: Shapes = {}
        self._sharpness = c.FIRST_SHARPNESS
        self._status, self._until = Status.LEARNING, c.FIRST_TRIAL
        self.trust = TrustRegion(c.FIRST_RADIUS, c.MOST_STEPS, np.empty(0))
        self.settled, self.steps, self._strikes = False, 0, 0
        self._errors: list[float] = []  # of its latest forecasts
        self._misled = False  # by equations that fit, and yet gave a wrong forecast or none
        self._forecasts: dict[bytes, Array] = {}
        self._centre: Solved | None = None
        self._first_cost = np.nan

    @property
    def leads(self) -> bool:
        return self._learner is not None and self._status is Status.LEADING

    @property
    def is_learning(self) -> bool:
        return self._source is not None and self._status is Status.LEARNING

    @property
    def needs_excitation(self) -> bool:
        """Whether the designs so far are too smooth and too alike to show its equations."""
        learner = self._learner
        if learner is None or learner.physics.excited or self._status not in _IN_DOUBT:
            return False
        return learner.records.count >= c.FEWEST_SOLVES and (learner.is_rough or self._misled)

    @property
    def has_converged(self) -> bool:
        return self._status is Status.CONVERGED and self._error < c.EXACT_FORECAST

    @property
    def _error(self) -> float:
        return self._errors[-1] if self._errors else np.inf

    @property
    def _centre_design(self) -> Array | None:
        return None if self._centre is None else self._centre.design

    @property
    def is_sure(self) -> bool:
        return True

    @property
    def inequalities(self) -> int:
        assert self._centre is not None
        return self._centre.slacks.size

    @property
    def explores(self) -> bool:
        """Whether its walks may be on draws from a readout, and not on its best guess."""
        return self._learner is not None and any(it.is_uncertain for it in self._learner.readouts)

    @property
    def penalises(self) -> bool:
        """Whether it has a law that is not linear, which continuation could soften."""
        return self._learner is not None and self._learner.has_curved_law

    def learn(self, samples: Sequence[Sample]) -> None:
        """From every solve, whoever chose it. No fault of the twin's ends the run."""
        self._forecasts = {}
        try:
            records = self._records_of(samples)
        except Exception as error:
            self._source = self._learner = None
            self._reason = str(error) if isinstance(error, Unsupported) else describe(error)
            if type(error) is not Unsupported:  # fields of another kind are no surprise
                logger.warning("The twin stands aside: %s.", self._reason)
            return
        if (learner := self._learner) is None or not records:
            return
        if self.trust.margins.size != (count := records[0].outputs.size - 1):
            self.trust = TrustRegion(self.trust.radius, c.MOST_STEPS, np.zeros(count))
        self._first_cost = records[0].outputs[0] if np.isnan(self._first_cost) else self._first_cost
        try:
            if self._status in (Status.LEARNING, Status.LEADING):
                self._forecast(learner, records)
            for record in records:
                learner.add(record, self._centre_design)
            self._review(learner)
        except Exception as error:
            self.fail(error)

    def _records_of(self, samples: Sequence[Sample]) -> list[Record]:
        """It begins afresh for fields that do not fit its layout, as after many more time steps."""
        records: list[Record] = []
        for sample in samples:
            e, arrays = sample.evaluation, sample.solution
            if self._source is None or arrays is None:
                continue
            outputs = np.r_[sample.cost, e.inequalities, e.equalities]
            if (count := outputs.size - 1) > c.MOST_CONSTRAINTS:
                raise TooLarge(
                    f"there are {count} nonlinear constraints, and it takes {c.MOST_CONSTRAINTS}"
                )
            if self._learner is None or not self._source.flattened(e.x, arrays):
                self._begin(
                    self._source.roomier(self._shapes, {k: it.shape for k, it in arrays.items()})
                )
                records = []
            if found := self._source.flattened(e.x, arrays):
                records.append(Record(e.x, found[0], outputs, found[1]))
        return records

    def _begin(self, shapes: Shapes) -> None:
        assert self._source is not None
        if self._learner is None or shapes != self._shapes:
            self._shapes, self._learner = shapes, Learner(self._source.layout_of(shapes))
            self._status, self._until, self._errors = Status.LEARNING, c.FIRST_TRIAL, []

    def inherit(self, earlier: Twin) -> None:
        """What was learned of the designs holds in any box round them, but an optimum does not."""
        self.recall(earlier.memory())
        self.settled = False
        if self._status is Status.CONVERGED and self._learner and self._learner.is_fitted:
            self._status = Status.LEADING

    def _forecast(self, learner: Learner, records: Sequence[Record]) -> None:
        if not learner.is_fitted:
            return
        anchor, errors = learner.records.nearest(self._centre_design), []
        for record in records:
            try:
                forecast = learner.predictor(anchor)(record.design, slopes=False)[0]
            except np.linalg.LinAlgError:
                errors.append(np.inf)
                continue
            self._forecasts[fingerprint(record.design)] = forecast
            sizes = np.maximum(
                np.abs(record.outputs - anchor.outputs), learner.records.resolution()
            )
            errors.append(float(np.max(np.abs(forecast - record.outputs) / sizes)))
        self._errors = [*self._errors, *errors][-c.FORECASTS_KEPT :]
        unexplained = learner.has_proven_readouts and not learner.physics.excited
        self._misled = unexplained and self._error > c.USEFUL_FORECAST

    def _review(self, learner: Learner) -> None:
        waking = (
            self._status in (Status.RESTING, Status.CONVERGED)
            and learner.records.count >= self._until
        )
        if waking:
            self._status, self._errors = Status.LEARNING, []
            self._until = max(learner.records.count + c.LATER_TRIAL, c.FIRST_TRIAL)
        if (
            self._status not in (Status.LEARNING, Status.LEADING)
            or learner.records.count < c.FEWEST_SOLVES
        ):
            return
        learner.fit(thorough=waking)
        if not learner.is_fitted:
            self.rest("no equation was found")
        if self._status is not Status.LEARNING:
            return
        recent = self._errors[-c.CONVINCING :]
        convincing = len(recent) == c.CONVINCING and max(recent) < c.USEFUL_FORECAST
        if self._space.levels and learner.slopes_overshoot():
            self.rest("its slopes say little of the jumps between the allowed values")
            self._status = Status.DISMISSED if learner.has_exact_equations else Status.RESTING
        elif convincing or (learner.is_proven and not self._misled):
            self._status, self._strikes, self.settled = Status.LEADING, 0, False
            self.trust = self.trust.with_radius(c.FIRST_RADIUS)
        elif learner.records.count >= max(self._until, c.SOLVES_KEPT * learner.has_exact_equations):
            self.rest("it did not predict the solves")

    def rest(self, reason: str) -> None:
        self._status, self._reason = Status.RESTING, reason
        self._until = c.REST * (0 if self._learner is None else self._learner.records.count)

    def expect_excitation(self) -> None:
        """It then searches anew with the next solve."""
        assert self._learner is not None
        self._status, self._reason = Status.RESTING, "its equations fit only roughly"
        self._learner.physics.excited, self._until = True, self._learner.records.count + 1
        self._misled = False

    def converge(self) -> None:
        """It sees no better design. That says nothing if its last forecast was wrong, or if it
        has made none."""
        assert self._learner is not None
        if np.isinf(self._error) or (
            self._error > c.USEFUL_FORECAST and not self._learner.is_proven
        ):
            self._status, self._until = Status.LEARNING, self._learner.records.count + c.LATER_TRIAL
        else:
            self.rest("")
            self._status = Status.CONVERGED

    def fail(self, error: BaseException) -> None:
        self.rest(f"it could not be fitted or solved ({describe(error)})")
        if self._learner is not None:
            self._misled = self._learner.is_fitted and not self._learner.physics.excited
            self._learner.forget_fit()

    def radii(self) -> Iterator[float]:
        """For the designs of a batch. They grow if there is no doubt of the twin."""
        trust, proven = self.trust, self._learner is not None and self._learner.is_proven
        while True:
            yield trust.radius
            trust = trust.scaled(c.GROW**2 if proven else 1)

    def spread(self, rng: np.random.Generator) -> float:
        return float(rng.choice(c.SPREADS))

    def estimate(
        self, rng: np.random.Generator | None, spread: float, softness: float = 0
    ) -> Estimate:
        assert self._learner is not None
        anchor = self._learner.records.nearest(self._centre_design)
        sharpness = c.FIRST_SHARPNESS if softness else self._sharpness
        return self._estimate(anchor, rng, spread, softness, sharpness)

    def _estimate(
        self,
        anchor: Record,
        rng: np.random.Generator | None = None,
        spread: float = 0,
        softness: float = 0,
        sharpness: float = c.SHARPEST,
    ) -> Estimate:
        assert self._learner is not None
        predict = self._learner.predictor(anchor, rng, spread, softness, sharpness)
        space, weights = self._space, self._regions.weights
        per_measure = np.where(weights > 2 * NO_INFLUENCE, space.span / weights, 0)

        def at(point: Array) -> Sensitivity:
            design = space.lower.copy()
            design[space.free] += point * space.span
            values, slopes = predict(design, slopes=True)
            return Sensitivity(values, [slope[space.free] * per_measure for slope in slopes])

        return at

    def slope_at(self, point: Array) -> Array | None:
        """The mean estimate for the cost, if the twin was to be believed when last tried."""
        learner = self._learner
        if learner is None or not learner.is_fitted:
            return None
        if (
            self._status not in (Status.LEADING, Status.CONVERGED)
            and not self._error < c.GOOD_FORECAST
        ):
            return None
        try:
            return self._estimate(learner.records.nearest(self._space.to_design(point)))(
                point
            ).slopes[0]
        except Exception:  # the result is worth more than its sensitivity
            return None

    def guides(self, solve: Evaluation) -> Array:
        """For the local estimator to correct: a column for each of the first outputs, which holds
        its slope by the design. They are zero unless the twin is fitted and in doubt."""
        learner, count = self._learner, min(solve.numbers.size, c.MOST_GUIDES)
        guides = np.zeros((solve.x.size, 0 if learner is None else count))
        if learner is not None and learner.is_fitted and self._status in _IN_DOUBT:
            with suppress(Exception):
                at = self._estimate(learner.records.nearest(solve.x), sharpness=self._sharpness)
                slopes = at(self._space.to_point(solve.x)).slopes[:count]
                guides[self._space.free] = np.transpose(slopes) / self._space.span[:, None]
        return guides

    def compare(self, solved: Solved) -> Change:
        assert self._centre is not None
        before, after = (np.r_[it.cost, it.slacks, it.residuals] for it in (self._centre, solved))
        self.steps += 1
        forecast = self._forecasts.get(fingerprint(solved.design), before)
        return Change(before, after, after - before, forecast - after)

    def adapt(self, rise: float, predicted: bool, steps: int, gain: float) -> None:
        """A walk doubles while it is predicted, and the twin gives way after some that are not."""
        assert self._centre is not None
        exact, cost = self._error < c.EXACT_FORECAST, self._centre.cost
        grow = c.GROW**2 if exact else c.GROW
        if exact:
            self.trust = self.trust.with_radius(max(self.trust.radius, steps))
        self.trust = self.trust.updated(-1 if exact else rise, predicted or exact, grow, c.SHRINK)
        if self._learner is not None and self._learner.has_exact_equations:
            # Only the readout is unsure then, and short steps would teach it nothing.
            self.trust = self.trust.with_radius(max(self.trust.radius, c.LEARNING_RADIUS))
        gained = abs(self._first_cost - cost)
        scale = max(min(abs(cost), gained), c.SETTLED * gained)
        slow = gain < c.SETTLED * scale * steps / c.MOST_STEPS
        self.note_walk(steps, settled=slow and self._error < c.GOOD_FORECAST)
        self._strikes = (
            0 if self._error < c.GOOD_FORECAST or rise < -c.SETTLED * scale else self._strikes + 1
        )
        if self._strikes >= c.STRIKES and self.leads:
            self.rest(f"{c.STRIKES} of its steps in a row did not gain what it predicted")

    def note_walk(self, steps: int, settled: bool) -> None:
        """The optimum of a rounded peak is not yet that of the true one, so that is sharpened."""
        self.settled = settled
        if self._learner is not None and self._learner.has_kinks and self._sharpness < c.SHARPEST:
            doublings = 1 if settled else steps / c.SHARPENING
            self._sharpness, self.settled = min(self._sharpness * 2**doublings, c.SHARPEST), False

    def blunt(self) -> None:
        """Round off peaks as at first, for a descent that begins afresh."""
        self._sharpness = c.FIRST_SHARPNESS

    def recentre(self, centre: Solved) -> None:
        self._centre = centre

    def explanation(self) -> list[str]:
        if self._learner is None:
            return [f"There is no twin: {self._reason or 'no solve has given fields'}."]
        verdicts = {
            Status.LEARNING: "The twin has not yet predicted enough solves to lead.",
            Status.LEADING: "The twin leads, as it predicts the solves.",
            Status.CONVERGED: "The twin led until it found no better design.",
        }
        lines = [verdicts.get(self._status, f"The twin was set aside: {self._reason}.")]
        if self._errors:
            lines[0] += f" Its last forecast erred by {self._error:.1e} of the change."
        return lines + explained(self._learner, advise=self._status in _IN_DOUBT)

    def memory(self) -> Memory:
        if self._learner is None:
            return {}
        return self.trust.memory() | nested("learned", self._learner.memory()) | {
            "status": np.array(self._status.value), "reason": np.array(self._reason),
            "until": np.array(self._until), "settled": np.array(self.settled),
            "steps": np.array(self.steps), "strikes": np.array(self._strikes),
            "errors": np.array(self._errors), "first cost": np.array(self._first_cost),
            "sharpness": np.array(self._sharpness), "arrays": np.array(json.dumps(self._shapes)),
            "misled": np.array(self._misled),
        }  # fmt: skip

    def recall(self, memory: Memory) -> None:
        """One that is of other fields, or that has no twin, leaves it to learn afresh."""
        if self._source is None or not memory:
            return
        with suppress(Unsupported):
            self._begin({k: tuple(it) for k, it in json.loads(str(memory["arrays"])).items()})
        if self._learner is None or not self._learner.recall(part(memory, "learned")):
            return
        self._sharpness, self._misled = float(memory["sharpness"]), bool(memory.get("misled"))
        self.trust = TrustRegion.recalled(memory, largest=c.MOST_STEPS)
        self._status = Status(str(memory["status"]))
        self._reason, self._errors = str(memory["reason"]), memory["errors"].tolist()
        self._until, self.steps, self._strikes = (
            int(memory[k]) for k in ("until", "steps", "strikes")
        )
        self.settled, self._first_cost = bool(memory["settled"]), float(memory["first cost"])
