"""Refit an equation as a sum of products of jets, which needs no term to have a name."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from .. import constants as c
from ..library import laws
from ..library.catalogue import EVERYWHERE, Group, Shape
from ..library.terms import Use
from .acceptance import Hypothesis, improved
from .coefficients import LAWS, products, products_of_laws, steep_laws
from .equation import Equation
from .layers import core_of, with_layers
from .profiles import given_profiles
from .regions import given_regions
from .schemes import plain_equation, schemes
from .selection import CUBIC, Search, better


def jets(search: Search, equation: Equation, refined: bool = True) -> Equation:
    """Put all products of jets in place of the linear terms, and then refine their coefficients.

    They are judged only after that, as a tensor that turns or a radius is no use without them.
    """
    library, u = search.library, search.library.field
    offered, found = search.terms(Use.JET), equation
    own = [i for i in offered if all(w.solve == u.solve for w in library.terms[i].fields)]
    for some in [own, offered][own == offered :] if offered else ():
        refinements = [
            Hypothesis(partial(_turned, some), c.SURE_GAIN),
            Hypothesis(partial(_radial, some), above=c.SMOOTH_ENOUGH),
            *_REFINEMENTS,
            Hypothesis(partial(_with_jets, some)),
        ] * refined
        if not found.is_exact:
            start = _with_jets(some, search, replace(equation, split=True))
            # A fair fit that jets do not better at once is of an element that we do not know.
            if found.misfit > c.FAIR_MISFIT or start.misfit < c.GAIN * found.misfit:
                found = better(found, partial(improved, search, start, refinements, c.PASSES))
    return found


def _with_jets(offered: Sequence[int], search: Search, equation: Equation) -> Equation:
    return search.fit(equation, _jet_groups(offered, search, equation))


def _jet_groups(offered: Sequence[int], search: Search, equation: Equation) -> list[Group]:
    """Offer each jet the laws and regions of all linear terms, and keep the other terms.

    A spline has many weights, so it goes only to the jets of the term that has it.
    """
    known = search.library.terms
    leads = search.terms(Use.LEAD) if search.library.is_pruned else [equation.lead]
    kinds = {(shape, EVERYWHERE) for shape in search.cubics if not _has_own_law(equation, shape)}
    found = []
    for group in equation.weights:
        term = known[group.term]
        if term.use is Use.JET or group.term in leads or not (term.is_linear or term.is_load):
            found.append(group)
        if term.is_linear and group.highest_part != laws.SPLINE:
            kinds.add(group[1:])
        elif term.use is not Use.JET and (term.is_linear or term.is_load):
            factors = {factors for _, factors in term.products}
            found += [
                group._replace(term=i)
                for i in offered
                if any(fs in factors for _, fs in known[i].products)
            ]
    return found + [Group(term, *kind) for term in (*leads, *offered) for kind in kinds]


def _has_own_law(equation: Equation, shape: Shape) -> bool:
    """Whether a closed form or the regions have taken the place of this common law."""
    own = {
        a
        for g in equation.weights
        for a, part in g.shape
        if part in laws.FORMULAS or g.region != EVERYWHERE
    }
    return any(argument in own for argument, _ in shape)


def _turned(offered: Sequence[int], search: Search, equation: Equation) -> Equation:
    """Let the material tensor turn with an angle, which is any design field or given field."""
    library, found = search.library, equation
    tensor = {
        i for i in (equation.lead, *offered)
        if library.terms[i].is_linear and all(f.direction for f in library.terms[i].products[0][1])
    }  # fmt: skip
    others = [g for g in equation.weights if g.term not in tensor]
    densities = [a for a in search.densities if a not in search.lagged][: c.MOST_LAW_ARGUMENTS]
    for angle in (
        (*densities, *given_regions(search)[1]) if not _has_part(equation, laws.HARMONIC) else ()
    ):
        if laws.HARMONIC in laws.closed_forms(equation.intervals[angle]):
            families = dict.fromkeys(densities, CUBIC) | {angle: [laws.HARMONIC]}
            groups = [g for term in tensor for g in products(Group(term), families)]
            found = min(found, search.fit(equation, [*others, *groups]), key=lambda fit: fit.score)
    return found


def _has_part(equation: Equation, wanted: int) -> bool:
    return any(part == wanted for group in equation.weights for _, part in group.shape)


def _radial(offered: Sequence[int], search: Search, equation: Equation) -> Equation:
    """Weigh each jet by r and 1 / r, as about an axis of symmetry."""
    axes, found = search.library.axes, equation
    if len(axes) > 2 or equation.arguments & {*axes}:
        return equation
    groups = _jet_groups(offered, search, equation)
    for axis in (axis for axis in axes if equation.intervals[axis, 0] >= 0):
        weighted = [g.under(axis, part) for g in groups for part in (laws.LINEAR, laws.RECIPROCAL)]
        found = better(found, partial(search.fit, equation, [*groups, *weighted]))
    return found


def layers(search: Search, equation: Equation) -> Equation:
    """Find the equation of the middle of the domain. If that is far better, the sides are
    layers."""
    if (middle := core_of(search)) is None:
        return equation
    hypotheses = [
        Hypothesis(given_profiles),
        Hypothesis(steep_laws),
        Hypothesis(partial(jets, refined=False)),
    ]
    core = improved(middle, plain_equation(middle), hypotheses)
    if core.misfit > equation.misfit / c.OUTLIER**2:
        return equation
    split = core if core.split else jets(middle, replace(core, misfit=1.0), refined=False)
    found = with_layers(search, core, list(split.weights))
    return equation if found is None else schemes(search, found)


def quadratic_jets(search: Search, equation: Equation) -> Equation:
    """Offer the products of two jets. One that holds a law's argument could cancel that law."""
    library, terms = search.library, search.library.terms
    arguments = {library.densities[i] for i in search.densities if i not in search.lagged}
    offered = [
        i for i in search.terms(Use.QUADRATIC) if arguments.isdisjoint(terms[i].products[0][1])
    ]
    if not 0 < len(offered) * library.field.components <= c.MOST_QUADRATIC_TERMS:
        return equation
    start = replace(equation, split=True)
    groups = _jet_groups(search.terms(Use.JET), search, start)
    found = search.fit(start, [*groups, *search.groups(offered)])
    return (
        improved(search, found, _REFINEMENTS) if found.misfit < c.GAIN * equation.misfit else found
    )


_REFINEMENTS = [
    Hypothesis(products_of_laws),
    Hypothesis(given_profiles),
    *LAWS,
    Hypothesis(schemes),
]
