"""Which peak a value is: the best form of each kind, with its parameters then fitted."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np
from scipy.optimize import least_squares

from ....types import Array
from . import constants as c
from .atoms import Atoms
from .peaks import SOFT, SUM, Form, PeakReadout, Solves


def fit_peak(atoms: Atoms, values: Array, known: PeakReadout | None) -> PeakReadout | None:
    solves = Solves(atoms, values)
    found = [_refined(solves, known.form, known.tried)] if known else []

    def lately(form: Form) -> float:
        return PeakReadout(solves, form, 1, c.PEAK_SOLVES // 3).error

    for forms, tried in _kinds(solves):
        if forms:
            found.append(_refined(solves, min(forms, key=lately), tried))
            if found[-1].is_proven and found[-1].has_kinks:
                break
    best = min(found, key=lambda it: it.score, default=None)
    return best if best is not None and best.score < 0 else None


def _kinds(solves: Solves) -> Iterator[tuple[list[Form], float]]:
    """Forms that compete before any is refined, and how many chances they stand for."""
    peaks = [
        Form(number, 1, 0, relaxation, pressure)
        for number, it in enumerate(solves.each)
        for relaxation in (c.RELAXATIONS if "relaxation" in it.parameters else [0])
        for pressure in (c.PRESSURES if "pressure" in it.parameters else [0])
    ]
    tried, blunt = 4 * len(peaks), 1 / c.USUAL_NORM
    yield [it._replace(power=power) for it in peaks for power in (1, 2)], tried
    yield [it._replace(power=power, bluntness=blunt) for it in peaks for power in (1, SUM)], tried
    widths = {it: blunt * np.ptp(solves.heights(it)[-1]) for it in peaks}
    yield [it._replace(power=SOFT, bluntness=width) for it, width in widths.items() if width], tried
    if count := len(solves.plain_atoms):
        yield [it._replace(has_atom=True) for it in peaks], tried * count
    if masked := min(filter(None, (_masked(solves, it) for it in peaks)), default=None):
        yield [masked[1]], tried * solves.heights(masked[1]).size


def _masked(solves: Solves, form: Form) -> tuple[float, Form] | None:
    """In a few of the solves, the value is taken to have been the height of one and the same place.

    If it always was, it is no peak, and a nodal value is an atom of its own.
    """
    heights, values, found = solves.heights(form), solves.values, []
    newest, size = values.size - 1, c.PEAK_STAYS
    in_a_row = (range(k, k + size) for k in range(newest - size + 1))
    of_late = itertools.combinations(range(newest)[-size - 1 :], size - 1)
    for first, *others in (*in_a_row, *((newest, *it) for it in of_late)):
        with np.errstate(all="ignore"):
            rates = (heights[others] - heights[first]) / (values[others] - values[first])[:, None]
            errors = np.nan_to_num(rates.std(axis=0) / np.abs(rates.mean(axis=0)), nan=np.inf)
        place = errors.argmin()
        found.append((errors[place], first, place, rates[:, place].mean()))
    error, first, place, gain = min(found, default=(np.inf, 0, 0, 0))
    if error > c.FAIR_MISFIT:
        return None
    always = np.ptp(heights[:, place] / gain - values) < c.FAIR_MISFIT * np.ptp(values)
    if always and not solves.each[form.heights].parameters:
        return None
    return error, form._replace(gain=gain, offset=values[first] - heights[first, place] / gain)


def _refined(solves: Solves, form: Form, tried: float) -> PeakReadout:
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
