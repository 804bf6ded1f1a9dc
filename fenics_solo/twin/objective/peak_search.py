"""Which peak a value is: the best form of each kind, with its parameters then fitted."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np
from scipy.optimize import least_squares

from ...types import Array
from .. import constants as c
from .candidates import Candidates
from .peaks import SOFT, SUM, Form, PeakOutput, Solves


def fit_peak(candidates: Candidates, values: Array, known: PeakOutput | None) -> PeakOutput | None:
    solves = Solves(candidates, values)
    found = [_refined(solves, known.form, known.tried)] if known else []

    def lately(form: Form) -> float:
        return PeakOutput(solves, form, 1, c.PEAK_SOLVES // 3).error

    for forms, tried in _kinds(solves):
        if forms:
            found.append(_refined(solves, min(forms, key=lately), tried))
            if found[-1].is_proven and found[-1].has_kinks:
                break
    best = min(found, key=lambda fit: fit.score, default=None)
    return best if best is not None and best.score < 0 else None


def _kinds(solves: Solves) -> Iterator[tuple[list[Form], float]]:
    """Forms that compete before any is refined, and how many chances they stand for."""
    peaks = [
        Form(number, 1, 0, relaxation, pressure)
        for number, kind in enumerate(solves.each)
        for relaxation in (c.RELAXATIONS if "relaxation" in kind.parameters else [0])
        for pressure in (c.PRESSURES if "pressure" in kind.parameters else [0])
    ]
    tried, blunt = 4 * len(peaks), 1 / c.USUAL_NORM
    yield [form._replace(power=power) for form in peaks for power in (1, 2)], tried
    yield (
        [form._replace(power=power, bluntness=blunt) for form in peaks for power in (1, SUM)],
        tried,
    )
    widths = [(f, share * np.ptp(solves.heights(f)[-1])) for f in peaks for share in c.SOFT_WIDTHS]
    yield [form._replace(power=SOFT, bluntness=width) for form, width in widths if width], tried
    if count := len(solves.plain_candidates):
        yield [form._replace(has_summand=True) for form in peaks], tried * count
    if masked := min(filter(None, (_masked(solves, form) for form in peaks)), default=None):
        yield [masked[1]], tried * solves.heights(masked[1]).size


def _masked(solves: Solves, form: Form) -> tuple[float, Form] | None:
    """In a few of the solves, the value is taken to have been the height of one and the same place.

    If it always was, it is no peak, and a nodal value is a candidate of its own.
    """
    heights, values, found = solves.heights(form), solves.values, []
    newest, size = values.size - 1, c.PEAK_STAYS
    in_a_row = (range(k, k + size) for k in range(newest - size + 1))
    of_late = itertools.combinations(range(newest)[-size - 1 :], size - 1)
    for first, *others in (*in_a_row, *((newest, *older) for older in of_late)):
        with np.errstate(all="ignore"):
            derivatives = (heights[others] - heights[first]) / (values[others] - values[first])[
                :, None
            ]
            errors = np.nan_to_num(
                derivatives.std(axis=0) / np.abs(derivatives.mean(axis=0)), nan=np.inf
            )
        place = errors.argmin()
        found.append((errors[place], first, place, derivatives[:, place].mean()))
    error, first, place, gain = min(found, default=(np.inf, 0, 0, 0))
    if error > c.FAIR_MISFIT:
        return None
    always = np.ptp(heights[:, place] / gain - values) < c.FAIR_MISFIT * np.ptp(values)
    if always and not solves.each[form.heights].parameters:
        return None
    return error, form._replace(gain=gain, offset=values[first] - heights[first, place] / gain)


def _refined(solves: Solves, form: Form, tried: float) -> PeakOutput:
    start = PeakOutput(solves, form, tried)
    if not (names := start.parameters) or start.score == np.inf or start.error > 2 * c.NO_EQUATION:
        return start
    units = np.array([form.bluntness if name == "bluntness" else 1 for name in names])

    def at(numbers: Array) -> PeakOutput:
        changed = dict(zip(names, np.abs(numbers * units).tolist(), strict=True))
        return PeakOutput(solves, form._replace(**changed), tried)

    first = [getattr(form, name) for name in names] / units + c.SHORTEST_STEP
    found = at(
        least_squares(
            lambda own: np.nan_to_num(at(own).errors, nan=1, posinf=1, neginf=-1),
            first,
            x_scale="jac",
            max_nfev=12,
        ).x
    )
    return min(start, found, key=lambda fit: fit.error)
