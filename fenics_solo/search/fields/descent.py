"""Descend along the slope that the network learns from the fields."""

from __future__ import annotations

import itertools
import json
from collections.abc import Sequence

import numpy as np

from ...space.linear import FEW_ROWS
from ...space.parts import Part
from ...space.space import Space
from ...types import Array
from ..strategy import Batch, Memory, Sample
from .drafts import ERODED, OUTLINE, Drawing
from .features import Features
from .melts import Melts
from .model import Place, SlopeModel, Visit, as_text, filled
from .offers import Offers, Role, Trial
from .step import Linearised, Step, Stride

FIRST_SIZE, LEAST_SIZE = 0.25, 0.05  # early steps pick the local optimum, so they are short
_TAP = 0.05  # of the range, and harder until it changes a discrete design
_YOUNG_GROW, _GROW, _SHRINK = 1.1, 1.4, 0.7
_FORETOLD = 0.2  # only a gain that was predicted this closely lengthens the steps
_TOLERATED_RISE = 0.3  # of the step's gross effect: insisting on descent would stall at a kink
# Of the posterior, whose draws are all the exploration there is. They narrow when steps fail.
_SPREADS, _NARROWEST = (0.0, 0.7, 2.0), 0.4
_SIZES = (1.0, 1.5, 0.7, 1.0)  # within a batch
_STRETCH, _STRETCHES, _REDRAWS = 1.5, 8, 3  # for a step that rounds to a design already solved
_PENALTY = 2.0  # times its price, on a learned constraint's violation
_MARGIN, _MARGIN_MEMORY = 1.5, 0.6  # steps aim inside by this times the recent overshoot
_NUDGE, _NUDGES = 0.01, 24  # of the range, from a design whose fields are unknown
_PROOF_EVERY = 8  # drafts, so that a run which is cut short has a design of the right size
_FEW_LEVELS, _SPARSE = 4, 0.15  # a layout has at most so many values, and at least this much solid
TRIAL, _SMOOTH = 20, 6  # steps, and the gains in them that are foretold if there is a filter
_CALM = 0.2  # times the usual spread: such a slope is rough enough
_WIDE_ROWS = 2  # that are priced, of many. The repair sees to the others


class FieldDescent:
    """`foretold` counts the gains that were predicted. It is `lost` while it has no fields for the
    best design."""

    def __init__(self, space: Space, parts: Sequence[Part], rng: np.random.Generator) -> None:
        self._space, self._rng = space, rng
        self._features = Features(space, parts)
        self._offers = Offers(space, self._features, rng)
        self._model: SlopeModel | None = None
        self.foretold, self.lost, self._size, self._steps = 0, True, FIRST_SIZE, 0
        self._stride, self._margins, self._melts = Stride.first(space.size), np.empty(0), Melts()
        self._melts.drafts = None if space.sizing is None else 0

    def nudge(self, batch: Batch, point: Array, size: int) -> None:
        """Propose `point`, or designs near it, to have fields to begin from."""
        for attempt in range(_NUDGES + size):
            if len(batch) < size:
                noise = self._features.smoothed(self._rng.uniform(-1, 1, point.size), 2)
                width = _NUDGE * _STRETCH ** (attempt - len(batch)) * bool(attempt)
                self._offers.add(batch, Trial(np.clip(point + width * noise, 0, 1)), self._melts)

    def move_to(self, sample: Sample, latent: Array | None = None) -> None:
        """Go on from a design that was found in another way."""
        assert sample.fields is not None
        if self._model is None or self._model.centre.fields.shape != sample.fields.shape:
            self._model = SlopeModel.suiting(self._space, self._features, sample)
            self._margins = np.zeros(self._model.outputs.count - 1)
        self._stride, self.lost = Stride.first(self._space.size), False
        self._melts.gains = []
        self._model.settle(self._model.place(sample, sample.point if latent is None else latent))

    def _fill(self, batch: Batch, size: int) -> None:
        for place in range(0 if self._model is None else size - len(batch)):
            chosen = size > 1 and place < len(_SPREADS)
            spread = _SPREADS[place] if chosen else self._rng.choice(_SPREADS)
            spread *= 1 if self._melts.young else max(self._size, _NARROWEST)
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
        ours = self._offers.answered(samples)
        for sample, trial in ours:
            self._take_aside(sample, trial)
        ours = [(sample, trial) for sample, trial in ours if trial.role is Role.STEP]
        solved = [(sample, trial) for sample, trial in ours if sample.fields is not None]
        if self.lost and solved:
            sample, trial = solved.pop(min(range(len(solved)), key=lambda i: solved[i][0].rank))
            self.move_to(sample, trial.latent)
        elif ours and not solved:
            self._size = max(self._size * _SHRINK**2, LEAST_SIZE)
        if solved and self._model is not None:
            self._learn(self._model, solved)

    def forget(self) -> None:
        self._model, self.lost = None, True

    def memory(self) -> Memory:
        state = [self._rng.bit_generator.state, self.foretold, self._size, self._steps, self.lost]
        memory = {"state": np.array(json.dumps(state)), "melts": as_text(self._melts)}
        if self._model is None:
            return memory
        return memory | self._model.memory() | vars(self._stride) | {"margins": self._margins}

    def recall(self, memory: Memory) -> None:
        state, self.foretold, self._size, self._steps, self.lost = json.loads(str(memory["state"]))
        self._melts = Melts(**json.loads(str(memory.get("melts", "{}"))))
        self._rng.bit_generator.state, self._model = state, None
        if "design" in memory:
            self._model = SlopeModel.recalled(self._space, self._features, memory)
            self._stride, self._margins = filled(Stride, memory), memory["margins"]
        self.lost |= self._model is None

    def _learn(self, model: SlopeModel, solved: list[tuple[Sample, Trial]]) -> None:
        centre, breach = model.centre, model.outputs.violations
        prices = np.zeros(model.outputs.count - 1) + solved[0][1].prices

        def judged(sample: Sample, trial: Trial) -> tuple[float, Visit, Trial]:
            visit = model.visit(model.place(sample, trial.latent))
            worse = breach(visit.place.outputs[0]) - breach(centre.outputs[0])
            return visit.changes[0] + _PENALTY * prices @ worse, visit, trial

        rise, visit, trial = min(itertools.starmap(judged, solved), key=lambda found: found[0])
        self._steps += len(solved)
        accepted = rise < _TOLERATED_RISE * trial.gross
        self._melts.note(len(solved), centre.outputs[0, 0], -rise * accepted)
        self._adapt(model, rise, visit, prices)
        if accepted:
            sure = self._size == 1 and model.peak is None
            self._stride = self._stride.after(trial.latent - centre.latent, sure)
            model.settle(visit.place, visit.reading)
        else:
            model.stay()

    def _adapt(self, model: SlopeModel, rise: float, visit: Visit, prices: Array) -> None:
        worth, sizes = np.r_[1, prices], np.abs(visit.changes)
        foretold = bool(np.abs(visit.errors) @ worth < _FORETOLD * sizes @ worth)
        self.foretold += foretold and bool(rise < 0)
        growth = _YOUNG_GROW if self._melts.young else _GROW
        self._choose_kind(model, rise)
        coarse = self._melts.spreading is not None
        factor = _SHRINK if rise >= 0 else _GROW if coarse else growth if foretold else 1
        self._size = float(np.clip(self._size * factor, LEAST_SIZE, 1))
        overshoot = np.maximum(self._margins - visit.place.outputs[0, 1:], 0) * (prices > 0)
        wanted = _MARGIN * np.minimum(overshoot, sizes[1:] + np.abs(visit.errors[1:]))
        self._margins = _MARGIN_MEMORY * self._margins + (1 - _MARGIN_MEMORY) * wanted

    def _has_few_levels(self, model: SlopeModel) -> bool:
        space = self._space
        few = space.discrete.all() and all(lv.values.size <= _FEW_LEVELS for lv in space.levels)
        return bool(few and space.coordinates is not None and model.centre.latent.mean() > _SPARSE)

    def _choose_kind(self, model: SlopeModel, rise: float) -> None:
        """Without a filter, the slope at a void cell says little of what material would do there.
        Such a layout also tries the solid's slope spread around it, as BESO does (Huang and Xie
        2007), and keeps to whichever kind of step last gained."""
        melts = self._melts
        if melts.spreading is not None:
            melts.spreading ^= bool(rise >= 0)
        elif self.foretold < _SMOOTH and melts.age >= TRIAL and self._has_few_levels(model):
            melts.spreading, melts.gains = True, []

    def _take_aside(self, sample: Sample, trial: Trial) -> None:
        if trial.role is Role.TAP and sample.fields is not None and self._model and not self.lost:
            self._model.listen(sample)

    def _add_aside(self, model: SlopeModel, batch: Batch) -> None:
        """A proof or a tap, if one is due."""
        if self._melts.drafts is not None and self._melts.drafts >= _PROOF_EVERY:
            self._melts.drafts = 0
            self._add_step(batch, 0, LEAST_SIZE, Role.PROOF)
        elif (shape := model.tap()) is not None:
            point = self._space.to_point(model.centre.design)
            for depth in _TAP * _STRETCH ** np.arange(_STRETCHES):
                tapped = Trial(np.clip(point - depth * shape, 0, 1), Role.TAP)
                if self._offers.add(batch, tapped, self._melts):
                    return

    def _add_step(self, batch: Batch, spread: float, size: float, role: Role = Role.STEP) -> bool:
        model, weights, rows = self._model, self._features.weights, self._space.rows
        assert model is not None
        latent, (cost, *values) = model.centre.latent, model.centre.outputs[0]
        coarse = self._melts.spreading is not None
        slope, *slopes = model.slopes(self._rng, spread * (_CALM if coarse else 1))
        if self._melts.spreading:
            slope = self._features.smoothed(
                -np.abs(slope) * self._space.to_point(model.centre.design), 2
            )
        priced = np.argsort(rows.lengths, kind="stable")[
            : FEW_ROWS if len(rows) <= FEW_ROWS else _WIDE_ROWS
        ]
        matrix, outlined, worths = rows.take(priced), latent, None
        tilts = matrix / weights
        if (sizing := self._space.sizing) is not None:
            drawing = Drawing(sizing, latent, self._melts.sharpness)
            outlined, tilts = drawing.cut(OUTLINE), drawing.by_latent(tilts, OUTLINE)
            worths = -np.array([slope, *slopes])
            level = OUTLINE if self._melts.drafts is None else ERODED
            slope, *slopes = drawing.by_latent(-worths, level)
        limits = [
            Linearised(s, margin - value, np.inf)
            if i < model.outputs.inequalities
            else Linearised(s, -value, -value)
            for i, (s, value, margin) in enumerate(zip(slopes, values, self._margins, strict=True))
        ]
        limits += [
            Linearised(tilt, rows.lower[i] - used, rows.upper[i] - used)
            for i, tilt, used in zip(priced, tilts, matrix @ outlined, strict=True)
        ]
        step = Step(latent, slope, limits, weights, self._features.zero, self._stride, size)
        learned, linear = np.split(step.prices, [len(slopes)])
        lean = -np.sign(linear @ matrix)
        worth = None if worths is None else np.maximum(np.r_[1, learned] @ worths, 0)
        for stretch in _STRETCH ** np.arange(_STRETCHES):
            moved = np.clip(latent + stretch * step.move, 0, 1)
            gross = np.abs((moved - latent) * step.pull) @ weights * model.informed
            trial = Trial(moved, role, np.abs(learned), gross)
            if self._offers.add(batch, trial, self._melts, lean, worth):
                if len(batch) == 1 and model.informed:
                    batch.prediction = cost + (slope * weights) @ (moved - latent)
                return True
        return False
