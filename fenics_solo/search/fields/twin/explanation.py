"""What the twin has found, in words."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from ....fem.layout import Field
from ....types import Array
from . import constants as c
from . import laws
from .equation import Equation, Group, Profile
from .learner import Learner
from .terms import name_of

_MOST_TERMS = 6  # that are listed of an equation which does not fit


def explained(learner: Learner, advise: bool) -> list[str]:
    """A line for each equation and each readout. With `advise`, also what to change."""
    lines = [_equation(field, equation) for field, equation in learner.equations.items()]
    for number, readout in enumerate(learner.readouts):
        which = f"Constraint {number}" if number else "The cost"
        how = "exactly" if readout.is_proven else "roughly"
        lines.append(f"{which} is, {how} and up to a constant: {readout.formula}.")
    return [*lines, _advice(learner)] if advise and learner.equations else lines


def _advice(learner: Learner) -> str:
    worst = max(learner.equations.items(), key=lambda it: max(it[1].misfit, it[1].wall_misfit))
    if max(worst[1].misfit, worst[1].wall_misfit) > c.PROVEN_MISFIT:
        return (
            f"The equation of {worst[0].name} does not fit. Name in `state` every field that it "
            "depends on, such as a filtered density, and tighten an iterative solver's tolerance. "
            "Its physics may also lie outside the twin's terms."
        )
    if not all(readout.is_proven for readout in learner.readouts):
        return (
            "The equations fit, but the objective or a constraint is no short sum of integrals. "
            "Give its masks and data as Functions or Expressions, and in `state` for a black box."
        )
    return "The equations and the objective fit, so there is nothing to change."


def _equation(field: Field, equation: Equation) -> str:
    if equation.misfit >= c.NO_EQUATION:
        return f"{field.name}: no equation was found."
    words, pieces = equation.vocabulary, defaultdict(list)
    for group, weights in equation.curves():
        pieces[group.term].append(_coefficient(equation, group, weights))
    terms = [
        f"{words.terms[term].name} ({' + '.join(dict.fromkeys(parts))})"
        for term, parts in sorted(pieces.items(), key=lambda it: it[0] != equation.lead)
    ]
    if len(terms) > _MOST_TERMS and equation.misfit > c.PROVEN_MISFIT:
        terms[_MOST_TERMS:] = [f"{len(terms) - _MOST_TERMS} more terms"]
    terms += [
        f"a wall term in {words.walls[number].name} on {np.count_nonzero(values)} facets"
        for number, values in equation.walls.items()
    ]
    misfit = max(equation.misfit, equation.wall_misfit)
    return f"{field.name}: {', '.join(terms).replace('+ -', '- ')}; misfit {misfit:.0e}."


def _coefficient(equation: Equation, group: Group, weights: Array) -> str:
    words, ruled = equation.vocabulary, weights[:, 1:].any()
    density = name_of(words.densities[group.density]) if ruled else ""
    if group.profile == Profile.POLYNOMIAL:
        return f"a smooth function of position{f' and {density}' * bool(ruled)}"
    text = f"{weights[0, 0]:.4g}"
    if ruled:
        text = _law(laws.Curve(weights[0], equation.intervals[group.density]), density)
    if group.profile == Profile.GIVEN:
        return f"[{text}] {name_of(words.inputs[group.which])}"
    return f"[{text}] in region {group.which}" if group.profile == Profile.REGION else text


def _law(curve: laws.Curve, density: str) -> str:
    """A polynomial by its powers, if few of them count, and another by its values."""
    low, high = curve.interval
    if not curve.weights[laws.PARTS[laws.SPLINE]].any():
        series = np.polynomial.Legendre(curve.weights[: c.LAW_DEGREE + 1], curve.interval)
        powers = series.convert(kind=np.polynomial.Polynomial).coef
        sizes = np.abs(powers) * np.abs(curve.interval).max() ** np.arange(powers.size)
        if len(shown := np.flatnonzero(sizes > c.SHOWN_POWER * sizes.max())) <= 4:
            names = ["", f" {density}", *(f" {density}^{k}" for k in range(2, powers.size))]
            return " + ".join(f"{powers[k]:.4g}{names[k]}" for k in shown)
    places = np.array([low, (low + high) / 2, high])
    values, where = (", ".join(f"{x:.3g}" for x in it) for it in (curve(places), places))
    return f"a law that is {values} at {density} = {where}"
