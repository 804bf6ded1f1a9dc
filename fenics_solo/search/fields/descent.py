"""Descend along the slope that the network learns from the fields."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from ...space.linear import FEW_ROWS
from ...space.parts import Part
from ...space.space import Space
from ...types import Array
from ..strategy import REMEMBERED, Batch, Memory, Sample, fingerprint
from .features import Features, Reading
from .outputs import Outputs
from .regression import Equations, Regression
from .rounding import Rounding
from .step import Linearised, Step, Stride

T = TypeVar("T")
_FIRST_SIZE, _LEAST_SIZE = 0.2, 0.05  # early steps pick the local optimum, so they are short
_GROW, _SHRINK = 1.4, 0.7
_FORETOLD = 0.2  # only a gain that was predicted this closely lengthens the steps
_TOLERATED_RISE = 0.3  # of the step's gross effect: insisting on descent would stall at a kink
_SPREADS = (0.0, 0.3, 0.7)  # of the posterior. Its draws are all the exploration there is
_SIZES = (1.0, 1.5, 0.7, 1.0)  # within a batch
_STRETCH, _ATTEMPTS = 1.5, 24  # for a step that rounds to a design already solved
_PENALTY = 2.0  # times its price, on a learned constraint's violation
_MARGIN, _MARGIN_MEMORY = 1.5, 0.6  # steps aim inside by this times the recent overshoot
_NUDGE = 0.01  # of the range, from a design whose fields are unknown


@dataclass(frozen=True, eq=False)
class Place:
    """A solved design. `latent` is the continuous point that was rounded to it."""

    design: Array
    latent: Array
    fields: Array
    outputs: Array


class _Trial(NamedTuple):
    latent: Array
    prices: Array  # of the learned constraints
    gross: float  # the summed magnitude of the predicted effects on the merit


class FieldDescent:
    """`foretold` counts the gains that the network predicted."""

    def __init__(self, space: Space, parts: Sequence[Part], rng: np.random.Generator) -> None:
        self._space, self._rng = space, rng
        self._features = Features(space, parts)
        self._rounding = Rounding(space, self._features, rng)
        self.centre: Place | None = None
        self.foretold, self._size = 0, _FIRST_SIZE
        self._trials: dict[bytes | None, _Trial] = {}
        self.lost = True  # the best design's fields are unknown

    def nudge(self, batch: Batch, point: Array, size: int) -> None:
        """Propose `point`, or designs near it, to have fields to begin from."""
        for attempt in range(_ATTEMPTS + size):
            if len(batch) < size:
                noise = self._features.smoothed(self._rng.uniform(-1, 1, point.size), 2)
                width = _NUDGE * (_STRETCH ** max(attempt - len(batch), 0) - 1 + bool(attempt))
                self._offer(
                    batch, _Trial(np.clip(point + width * noise, 0, 1), np.zeros(1), 0), None
                )

    def move_to(self, sample: Sample, latent: Array | None = None) -> None:
        """Go on from a design that was found in another way."""
        assert sample.fields is not None
        if self.centre is None:
            evaluation = sample.evaluation
            self._build((sample.fields.min(axis=0) < 0) & (sample.fields.max(axis=0) > 0),
                        evaluation.inequalities, evaluation.equalities.size)  # fmt: skip
        self._stride, self.lost = Stride.first(self._space.size), False
        self._settle(self._place(sample, sample.point if latent is None else latent))

    def propose(self, batch: Batch, size: int) -> None:
        assert self.centre is not None
        rng, latent = self._rng, self.centre.latent
        for place in range(size - len(batch)):
            spread = _SPREADS[place] if size > 1 and place < len(_SPREADS) else rng.choice(_SPREADS)
            length = self._size * _SIZES[place % len(_SIZES)]
            for attempt in range(_ATTEMPTS):
                if attempt % 8 == 0:  # a direction that leads nowhere new is drawn again, wider
                    step, lean, slope = self._step(spread + attempt**2 / 8, length)
                moved = np.clip(latent + step.move * _STRETCH ** (attempt % 8), 0, 1)
                gross = np.abs((moved - latent) * step.pull) @ self._features.weights
                learned = np.abs(step.prices[: self._outputs.count - 1])
                if self._offer(
                    batch, _Trial(moved, learned, gross * bool(self._models[0].typical)), lean
                ):
                    if len(batch) == 1 and self._models[0].typical:
                        batch.prediction = self.centre.outputs[0, 0] + slope @ (moved - latent)
                    break

    def observe(self, samples: Sequence[Sample]) -> None:
        """Learn from the designs that were proposed here, and move to the best."""
        ours = [(s, self._trials.pop(s.asked)) for s in samples if s.asked in self._trials]
        solved = [(sample, trial) for sample, trial in ours if sample.fields is not None]
        if self.lost and solved:
            sample, trial = solved.pop(min(range(len(solved)), key=lambda i: solved[i][0].rank))
            self.move_to(sample, trial.latent)
        elif ours and not solved:
            self._size = max(self._size * _SHRINK**2, _LEAST_SIZE)
        if solved:
            self._learn(solved)

    def memory(self) -> Memory:
        """Everything that was learned. Arrays are never changed in place, so none is copied."""
        state = json.dumps([self._rng.bit_generator.state, self.foretold, self._size, self.lost])
        if self.centre is None:
            return {"state": np.array(state)}
        return vars(self.centre) | vars(self._stride) | vars(self._equations) | {
            "state": np.array(state), "signed": self._signed, "slacks": self._outputs.slacks,
            "margins": self._margins, "parameters": np.array([m.parameters for m in self._models]),
        }  # fmt: skip

    def recall(self, memory: Memory) -> None:
        state, self.foretold, self._size, lost = json.loads(str(memory["state"]))
        self._rng.bit_generator.state = state
        if "design" in memory:
            limits = Outputs(memory["slacks"], 0).count
            self._build(memory["signed"], memory["slacks"], len(memory["parameters"]) - limits)
            for model, parameters in zip(self._models, memory["parameters"], strict=True):
                model.parameters = parameters
            self._stride, self._equations = _filled(Stride, memory), _filled(Equations, memory)
            self._margins = memory["margins"]
            self._settle(_filled(Place, memory))
        self.lost = lost

    def _learn(self, solved: list[tuple[Sample, _Trial]]) -> None:
        centre, weights = self.centre, self._features.weights
        assert centre is not None
        prices = np.zeros(self._outputs.count - 1) + solved[0][1].prices
        best = None
        for sample, trial in solved:
            place = self._place(sample, trial.latent)
            reading = self._features.read(place.design, place.fields)
            row, changes = self._reading.path_to(reading), (place.outputs - centre.outputs)[1]
            move = np.abs(sample.point - self._space.to_point(centre.design))
            sizes = (self._reading.sizes + reading.sizes) / 2
            self._equations = self._equations.plus(row, sizes, move @ weights, move.max(), changes)
            breaches = [self._outputs.violations(p.outputs[0]) for p in (centre, place)]
            rise = changes[0] + _PENALTY * prices @ (breaches[1] - breaches[0])
            if best is None or rise < best[0]:
                best = rise, place, reading, trial, row, changes
        assert best is not None
        rise, place, reading, trial, row, changes = best
        self._adapt(rise, place, row, changes, prices)
        if rise < _TOLERATED_RISE * trial.gross:
            self._stride = self._stride.after(place.latent - centre.latent)
            self._settle(place, reading, new=len(solved))
        else:
            self._settle(centre, self._reading, new=len(solved))

    def _adapt(self, rise: float, place: Place, row: Array, changes: Array, prices: Array) -> None:
        errors = np.abs(np.array([model.mean @ row for model in self._models]) - changes)
        worth = np.r_[1, prices]
        foretold = rise < 0 and errors @ worth < _FORETOLD * np.abs(changes) @ worth
        self.foretold += bool(foretold)
        factor = _GROW if foretold else 1 if rise < 0 else _SHRINK
        self._size = float(np.clip(self._size * factor, _LEAST_SIZE, 1))
        overshoot = np.maximum(self._margins - place.outputs[0, 1:], 0) * (prices > 0)
        self._margins = np.minimum(
            _MARGIN_MEMORY * self._margins + (1 - _MARGIN_MEMORY) * _MARGIN * overshoot,
            np.maximum(np.abs(changes[1:]), 2 * self._margins),
        )

    def _step(self, spread: float, size: float) -> tuple[Step, Array, Array]:
        """A step on drawn slopes, the way that eases its active rows, and the cost's gradient."""
        assert self.centre is not None
        weights, rows, latent = self._features.weights, self._space.rows, self.centre.latent
        slope, *slopes = (self._reading.slope(m.draw(self._rng, spread)) for m in self._models)
        limits = [
            Linearised(s, margin - value, np.inf) if i < self._outputs.inequalities
            else Linearised(s, -value, -value)
            for i, (s, value, margin) in enumerate(zip(slopes, self.centre.outputs[0, 1:], self._margins, strict=True))
        ]  # fmt: skip
        # Of many rows, the widest are priced. The repair sees to the others.
        level = rows.matrix @ latent
        priced = np.argsort(rows.lengths, kind="stable")[: FEW_ROWS if len(rows) <= FEW_ROWS else 2]
        limits += [
            Linearised(row / weights, rows.lower[i] - level[i], rows.upper[i] - level[i])
            for i, row in zip(priced, rows.take(priced), strict=True)
        ]
        step = Step(latent, slope, limits, weights, self._features.zero, self._stride, size)
        lean = -np.sign(step.prices[len(slopes) :] @ rows.take(priced))
        return step, lean, slope * weights

    def _offer(self, batch: Batch, trial: _Trial, lean: Array | None) -> bool:
        for point in self._rounding(trial.latent, self._rng, lean):
            if batch.add(point, REMEMBERED):
                taken = batch.points[-1]  # which `keep_feasible` may have drawn back
                latent = np.where(self._space.discrete, trial.latent, taken)
                self._trials[fingerprint(taken)] = trial._replace(latent=latent)
                return True
        return False

    def _place(self, sample: Sample, latent: Array) -> Place:
        assert sample.fields is not None
        return Place(sample.evaluation.x, latent, sample.fields, self._outputs.of(sample))

    def _settle(self, place: Place, reading: Reading | None = None, new: int = 0) -> None:
        self.centre = place
        self._reading = reading or self._features.read(place.design, place.fields)
        for output, model in enumerate(self._models):
            model.fit(self._equations, output, self._reading.sizes, new)

    def _build(self, signed: Array, slacks: Array, equalities: int) -> None:
        self._signed, self._outputs = signed, Outputs(slacks, equalities)
        labels, log_prior = self._features.labels(signed)
        self._models = [Regression(labels, log_prior) for _ in range(self._outputs.count)]
        self._equations = Equations.none(log_prior.size, self._outputs.count)
        self._margins = np.zeros(self._outputs.count - 1)


def _filled(kind: type[T], memory: Memory) -> T:
    return kind(**{name: memory[name] for name in kind.__annotations__})
