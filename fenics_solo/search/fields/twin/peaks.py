"""A readout that is a peak, a p-norm or a soft maximum of some heights in the twin's own fields:

    f = offset + C ‖h‖_p^power + w atom

The atom, if there is one, is a plain integral such as a mass. A model may also leave out some places
without saying which, as it does round a load. Those are the places that have been higher than f.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial import KDTree

from ....fem.integrals import Samples
from ....fem.layout import Field, Layout
from ....types import Array
from . import constants as c
from .atoms import Atoms, Sum
from .heights import Heights, Stress, heights_of
from .norms import rounded_peak, soft_maximum

PEAK = -1  # begins a hint
SUM, SOFT = 0, -1  # in place of a power: p itself, or a soft maximum whose width is the bluntness


class Form(NamedTuple):
    """`bluntness` is 1 / p. With a `gain`, only places where gain (f - offset) bounds h count."""

    heights: int
    power: int
    bluntness: float = 0.0
    relaxation: float = 0.0
    pressure: float = 0.0
    has_atom: int = False
    gain: float = 0.0
    offset: float = 0.0

    @property
    def stress(self) -> Stress:
        return Stress(self.relaxation, self.pressure)


@dataclass
class Peak:
    """Of the `counted` heights, measured from `base` so that an offset does not blunt the stand-in."""

    heights: Heights
    form: Form
    counted: Array
    base: float = 0.0
    scale: float = 1.0
    beside: Sum = field(default_factory=Sum)
    sharpness: float = np.inf

    def fields(self, layout: Layout) -> set[Field]:
        return set(self.heights.fields) | self.beside.fields(layout)

    def value(self, samples: Samples) -> float:
        return self.scale * self.of(self._heights(samples))[0] + self.beside.value(samples)

    def partial(self, samples: Samples) -> Array:
        shares = np.zeros(self.counted.size)
        shares[self.counted] = self.scale * self.of(self._heights(samples))[1]
        return self.heights.partial(samples, self.form.stress, shares) + self.beside.partial(
            samples
        )

    def of(self, heights: Array) -> tuple[float, Array]:
        """Before it is scaled, and its derivative by each height that counts."""
        heights, (_, power, bluntness, *_) = heights[self.counted], self.form
        if power == SOFT:
            return soft_maximum(heights, bluntness)
        norm, shares = rounded_peak(
            heights - self.base, 1 / bluntness if bluntness else self.sharpness
        )
        norm, exponent = np.float64(norm + self.base), power or 1 / bluntness
        return norm**exponent, exponent * norm ** (exponent - 1) * shares

    def _heights(self, samples: Samples) -> Array:
        return self.heights(self.heights.parts(samples), self.form.stress)


class _Solves:
    """The latest `values`, and what they may be made of."""

    def __init__(self, atoms: Atoms, values: Array) -> None:
        self.atoms, self.each, self.values = atoms, heights_of(atoms), values[-c.PEAK_SOLVES :]
        samples = [Samples(it.solution) for it in atoms.records[-c.PEAK_SOLVES :]]
        self._parts = cache(lambda k: np.array([self.each[k].parts(it) for it in samples]))
        self._earlier = atoms.records[: -c.PEAK_SOLVES], values[: -c.PEAK_SOLVES]

    def heights(self, form: Form) -> Array:
        """As (solve, place)."""
        return self.each[form.heights](self._parts(form.heights), form.stress)

    def counted(self, form: Form, heights: Array) -> Array:
        """Marks the places that have been no higher than the value, in any solve that is kept."""
        if not form.gain:
            return np.ones(heights.shape[1], dtype=bool)
        (records, values), own = self._earlier, self.each[form.heights]
        earlier = [own(own.parts(Samples(it.solution)), form.stress) for it in records]
        peaks = form.gain * (np.r_[values, self.values] - form.offset)
        limits = peaks + c.MASK_MARGIN * np.ptp(peaks)
        return np.all(np.vstack([*earlier, heights]) <= limits[:, None], axis=0)

    @cached_property
    def plain_atoms(self) -> tuple[list[int], Array]:
        """Those that are usual and linear, and their values."""
        numbers = [
            number
            for number, it in enumerate(self.atoms.named)
            if it.usual and all(len(part.products[0][1]) == 1 for part in it.integrals)
        ]
        return numbers, self.atoms.named_values[-c.PEAK_SOLVES :, numbers]


class PeakReadout:
    """Fitted to the last `count` solves. `tried` forms have each had a chance to fit by luck."""

    def __init__(
        self, solves: _Solves, form: Form, tried: float, count: int = c.PEAK_SOLVES
    ) -> None:
        own, heights, values = (
            solves.each[form.heights],
            solves.heights(form),
            solves.values[-count:],
        )
        self.has_kinks, self._atoms, changes = not form.bluntness, solves.atoms, np.diff(values)
        counted = solves.counted(form, heights)
        base = float(heights[-1].min()) if own.sign and self.has_kinks else 0.0
        peak = Peak(own, form, counted if counted.any() else ~counted, base)
        self.is_uncertain = not peak.counted.all()
        self._tops = np.where(peak.counted, heights, -np.inf).argmax(axis=1)
        sizes = np.abs(changes) + c.SHORTEST_STEP * np.median(np.abs(changes)) + 1e-300
        wanted, self._weights = changes / sizes, dict[int, float]()
        with np.errstate(all="ignore"):
            peaks = np.array([peak.of(it)[0] for it in heights[-count:]])
            column = np.diff(peaks) / sizes
            if form.has_atom:
                numbers, table = solves.plain_atoms
                table = np.diff(table[-count:], axis=0) / sizes[:, None]
                best, weight = _beside(column, table, wanted)
                wanted, self._weights = wanted - weight * table[:, best], {numbers[best]: weight}
                tried *= len(numbers)
            scale = column @ wanted / (column @ column)
            # A peak that explains next to nothing has only fitted the atom's errors.
            faint = np.linalg.norm(scale * column) < c.ROUGH_MISFIT * np.linalg.norm(
                changes / sizes
            )
            self.errors = np.nan_to_num(wanted - scale * column, nan=1.0) + faint
            if form.gain:
                form = form._replace(gain=1 / scale, offset=np.median(values - scale * peaks))
        self.form, self._peak, self._tried = form, replace(peak, scale=float(scale)), tried
        self._free = changes.size - 1 - len(self.parameters) - form.has_atom
        spread = float(np.linalg.norm(self.errors)) / np.sqrt(max(self._free, 1))
        self.error = max(spread, c.VALUE_NOISE)

    @property
    def parameters(self) -> list[str]:
        return [*self._peak.heights.parameters, *["bluntness"] * bool(self.form.bluntness)]

    @property
    def score(self) -> float:
        """As that of a subset of atoms."""
        if self._free <= 0:
            return np.inf
        return self._free * (1 + 2 * np.log(self.error)) + 2 * np.log(self._tried)

    @property
    def is_proven(self) -> bool:
        return self.error < c.EXACT_PEAK and self.score < -c.PROOF

    @cached_property
    def hint(self) -> Array:
        """A mask is found only while the peak stays put, so it is kept even if it fits roughly."""
        return np.array([PEAK, self._tried, *self.form] if self.is_proven or self.form.gain else [])

    @property
    def formula(self) -> str:
        form, peak = self.form, self._peak
        what = "the peak"
        if form.bluntness:
            what = "a soft maximum" if form.power == SOFT else f"the {1 / form.bluntness:.3g}-norm"
        power = {SUM: "a power of ", 2: "the square of "}.get(form.power, "")
        text = f"{peak.scale:.4g} {power}{what} of {peak.heights.name}"
        text += f" on all but {np.sum(~peak.counted)} places" * bool(form.gain)
        text += "".join(
            f", with a {it} of {getattr(form, it):.3g}" for it in peak.heights.parameters
        )
        atoms = (f", and {w:.4g} {self._atoms.named[k].name}" for k, w in self._weights.items())
        return text + "".join(atoms)

    def draw(self, rng: np.random.Generator | None, spread: float, sharpness: float) -> Peak:
        """A place that is held below the peak could never show that it does not count. So a draw
        leaves out those that are nearer to one that is left out than to one that had the peak."""
        peak, points = self._peak, self._peak.heights.points
        if spread and self.is_uncertain:
            near, far = (KDTree(points[it]).query(points)[0] for it in (self._tops, ~peak.counted))
            peak = replace(peak, counted=peak.counted & (near <= far))
        return replace(peak, beside=self._atoms.functional(self._weights), sharpness=sharpness)


def recalled_peak(atoms: Atoms, values: Array, hint: Array) -> PeakReadout | None:
    (_, tried, *numbers), solves = hint.tolist(), _Solves(atoms, values)
    form = Form(*numbers)
    form = form._replace(
        heights=int(form.heights), power=int(form.power), has_atom=int(form.has_atom)
    )
    return PeakReadout(solves, form, tried) if form.heights < len(solves.each) else None


def fit_peak(atoms: Atoms, values: Array, known: PeakReadout | None) -> PeakReadout | None:
    """The best of each kind of form, with its parameters then fitted by least squares."""
    solves, found = _Solves(atoms, values), [known] if known else []
    peaks = [
        Form(number, 1, 0, relaxation, pressure)
        for number, it in enumerate(solves.each)
        for relaxation in (c.RELAXATIONS if "relaxation" in it.parameters else [0])
        for pressure in (c.PRESSURES if "pressure" in it.parameters else [0])
    ]
    for forms, tried in _kinds(solves, peaks):
        start = min(
            forms, key=lambda it: PeakReadout(solves, it, 1, c.PEAK_SOLVES // 3).error, default=None
        )
        found += [_refined(solves, start, tried)] if start else []
        if found and found[-1].is_proven and not found[-1].form.bluntness:
            break
    best = min(found, key=lambda it: it.score, default=None)
    return best if best is not None and best.score < 0 else None


def _kinds(solves: _Solves, peaks: list[Form]) -> Iterator[tuple[list[Form], float]]:
    """Forms that compete before any is refined, and how many chances they stand for."""
    tried, blunt = 4 * len(peaks), 1 / c.USUAL_NORM
    yield [it._replace(power=power) for it in peaks for power in (1, 2)], tried
    yield [it._replace(power=power, bluntness=blunt) for it in peaks for power in (1, SUM)], tried
    yield (
        [
            it._replace(power=SOFT, bluntness=blunt * np.ptp(solves.heights(it)[-1]) + 1e-300)
            for it in peaks
        ],
        tried,
    )
    yield [it._replace(has_atom=True) for it in peaks if solves.plain_atoms[0]], tried
    if masked := min(filter(None, (_masked(solves, it) for it in peaks)), default=None):
        yield [masked[1]], tried * solves.heights(masked[1]).size


def _masked(solves: _Solves, form: Form) -> tuple[float, Form] | None:
    """In a few of the solves, the value is taken to have been the height of one and the same place.

    If it always was, it is no peak, and a nodal value is an atom of its own.
    """
    heights, values, found = solves.heights(form), solves.values, []
    newest, size = values.size - 1, c.PEAK_STAYS
    in_a_row = (range(k, k + size) for k in range(newest - size + 1))
    of_late = itertools.combinations(range(newest)[-2 * size + 3 :], size - 1)
    for first, *others in (*in_a_row, *((newest, *it) for it in of_late)):
        with np.errstate(all="ignore"):
            rates = (heights[others] - heights[first]) / (values[others] - values[first])[:, None]
            errors = np.nan_to_num(rates.std(axis=0) / np.abs(rates.mean(axis=0)), nan=np.inf)
        found.append((errors.min(), first, place := errors.argmin(), rates[:, place].mean()))
    error, first, place, gain = min(found, default=(np.inf, 0, 0, 0))
    if error > c.FAIR_MISFIT:
        return None
    offset = values[first] - heights[first, place] / gain
    always = np.ptp(heights[:, place] / gain - values) < c.FAIR_MISFIT * np.ptp(values)
    if always and not solves.each[form.heights].parameters:
        return None
    return error, form._replace(gain=gain, offset=offset)


def _refined(solves: _Solves, form: Form, tried: float) -> PeakReadout:
    start = PeakReadout(solves, form, tried)
    if not (names := start.parameters) or start.score == np.inf or start.error > 2 * c.NO_EQUATION:
        return start
    units = np.array([form.bluntness if name == "bluntness" else 1 for name in names])

    def at(numbers: Array) -> PeakReadout:
        changed = dict(zip(names, np.abs(numbers * units).tolist(), strict=True))
        return PeakReadout(solves, form._replace(**changed), tried)

    first = [getattr(form, name) for name in names] / units + c.SHORTEST_STEP
    found = at(least_squares(lambda it: at(it).errors, first, x_scale="jac", max_nfev=12).x)
    return min(start, found, key=lambda it: it.error)


def _beside(column: Array, table: Array, wanted: Array) -> tuple[int, float]:
    """The column of `table` that best explains what `column` leaves of `wanted`, and its weight."""
    rest = table - np.outer(column, column @ table) / (column @ column)
    weights = np.nan_to_num(wanted @ rest / (rest * rest).sum(axis=0))
    best = int(np.argmax(np.nan_to_num(weights * (wanted @ rest))))
    return best, float(weights[best])
