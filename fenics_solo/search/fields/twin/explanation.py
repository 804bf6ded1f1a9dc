"""What the twin has found, in words."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from ....fem.layout import Field
from ....types import Array
from . import constants as c
from . import laws
from .diagnosis import advice
from .equation import Equation, Group, Profile
from .filters import Filter
from .learner import Learner
from .terms import name_of

_MOST_TERMS = 6  # that are listed of an equation which does not fit
_MOST_EQUATIONS = 8


def explained(learner: Learner, advise: bool) -> list[str]:
    """A line for each equation and each readout. With `advise`, also what to change."""
    physics = learner.physics
    lines = [_filter(it) for it in (physics.hidden, *physics.filters.values()) if it is not None]
    alike = defaultdict(list)
    for field, equation in physics.equations.items():
        alike[equation.signature].append(field)
    for first, *later in list(alike.values())[-_MOST_EQUATIONS:]:
        lines.append(_equation(first, physics.equations[first]))
        lines[-1] += f" So are {len(later)} more, up to {later[-1].name}." if later else ""
    for number, readout in enumerate(learner.readouts):
        which = f"Constraint {number}" if number else "The cost"
        how = "exactly" if readout.is_proven else "roughly"
        lines.append(f"{which} is, {how} and up to a constant: {readout.formula}.")
    return (
        [*lines, advice(learner)] if advise and learner.records.count >= c.FEWEST_SOLVES else lines
    )


def _filter(found: Filter) -> str:
    means, kernel, (beta, eta) = found.means, found.kernel, found.projection
    name = "A density that is not shown" if means.target is means.source else means.target.name
    projection = f", projected with a slope of {abs(beta):.4g} at {eta:.4g}" if beta else ""
    return (
        f"{name}: {means.source.name} under a {kernel.shape} filter of radius "
        f"{kernel.radius:.4g}{projection}; misfit {found.misfit:.0e}."
    )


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
        f"a wall term in {words.walls[number].term.name} on {np.count_nonzero(values)} "
        + ("nodes" if words.walls[number].on_nodes else "facets")
        for number, values in equation.walls.items()
    ]
    invariants = words.invariants(equation.scheme)
    for number, spline in equation.moduli.items():
        places = np.linspace(spline.interval[0], spline.interval[1], 3)
        places = np.exp(places) - spline.floor if spline.floor else places
        terms.append(
            f"the stiffness times {_by_values(spline(places), invariants[number].name, places)}"
        )
    terms += ["laws on the cells' means"] * equation.scheme.mean + [
        "lumped masses"
    ] * equation.scheme.lumped
    listed = ", ".join(terms).replace("+ -", "- ")
    return f"{field.name}: {listed}; misfit {equation.worst_misfit:.0e}."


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
    return _by_values(curve(places), density, places)


def _by_values(values: Array, argument: str, places: Array) -> str:
    listed, where = (", ".join(f"{x:.3g}" for x in it) for it in (values, places))
    return f"a law that is {listed} at {argument} = {where}"
