"""The local estimator: a regression for each output, on the paths that lead from the centre."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ....memory import Memory, nested, part
from ....types import Array
from ...strategy import Sample
from .. import constants as c
from ..estimator import Change, Estimate, Sensitivity, Solved
from ..progress import Progress
from ..regions import Regions
from ..trust import TrustRegion
from .constants import PROBE_DEPTH
from .features import Features, Reading
from .outputs import Outputs
from .peaks import Peak, PeakWatch
from .reciprocity import Response, probe_shape
from .regression import Equations, Regression


@dataclass(frozen=True, eq=False)
class _Place:
    """Row 0 of `outputs` is the cost and the constraints, and row 1 their smooth stand-ins."""

    solved: Solved
    outputs: Array
    reading: Reading


class LocalEstimator:
    """It knows the sensitivity at the centre only, and so takes one step for each solve.

    `spreading` is None unless the design is a layout with no filter. Then it says which of two
    kinds of slope is next: the estimate itself, or the solid's spread over its neighbours.
    """

    is_noisy = True
    _outputs: Outputs
    _signed: Array
    _regressions: list[Regression]
    _equations: Equations
    _response: Response
    _new: int  # equations since the last training

    def __init__(self, regions: Regions, progress: Progress) -> None:
        self._regions, self._space, self._progress = regions, regions.space, progress
        self._features = Features(regions)
        self.trust = TrustRegion(c.FIRST_RADIUS, 1, np.empty(0))
        self.spreading: bool | None = None
        self.forget()

    def forget(self) -> None:
        self._centre: _Place | None = None
        self.peak: Peak | None = None
        self._watch = PeakWatch.new()
        self._compared: list[_Place] = []

    @property
    def _here(self) -> _Place:
        assert self._centre is not None
        return self._centre

    @property
    def inequalities(self) -> int:
        return self._outputs.inequalities

    @property
    def informed(self) -> bool:
        return self._centre is not None and bool(self._regressions[0].typical)

    @property
    def is_sure(self) -> bool:
        return self.trust.radius == 1 and self.peak is None

    @property
    def settled(self) -> bool:
        if self.peak is not None and not self.peak.output:
            return self.peak.ripe
        return self._progress.settled(self._here.solved.cost)

    @property
    def may_lack_filter(self) -> bool:
        return self._has_few_levels and (
            self._progress.age < c.LAYOUT_TRIAL or self.spreading is not None
        )

    @property
    def _has_few_levels(self) -> bool:
        space = self._space
        few = space.discrete.all() and all(lv.values.size <= c.FEW_LEVELS for lv in space.levels)
        return bool(few) and self._here.solved.latent @ self._regions.weights > c.LEAST_SOLID

    def spread(self, rng: np.random.Generator, place: int | None) -> float:
        """For a draw: each of the spreads for the first places in a batch, and else any."""
        chosen = (
            rng.choice(c.SPREADS) if place is None or place >= len(c.SPREADS) else c.SPREADS[place]
        )
        return chosen * (1 if self._progress.young else max(self.trust.radius, c.NARROWEST))

    def estimate(self, rng: np.random.Generator, spread: float) -> Estimate:
        here, spread = self._here, spread * (1 if self.spreading is None else c.CALM)
        slopes = [here.reading.slope(it.draw(rng, spread)) for it in self._regressions]
        if self.spreading:
            solid = self._space.to_point(here.solved.design)
            slopes[0] = self._regions.smoothed(-np.abs(slopes[0]) * solid, 2)
        return lambda _: Sensitivity(here.outputs[0], slopes)

    def slope_at(self, solved: Solved | None) -> Array | None:
        """The mean estimate for the cost, at `solved` or else at the centre."""
        if not self.informed:
            return None
        place = self._read(solved) if solved and self._is_like_centre(solved) else self._here
        return place.reading.slope(self._regressions[0].mean)

    def compare(self, solved: Solved) -> Change:
        """Add the equation of the path to `solved`. The next `recentre` learns from it."""
        here, there = self._here, self._read(solved)
        row, (true, changes) = here.reading.path_to(there.reading), there.outputs - here.outputs
        errors = np.array([regression.mean @ row for regression in self._regressions]) - changes
        move = np.abs(solved.design - here.solved.design)[self._space.free] / self._space.span
        sizes, length = (here.reading.sizes + there.reading.sizes) / 2, move @ self._regions.weights
        self._equations = self._equations.plus(row, sizes, length, move.max(), changes)
        self._new, self._response = self._new + 1, self._response.aged()
        if self._watch.watching:
            rises = there.reading.heights - here.reading.heights
            # Steps keep an active constraint level, so its change is no measure of the error.
            gross = [0.0, *(length * np.abs(r.mean) @ sizes for r in self._regressions[1:])]
            relative = np.abs(errors) / (np.abs(changes) + gross)
            self._watch = self._watch.plus(true, relative, rises, self.peak is not None)
        self._compared.append(there)
        return Change(here.outputs[0], there.outputs[0], changes, errors)

    def adapt(self, rise: float, predicted: bool, steps: int, gain: float) -> None:
        progress = self._progress
        if self.spreading is not None:
            self.spreading ^= bool(rise >= 0)
        elif (
            progress.predicted < c.FILTERED
            and progress.age >= c.LAYOUT_TRIAL
            and self._has_few_levels
        ):
            self.spreading, progress.gains = True, []
        rough = self.spreading is not None  # no such gain is ever predicted
        grow = c.YOUNG_GROW if progress.young and not rough else c.GROW
        self.trust = self.trust.updated(rise, predicted or rough, grow, c.SHRINK)

    def recentre(self, centre: Solved) -> None:
        if not self._is_like_centre(centre):
            self.forget()
            self._signed = (centre.fields.min(axis=0) < 0) & (centre.fields.max(axis=0) > 0)
            self._outputs = Outputs(centre.slacks, centre.residuals.size)
            self.trust = TrustRegion(self.trust.radius, 1, np.zeros(self._outputs.count - 1))
            self._begin(None)
        known = [it for it in (self._centre, *self._compared) if it and it.solved is centre]
        place = known[0] if known else self._read(centre)
        if self._new and self._review_peak(place):
            place = self._read(centre)
        self._settle(place)

    def probes(self) -> Iterator[Array]:
        """Points that are lowered, more and more, where a peak is felt, if it is time for one."""
        if self.peak is None or not self._response.due:
            return
        reading = self._here.reading
        carried = np.abs(self._regressions[self.peak.output].mean) * reading.sizes
        self._response = self._response.postponed(
            carried @ reading.responses / (carried.sum() + 1e-300)
        )
        shape, point = self._probe_shape(self.peak), self._space.to_point(self._here.solved.design)
        for depth in PROBE_DEPTH * c.STRETCH ** np.arange(c.STRETCHES):
            yield np.clip(point - depth * (shape / shape.max()), 0, 1)

    def learn_response(self, probed: Sample) -> None:
        assert probed.fields is not None
        centre = self._here.solved
        moved = np.abs(self._space.to_point(centre.design) - probed.point).sum()
        if self.peak is not None and moved:
            before, after = map(self.peak.squares, (centre.fields, probed.fields))
            strength = moved / self._probe_shape(self.peak).sum()
            self._response = self._response.measured(before, after, strength)
            self._settle(self._read(centre))

    def soften(self) -> None:
        if self.peak is not None:
            self.peak, self._watch = self.peak.softened(), self._watch.restarted()
            self._settle(self._read(self._here.solved))

    def explanation(self) -> list[str]:
        if self.peak is None:
            return []
        which = "A constraint" if self.peak.output else "The objective"
        return [f"{which} moves with a field's peak, so the local estimator follows its p-norm."]

    def memory(self) -> Memory:
        memory = self.trust.memory() | {
            "spreading": np.array([] if self.spreading is None else [self.spreading], dtype=bool)
        }
        if self._centre is None:
            return memory
        memory |= {
            "signed": self._signed,
            "first slacks": self._outputs.slacks,
            "parameters": np.array([regression.parameters for regression in self._regressions]),
        }
        memory |= nested("paths", self._equations.memory()) | nested("watch", self._watch.memory())
        if self.peak is not None:
            memory |= nested("peak", self.peak.memory()) | nested(
                "response", self._response.memory()
            )
        return memory

    def recall(self, memory: Memory, centre: Solved | None) -> None:
        """It learns afresh if the memory is of other features, as after new `coordinates`."""
        self.trust = TrustRegion.recalled(memory, largest=1)
        self.spreading = next(iter(memory["spreading"].tolist()), None)
        if centre is None:
            return
        self._signed = memory["signed"]
        self._outputs = Outputs(memory["first slacks"], centre.residuals.size)
        self._begin(Peak.recalled(peak) if (peak := part(memory, "peak")) else None)
        equations = Equations.recalled(part(memory, "paths"))
        if equations.rows.shape[1] == self._equations.rows.shape[1]:
            for regression, parameters in zip(self._regressions, memory["parameters"], strict=True):
                regression.parameters = parameters
            self._equations, self._watch = equations, PeakWatch.recalled(part(memory, "watch"))
        if self.peak is not None:
            self._response = Response.recalled(part(memory, "response"))
        self._settle(self._read(centre))

    def _is_like_centre(self, solved: Solved) -> bool:
        return self._centre is not None and self._centre.solved.fields.shape == solved.fields.shape

    def _settle(self, place: _Place) -> None:
        self._centre, self._compared = place, []
        for output, regression in enumerate(self._regressions):
            regression.fit(self._equations, output, place.reading.sizes, self._new)
        self._new = 0

    def _probe_shape(self, peak: Peak) -> Array:
        centre = self._here.solved
        densities = self._features.densities(centre.design)
        emphasis = peak.smoothed(centre.fields, densities)[1]
        return probe_shape(emphasis, densities[1])[self._space.free]

    def _review_peak(self, place: _Place) -> bool:
        """Returns whether the stand-in has changed."""
        before, count = self.peak, self._outputs.count
        if before is None:
            peak = self._watch.found(count)
            self._watch = self._watch if peak is None else self._watch.on_trial()
        else:
            self._watch, peak = self._watch.following(
                before, place.outputs[:, before.output], count
            )
        if (peak and peak.candidate) != (before and before.candidate):
            self._begin(peak)
        self.peak = peak
        return peak is not before

    def _begin(self, peak: Peak | None) -> None:
        self.peak, self._new = peak, 0
        self._response = Response.none(0 if peak is None else self._space.lower.size)
        labels, log_prior = self._features.labels(self._signed, peak is not None)
        self._regressions = [Regression(labels, log_prior) for _ in range(self._outputs.count)]
        self._equations = Equations.none(log_prior.size, self._outputs.count)

    def _read(self, solved: Solved) -> _Place:
        emphasis, outputs = None, self._outputs.of(solved)
        if self.peak is not None:
            densities = self._features.densities(solved.design)
            outputs[1, self.peak.output], felt = self.peak.smoothed(solved.fields, densities)
            emphasis = np.array([felt, self._response.change])
        reading = self._features.read(solved, emphasis, self._watch.watching)
        return _Place(solved, outputs, reading)
