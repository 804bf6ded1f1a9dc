"""Fit candidate equations for one field, and accept a richer one only if it cuts the misfit."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence, Set
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...fem.layout import Field
from ...types import Array
from .. import constants as c
from ..library import laws
from ..library.catalogue import EVERYWHERE, Group, Library, Scheme, Shape
from ..library.terms import Use
from .equation import Equation
from .fitting import fit
from .modulation import fit_moduli
from .residuals import Differences, Patch, misfit

CUBIC = laws.LINEAR, laws.CUBIC
COMMON = Use.LEAD, Use.USUAL


class Seen(NamedTuple):
    """`solutions` are newest first, and `moving` marks their entries that are no supports.

    The `unknown` fields cannot be predicted, so no equation may hold them. The constraints on the
    fields `taken` belong to other multipliers, and no law follows any of the `multipliers`. The
    equation must be independent of those in `apart`.
    """

    solutions: Sequence[Array]
    moving: Array
    unknown: Set[Field] = frozenset()
    taken: Set[Field] = frozenset()
    multipliers: Set[Field] = frozenset()
    apart: Sequence[Equation] = ()
    jets: bool = True  # whether their products are worth a search
    ties: sparse.csr_matrix | None = None  # that the user has given
    quick: bool = False  # then only the invariant terms are tried
    doubted: bool = False  # then every row of a large mesh is looked at

    def allows(self, equation: Equation) -> bool:
        lead = equation.library.terms[equation.lead]
        return not (equation.fields & self.unknown or lead.fields & self.taken)


class Search:
    """The candidates for the field of a `library`, on the rows of the first of two `patches`.

    The second is for split equations, whose components are fitted apart.
    """

    def __init__(self, library: Library, patches: tuple[Patch, Patch], seen: Seen) -> None:
        self.library, self.seen, self._patches, u = library, seen, patches, library.field
        self._rows = cache(
            lambda scheme, split: Differences(
                library, patches[split], *seen[:2], scheme, seen.apart
            )
        )
        unused = {u.eigenvalue} if u.eigenvalue and not u.eigenvalue.changes(seen.moving) else set()
        self.barred = (unused | {*seen.unknown}) - {u}
        self._varies = [factor.field.changes(seen.moving) for factor in library.arguments]
        self.densities = [
            i for i, factor in enumerate(library.densities)
            if self._varies[i] and factor.field not in self.barred | seen.multipliers
        ]  # fmt: skip
        self.given = [i for i in range(library.axes.start) if not self._varies[i]]
        # The next time step is so like this one that laws of it could mimic any missing term.
        self.lagged = [i for i in self.densities if library.densities[i].field in u.siblings]
        self.cubics = cubic_shapes(i for i in self.densities if i not in self.lagged)
        self._common = cache(lambda w: list(self.groups(self.terms(*COMMON, since=w))))

    def within(self, nodes: Array) -> Search:
        """Restrict it to the rows of some marked nodes."""
        patches = (patch.within(nodes) for patch in self._patches)
        return Search(self.library, (next(patches), next(patches)), self.seen)

    def everywhere(self, scheme: Scheme) -> Differences:
        space = self.library.field.space
        patch = Patch(space, np.ones(space.size, dtype=bool), self.library.layout.rules)
        return Differences(self.library, patch, *self.seen[:2], scheme)

    def rows(self, like: Equation) -> Differences:
        return self._rows(like.scheme, like.split and self.library.field.components > 1)

    def terms(self, *uses: Use, bulk: bool = False, since: Field | None = None) -> list[int]:
        u = self.library.field
        found = {
            i: term for i, term in enumerate(self.library.terms)
            if term.use in uses and term.bulk == bulk and (term.since is since or not term.stiff)
            and not term.fields & self.barred
        }  # fmt: skip
        if u.eigenvalue is None or u.eigenvalue in self.barred:
            return list(found)
        return [
            i for i, term in found.items()
            if (term.stiff and term.use is not Use.FINITE) or u.eigenvalue in term.fields
        ]  # fmt: skip

    def groups(
        self, terms: Iterable[int], shapes: Iterable[Shape] | None = None, region: int = EVERYWHERE
    ) -> Iterator[Group]:
        """Put each term under each shape: by default a constant, and a cubic of each density."""
        shapes = self.cubics if shapes is None else list(shapes)
        return (Group(term, shape, region) for term in terms for shape in shapes)

    def is_useful(self, group: Group) -> bool:
        term, arguments = self.library.terms[group.term], self.library.arguments
        varying = [(a, part) for a, part in group.shape if self._varies[a]]
        if any(arguments[a].field in term.fields for a, _ in varying if a not in self.library.axes):
            return False
        if term.name.startswith("source") and len(group.shape) == len(varying) == 1:
            # A source that is linear in a scalar is the coupling to it.
            (argument, part), u = varying[0], self.library.field
            return (
                part != laws.LINEAR
                or arguments[argument].field.width > 1
                or u.positions is not None
            )
        return bool(varying or not term.is_load or self.library.field.positions)

    def since(self, equation: Equation) -> Field | None:
        return self.library.terms[equation.lead].since

    def base(self, like: Equation) -> list[Group]:
        """List what every fit is offered: the common terms, unless the equation is split."""
        return [] if like.split else self._common(self.since(like))

    def fit(self, like: Equation, groups: Iterable[Group], near: Array | bool = True) -> Equation:
        """Fit with the lead, the regions and the scheme of `like`."""
        groups = list(groups)
        # A law that is offered in a closed form, or region by region, takes the common one's place.
        own = {
            (g.term, a) for g in groups for a, part in g.shape
            if part in laws.FORMULAS or g.region != EVERYWHERE
        }  # fmt: skip
        base = (g for g in self.base(like) if not any((g.term, a) in own for a, _ in g.shape))
        return fit(self.rows(like), like, filter(self.is_useful, [*base, *groups]), near)

    def without_boundary_terms(self, equation: Equation) -> Equation:
        """Keep the groups that the inner rows need. The boundary still weighs them, as only it can
        tell a shear from a dilatation where the material is uniform."""
        rows = self.rows(equation)
        inner = self.fit(equation, equation.weights, ~rows.outer)
        return fit(rows, inner, inner.weights)

    def extended(self, equation: Equation, groups: Iterable[Group]) -> Equation:
        if new := set(filter(self.is_useful, groups)) - {*equation.weights, *self.base(equation)}:
            return self.fit(equation, [*equation.weights, *new])
        return equation

    def refitted(self, known: Equation) -> Equation:
        if known.moduli:
            return self.modulated(known, list(known.moduli))
        return self.fit(known, known.weights)

    def plain(self) -> Equation:
        """Fit the common terms, under each term that may lead."""
        library, layout = self.library, self.library.layout
        first, *others = (
            i
            for i in self.terms(Use.LEAD)
            if all(
                w is library.field or (w.changes(self.seen.moving) and w not in self.seen.taken)
                for w in library.terms[i].fields
            )
        )
        nowhere, scheme = np.zeros(layout.mesh.size, dtype=np.int8), Scheme(layout.degree)
        plain = self.fit(Equation(library, first, {}, np.empty(0), nowhere, 1.0, scheme), [])
        for lead in others:  # as for a pressure. Misfits of wrong equations cannot be compared
            other = partial(self.fit, replace(plain, lead=lead), [])
            if not plain.is_exact:
                plain = better(plain, other, c.OTHER_LEAD)
            elif self._is_copy() and self._misfit_everywhere(found := other()) < c.EXACT:
                plain = found if self._misfit_everywhere(plain) > c.EXACT else plain
        return plain

    def _is_copy(self) -> bool:
        """Whether it may be a sum of earlier fields. It then obeys their equation too, but
        inside."""
        u = self.library.field
        return any(
            w.space is u.space and w.width == u.width and w not in u.siblings for w in u.inputs
        )

    def _misfit_everywhere(self, equation: Equation) -> float:
        return max(equation.misfit, misfit(self.rows(equation).balance(equation).excess))

    def modulated(self, start: Equation, wanted: Sequence[int]) -> Equation:
        """Fit the stiffness as constants under a modulus of each `wanted` invariant."""
        library, since, terms = self.library, self.since(start), self.library.terms
        offered = [g for g in (*self._common(since), *start.weights) if self.is_useful(g)]
        stiff = {g.term for g in offered if terms[g.term].stiff and not terms[g.term].bulk}
        if any(library.invariants(start.scheme)[number].squared for number in wanted):
            stiff.update(self.terms(Use.USUAL, bulk=True, since=since))
        others = [
            g for g in offered
            if not (terms[g.term].stiff or terms[g.term].is_diffusive_power)
            and not self.is_profiled(g) and g.highest_part <= laws.CUBIC
        ]  # fmt: skip
        return fit_moduli(self.rows(start), start, wanted, [*map(Group, stiff), *others])

    def is_profiled(self, group: Group) -> bool:
        return group.region != EVERYWHERE or any(a not in self.densities for a, _ in group.shape)


def cubic_shapes(arguments: Iterable[int]) -> list[Shape]:
    return [(), *(((argument, part),) for argument in arguments for part in CUBIC)]


def better(known: Equation, other: Callable[[], Equation], gain: float = c.GAIN) -> Equation:
    """Apply the one rule of acceptance: the score must fall to the share `gain` of what it was."""
    if known.is_exact:
        return known
    found = other()
    return found if found.score < gain * known.score else known
