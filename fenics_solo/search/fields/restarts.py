"""What the descent does once it has settled: it starts afresh from somewhere promising."""

from __future__ import annotations

import json
from collections.abc import Sequence

import numpy as np

from ...space.parts import Part
from ...space.space import Space
from ...types import Array
from ..strategy import Batch, Memory, Sample
from .descent import FIRST_SIZE, LEAST_SIZE, TRIAL, FieldDescent
from .melts import Melts, is_layout
from .model import SlopeModel, as_text
from .offers import Role, Trial
from .survey import Survey, striped

_MELTED_SIZE = 0.5  # of the first steps after a melt, when the law is known
_FAR = 0.1  # the mean distance from the best design of a descent that has led elsewhere
_DETOUR = 3  # patiences: time to set again, or for a blunt stand-in to do its work


class RestartingDescent(FieldDescent):
    def __init__(self, space: Space, parts: Sequence[Part], rng: np.random.Generator) -> None:
        super().__init__(space, parts, rng)
        self._survey = Survey()

    @property
    def indulgence(self) -> int:
        """For how many patiences it may be gaining in a way that the best value does not show."""
        model, melts = self._model, self._melts
        detour = bool(melts.count or self._space.sizing)
        if model is None or self.lost:
            return _DETOUR * detour
        if self._survey.running or ((detour or model.peak) and not self._settled(model)):
            return _DETOUR
        return int(
            self._has_few_levels(model) and (melts.age < TRIAL or melts.spreading is not None)
        )

    def consider_survey(self, spent: int) -> None:
        """For when it has stalled, after `spent` evaluations by either search."""
        survey = self._survey
        idle = not survey.running and self._melts.drafts is None
        if idle and survey.due(self._space, spent, self._steps, self.foretold):
            survey.begin(self._space, spent, self._rng)

    def propose(self, batch: Batch, best: Array, size: int, spent: int) -> None:
        assert self._model is not None
        settled = self._settled(self._model)
        if self._melts.sharpen(settled):
            self._jump(batch)
        elif self._survey.waiting or settled:
            self.consider_survey(spent)
            self._start_afresh(self._model, batch, best, size)
        else:
            self._add_aside(self._model, batch)
        self._fill(batch, size)

    def _jump(self, batch: Batch) -> None:
        """The point now stands for another design, so the next step is taken whatever it costs."""
        self.lost = self._add_step(batch, 0, LEAST_SIZE)

    def memory(self) -> Memory:
        return super().memory() | {"survey": as_text(self._survey)}

    def recall(self, memory: Memory) -> None:
        super().recall(memory)
        self._survey = Survey(**json.loads(str(memory.get("survey", "{}"))))

    def _take_aside(self, sample: Sample, trial: Trial) -> None:
        super()._take_aside(sample, trial)
        if trial.stripes is not None and not sample.evaluation.failed:
            self._survey.note(trial.stripes, sample.rank)

    def _settled(self, model: SlopeModel) -> bool:
        if model.peak is not None and not model.peak.output:
            return model.peak.ripe
        return not self._melts.gaining(model.centre.outputs[0, 0])

    def _start_afresh(self, model: SlopeModel, batch: Batch, best: Array, size: int) -> None:
        """Make a draft to size, or go on from other stripes, or from the `best` point blurred."""
        space, melts, survey = self._space, self._melts, self._survey
        if melts.drafts is not None:
            melts.drafts = None
            model.soften()
            self._jump(batch)
            return
        while survey.waiting and len(batch) < size:
            stripes = survey.waiting.pop()
            trial = Trial(striped(space, stripes), Role.SURVEY, stripes=stripes)
            self._offers.add(batch, trial, melts)
        strayed = np.abs(model.centre.latent - best) @ self._features.weights > _FAR
        if batch.points or not (survey.ranked or is_layout(best) or strayed):
            return
        scale = melts.begin(drafting=space.sizing is not None)
        if survey.ranked:  # what was learned in another family of layouts would mislead
            self.forget()
            self._size, self._melts = FIRST_SIZE, Melts(melts.count, melts.drafts)
            self.nudge(batch, striped(space, survey.best()), size)
        else:
            model.soften()
            self.lost, self._size = True, _MELTED_SIZE
            self.nudge(batch, self._features.smoothed(best, scale * is_layout(best)), size)
