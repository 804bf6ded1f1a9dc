"""An output model that is the time of an event, for a model that stops at the step after it.

A signal s, such as the hottest node's temperature, passes a level between the last two steps:

    f = a + b (n - 1 + (level - s_(n-1)) / (s_n - s_(n-1)))

That is linear in a, b and b level, so all signals are tried at once. A model that does not
interpolate has f = a + b n, and then the level is only known to lie between those steps.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...fem.integrals import Samples
from ...fem.layout import Field, Layout
from ...types import Array
from .. import constants as c
from ..solve.aggregates import rounded_peak
from .candidates import Candidates


@dataclass
class Event:
    """The signal is `weights` times a step's values or, if it is a `peak`, the largest of those.

    It rises to the `level`. A time that is `whole` counts the steps.
    """

    steps: Sequence[Field]
    weights: Array
    peak: bool
    level: float
    scale: float
    whole: bool
    formula: str
    error: float
    is_proven: bool
    sharpness: float = np.inf
    hint, has_kinks, is_uncertain, direct = np.empty(0), False, False, 0.0

    def draw(self, rng: np.random.Generator | None, spread: float, sharpness: float) -> Event:
        return replace(self, sharpness=sharpness)

    def fields(self, layout: Layout) -> set[Field]:
        return set(self.steps)

    def value(self, samples: Samples) -> float:
        step, before, after = self._crossing(samples)
        time = step - 1 + (self.level - before) / (after - before)
        return self.scale * (np.ceil(time) if self.whole and self.sharpness == np.inf else time)

    def partial(self, samples: Samples) -> Array:
        step, before, after = self._crossing(samples)
        share, found = (self.level - before) / (after - before), np.zeros(samples.solution.size)
        for field, part in zip(self.steps[step - 1 : step + 1], (1 - share, share), strict=True):
            derivative, heights = self.weights, self.weights * samples.solution[field.where]
            if self.peak:
                derivative = (
                    derivative
                    * (shares := rounded_peak(heights - heights.min(), c.SHARPEST)[1])
                    / shares.sum()
                )
            found[field.where] = -self.scale * part * derivative / (after - before)
        return found

    def _crossing(self, samples: Samples) -> tuple[int, float, float]:
        """If the level is never reached, the last two steps are extrapolated."""
        heights = np.array([self.weights * samples.solution[step.where] for step in self.steps])
        signal = heights.max(axis=1) if self.peak else heights.sum(axis=1)
        step = 1 + int(np.argmax(np.r_[signal[1:-1] >= self.level, True]))
        if not signal[step] > signal[step - 1]:
            raise np.linalg.LinAlgError("the event does not happen there")
        return step, signal[step - 1], signal[step]


def fit_event(candidates: Candidates, values: Array) -> Event | None:
    counts = -np.array([record.lacking for record in candidates.records], dtype=float)
    known = [
        series for series in candidates.model.layout.series if series[-1] in candidates.model.fields
    ]
    if not np.ptp(counts) or len(values) <= c.FEWEST_SOLVES or not np.ptp(values):
        return None
    found = (_fitted(candidates, series, counts, values) for series in known)
    return min(filter(None, found), key=lambda event: event.error, default=None)


def _fitted(
    candidates: Candidates, steps: Sequence[Field], counts: Array, values: Array
) -> Event | None:
    names, means = _means(candidates, steps[0])
    ends = np.array(
        [
            [record.solution[steps[-k - record.lacking].where] for record in candidates.records]
            for k in (2, 1)
        ]
    )
    extremes = np.stack([ends.max(axis=2), ends.min(axis=2)], axis=2)
    before, after = np.concatenate([extremes, ends @ means.T, ends], axis=2).swapaxes(1, 2)
    signs = np.sign(after - before)[:, :1]
    before, after = signs * before, signs * after
    # One level lies between the last two steps of every solve. A peak is of a signal that rises.
    possible = before.max(axis=1) < after.min(axis=1)
    possible[:2] &= signs[:2, 0] == (1, -1)
    if not (numbers := np.flatnonzero(possible)).size:
        return None
    before, after = before[numbers], after[numbers]
    wanted, steady = values - values.mean(), counts - counts.mean()
    scale = steady @ wanted / (steady @ steady)
    whole = np.linalg.norm(wanted - scale * steady) < c.EXACT_VALUE * np.linalg.norm(wanted)
    if whole:  # the likeliest signal leaves its level the most room
        room = (after.min(axis=1) - before.max(axis=1)) / (after - before).mean(axis=1)
        best = int(np.argmax(room * np.where(numbers < 2 + len(names), 2, 1)))
        level, error = (after[best].min() + before[best].max()) / 2, 0.0
    else:
        table = np.stack([counts - before / (after - before), 1 / (after - before)], axis=2)
        table -= table.mean(axis=1, keepdims=True)
        weights = np.linalg.pinv(table) @ wanted
        errors = np.linalg.norm(np.einsum("sjk,sk->sj", table, weights) - wanted, axis=1)
        best = int(np.argmax(errors <= max(errors.min(), c.EXACT_VALUE * np.linalg.norm(wanted))))
        scale, level = weights[best, 0], weights[best, 1] / weights[best, 0]
        error = errors[best] / np.linalg.norm(wanted)
    number, sign, size = numbers[best], signs[numbers[best], 0], means.shape[1]
    name = ["its greatest value", "its least value", *names, "one node"][
        min(number, 2 + len(names))
    ]
    pick = (
        np.ones(size)
        if number < 2
        else means[number - 2]
        if number < 2 + len(names)
        else np.eye(1, size, number - 2 - len(names))[0]
    )
    formula = f"{scale:.4g} the steps that {steps[0].name} takes until {name} is {sign * level:.4g}"
    proven = error < c.EXACT_VALUE
    return Event(steps, sign * pick, number < 2, level, scale, bool(whole), formula, error, proven)


def _means(candidates: Candidates, field: Field) -> tuple[list[str], Array]:
    """Return the weights of each component's mean under each known window."""
    layout, names, rows = candidates.model.layout, [], []
    for at, windows in ((layout.cells, candidates.on_cells), (layout.facets, candidates.on_facets)):
        for name, window in windows.items():
            weights = at.assembled(field.space, at.tested(field.space, 0, at.weights * window))
            names += [f"its mean over {name}"] * field.components
            rows.append(np.kron(np.eye(field.components), weights / (weights.sum() or 1)))
    return names, np.vstack(rows)
