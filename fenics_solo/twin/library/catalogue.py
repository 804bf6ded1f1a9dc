"""All that the equation of one field may be made of."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from ...fem.integrals import Factor, Integral, Samples, jet
from ...fem.layout import Field, Kind, Layout
from ...fem.quadrature import LUMPED, MEAN, Quadrature, Rules
from ...types import Array
from . import laws
from .given import Form, given_terms
from .invariant import invariant_terms, unloading_terms
from .jets import jet_terms, jets_of
from .moduli import Invariant, invariants
from .robin import RobinTerm, robin_terms
from .terms import Term, Use, name_of

EVERYWHERE = -1
_PROBED_CELLS, _INDEPENDENT = 40, 1e-8

Shape = tuple[tuple[int, int], ...]  # pairs of an argument and a part of its law, in order


class Group(NamedTuple):
    """Weights that are kept or dropped together: a `term` in a `region`, under a product of
    laws."""

    term: int
    shape: Shape = ()
    region: int = EVERYWHERE

    @property
    def width(self) -> int:
        return math.prod(laws.WIDTHS[part] for _, part in self.shape)

    @property
    def highest_part(self) -> int:
        return max((part for _, part in self.shape), default=laws.CONSTANT)

    def under(self, argument: int, part: int) -> Group:
        """Replace the law of one argument."""
        parts = dict(self.shape) | {argument: part}
        return self._replace(shape=tuple(sorted(pair for pair in parts.items() if pair[1])))


class Scheme(NamedTuple):
    """How the model integrates: to what `degree`, whether a law takes its cell's `mean`, and
    whether masses are `lumped` on the corners."""

    degree: int
    mean: bool = False
    lumped: bool = False

    def rule(self, rules: Rules, term: Term) -> Quadrature:
        return rules(LUMPED if self.lumped and term.is_mass else self.degree)

    def sampled(self, density: Factor) -> Factor:
        return density._replace(axis=MEAN + density.axis) if self.mean else density


class Library:
    """The `terms` of one `field`, and the `arguments` of their laws, which groups name by number.

    The arguments are the `densities`, which are design fields and scalars of other solves, then
    the given fields, and last the coordinates, which have the numbers `axes`.
    """

    def __init__(self, layout: Layout, field: Field, forms: Sequence[Form] = ()) -> None:
        self.layout, self.field, self._forms = layout, field, forms
        inputs = [jet(w, i) for w in field.inputs if w.space.is_nodal for i in range(w.width)]
        self.densities = [
            factor
            for factor in inputs
            if (w := factor.field).kind is Kind.DESIGN
            or (w.kind is Kind.SOLVED and w.width == 1 and w.solve != field.solve)
        ]
        position = field.positions or layout.coordinates
        self.arguments = self.densities + [f for f in inputs if f.field.kind is Kind.GIVEN]
        self.axes = range(len(self.arguments), len(self.arguments) + position.components)
        self.arguments += [Factor(position, i) for i in range(position.components)]
        unusual = not all(w.space.is_nodal for w in (field, *field.inputs))
        self.is_pruned = unusual and field.components == 1
        self.invariants = cache(self._invariants)

    @cached_property
    def terms(self) -> list[Term]:
        """Time steps differ only in how far back they reach, so those terms come last."""
        u = self.field
        usual = self._independent(invariant_terms(u))
        leads = [term for term in usual if term.use is Use.LEAD]
        jets = self._independent([*leads, *jet_terms(u)])[len(leads) :]
        return [
            *usual,
            *given_terms(self.layout, u, self._forms),
            *jets,
            *unloading_terms(usual, u),
        ]

    @cached_property
    def robin_terms(self) -> list[RobinTerm]:
        return robin_terms(self.field)

    def _invariants(self, scheme: Scheme) -> list[Invariant]:
        return list(invariants(self.field, [scheme.sampled(f) for f in self.densities]))

    def sampled(self, argument: int, scheme: Scheme) -> Factor:
        factor = self.arguments[argument]
        return scheme.sampled(factor) if argument < len(self.densities) else factor

    def integral(self, term: Term, at: Quadrature) -> Integral:
        return Integral(at, term.products, moduli=term.moduli, positions=self.field.positions)

    def share(self, lead: int, term: int, component: int) -> float:
        """Say how much of the `lead` a term is, in one component's rows: all, one jet, or none."""
        jets = self._jets_of(lead, component)
        is_part = self.terms[term].use is Use.JET and self._jets_of(term, component)[0] in jets
        return 1.0 if term == lead else is_part / len(jets)

    def repeats(self, lead: int, term: int, component: int) -> bool:
        """The lead is a sum of jets, so it stands in for the first of them."""
        if self.terms[term].use is not Use.JET or self.is_pruned:
            return False
        return self._jets_of(term, component)[0] == self._jets_of(lead, component)[0]

    def _jets_of(self, term: int, component: int) -> list[tuple[Factor, ...]]:
        return [fs for _, fs in self.terms[term].products if fs[0].component == component]

    def names(self, scheme: Scheme) -> dict[str, list[str]]:
        """Name the members of each list, as a stored equation does."""
        return {
            "terms": _distinct(term.name for term in self.terms),
            "arguments": _distinct(map(name_of, self.arguments)),
            "robin terms": _distinct(term.name for term in self.robin_terms),
            "invariants": _distinct(invariant.name for invariant in self.invariants(scheme)),
        }

    def _independent(self, terms: Iterable[Term]) -> list[Term]:
        """Drop the terms that an incomplete element makes sums of earlier ones.

        The gradient of the lowest Nédélec element is only its curl, for one. Such terms would
        cancel one another, and so fit any solves.
        """
        if not self.is_pruned:
            return list(terms)
        rng, size = np.random.default_rng(0), self.layout.size
        at = Rules(self.layout.mesh, np.arange(self.layout.mesh.size)[:_PROBED_CELLS])(2)
        samples, found = Samples(rng.normal(size=size), rng.normal(size=size)), []
        span: Array = np.empty((0, at.weights.size))
        for term in terms:
            if term.use is not Use.QUADRATIC and not term.is_load:
                values = (at.weights * samples.polynomial(at, term.products)).ravel()
                rest = values - (span @ values) @ span
                rest -= (span @ rest) @ span
                if np.linalg.norm(rest) <= _INDEPENDENT * _typical(samples, at, term):
                    continue
                span = np.vstack([span, rest / np.linalg.norm(rest)])
            found.append(term)
        return found


def _typical(samples: Samples, at: Quadrature, term: Term) -> float:
    """Estimate a term's size as if each factor were its field's largest of that order."""
    size = float(np.linalg.norm(at.weights))
    for factor in term.products[0][1]:
        alike = (f for f in jets_of(factor.field) if bool(f.direction) == bool(factor.direction))
        size *= max((np.abs(samples(at, f)).mean() for f in alike), default=1.0)
    return size


def _distinct(names: Iterable[str]) -> list[str]:
    counts, found = Counter[str](), []
    for name in names:
        found.append(name + "'" * counts[name])
        counts[name] += 1
    return found
