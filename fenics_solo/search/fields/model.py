"""What has been learned of the slopes, around one solved design."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ...space.space import Space
from ...types import Array
from ..strategy import Memory, Sample
from .echo import Echo, tap_shape
from .features import Features, Reading
from .outputs import Outputs
from .peaks import Peak, PeakWatch
from .regression import Equations, Regression

T = TypeVar("T")
_LARGEST = 1e100  # a penalty beyond it would overflow


@dataclass(frozen=True, eq=False)
class Place:
    """A solved design. `latent` is the continuous point that was rounded to it.

    Row 0 of `outputs` is the cost and the constraints, and row 1 their smooth stand-ins.
    """

    design: Array
    latent: Array
    fields: Array
    outputs: Array


class Visit(NamedTuple):
    """A place, its features, its stand-ins' changes from the centre, and the errors in those."""

    place: Place
    reading: Reading
    changes: Array
    errors: Array


class SlopeModel:
    """A regression for each output, on the features of the paths that lead from `centre`."""

    centre: Place
    peak: Peak | None
    _reading: Reading
    _regressions: list[Regression]
    _equations: Equations
    _echo: Echo
    _new: int  # equations since the last training

    def __init__(self, space: Space, features: Features, signed: Array, outputs: Outputs) -> None:
        self._space, self._features, self._signed, self.outputs = space, features, signed, outputs
        self._watch = PeakWatch.new()
        self._begin(None)

    @classmethod
    def suiting(cls, space: Space, features: Features, sample: Sample) -> SlopeModel:
        assert sample.fields is not None
        signed = (sample.fields.min(axis=0) < 0) & (sample.fields.max(axis=0) > 0)
        outputs = Outputs(sample.evaluation.inequalities, sample.evaluation.equalities.size)
        return cls(space, features, signed, outputs)

    @property
    def informed(self) -> bool:
        return bool(self._regressions[0].typical)

    def slopes(self, rng: np.random.Generator, spread: float) -> list[Array]:
        """A draw of each output's slope at the centre, per unit measure."""
        return [self._reading.slope(r.draw(rng, spread)) for r in self._regressions]

    def place(self, sample: Sample, latent: Array) -> Place:
        assert sample.fields is not None
        outputs = np.clip(self.outputs.of(sample), -_LARGEST, _LARGEST)
        return Place(sample.evaluation.x, latent, sample.fields, outputs)

    def visit(self, place: Place) -> Visit:
        """Add the equation of the path to `place`. The next `settle` learns from it."""
        centre, (place, reading) = self.centre, self._read(place)
        row, changes = self._reading.path_to(reading), (place.outputs - centre.outputs)[1]
        errors = np.array([regression.mean @ row for regression in self._regressions]) - changes
        move = np.abs(place.design - centre.design)[self._space.free] / self._space.span
        sizes, length = (self._reading.sizes + reading.sizes) / 2, move @ self._features.weights
        self._equations = self._equations.plus(row, sizes, length, move.max(), changes)
        self._new, self._echo = self._new + 1, self._echo.aged()
        if self._watch.watching:
            rises = reading.heights - self._reading.heights
            true = (place.outputs - centre.outputs)[0]
            # Steps keep an active constraint level, so its change is no measure of the error.
            gross = [0.0, *(length * np.abs(r.mean) @ sizes for r in self._regressions[1:])]
            relative = np.abs(errors) / (np.abs(changes) + gross)
            self._watch = self._watch.plus(true, relative, rises, self.peak is not None)
        return Visit(place, reading, changes, errors)

    def tap(self) -> Array | None:
        """Where to lower the design, at most 1, if it is time to."""
        if self.peak is None or not self._echo.due:
            return None
        regression = self._regressions[self.peak.output]
        carried = np.abs(regression.mean) * self._reading.sizes
        self._echo = self._echo.postponed(carried @ self._reading.echoes / (carried.sum() + 1e-300))
        shape = self._tap_shape(self.peak)
        return shape / shape.max()

    def listen(self, tapped: Sample) -> None:
        """Take in the response to a tap on the centre."""
        assert tapped.fields is not None
        moved = np.abs(self._space.to_point(self.centre.design) - tapped.point).sum()
        if self.peak is not None and moved:
            before, after = map(self.peak.squares, (self.centre.fields, tapped.fields))
            self._echo = self._echo.heard(before, after, moved / self._tap_shape(self.peak).sum())
            self.settle(self.centre)

    def soften(self) -> None:
        if self.peak is not None:
            self.peak, self._watch = self.peak.softened(), self._watch.restarted()
            self.settle(self.centre)

    def stay(self) -> None:
        self.settle(self.centre, self._reading)

    def settle(self, place: Place, reading: Reading | None = None) -> None:
        """Make `place` the centre, and train."""
        if self._new and self._review_peak(place):
            reading = None
        self.centre, self._reading = self._read(place) if reading is None else (place, reading)
        for output, regression in enumerate(self._regressions):
            regression.fit(self._equations, output, self._reading.sizes, self._new)
        self._new = 0

    def memory(self) -> Memory:
        """Arrays are never changed in place, so none is copied."""
        *peak, bias = [np.empty(0)] if self.peak is None else vars(self.peak).values()
        return vars(self.centre) | vars(self._equations) | vars(self._watch) | vars(self._echo) | {
            "signed": self._signed, "slacks": self.outputs.slacks,
            "peak": np.array(peak), "bias": bias,
            "parameters": np.array([regression.parameters for regression in self._regressions]),
        }  # fmt: skip

    @classmethod
    def recalled(cls, space: Space, features: Features, memory: Memory) -> SlopeModel | None:
        """None if the memory is of other features, as after a change of `coordinates`."""
        equalities = len(memory["parameters"]) - Outputs(memory["slacks"], 0).count
        model = cls(space, features, memory["signed"], Outputs(memory["slacks"], equalities))
        if memory["peak"].size and "bias" in memory:
            output, candidate, factor, stage = memory["peak"].tolist()
            model._begin(Peak(int(output), int(candidate), factor, int(stage), memory["bias"]))
        if memory["rows"].shape[1] != model._equations.rows.shape[1]:
            return None
        for regression, parameters in zip(model._regressions, memory["parameters"], strict=True):
            regression.parameters = parameters
        model._equations, model._watch = filled(Equations, memory), filled(PeakWatch, memory)
        if model.peak is not None:
            model._echo = filled(Echo, memory)
        model.settle(filled(Place, memory))
        return model

    def _tap_shape(self, peak: Peak) -> Array:
        densities = self._features.densities(self.centre.design)
        emphasis = peak.smoothed(self.centre.fields, densities)[1]
        return tap_shape(emphasis, densities[1])[self._space.free]

    def _review_peak(self, place: Place) -> bool:
        """Returns whether the stand-in has changed."""
        before, count = self.peak, self.outputs.count
        if before is None:
            peak = self._watch.found(count)
            self._watch = self._watch if peak is None else self._watch.on_trial()
        else:
            self._watch, peak = self._watch.following(
                before, place.outputs[:, before.output], count,
                lambda peak: peak.reweighed(place.fields, self._features.densities(place.design)),
            )  # fmt: skip
        if (peak and peak.candidate) != (before and before.candidate):
            self._begin(peak)
        self.peak = peak
        return peak is not before

    def _begin(self, peak: Peak | None) -> None:
        self.peak, self._new, self._echo = (
            peak,
            0,
            Echo.none(0 if peak is None else self._space.lower.size),
        )
        labels, log_prior = self._features.labels(self._signed, peak is not None)
        self._regressions = [Regression(labels, log_prior) for _ in range(self.outputs.count)]
        self._equations = Equations.none(log_prior.size, self.outputs.count)

    def _read(self, place: Place) -> tuple[Place, Reading]:
        emphasis, outputs = None, place.outputs.copy()
        outputs[1, 0] = outputs[0, 0]  # the cost may have had a stand-in that has been dropped
        if self.peak is not None:
            densities = self._features.densities(place.design)
            outputs[1, self.peak.output], emphasis = self.peak.smoothed(place.fields, densities)
            emphasis = np.array([emphasis, self._echo.response])
        place = replace(place, outputs=outputs)
        return place, self._features.read(
            place.design, place.fields, emphasis, self._watch.watching
        )


def as_text(record: Any) -> Array:
    return np.array(json.dumps(asdict(record)))


def filled(kind: type[T], memory: Memory) -> T:
    return kind(**{name: memory[name] for name in kind.__annotations__})
