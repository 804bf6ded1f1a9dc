"""A readout that is a peak, or a p-norm, of some heights h in the twin's own fields:

    f = offset + C ‖h‖_p^power

The heights are nodal values, or a stress in each cell that is relaxed by the density (Le, Norato,
Bruns, Ha and Tortorelli 2010): h² = ρ^relaxation (|dev ε|² + pressure (tr ε)²).
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from ....fem.integrals import Factor, Integral, Modulus, Samples
from ....fem.layout import Field, Kind, Layout
from ....fem.quadrature import MEAN
from ....types import Array
from . import constants as c
from .atoms import Atoms, Sum
from .kinematics import Power, squared_gradient, squared_strain
from .norms import rounded_peak
from .quantities import summed
from .terms import is_vector, name_of

PEAK = -1  # begins a hint


class Form(NamedTuple):
    """`bluntness` is 1 / p. A `power` of 0 stands for p, which makes the norm a sum."""

    heights: int
    power: int
    bluntness: float = 0.0
    relaxation: float = 0.0
    pressure: float = 0.0


class NodalHeights:
    """`sign` times a solution's entries `places` or, without a sign, the size of each column."""

    parameters: Sequence[str] = ()

    def __init__(self, name: str, fields: Sequence[Field], places: Array, sign: int) -> None:
        self.name, self.fields, self._places, self.sign = name, fields, places, sign

    def __call__(self, samples: Samples, form: Form) -> Array:
        values = samples.solution[self._places]
        return self.sign * values[0] if self.sign else np.linalg.norm(values, axis=0)

    def partial(self, samples: Samples, form: Form, shares: Array) -> Array:
        values, found = samples.solution[self._places], np.zeros(samples.solution.size)
        found[self._places] = shares * (self.sign or values / (self(samples, form) + 1e-300))
        return found


class CellHeights:
    """Of the strain in the `cells`, or of the gradient of a scalar. With `mean` that is averaged
    before it is squared, and otherwise after."""

    sign = 0

    def __init__(
        self, name: str, layout: Layout, u: Field, density: Factor | None, cells: Array, mean: bool
    ) -> None:
        self.name, self._at, self._cells = name, layout.cells, cells
        self._density = None if density is None else density._replace(axis=MEAN)
        self.fields = [u] + ([] if density is None else [density.field])
        self.parameters = ["relaxation"] * (density is not None) + ["pressure"] * is_vector(u)
        axis = MEAN * mean
        trace = [Factor(u, i, axis + i + 1) for i in range(u.components * is_vector(u))]
        self._pressure = [(1.0, pair) for pair in itertools.product(trace, trace)]
        self._shear = (
            squared_strain(u, -1 / u.components, axis) if trace else squared_gradient(u, axis)
        )

    def __call__(self, samples: Samples, form: Form) -> Array:
        integral = self._squares(form)
        squares = integral.coefficient(samples) * samples.polynomial(self._at, integral.products)
        means = (squares * self._at.weights).sum(axis=0) / self._at.weights.sum(axis=0)
        return np.sqrt(np.nan_to_num(means[self._cells]).clip(0))

    def partial(self, samples: Samples, form: Form, shares: Array) -> Array:
        window = np.zeros(self._at.size)
        window[self._cells] = shares / (2 * self(samples, form) + 1e-150)
        return Sum([self._squares(form).times(window / self._at.weights.sum(axis=0))]).partial(
            samples
        )

    def _squares(self, form: Form) -> Integral:
        products = [*self._shear, *((form.pressure * n, it) for n, it in self._pressure)]
        relaxed = Power(form.relaxation, shift=c.LEAST_DENSITY)
        moduli = [] if self._density is None else [Modulus([(1, (self._density,))], relaxed)]
        return Integral(self._at, products, moduli=moduli)


Heights = NodalHeights | CellHeights


@dataclass
class Peak:
    """Heights are measured from `base`, so that an offset does not blunt the stand-in."""

    heights: Heights
    form: Form
    scale: float = 1.0
    base: float = 0.0
    sharpness: float = np.inf

    def fields(self, layout: Layout) -> set[Field]:
        return set(self.heights.fields)

    def value(self, samples: Samples) -> float:
        return self.scale * self._norm(samples)[0] ** self._power

    def partial(self, samples: Samples) -> Array:
        norm, shares = self._norm(samples)
        outer = self.scale * self._power * norm ** (self._power - 1)
        return self.heights.partial(samples, self.form, outer * shares)

    @property
    def _power(self) -> float:
        return self.form.power or 1 / self.form.bluntness

    def _norm(self, samples: Samples) -> tuple[float, Array]:
        heights, bluntness = self.heights(samples, self.form), self.form.bluntness
        norm, shares = rounded_peak(
            heights - self.base, 1 / bluntness if bluntness else self.sharpness
        )
        return norm + self.base, shares


class PeakReadout:
    """`tried` is how many forms were tried, as each has had its chance to fit by luck."""

    is_uncertain = False

    def __init__(
        self, heights: Heights, form: Form, solves: Sequence[Samples], values: Array, tried: int
    ) -> None:
        self._heights, self.form, self.has_kinks = heights, form, not form.bluntness
        lowest = heights(solves[-1], form).min() if heights.sign and self.has_kinks else 0.0
        self._base, changes = float(lowest), np.diff(values)
        sizes = np.abs(changes) + c.SHORTEST_STEP * np.median(np.abs(changes)) + 1e-300
        with np.errstate(all="ignore"):
            column = (
                np.diff([Peak(heights, form, base=self._base).value(it) for it in solves]) / sizes
            )
            self._scale = float(column @ (changes / sizes) / (column @ column))
            self.errors = np.nan_to_num(changes / sizes - self._scale * column, nan=1.0)
        self._free, self._tried = changes.size - 1 - len(self.parameters), tried
        self.error = max(
            float(np.linalg.norm(self.errors)) / np.sqrt(max(self._free, 1)), c.VALUE_NOISE
        )

    @property
    def parameters(self) -> list[str]:
        return [*self._heights.parameters, *["bluntness"] * bool(self.form.bluntness)]

    @property
    def score(self) -> float:
        """As that of a subset of atoms."""
        return (
            self._free * (1 + 2 * np.log(self.error)) + 2 * np.log(self._tried)
            if self._free > 0
            else np.inf
        )

    @property
    def is_proven(self) -> bool:
        return self.error < c.EXACT_PEAK and self.score < -c.PROOF

    @cached_property
    def hint(self) -> Array:
        return np.array([PEAK, self._tried, *self.form] if self.is_proven else [])

    @property
    def formula(self) -> str:
        form = self.form
        what = f"the {1 / form.bluntness:.3g}-norm" if form.bluntness else "the peak"
        details = "".join(
            f", with a {it} of {getattr(form, it):.3g}" for it in self._heights.parameters
        )
        power = ["a power of ", "", "the square of "][form.power]
        return f"{self._scale:.4g} {power}{what} of {self._heights.name}{details}"

    def draw(self, rng: np.random.Generator | None, spread: float, sharpness: float) -> Peak:
        return Peak(self._heights, self.form, self._scale, self._base, sharpness)


def fit_peak(atoms: Atoms, values: Array) -> PeakReadout | None:
    """The best of the usual forms, with its parameters then fitted by least squares."""
    each, (solves, values) = list(heights_of(atoms)), _latest(atoms, values)
    forms = [
        Form(number, power, bluntness, relaxation, pressure)
        for number, it in enumerate(each)
        for power, bluntness in ((1, 0), (2, 0), (1, 1 / c.USUAL_NORM), (0, 1 / c.USUAL_NORM))
        for relaxation in (c.RELAXATIONS if "relaxation" in it.parameters else [0])
        for pressure in (c.PRESSURES if "pressure" in it.parameters else [0])
    ]

    def readout(form: Form, count: int = c.PEAK_SOLVES) -> PeakReadout:
        return PeakReadout(each[form.heights], form, solves[-count:], values[-count:], len(forms))

    def refined(start: PeakReadout) -> PeakReadout:
        if (
            not (names := start.parameters)
            or start.score == np.inf
            or start.error > 2 * c.NO_EQUATION
        ):
            return start

        def at(numbers: Array) -> PeakReadout:
            return readout(
                start.form._replace(**dict(zip(names, np.abs(numbers).tolist(), strict=True)))
            )

        first = [getattr(start.form, name) + c.SHORTEST_STEP for name in names]
        found = at(least_squares(lambda it: at(it).errors, first, x_scale="jac", max_nfev=12).x)
        return min(start, found, key=lambda it: it.error)

    ranked = sorted(forms, key=lambda form: readout(form, c.PEAK_SOLVES // 3).error)
    starts = [
        next((it for it in ranked if bool(it.bluntness) == blunt), None) for blunt in (False, True)
    ]
    best = min((refined(readout(it)) for it in starts if it), key=lambda it: it.score, default=None)
    return best if best is not None and best.score < 0 else None


def recalled_peak(atoms: Atoms, values: Array, hint: Array) -> PeakReadout | None:
    (_, tried, number, power, *rest), each = hint.tolist(), list(heights_of(atoms))
    form = Form(int(number), int(power), *rest)
    return (
        PeakReadout(each[form.heights], form, *_latest(atoms, values), int(tried))
        if number < len(each)
        else None
    )


def heights_of(atoms: Atoms) -> Iterator[Heights]:
    model = atoms.model
    solved = [f for f in atoms.watched if f.kind is Kind.SOLVED and f.space.degree]
    for (name, fields), (window, weights) in itertools.product(
        list(summed(solved).items())[-c.MOST_DATA :], atoms.on_cells.items()
    ):
        u, cells = fields[0], np.flatnonzero(weights)
        where = "" if window == "dx" else f" in {window}"
        nodes = np.arange(u.components)[:, None] * u.space.size + np.unique(u.space.nodes[:, cells])
        places = np.hstack([field.start + nodes for field in fields])
        yield NodalHeights(f"|{name}|{where}", fields, places, 0)
        for i, sign in itertools.product(range(u.components), (1, -1)):
            part = name if u.components == 1 else name_of(Factor(u, i))
            yield NodalHeights(f"{'-' * (sign < 0)}{part}{where}", fields, places[i : i + 1], sign)
        if len(fields) == 1 and u in model.terms:
            ruling = [f for it in model.terms[u].values() for f in it.arguments if f.field is not u]
            density = max(ruling, key=lambda f: f.field.start, default=None)
            what = "stress" if is_vector(u) else "gradient"
            yield CellHeights(f"the {what} of {name}{where}", model.layout, u, density, cells, True)
            if u.space.degree > 1 or not u.space.mesh.is_simplex:
                label = f"the root mean square {what} of {name}{where}"
                yield CellHeights(label, model.layout, u, density, cells, False)


def _latest(atoms: Atoms, values: Array) -> tuple[list[Samples], Array]:
    return [Samples(it.solution) for it in atoms.records[-c.PEAK_SOLVES :]], values[
        -c.PEAK_SOLVES :
    ]
