"""An output model that is a peak, a p-norm or a soft maximum of some heights in the twin's own
fields:

    f = offset + C ‖h‖_p^power + w candidate

The candidate, if there is one, is a plain integral such as a mass. A model may also leave out some
places without saying which, as round a load. Those are the places that have been higher than f.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ...fem.integrals import Samples
from ...fem.layout import Field, Layout
from ...types import Array
from .. import constants as c
from ..solve.aggregates import rounded_peak, soft_maximum
from .candidates import Candidates, Sum
from .heights import Heights, Stress, heights_of

PEAK = -1  # begins a hint
SUM, SOFT = 0, -1  # in place of a power: p itself, or a soft maximum whose width is the bluntness


class Form(NamedTuple):
    """`bluntness` is 1 / p. With a `gain`, only places where gain (f - offset) bounds h count."""

    heights: int
    power: int
    bluntness: float = 0.0
    relaxation: float = 0.0
    pressure: float = 0.0
    has_summand: int = False
    gain: float = 0.0
    offset: float = 0.0

    @property
    def stress(self) -> Stress:
        return Stress(self.relaxation, self.pressure)


@dataclass
class Peak:
    """Of the `counted` heights, taken from `base` so that an offset does not blunt the p-norm."""

    heights: Heights
    form: Form
    counted: Array
    base: float = 0.0
    scale: float = 1.0
    beside: Sum = field(default_factory=Sum)
    sharpness: float = np.inf

    @property
    def direct(self) -> Array | float:
        return self.beside.direct

    def fields(self, layout: Layout) -> set[Field]:
        return set(self.heights.fields) | self.beside.fields(layout)

    def value(self, samples: Samples) -> float:
        return self.scale * self.of(self._heights(samples))[0] + self.beside.value(samples)

    def partial(self, samples: Samples) -> Array:
        shares = np.zeros(self.counted.size)
        shares[self.counted] = self.scale * self.of(self._heights(samples))[1]
        own = self.heights.partial(samples, self.form.stress, shares)
        return own + self.beside.partial(samples)

    def of(self, heights: Array) -> tuple[float, Array]:
        """Before it is scaled, and its derivative by each height that counts."""
        heights, (_, power, bluntness, *_) = heights[self.counted], self.form
        if power == SOFT:
            return soft_maximum(heights, bluntness)
        sharpness = 1 / bluntness if bluntness else self.sharpness
        norm, shares = rounded_peak(heights - self.base, sharpness)
        whole, exponent = np.array(norm + self.base), power or sharpness
        return float(whole**exponent), exponent * whole ** (exponent - 1) * shares

    def _heights(self, samples: Samples) -> Array:
        return self.heights(self.heights.parts(samples), self.form.stress)


class Solves:
    """The latest `values`, and `each` kind of height that they may be made of."""

    def __init__(self, candidates: Candidates, values: Array) -> None:
        self.candidates, self.each, self._all_values = candidates, heights_of(candidates), values
        self.values, samples = (
            values[-c.PEAK_SOLVES :],
            [Samples(record.solution) for record in candidates.records],
        )
        self._parts = cache(
            lambda k, count: np.array([self.each[k].parts(solve) for solve in samples[-count:]])
        )

    def heights(self, form: Form, count: int = c.PEAK_SOLVES) -> Array:
        """Tabulate them as (solve, place)."""
        return self.each[form.heights](self._parts(form.heights, count), form.stress)

    def counted(self, form: Form) -> Array:
        """Mark the places that have been no higher than the value, in any solve that is kept."""
        peaks = form.gain * (self._all_values - form.offset)
        limits = peaks + c.MASK_MARGIN * np.ptp(peaks)
        below = np.all(self.heights(form, c.SOLVES_KEPT) <= limits[:, None], axis=0)
        return below | ~below.any()

    @cached_property
    def plain_candidates(self) -> list[int]:
        """List the candidates that are usual and linear."""
        return [
            number
            for number, candidate in enumerate(self.candidates.named)
            if candidate.usual
            and all(len(part.products[0][1]) == 1 for part in candidate.integrals)
        ]


class PeakOutput:
    """Fitted to the last `count` solves. `tried` forms have each had a chance to fit by luck."""

    def __init__(
        self, solves: Solves, form: Form, tried: float, count: int = c.PEAK_SOLVES
    ) -> None:
        own, heights = solves.each[form.heights], solves.heights(form)
        counted = solves.counted(form) if form.gain else np.ones(heights.shape[1], dtype=bool)
        self.has_kinks, self.is_uncertain = not form.bluntness, not counted.all()
        self._solves, self._weights, self.tried = solves, dict[int, float](), tried
        base = float(heights[-1].min()) if self.has_kinks else 0.0
        self._peak, values = Peak(own, form, counted, base), solves.values[-count:]
        with np.errstate(all="ignore"):
            peaks = np.array([self._peak.of(height)[0] for height in heights[-count:]])
            self._peak.scale, self.errors = self._fitted(peaks, values)
            if form.gain:
                offset = float(np.median(values - self._peak.scale * peaks))
                form = form._replace(gain=np.reciprocal(self._peak.scale), offset=offset)
        self.form = form
        self._free = self.errors.size - 1 - len(self.parameters) - form.has_summand
        spread = float(np.linalg.norm(self.errors)) / np.sqrt(max(self._free, 1))
        self.error = max(spread, c.VALUE_NOISE)

    def _fitted(self, peaks: Array, values: Array) -> tuple[float, Array]:
        """Return the scale, and the errors as shares of each change. It also weighs the best
        candidate."""
        sizes = np.abs(np.diff(values))
        sizes += c.SHORTEST_STEP * np.median(sizes) + 1e-300
        column, wanted = np.diff(peaks) / sizes, np.diff(values) / sizes
        left = wanted
        if self._peak.form.has_summand:
            numbers = self._solves.plain_candidates
            table = np.diff(self._solves.candidates.named_values[-values.size :, numbers].T) / sizes
            rest = table - np.outer(table @ column, column) / (column @ column)
            weights = np.nan_to_num(rest @ wanted / (rest * rest).sum(axis=1))
            best = int(np.argmax(np.nan_to_num(weights * (rest @ wanted))))
            left, self._weights = (
                wanted - weights[best] * table[best],
                {numbers[best]: weights[best]},
            )
        scale = column @ left / (column @ column)
        # A peak that explains next to nothing has only fitted the candidate's errors.
        faint = np.linalg.norm(scale * column) < c.ROUGH_MISFIT * np.linalg.norm(wanted)
        return scale, np.nan_to_num(left - scale * column, nan=1.0) + faint

    @property
    def parameters(self) -> list[str]:
        return [*self._peak.heights.parameters, *["bluntness"] * bool(self.form.bluntness)]

    @property
    def score(self) -> float:
        """Score it like a subset of candidates."""
        if self._free <= 0:
            return np.inf
        return self._free * (1 + 2 * np.log(self.error)) + 2 * np.log(self.tried)

    @property
    def is_proven(self) -> bool:
        return self.error < c.EXACT_PEAK and self.score < -c.PROOF

    @cached_property
    def hint(self) -> Array:
        """Even a rough form is kept: a mask shows only while its peak stays put."""
        return np.array([PEAK, self.tried, *self.form])

    @property
    def formula(self) -> str:
        form, peak, named = self.form, self._peak, self._solves.candidates.named
        what = "the peak"
        if form.bluntness:
            what = "a soft maximum" if form.power == SOFT else f"the {1 / form.bluntness:.3g}-norm"
        power = {SUM: "a power of ", 2: "the square of "}.get(form.power, "")
        return "".join([
            f"{peak.scale:.4g} {power}{what} of {peak.heights.name}",
            f" on all but {np.sum(~peak.counted)} places" * self.is_uncertain,
            *(f", with a {name} of {getattr(form, name):.3g}" for name in peak.heights.parameters),
            *(f", and {weight:.4g} {named[k].name}" for k, weight in self._weights.items()),
        ])  # fmt: skip

    def draw(self, rng: np.random.Generator | None, spread: float, sharpness: float) -> Peak:
        """A place that is held below the peak could never show that it does not count. So a draw
        leaves out those that are nearer to one that is left out than to one that had the peak."""
        counted, beside = self._peak.counted, self._solves.candidates.functional(self._weights)
        if spread and self.is_uncertain:
            points = self._peak.heights.points
            tops = np.where(counted, self._solves.heights(self.form), -np.inf).argmax(axis=1)
            near, far = (KDTree(points[marked]).query(points)[0] for marked in (tops, ~counted))
            counted = counted & (near <= far)
        return replace(self._peak, counted=counted, beside=beside, sharpness=sharpness)


def recalled_peak(candidates: Candidates, values: Array, hint: Array) -> PeakOutput | None:
    (_, tried, number, power, *rest), solves = hint.tolist(), Solves(candidates, values)
    form = Form(int(number), int(power), *rest)
    return PeakOutput(solves, form, tried) if number < len(solves.each) else None
