"""The one rule by which a richer equation takes the place of a simpler one."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

from ...halting import halted
from .. import constants as c
from .equation import Equation
from .selection import Search


class Hypothesis(NamedTuple):
    """It is tried `above` some misfit, and must cut that to the share `gain`.

    It extends the best equation so far that is no product of moduli or, if it is for `invariant`
    terms, the best one of those that has the same coefficients everywhere.
    """

    refit: Callable[[Search, Equation], Equation]
    gain: float = c.GAIN
    above: float = 0.0
    invariant: bool = False


def improved(
    search: Search, start: Equation, hypotheses: Sequence[Hypothesis], passes: int = 1
) -> Equation:
    """Offer each hypothesis in turn, and again whenever what it extends has changed."""
    best = linear = uniform = start
    tried: dict[Hypothesis, Equation] = {}
    for hypothesis in list(hypotheses) * passes:
        if halted():
            break
        base = uniform if hypothesis.invariant else linear
        # What the spline of a modulus leaves is no reason to go on.
        enough = c.FAIR_MISFIT if best.moduli and not hypothesis.invariant else hypothesis.above
        if best.is_exact or best.misfit <= enough or tried.get(hypothesis) is base:
            continue
        found = hypothesis.refit(search, base)
        if found is not base and found.score < hypothesis.gain * best.score:
            best = found
        if not found.moduli and found.score < hypothesis.gain * linear.score:
            linear = found
            if not (found.split or any(map(search.is_profiled, found.weights))):
                uniform = found
        tried[hypothesis] = uniform if hypothesis.invariant else linear
    return best
