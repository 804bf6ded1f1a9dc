"""The libraries that are offered while a misfit remains, in order. Each refits an equation.

To add a term, define it in `library/` under one of the uses that are offered here.
"""

from __future__ import annotations

from functools import partial

from .. import constants as c
from ..library.terms import Use
from .acceptance import Hypothesis, improved
from .coefficients import LAWS, moduli, positive, products_of_laws, steep_laws, unloading
from .equation import Equation
from .general import jets, layers, quadratic_jets
from .profiles import given_profiles, smooth_profiles
from .regions import hidden_regions
from .schemes import plain_equation, schemes
from .selection import Search


def best_equation(search: Search, known: Equation | None, thorough: bool) -> Equation:
    """Refit `known`, and search afresh if that has come to fit worse or is due for a `thorough`
    one."""
    if known is None:
        return _fresh(search, None)
    best = search.refitted(known)
    limit = known.tolerance if known.is_exact else max(c.DRIFT * known.misfit, c.PROVEN_MISFIT)
    if not best.moduli:  # a law shows more of its shape as its argument spreads
        best = positive(search, improved(search, best, LAWS))
    if best.misfit > limit:  # the rougher the design, the more the scheme shows
        best = schemes(search, best)
    # A time step is close to the one before, so that even a wrong equation fits it fairly.
    steady = not search.library.field.siblings[1:]
    enough = c.FAIR_MISFIT if best.moduli and steady else best.tolerance
    if best.misfit < enough or (best.misfit < limit and not thorough):
        return best
    fresh = _fresh(search, best)
    return fresh if fresh.score < (c.GAIN if best.moduli else c.DRIFT) * best.score else best


def plainer(search: Search, equation: Equation) -> Equation:
    """Offer the rare terms to a close fit with many weights. On designs that vary little, common
    terms can stand in for a rare one, but not down to round-off."""
    suspect = c.NOISE < equation.misfit < c.PROVEN_MISFIT and equation.crowding > c.SPARSE
    if not suspect or equation.split or equation.moduli:
        return equation
    found = _terms(Use.RARE, search, equation)
    return found if found.score < c.SURE_GAIN * equation.score else equation


def _fresh(search: Search, earlier: Equation | None) -> Equation:
    plain = plain_equation(search)
    hypotheses = [
        *_INVARIANT,
        Hypothesis(lambda search, _: hidden_regions(search, plain), above=c.SMOOTH_ENOUGH),
        Hypothesis(smooth_profiles, c.SURE_GAIN, c.SMOOTH_ENOUGH, invariant=True),
        *[Hypothesis(jets, above=c.PROVEN_MISFIT), Hypothesis(layers, above=c.FAIR_MISFIT)]
        * search.seen.jets,
        Hypothesis(partial(moduli, earlier=earlier), 1, c.PROVEN_MISFIT, invariant=True),
        Hypothesis(unloading, 1, c.PROVEN_MISFIT, invariant=True),
        *[Hypothesis(quadratic_jets, c.CLEAR_GAIN, c.SMOOTH_ENOUGH)] * search.seen.jets,
        *LAWS,
    ]
    return positive(
        search, improved(search, plain, _INVARIANT if search.seen.quick else hypotheses)
    )


def _terms(use: Use, search: Search, equation: Equation) -> Equation:
    return search.extended(equation, search.groups(search.terms(use)))


_INVARIANT = [
    Hypothesis(partial(_terms, Use.GIVEN)),
    Hypothesis(partial(_terms, Use.POWER), c.CLEAR_GAIN),
    Hypothesis(partial(_terms, Use.DISCRETE)),
    Hypothesis(products_of_laws),
    Hypothesis(steep_laws),
    Hypothesis(given_profiles),
    Hypothesis(partial(_terms, Use.RARE)),
    Hypothesis(partial(_terms, Use.FINITE)),
    Hypothesis(schemes),
    *LAWS,
]
