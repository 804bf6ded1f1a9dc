"""Find the equation of one field: the fewest terms that leave no misfit between its solves.

Common terms with cubic laws come first. While a misfit remains, each richer hypothesis is offered
in turn, and stays if it cuts that misfit.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence, Set
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from ....fem.layout import Field
from ....fem.quadrature import LUMPED
from ....types import Array
from . import constants as c
from . import laws
from .differences import Differences, Patch
from .equation import Equation, Group, Profile, Scheme, Vocabulary
from .fitting import fit
from .modulation import fit_moduli
from .terms import Use, earlier_steps

_CUBIC = laws.LINEAR, laws.CUBIC
_COMMON = Use.LEAD, Use.USUAL


class Seen(NamedTuple):
    """`solutions` are newest first, and `moving` marks their entries that are no supports.

    The `unknown` fields cannot be predicted, so no equation may hold them.
    """

    solutions: Sequence[Array]
    moving: Array
    unknown: Set[Field] = frozenset()


class Search:
    def __init__(self, words: Vocabulary, patch: Patch, seen: Seen) -> None:
        self._words, self._seen = words, seen
        self.rows = cache(partial(Differences, words, patch, seen.solutions, seen.moving))
        self._fixed = [not it.field.changes(seen.moving) for it in words.inputs]
        eigenvalue = words.field.eigenvalue
        unused = {eigenvalue} if eigenvalue and not eigenvalue.changes(seen.moving) else set()
        self._barred = (unused | {*seen.unknown}) - {words.field}
        self._densities = [
            i for i, it in enumerate(words.densities)
            if it.field.changes(seen.moving) and it.field not in self._barred
        ]  # fmt: skip
        # The next time step is so like this one that laws of it could mimic any missing term.
        steps = words.field.siblings
        self._lagged = [i for i in self._densities if words.densities[i].field in steps]
        self._usual = self._terms(*_COMMON)
        self._common = cache(lambda w: list(self._groups(self._terms(*_COMMON, since=w))))

    def best(self, known: Equation | None, thorough: bool) -> Equation:
        """`known` refitted, unless that has come to fit worse or a `thorough` search is due."""
        if known is None:
            return self._fresh(None)
        best = self.refitted(known)
        limit = known.tolerance if known.is_exact else max(c.DRIFT * known.misfit, c.PROVEN_MISFIT)
        if not best.moduli:  # a law shows more of its shape as the densities spread
            best = self._positive(_better(best, partial(self._by_steep_laws, best)))
        if best.misfit > limit:  # the rougher the design, the more the scheme shows
            best = self._by_schemes(best)
        # A time step is close to the one before, so that even a wrong equation fits it fairly.
        steady = not self._words.field.siblings[1:]
        enough = c.FAIR_MISFIT if best.moduli and steady else best.tolerance
        if best.misfit < enough or (best.misfit < limit and not thorough):
            return best
        fresh = self._fresh(best)
        return fresh if fresh.misfit < (c.GAIN if best.moduli else c.DRIFT) * best.misfit else best

    def _fresh(self, earlier: Equation | None) -> Equation:
        plain = self.plain()
        fresh = _better(plain, partial(self._by_terms, Use.POWER, plain), c.POWERS_GAIN)
        for hypothesis in (
            partial(self._by_terms, Use.DISCRETE), self._by_steep_laws, self._by_given,
            partial(self._by_terms, Use.RARE), partial(self._by_terms, Use.FINITE),
            self._by_lagged_laws,
        ):  # fmt: skip
            fresh = _better(fresh, partial(hypothesis, fresh))
        fresh = self._positive(self._by_schemes(fresh) if fresh is not plain else fresh)
        if fresh.misfit > c.PROVEN_MISFIT:
            fresh = _better(fresh, partial(self._by_moduli, fresh, earlier), 1)
        if fresh.misfit > c.FAIR_MISFIT:
            fresh = self._by_unloading(fresh)
        if fresh.moduli and fresh.misfit < c.GAIN * min(plain.misfit, c.ROUGH_MISFIT):
            return fresh
        additive = plain if fresh.moduli else fresh
        for hypothesis in (
            self._by_polynomials, self._by_graded_laws, lambda _: self._by_hidden_regions(plain),
            self._by_steep_laws,
        ):  # fmt: skip
            additive = _better(additive, partial(hypothesis, additive))
        return _better(fresh, lambda: additive)

    def _positive(self, equation: Equation) -> Equation:
        """A stiffness that needs a spline may turn negative, and a modulus cannot."""
        steep = [
            g.density for g in equation.weights if g.term == equation.lead and g.part == laws.SPLINE
        ]
        if not steep or not self._words.terms[equation.lead].stiff:
            return equation
        found = self._modulated(equation, steep[:1])
        return found if found.misfit < max(c.PROVEN_MISFIT, c.DRIFT * equation.misfit) else equation

    def plain(self) -> Equation:
        """Of the common terms."""
        words, layout = self._words, self._words.layout
        first, *others = self._terms(Use.LEAD)
        nowhere, scheme = np.zeros(layout.mesh.size, dtype=np.int8), Scheme(layout.degree)
        plain = self._fit(Equation(words, first, {}, np.empty(0), nowhere, 1.0, scheme), [])
        for lead in others:  # as for a pressure. Misfits of wrong equations cannot be compared
            plain = _better(plain, partial(self._fit, replace(plain, lead=lead), []), c.OTHER_LEAD)
        return self._by_schemes(plain)

    def finite(self) -> Equation:
        return self._by_terms(Use.FINITE, self.plain())

    def refitted(self, known: Equation) -> Equation:
        if known.moduli:
            return self._modulated(known, list(known.moduli))
        return self._fit(known, known.weights)

    def _since(self, equation: Equation) -> Field | None:
        return self._words.terms[equation.lead].since

    def _terms(self, *uses: Use, bulk: bool = False, since: Field | None = None) -> list[int]:
        terms = (
            (i, it) for i, it in enumerate(self._words.terms)
            if it.bulk == bulk and (it.since is since or not it.stiff)
        )  # fmt: skip
        found = [(i, it) for i, it in terms if it.use in uses and not it.fields & self._barred]
        u = self._words.field
        if u.eigenvalue is None or u.eigenvalue in self._barred:
            return [i for i, _ in found]
        return [
            i
            for i, it in found
            if (it.stiff and it.use is not Use.FINITE) or u.eigenvalue in it.fields
        ]

    def _groups(
        self,
        terms: Iterable[int],
        profile: int = Profile.EVEN,
        which: int = 0,
        lagged: bool = False,
    ) -> Iterator[Group]:
        """Each term under a constant, and under a cubic law of each density."""
        for number in terms:
            term = self._words.terms[number]
            if not term.is_load:
                yield Group(number, profile, which)
            for i in (it for it in self._densities if (it in self._lagged) == lagged):
                if (density := self._words.densities[i].field) not in term.fields:
                    # A source that is linear in a field is a coupling to it.
                    coupled = term.name == "source" and density.components == 1
                    yield from (Group(number, profile, which, i, p) for p in _CUBIC[coupled:])

    def _steeper(self, equation: Equation) -> Iterator[Group]:
        for group in equation.weights:
            if group.part != laws.CONSTANT and group.profile != Profile.POLYNOMIAL:
                yield from (group._replace(part=p) for p in (*_CUBIC, laws.QUINTIC, laws.SPLINE))

    def _with(self, equation: Equation, groups: Iterable[Group]) -> Equation:
        if not (new := set(groups) - {*equation.weights, *self._common(self._since(equation))}):
            return equation
        return self._fit(equation, [*equation.weights, *new])

    def _by_steep_laws(self, equation: Equation) -> Equation:
        return self._with(equation, self._steeper(equation))

    def _by_lagged_laws(self, equation: Equation) -> Equation:
        return self._with(equation, self._groups(self._usual, lagged=True))

    def _by_terms(self, use: Use, equation: Equation) -> Equation:
        return self._with(equation, self._groups(self._terms(use)))

    def schemes(self, like: Scheme) -> list[Scheme]:
        """A law on each cell's mean density or at its corners, or a rule of fewer points."""
        words, mesh = self._words, self._words.layout.mesh
        smooth = any(words.densities[i].field.space.degree for i in self._densities)
        degree = 2 * max(words.field.space.degree, 1)  # as it takes for a stiffness
        linear = smooth and degree == 2 and mesh.is_simplex
        rules = [(degree, True)] * smooth + [(degree, False)] + [(LUMPED, False)] * linear
        rules += [(4, False)] * (linear and mesh.kind == "triangle")
        rules += [(2, mean) for mean in {False, smooth} if degree > 2]
        return [Scheme(*it, like.lumped) for it in rules if it != like[:2]]

    def _by_schemes(self, equation: Equation) -> Equation:
        words = self._words
        if words.field.space.degree == 1 and any(
            words.terms[g.term].is_mass for g in equation.weights
        ):
            other = equation.scheme._replace(lumped=not equation.scheme.lumped)
            equation = _better(equation, partial(self.refitted, replace(equation, scheme=other)))
        for scheme in self.schemes(equation.scheme):
            equation = _better(equation, partial(self.refitted, replace(equation, scheme=scheme)))
        return equation

    def _by_unloading(self, known: Equation) -> Equation:
        """The flux of an increment is the smaller, so an equal misfit is a gain."""
        words, nowhere = self._words, 0 * known.regions
        turns = (w for w in earlier_steps(words.field) if w not in self._barred)
        leads = (i for w in turns for i in self._terms(Use.LEAD, since=w) if words.terms[i].stiff)
        elastic = [self._fit(replace(known, lead=i, regions=nowhere), []) for i in leads]
        found = (_better(it, partial(self._by_moduli, it, None)) for it in elastic)
        return min([known, *found], key=lambda it: it.misfit)

    def _by_moduli(self, linear: Equation, earlier: Equation | None) -> Equation:
        """Of the density that the stiffness follows most, and then of one more invariant."""
        words = self._words
        if not words.terms[linear.lead].stiff:
            return linear
        ruled = [
            (np.abs(w).max(), g.density)
            for g, w in linear.weights.items()
            if g.part and g.term == linear.lead
        ]
        first = list(linear.moduli) or [density for _, density in sorted(ruled)[-1:]]
        alone = self._modulated(linear, first) if first and not linear.moduli else linear
        best, starts = alone, {**alone.moduli, **(earlier.moduli if earlier else {})}
        invariants = list(enumerate(words.invariants(alone.scheme)))[len(words.densities) :]
        own = [number for number, it in invariants if it.since is self._since(linear)]
        for number in (*self._densities, *own):
            if number not in alone.moduli and best.misfit > c.PROVEN_MISFIT:
                found = self._modulated(replace(alone, moduli=starts), [*alone.moduli, number])
                # A softening law also mimics hidden weak cells, but only roughly.
                enough = min(best.misfit, c.GAIN * alone.misfit, c.ROUGH_MISFIT)
                best = found if found.misfit < enough else best
        return self._by_schemes(best) if best.moduli else best

    def _modulated(self, start: Equation, wanted: Sequence[int]) -> Equation:
        words, since = self._words, self._since(start)
        offered = *self._common(since), *start.weights
        stiff = {
            g.term for g in offered if words.terms[g.term].stiff and not words.terms[g.term].bulk
        }
        if any(words.invariants(start.scheme)[number].squared for number in wanted):
            stiff.update(self._terms(Use.USUAL, bulk=True, since=since))
        others = [
            g
            for g in offered
            if not (
                words.terms[g.term].stiff or words.terms[g.term].is_diffusive_power or g.profile
            )
            and g.part <= laws.CUBIC
        ]
        return fit_moduli(self.rows(start.scheme), start, wanted, [*map(Group, stiff), *others])

    def _by_given(self, equation: Equation) -> Equation:
        """Inputs with few values part the cells into regions. Others are factors."""
        labels = np.zeros(equation.regions.size, dtype=int)
        groups: list[list[Group]] = []
        for i in np.flatnonzero(self._fixed).tolist():
            field, values = (
                self._words.inputs[i].field,
                self._words.inputs[i].of(self._seen.solutions[0]),
            )
            levels = np.unique(values[field.space.nodes[0]], return_inverse=True)[1]
            parted = np.unique(labels * (levels.max() + 1) + levels, return_inverse=True)[1]
            if not field.space.degree and parted.max() < c.MOST_REGIONS:
                labels = parted
            elif len(groups) < c.MOST_REGIONS:
                groups.append(list(self._groups(self._usual, Profile.GIVEN, i)))
        parted = replace(equation, regions=labels.astype(np.int8))
        richer = self._with(parted, [*self._in_regions(labels), *(g for it in groups for g in it)])
        return equation if richer is parted else richer

    def _in_regions(self, labels: Array) -> Iterator[Group]:
        for label in range(labels.max() + 1 if labels.any() else 0):
            yield from self._groups(self._usual, Profile.REGION, label)

    def _by_polynomials(self, equation: Equation) -> Equation:
        degrees = range(1, c.PROFILE_DEGREES[self._words.layout.mesh.dimension] + 1)
        plain = [
            group for group in self._common(self._since(equation)) if group.part == laws.CONSTANT
        ]
        return self._with(
            equation, (Group(g.term, Profile.POLYNOMIAL, k) for g in plain for k in degrees)
        )

    def _by_graded_laws(self, equation: Equation) -> Equation:
        degrees = range(1, c.PROFILE_DEGREES[self._words.layout.mesh.dimension] // 2 + 1)
        ruled = [g for g in equation.weights if g.part != laws.CONSTANT and not g.profile]
        return self._with(equation, (
            Group(g.term, Profile.POLYNOMIAL, k, g.density * (part != laws.CONSTANT), part)
            for g in ruled for k in degrees for part in (laws.CONSTANT, *_CUBIC)
        ))  # fmt: skip

    def _by_hidden_regions(self, equation: Equation) -> Equation:
        """Peel off regions: fit a small neighbourhood alone, and see how far that holds."""
        words, space, best = self._words, self._words.field.space, equation
        everywhere = Patch(space, np.ones(space.size, dtype=bool), words.layout.rules)
        rows = Differences(words, everywhere, *self._seen[:2], equation.scheme)
        labels, rng = np.zeros_like(equation.regions), np.random.default_rng(0)
        sampled = self.rows(equation.scheme).cells
        centres = sampled.positions.mean(axis=1).T
        places = np.zeros((space.size, centres.shape[1]))
        places[sampled.nodes(space)] = centres  # of any cell beside each node
        places = places[self.rows(equation.scheme).rows % space.size]
        for _ in range(c.SEEDS):
            left = np.flatnonzero(labels[sampled.cells] == 0)
            if not left.size or best.misfit < c.EXACT:
                break
            distances = np.linalg.norm(places - centres[rng.choice(left)], axis=1)
            near = distances <= np.sort(distances)[: c.NEIGHBOURHOOD][-1]
            alone = self._fit(equation, [], near)
            if alone.misfit > equation.misfit / c.OUTLIER**2:
                continue  # it lies across an interface, or the fault is not one of regions
            errors = rows.balance(alone).excess.max(axis=0)
            nodes, allowed = rows.rows % space.size, c.OUTLIER * max(alone.misfit, c.NOISE)
            fits = np.bincount(nodes, errors, space.size) < allowed
            fits &= np.bincount(nodes, minlength=space.size) > 0  # a support says nothing
            peeled = fits[space.nodes].any(axis=0) & (labels == 0)
            labels = np.where(peeled, labels.max() + 1, labels).astype(np.int8)
            parted = replace(equation, regions=labels)
            best = _better(best, partial(self._fit, parted, self._in_regions(labels)))
        return best

    def _fit(self, like: Equation, groups: Iterable[Group], near: Array | bool = True) -> Equation:
        """With the lead, the regions and the scheme of `like`."""
        offered = [*self._common(self._since(like)), *groups]
        return fit(self.rows(like.scheme), like.lead, offered, like.regions, near)


def _better(known: Equation, other: Callable[[], Equation], gain: float = c.GAIN) -> Equation:
    if known.is_exact:
        return known
    found = other()
    return found if found.misfit < gain * known.misfit else known
