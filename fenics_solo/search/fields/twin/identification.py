"""Find the equation of one field: the fewest terms that leave no misfit between its solves.

Common terms with cubic laws come first. While a misfit remains, each richer hypothesis is offered
in turn, and stays if it cuts that misfit.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ....fem.layout import Field, Layout
from ....types import Array
from . import constants as c
from . import laws
from .differences import Differences, Patch, misfit
from .equation import Equation, Group, Profile, Vocabulary
from .fitting import fit
from .terms import Use
from .walls import fit_walls, wall_misfit

_CUBIC = laws.LINEAR, laws.CUBIC


class Identifier:
    """`solutions` are given newest first, and `moving` marks the entries that are no supports."""

    def __init__(self, layout: Layout, field: Field) -> None:
        self.vocabulary, self._field = Vocabulary(layout, field), field

    @cached_property
    def _sample(self) -> Patch:
        """A few thousand rows say as much as a million."""
        outer = self.vocabulary.layout.on_boundary(self._field.space)
        draws = np.random.default_rng(0).random(outer.size) * self._field.components
        shares = np.where(
            outer, c.OUTER_ROWS / max(outer.sum(), 1), c.INNER_ROWS / max((~outer).sum(), 1)
        )
        return Patch(self.vocabulary, draws < shares)

    @cached_property
    def _rim(self) -> Patch:
        return Patch(self.vocabulary, self.vocabulary.layout.on_boundary(self._field.space))

    def updated(
        self, known: Equation | None, solutions: Sequence[Array], moving: Array, thorough: bool
    ) -> Equation:
        """`known`, if it fits the newest solve as well as it did the others, or else a new one.

        Richer hypotheses are tried if `thorough`, or if it has come to fit much worse.
        """
        ages = sorted({min(age, len(solutions) - 1) for age in c.AGES})
        equation = known
        if known is None or not _holds(
            self._misfit(known, solutions, moving), known.misfit, thorough
        ):
            rows = Differences(self._sample, [solutions[age] for age in (0, *ages)], moving)
            equation = _Search(rows, moving).best(known, thorough)
        elif _holds(
            wall_misfit(known, Differences(self._rim, solutions[:2], moving)),
            known.wall_misfit, thorough,
        ):  # fmt: skip
            return known
        assert equation is not None
        return fit_walls(equation, Differences(self._rim, solutions[: c.WALL_SOLVES], moving))

    def _misfit(self, equation: Equation, solutions: Sequence[Array], moving: Array) -> float:
        rows = Differences(self._sample, solutions[:2], moving)
        return misfit(rows.relative(equation)[:, ~rows.outer])


def _holds(now: float, before: float, thorough: bool) -> bool:
    return now < c.EXACT or (now < c.DRIFT * before and not thorough)


class _Search:
    def __init__(self, rows: Differences, moving: Array) -> None:
        self._rows, self._words, self._moving = rows, rows.vocabulary, moving
        self._fixed = [not it.field.changes(moving) for it in self._words.inputs]
        self._usual = [i for i, term in enumerate(self._words.terms) if term.use is not Use.RARE]
        self._common = list(self._groups(self._usual))

    def best(self, known: Equation | None, thorough: bool) -> Equation:
        best = None
        if known is not None:
            best = self._fit(known.lead, [*known.weights, *self._steeper(known)], known.regions)
            if best.misfit < c.EXACT or not (
                thorough or best.misfit > max(c.WORSE * known.misfit, c.PROVEN_MISFIT)
            ):
                return best
        nowhere = np.zeros(self._words.layout.mesh.size, dtype=np.int8)
        first, *others = (i for i, term in enumerate(self._words.terms) if term.use is Use.LEAD)
        plain = self._fit(first, [], nowhere)
        for lead in others:  # as for a pressure. Misfits of wrong equations cannot be compared
            plain = _better(plain, partial(self._fit, lead, [], nowhere), c.OTHER_LEAD)
        fresh = plain
        for hypothesis in (
            self._by_steep_laws, self._by_given, self._by_rare_terms, self._by_polynomials,
            self._by_graded_laws, lambda _: self._by_hidden_regions(plain), self._by_steep_laws,
        ):  # fmt: skip
            fresh = _better(fresh, partial(hypothesis, fresh))
        return fresh if best is None or fresh.misfit < c.DRIFT * best.misfit else best

    def _groups(
        self, terms: Iterable[int], profile: int = Profile.EVEN, which: int = 0
    ) -> Iterator[Group]:
        """Each term under a constant, and under a cubic law of each density."""
        for number in terms:
            term = self._words.terms[number]
            if not term.is_load:
                yield Group(number, profile, which)
            for i, density in enumerate(self._words.densities):
                if density.field.changes(self._moving) and not term.holds(density.field):
                    # A source that is linear in a field is a coupling to it.
                    coupled = term.name == "source" and density.field.components == 1
                    yield from (Group(number, profile, which, i, p) for p in _CUBIC[coupled:])

    def _steeper(self, equation: Equation) -> Iterator[Group]:
        for group in equation.weights:
            if group.part != laws.CONSTANT and group.profile != Profile.POLYNOMIAL:
                yield from (group._replace(part=p) for p in (*_CUBIC, laws.QUINTIC, laws.SPLINE))

    def _with(self, equation: Equation, groups: Iterable[Group]) -> Equation:
        if not (new := set(groups) - {*equation.weights, *self._common}):
            return equation
        return self._fit(equation.lead, [*equation.weights, *new], equation.regions)

    def _by_steep_laws(self, equation: Equation) -> Equation:
        return self._with(equation, self._steeper(equation))

    def _by_rare_terms(self, equation: Equation) -> Equation:
        return self._with(equation, self._groups(range(len(self._words.terms))))

    def _by_given(self, equation: Equation) -> Equation:
        """Inputs with few values part the cells into regions. Others are factors."""
        labels = np.zeros(equation.regions.size, dtype=int)
        groups: list[list[Group]] = []
        for i in np.flatnonzero(self._fixed).tolist():
            field, component = self._words.inputs[i][:2]
            values = field.of(self._rows.samples[0].solution)[component]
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
        plain = [group for group in self._common if group.part == laws.CONSTANT]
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
        space, best = self._rows.field.space, equation
        everywhere = Patch(self._words, np.ones(space.size, dtype=bool))
        rows = Differences(everywhere, [s.solution for s in self._rows.samples], self._moving)
        labels, rng = np.zeros_like(equation.regions), np.random.default_rng(0)
        sampled = self._rows.cells
        centres = sampled.positions.mean(axis=1).T
        places = np.zeros((space.size, centres.shape[1]))
        places[sampled.nodes(space)] = centres  # of any cell beside each node
        places = places[self._rows.rows % space.size]
        for _ in range(c.SEEDS):
            left = np.flatnonzero(labels[sampled.cells] == 0)
            if not left.size or best.misfit < c.EXACT:
                break
            distances = np.linalg.norm(places - centres[rng.choice(left)], axis=1)
            near = distances <= np.sort(distances)[: c.NEIGHBOURHOOD][-1]
            alone = self._fit(equation.lead, [], equation.regions, near)
            if alone.misfit > equation.misfit / c.OUTLIER**2:
                continue  # it lies across an interface, or the fault is not one of regions
            errors = np.abs(rows.relative(alone)).max(axis=0)
            nodes, allowed = rows.rows % space.size, c.OUTLIER * max(alone.misfit, c.NOISE)
            fits = np.bincount(nodes, errors, space.size) < allowed
            fits &= np.bincount(nodes, minlength=space.size) > 0  # a support says nothing
            peeled = fits[space.nodes].any(axis=0) & (labels == 0)
            labels = np.where(peeled, labels.max() + 1, labels).astype(np.int8)
            best = _better(
                best, partial(self._fit, equation.lead, self._in_regions(labels), labels)
            )
        return best

    def _fit(
        self, lead: int, groups: Iterable[Group], regions: Array, near: Array | bool = True
    ) -> Equation:
        return fit(self._rows, lead, [*self._common, *groups], regions, near)


def _better(known: Equation, other: Callable[[], Equation], gain: float = c.GAIN) -> Equation:
    if known.misfit < c.EXACT:
        return known
    found = other()
    return found if found.misfit < gain * known.misfit else known
