"""Descend along the slope that the network learns from the fields."""

from __future__ import annotations

import itertools
import json
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...space.linear import FEW_ROWS
from ...space.parts import Part
from ...space.space import Space
from ...types import Array
from ..strategy import REMEMBERED, Batch, Memory, Sample, fingerprint
from .features import Features
from .model import Place, SlopeModel, Visit, filled
from .rounding import Rounding
from .step import Linearised, Step, Stride

_FIRST_SIZE, _LEAST_SIZE = 0.25, 0.05  # early steps pick the local optimum, so they are short
_YOUNG_GROW, _GROW, _SHRINK = 1.1, 1.4, 0.7
_FORETOLD = 0.2  # only a gain that was predicted this closely lengthens the steps
_TOLERATED_RISE = 0.3  # of the step's gross effect: insisting on descent would stall at a kink
# Of the posterior, whose draws are all the exploration there is. They narrow when steps fail.
_SPREADS, _NARROWEST = (0.0, 0.7, 2.0), 0.4
_YOUTH = 16  # steps, in which the law is still to be found, and draws stay wide
_SIZES = (1.0, 1.5, 0.7, 1.0)  # within a batch
_STRETCH, _STRETCHES, _REDRAWS = 1.5, 8, 3  # for a step that rounds to a design already solved
_PENALTY = 2.0  # times its price, on a learned constraint's violation
_MARGIN, _MARGIN_MEMORY = 1.5, 0.6  # steps aim inside by this times the recent overshoot
_NUDGE, _NUDGES = 0.01, 24  # of the range, from a design whose fields are unknown
_WIDE_ROWS = 2  # that are priced, of many. The repair sees to the others


class _Trial(NamedTuple):
    latent: Array
    prices: Array  # of the learned constraints
    gross: float  # the summed magnitude of the predicted effects on the merit


class FieldDescent:
    """`foretold` counts the gains that were predicted. It is `lost` while it has no fields for the
    best design."""

    def __init__(self, space: Space, parts: Sequence[Part], rng: np.random.Generator) -> None:
        self._space, self._rng = space, rng
        self._features = Features(space, parts)
        self._rounding = Rounding(space, self._features, rng)
        self._model: SlopeModel | None = None
        self.foretold, self.lost, self._size, self._steps = 0, True, _FIRST_SIZE, 0
        self._trials: dict[bytes | None, _Trial] = {}

    def nudge(self, batch: Batch, point: Array, size: int) -> None:
        """Propose `point`, or designs near it, to have fields to begin from."""
        for attempt in range(_NUDGES + size):
            if len(batch) < size:
                noise = self._features.smoothed(self._rng.uniform(-1, 1, point.size), 2)
                width = _NUDGE * _STRETCH ** (attempt - len(batch)) * bool(attempt)
                self._offer(
                    batch, _Trial(np.clip(point + width * noise, 0, 1), np.zeros(1), 0), None
                )

    def move_to(self, sample: Sample, latent: Array | None = None) -> None:
        """Go on from a design that was found in another way."""
        assert sample.fields is not None
        if self._model is None or self._model.centre.fields.shape != sample.fields.shape:
            self._model = SlopeModel.suiting(self._space, self._features, sample)
            self._margins = np.zeros(self._model.outputs.count - 1)
        self._stride, self.lost = Stride.first(self._space.size), False
        self._model.settle(self._model.place(sample, sample.point if latent is None else latent))

    def propose(self, batch: Batch, size: int) -> None:
        for place in range(size - len(batch)):
            chosen = size > 1 and place < len(_SPREADS)
            spread = _SPREADS[place] if chosen else self._rng.choice(_SPREADS)
            spread *= max(self._size, _NARROWEST) if self._steps > _YOUTH else 1
            for redraw in range(_REDRAWS):
                if self._add_step(
                    batch, spread + 8 * redraw**2, self._size * _SIZES[place % len(_SIZES)]
                ):
                    break

    @property
    def centre(self) -> Place | None:
        return None if self._model is None or self.lost else self._model.centre

    def observe(self, samples: Sequence[Sample]) -> None:
        """Learn from the designs that were proposed here, and move to the best."""
        ours = [(s, self._trials.pop(s.asked)) for s in samples if s.asked in self._trials]
        solved = [(sample, trial) for sample, trial in ours if sample.fields is not None]
        if self.lost and solved:
            sample, trial = solved.pop(min(range(len(solved)), key=lambda i: solved[i][0].rank))
            self.move_to(sample, trial.latent)
        elif ours and not solved:
            self._size = max(self._size * _SHRINK**2, _LEAST_SIZE)
        if solved and self._model is not None:
            self._learn(self._model, solved)

    def forget(self) -> None:
        self._model, self.lost = None, True

    def memory(self) -> Memory:
        state = [self._rng.bit_generator.state, self.foretold, self._size, self._steps, self.lost]
        memory = {"state": np.array(json.dumps(state))}
        if self._model is None:
            return memory
        return memory | self._model.memory() | vars(self._stride) | {"margins": self._margins}

    def recall(self, memory: Memory) -> None:
        state, self.foretold, self._size, self._steps, self.lost = json.loads(str(memory["state"]))
        self._rng.bit_generator.state, self._model = state, None
        if "design" in memory:
            self._model = SlopeModel.recalled(self._space, self._features, memory)
            self._stride, self._margins = filled(Stride, memory), memory["margins"]
        self.lost |= self._model is None

    def _learn(self, model: SlopeModel, solved: list[tuple[Sample, _Trial]]) -> None:
        centre, breach = model.centre, model.outputs.violations
        prices = np.zeros(model.outputs.count - 1) + solved[0][1].prices

        def judged(sample: Sample, trial: _Trial) -> tuple[float, Visit, _Trial]:
            visit = model.visit(model.place(sample, trial.latent))
            worse = breach(visit.place.outputs[0]) - breach(centre.outputs[0])
            return visit.changes[0] + _PENALTY * prices @ worse, visit, trial

        rise, visit, trial = min(itertools.starmap(judged, solved), key=lambda found: found[0])
        self._steps += len(solved)
        self._adapt(rise, visit, prices)
        if rise < _TOLERATED_RISE * trial.gross:
            sure = self._size == 1 and model.peak is None
            self._stride = self._stride.after(trial.latent - centre.latent, sure)
            model.settle(visit.place, visit.reading)
        else:
            model.stay()

    def _adapt(self, rise: float, visit: Visit, prices: Array) -> None:
        worth, sizes = np.r_[1, prices], np.abs(visit.changes)
        foretold = bool(np.abs(visit.errors) @ worth < _FORETOLD * sizes @ worth)
        self.foretold += foretold and bool(rise < 0)
        growth = _GROW if self._steps > _YOUTH else _YOUNG_GROW
        factor = _SHRINK if rise >= 0 else growth if foretold else 1
        self._size = float(np.clip(self._size * factor, _LEAST_SIZE, 1))
        overshoot = np.maximum(self._margins - visit.place.outputs[0, 1:], 0) * (prices > 0)
        wanted = _MARGIN * np.minimum(overshoot, sizes[1:] + np.abs(visit.errors[1:]))
        self._margins = _MARGIN_MEMORY * self._margins + (1 - _MARGIN_MEMORY) * wanted

    def _add_step(self, batch: Batch, spread: float, size: float) -> bool:
        model, weights, rows = self._model, self._features.weights, self._space.rows
        assert model is not None
        latent, (cost, *values) = model.centre.latent, model.centre.outputs[0]
        slope, *slopes = model.slopes(self._rng, spread)
        limits = [
            Linearised(s, margin - value, np.inf)
            if i < model.outputs.inequalities
            else Linearised(s, -value, -value)
            for i, (s, value, margin) in enumerate(zip(slopes, values, self._margins, strict=True))
        ]
        priced = np.argsort(rows.lengths, kind="stable")[
            : FEW_ROWS if len(rows) <= FEW_ROWS else _WIDE_ROWS
        ]
        matrix = rows.take(priced)
        limits += [
            Linearised(row / weights, rows.lower[i] - level, rows.upper[i] - level)
            for i, row, level in zip(priced, matrix, matrix @ latent, strict=True)
        ]
        step = Step(latent, slope, limits, weights, self._features.zero, self._stride, size)
        learned, linear = np.split(step.prices, [len(slopes)])
        for stretch in _STRETCH ** np.arange(_STRETCHES):
            moved = np.clip(latent + stretch * step.move, 0, 1)
            gross = np.abs((moved - latent) * step.pull) @ weights * model.informed
            if self._offer(batch, _Trial(moved, np.abs(learned), gross), -np.sign(linear @ matrix)):
                if len(batch) == 1 and model.informed:
                    batch.prediction = cost + (slope * weights) @ (moved - latent)
                return True
        return False

    def _offer(self, batch: Batch, trial: _Trial, lean: Array | None) -> bool:
        if not np.isfinite(trial.latent).all():
            return False
        for point in self._rounding(trial.latent, self._rng, lean):
            if batch.add(point, REMEMBERED):
                taken = batch.points[-1]  # which `keep_feasible` may have drawn back
                latent = np.where(self._space.discrete, trial.latent, taken)
                self._trials[fingerprint(taken)] = trial._replace(latent=latent)
                return True
        return False
