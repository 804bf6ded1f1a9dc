"""The twin as an estimator: it is refitted to each solve, and leads while it predicts them."""

from __future__ import annotations

import json
import logging
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from ....fem.layout import Shapes, Source, TooLarge, Unsupported, shapes_of
from ....halting import halted
from ....memory import Memory, fingerprint, nested, part
from ....outcomes import describe
from ....twin import constants as limits
from ....twin.diagnosis import advice, fits
from ....twin.evidence import Evidence
from ....twin.explanation import findings, track_record
from ....twin.learner import NUMERICAL_FAILURES, Learner
from ....twin.model import Twin
from ....twin.objective.given import Knowledge
from ....twin.records import Record
from ....twin.screening import finite
from ....types import Array
from ...strategy import Sample
from ..estimator import Change, Estimate, Sensitivity, Solved, violations
from ..regions import Regions
from ..trust import TrustRegion
from . import belief
from . import constants as c
from .belief import Action, Belief, Status

logger = logging.getLogger("fenics_solo")


class TwinEstimator:
    """Without a `source` there is no twin, and that string says why.

    It is `settled` when many inner iterations have gained nothing. `steps` counts the solves that
    it chose. `sign` turns its cost into the user's objective.
    """

    is_noisy, is_sure = False, True

    def __init__(
        self, regions: Regions, source: Source | str, knowledge: Knowledge, sign: float
    ) -> None:
        self._regions, self._space = regions, regions.space
        self._source: Source | None = None if isinstance(source, str) else source
        self._absence = source if isinstance(source, str) else "no solve has given fields"
        self._knowledge, self._sign = knowledge, sign
        self._learner: Learner | None = None  # which waits for the first fields
        self._shapes: Shapes = {}
        self._belief, self._sharpness, self._warned = Belief(), c.FIRST_SHARPNESS, False
        self.trust = TrustRegion(c.FIRST_RADIUS, c.MOST_STEPS, np.empty(0))
        self.settled, self.steps, self._rivalled, self._stalled = False, 0, False, False
        self._pace = np.inf  # the share that a full inner loop gains, as the last step showed
        self._forecasts: dict[bytes, Array] = {}
        self._centre: Solved | None = None
        self._first_cost, self._solve_seconds = np.nan, 0.0
        self._before_surprise: Memory = {}  # its equations

    @property
    def leads(self) -> bool:
        return self._learner is not None and self._belief.status is Status.LEADING

    @property
    def is_surprised(self) -> bool:
        return bool(self._before_surprise)

    @property
    def least_gain(self) -> float:
        """The gain that is not worth a solve."""
        assert self._centre is not None
        feasible = not violations(self._centre.outputs, self.inequalities).any()
        return c.LEAST_GAIN * abs(self._first_cost - self._centre.cost) * feasible

    @property
    def is_dear(self) -> bool:
        """Whether a full inner loop takes long, and longer than the first solve did."""
        assert self._learner is not None
        unknowns = sum(field.components * field.space.size for field in self._learner.needed)
        seconds = c.MOST_STEPS * c.STEP_SECONDS * unknowns
        return seconds > max(self._solve_seconds, c.FREE_SECONDS)

    def stalls(self, merits: Sequence[float]) -> bool:
        """Whether the latest inner iterations have gained too little for their time."""
        self._stalled = False
        if len(merits) <= c.STALL_STEPS or not self.is_dear:
            return False
        gain = (merits[-1 - c.STALL_STEPS] - merits[-1]) / c.STALL_STEPS
        self._stalled = gain < c.PAYING_GAIN * self._scale(merits[-1])
        return self._stalled

    def _scale(self, cost: float) -> float:
        """Gains are shares of the cost, unless that holds a large constant or is near zero."""
        gained = abs(self._first_cost - cost)
        return max(min(abs(cost), gained), c.SETTLED * gained)

    @property
    def is_promising(self) -> bool:
        """Whether it may soon lead, which long steps on a guess would put off."""
        if (learner := self._learner) is None or not self.is_learning:
            return False
        return not learner.has_enough_solves or (learner.is_fitted and not learner.is_rough)

    @property
    def is_learning(self) -> bool:
        return self._source is not None and self._belief.status is Status.LEARNING

    @property
    def needs_excitation(self) -> bool:
        """Whether the designs so far are too smooth and too alike to show its equations."""
        learner = self._learner
        if learner is None or learner.physics.excited or not self._belief.is_in_doubt:
            return False
        return self._count >= limits.FEWEST_SOLVES and (learner.is_rough or self._belief.misled)

    @property
    def is_inexact(self) -> bool:
        """Whether its equations leave more than printed digits explain."""
        learner = self._learner
        return learner is None or not learner.is_fitted or learner.misfit > limits.FAIR_MISFIT

    @property
    def has_converged(self) -> bool:
        return self._belief.status is Status.CONVERGED and self._error < limits.EXACT_FORECAST

    @property
    def inequalities(self) -> int:
        assert self._centre is not None
        return self._centre.slacks.size

    @property
    def explores(self) -> bool:
        """Whether its steps may be on draws from an output model, and not on its best guess."""
        return self._learner is not None and any(
            model.is_uncertain for model in self._learner.output_models
        )

    @property
    def has_barrier(self) -> bool:
        return self._learner is not None and self._learner.moves_mesh

    @property
    def penalises(self) -> bool:
        """Whether it has a law that is not linear, which continuation could soften."""
        return self._learner is not None and self._learner.has_curved_law

    @property
    def creeps(self) -> bool:
        """Whether its steps gain so little that a solve is better spent on continuation."""
        if self._learner is None or not self.leads or self._pace >= c.CREEPING:
            return False
        return self.penalises and not (self._learner.has_kinks or self.is_dear)

    @property
    def _count(self) -> int:
        return 0 if self._learner is None else self._learner.records.count

    @property
    def _error(self) -> float:
        return np.inf if self._learner is None else self._learner.evidence.error

    @property
    def _centre_design(self) -> Array | None:
        return None if self._centre is None else self._centre.design

    # Learning.

    def learn(self, samples: Sequence[Sample], rivalled: bool = False) -> None:
        """Learn from every solve, whoever chose it. No numerical failure ends the run.

        If it is `rivalled` by optimality criteria, it must predict more closely to lead.
        """
        self._rivalled = rivalled
        self._forecasts, self._before_surprise = {}, {}
        solved = (sample.evaluation for sample in samples if sample.solution is not None)
        self._solve_seconds = self._solve_seconds or max((e.seconds for e in solved), default=0.0)
        try:
            records = self._records_of(samples)
        except Unsupported as reason:
            self._source, self._learner, self._absence = None, None, str(reason)
            if isinstance(reason, TooLarge):  # fields of another kind are no surprise
                logger.warning("The twin stands aside: %s.", reason)
            return
        if (learner := self._learner) is None or not records:
            return
        if self.trust.margins.size != (count := records[0].outputs.size - 1):
            self.trust = TrustRegion(self.trust.radius, c.MOST_STEPS, np.zeros(count))
        self._first_cost = records[0].outputs[0] if np.isnan(self._first_cost) else self._first_cost
        try:
            if not (records := [record for record in records if not learner.refuses(record)]):
                self._before_surprise = learner.physics.memory()
                return
            self._forecast(learner, records)
            for record in records:
                learner.add(record, self._centre_design)
            self._note(belief.Added(self._count, learner.has_enough_solves))
        except NUMERICAL_FAILURES as error:
            self.fail(error)
        # Later on, one poor forecast of a twin that leads is no cause for alarm.
        due = self._count - len(records) < c.WARNING_SOLVES or self._belief.status is Status.RESTING
        if (
            self._count >= c.WARNING_SOLVES
            and due
            and not (self._warned or fits(learner) or halted())
        ):
            self._warned = True
            logger.warning("The twin does not fit, so the search may be slow. %s", advice(learner))

    def _records_of(self, samples: Sequence[Sample]) -> list[Record]:
        """It begins afresh for fields that do not fit its layout, as after many more time steps."""
        records: list[Record] = []
        for sample in samples:
            e, arrays = sample.evaluation, sample.solution
            if self._source is None or arrays is None:
                continue
            outputs = np.r_[sample.cost, e.inequalities, e.equalities]
            if (count := outputs.size - 1) > (most := limits.MOST_CONSTRAINTS):
                raise TooLarge(f"there are {count} nonlinear constraints, and it takes {most}")
            if self._learner is None or not self._source.flattened(e.x, arrays):
                self._begin(self._source.roomier(self._shapes, shapes_of(arrays)))
                records = []
            if found := self._source.flattened(e.x, arrays):
                learner, record = self._learner, Record(e.x, found[0], outputs, found[1])
                assert learner is not None
                usable = finite(record, learner.layout, learner.records, {*learner.needed})
                records += [usable] if usable else []
        return records

    def _begin(self, shapes: Shapes) -> None:
        assert self._source is not None
        if self._learner is None or shapes != self._shapes:
            self._learner = Learner(self._source.layout_of(shapes), self._knowledge)
            self._shapes, self._belief = shapes, Belief()

    def _forecast(self, learner: Learner, records: Sequence[Record]) -> None:
        if learner.is_fitted and self._belief.is_active:
            for record in records:
                if (forecast := learner.forecast(record, self._centre_design)) is not None:
                    self._forecasts[fingerprint(record.design)] = forecast
            if learner.is_proven and self._error > c.SURPRISE:
                self._before_surprise = learner.physics.memory()
            to_blame = learner.has_proven_outputs and not learner.physics.excited
            self._note(belief.Forecast(self._error, to_blame))

    def _note(self, event: belief.Event) -> None:
        """Carry out what the transition says."""
        self._belief, action = belief.transition(self._belief, event)
        if (learner := self._learner) is None:
            return
        if action is Action.SEARCH:
            learner.evidence = Evidence()
        if action in (Action.REFIT, Action.SEARCH):
            learner.fit(thorough=action is Action.SEARCH, sparing=True)
            jumps = bool(self._space.levels) and learner.is_fitted and self.is_learning
            self._note(belief.Fitted(
                self._count, learner.is_fitted, tuple(learner.evidence.errors),
                learner.has_exact_equations, learner.is_proven, jumps and _overshoots(learner),
                self._rivalled,
            ))  # fmt: skip
        elif action is Action.TAKE_LEAD:
            radius = c.RIVALLED_RADIUS if self._rivalled else c.FIRST_RADIUS
            self.settled, self.trust = False, self.trust.with_radius(radius)
        elif action is Action.FORGET:
            learner.forget_fit()

    def inherit(self, earlier: TwinEstimator) -> None:
        """What was learned of the designs holds in any box round them, but an optimum does not."""
        self.recall(earlier.memory())
        self.settled = False
        self._note(belief.Reframed(self._learner is not None and self._learner.is_fitted))

    def continue_from(self, earlier: TwinEstimator) -> None:
        """Begin with the equations of the model as it was, if they fitted."""
        self._warned = earlier._warned
        old, physics = earlier._learner, earlier._before_surprise
        if old is not None and (physics or fits(old)):
            self._shapes, self._learner = earlier._shapes, Learner(old.layout, self._knowledge)
            self._learner.continue_from(old, physics or old.physics.memory())

    def give_way(self) -> None:
        self._note(belief.Displaced(self._count))

    def expect_excitation(self) -> None:
        """It then searches anew with the next solve."""
        assert self._learner is not None
        self._learner.physics.excited = True
        self._note(belief.Excited(self._count))

    def converge(self) -> None:
        assert self._learner is not None
        self._note(belief.Stalled(self._count, self._error, self._learner.is_proven))

    def fail(self, error: BaseException) -> None:
        learner = self._learner
        to_blame = learner is not None and learner.is_fitted and not learner.physics.excited
        self._note(belief.Failed(self._count, describe(error), to_blame))

    # Estimating.

    def radii(self) -> Iterator[float]:
        """Yield one for each design of a batch. They grow if there is no doubt of the twin."""
        trust, proven = self.trust, self._learner is not None and self._learner.is_proven
        while True:
            yield trust.radius
            trust = trust.scaled(c.GROW**2 if proven else 1)

    def spread(self, rng: np.random.Generator) -> float:
        return float(rng.choice(c.SPREADS))

    def estimate(
        self, rng: np.random.Generator | None, spread: float, softness: float = 0
    ) -> Estimate:
        sharpness = c.FIRST_SHARPNESS if softness else self._sharpness
        return self._estimate(
            self._centre_design, rng, spread, softness, sharpness, descending=True
        )

    def _estimate(
        self,
        near: Array | None,
        rng: np.random.Generator | None = None,
        spread: float = 0,
        softness: float = 0,
        sharpness: float = limits.SHARPEST,
        descending: bool = False,
    ) -> Estimate:
        assert self._learner is not None
        anchor = self._learner.records.nearest(near)
        predict = self._learner.predictor(
            anchor, rng, spread, softness, sharpness, descending=descending
        )
        space = self._space

        def at(point: Array) -> Sensitivity:
            design = space.lower.copy()
            design[space.free] += point * space.span
            values, gradients = predict(design, gradients=True)
            return Sensitivity(values, [*map(self._regions.per_measure, gradients)])

        return at

    def gradient_at(self, point: Array) -> tuple[Array, float] | None:
        """Give the cost's gradient and its likely error, if the twin was believed when last
        tried."""
        learner = self._learner
        believed = self._belief.status in (Status.LEADING, Status.CONVERGED)
        if (
            learner is not None
            and learner.is_fitted
            and (believed or self._error < limits.GOOD_FORECAST)
        ):
            with suppress(*NUMERICAL_FAILURES):
                found = self._estimate(self._space.to_design(point))(point)
                return found.slopes[0], learner.evidence.gradient_error
        return None

    def compare(self, solved: Solved) -> Change:
        assert self._centre is not None
        before, after = self._centre.outputs, solved.outputs
        self.steps += 1
        forecast = self._forecasts.get(fingerprint(solved.design), before)
        return Change(before, after, after - before, forecast - after)

    def adapt(self, rise: float, predicted: bool, steps: int, gain: float) -> None:
        """Double the inner iterations while their gain is predicted, and halve them after a
        rise."""
        assert self._centre is not None
        exact, cost = self._error < limits.EXACT_FORECAST, self._centre.cost
        grow = c.GROW**2 if exact else c.GROW
        if exact:
            self.trust = self.trust.with_radius(max(self.trust.radius, steps))
        self.trust = self.trust.updated(-1 if exact else rise, predicted or exact, grow, c.SHRINK)
        if self._learner is not None and self._learner.has_exact_equations:
            # Only an output is unsure then, and short steps would teach it nothing.
            self.trust = self.trust.with_radius(max(self.trust.radius, c.LEARNING_RADIUS))
        scale, good = self._scale(cost), self._error < limits.GOOD_FORECAST
        self._pace = gain * c.MOST_STEPS / (steps * scale) if good and scale else np.inf
        self.note_iterations(steps, settled=self._pace < c.SETTLED or (good and self._stalled))
        self._note(belief.Stepped(self._count, good or rise < -c.SETTLED * scale))

    def note_iterations(self, steps: int, settled: bool) -> None:
        """The optimum of a rounded peak is not yet that of the true one, so that is sharpened."""
        self.settled = settled
        if (
            self._learner is not None
            and self._learner.has_kinks
            and self._sharpness < limits.SHARPEST
        ):
            doublings = 1 if settled else steps / c.SHARPENING
            self._sharpness, self.settled = (
                min(self._sharpness * 2**doublings, limits.SHARPEST),
                False,
            )

    def blunt(self) -> None:
        """Round off peaks as at first, for a descent that begins afresh."""
        self._sharpness = c.FIRST_SHARPNESS

    def recentre(self, centre: Solved) -> None:
        self._centre = centre

    # What it hands out.

    def explanation(self) -> list[str]:
        if (learner := self._learner) is None:
            return [f"There is no twin: {self._absence}."]
        verdict = {
            Status.LEARNING: "The twin has not yet predicted enough solves to lead.",
            Status.LEADING: "The twin leads.",
            Status.CONVERGED: "The twin led until it found no better design.",
        }.get(self._belief.status, f"The twin was set aside: {self._belief.reason}.")
        doubt = learner.has_enough_solves and (self._belief.is_in_doubt or not fits(learner))
        return [
            f"{verdict} {track_record(learner)}",
            *findings(learner),
            *([advice(learner)] if doubt else []),
        ]

    def public(self) -> Twin | None:
        """Make a copy for the user, whose learning leaves the run's own as it is."""
        if self._learner is None:
            return None
        return Twin.recalled(part(self.memory(), "learned"), self._knowledge, self._learner.layout)

    def memory(self) -> Memory:
        if self._learner is None:
            return {}
        learned = nested("learned", self._learner.memory() | {"sign": np.array(self._sign)})
        return self.trust.memory() | self._belief.memory() | learned | {
            "settled": np.array(self.settled), "steps": np.array(self.steps),
            "first cost": np.array(self._first_cost), "sharpness": np.array(self._sharpness),
            "arrays": np.array(json.dumps(self._shapes)), "warned": np.array(self._warned),
            "solve seconds": np.array(self._solve_seconds), "pace": np.array(self._pace),
        }  # fmt: skip

    def recall(self, memory: Memory) -> None:
        """One that is of other fields, or that has no twin, leaves it to learn afresh."""
        if self._source is None or not memory:
            return
        with suppress(Unsupported):
            shapes = json.loads(str(memory["arrays"]))
            self._begin({name: tuple(shape) for name, shape in shapes.items()})
        if self._learner is None or not self._learner.recall(part(memory, "learned")):
            return
        self._belief, self.trust = (
            Belief.recalled(memory),
            TrustRegion.recalled(memory, largest=c.MOST_STEPS),
        )
        self.settled, self.steps, self._first_cost, self._sharpness, self._warned = (
            memory[name].item()
            for name in ("settled", "steps", "first cost", "sharpness", "warned")
        )
        self._solve_seconds = float(memory.get("solve seconds", 0))
        self._pace = float(memory.get("pace", np.inf))
        if self.leads and not self._learner.is_fitted:
            self._note(belief.Fitted(self._count, found=False))


def _overshoots(learner: Learner) -> bool:
    """Whether, on each of the last steps, a gradient predicts far more than the cost's change.

    So it is where a discrete design acts without a filter: a sliver of solid already does what a
    whole cell does, however exact the equations are.
    """
    ends = list(learner.records)[-limits.FEWEST_SOLVES :]
    gradients = np.array([learner.predictor(end)(end.design, gradients=True)[1][0] for end in ends])
    moves = np.diff([end.design for end in ends], axis=0)
    linear = np.abs([np.sum(rows * moves, axis=1) for rows in (gradients[:-1], gradients[1:])])
    changes = np.abs(np.diff([end.outputs[0] for end in ends]))
    return bool(np.all(linear.max(axis=0) > c.OVERSHOOT * changes))
