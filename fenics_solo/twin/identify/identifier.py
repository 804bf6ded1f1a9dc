"""Keep the equation of one field in step with its solves."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache

import numpy as np
from scipy import sparse

from ...fem import multigrid
from ...fem.layout import Layout
from ...fem.mesh import Space
from ...types import Array
from .. import constants as c
from ..library.catalogue import Library, Scheme
from .boundary import boundary_misfit, fit_boundary
from .equation import Equation
from .hypotheses import best_equation, plainer
from .residuals import Differences, Patch, inner_misfit, misfit, spikes
from .selection import Search, Seen
from .ties import found_ties


class Patches:
    """The rows that the fields on one space are fitted to."""

    def __init__(self, layout: Layout, space: Space, components: int) -> None:
        outer = layout.on_boundary(space)
        draws = np.random.default_rng(0).random(outer.size) * components
        shares = np.where(
            outer, c.OUTER_ROWS / max(outer.sum(), 1), c.INNER_ROWS / max((~outer).sum(), 1)
        )
        # A few thousand rows say as much as a million.
        self.sample = Patch(space, draws < shares, layout.rules)
        self.per_component = Patch(space, draws < shares * components, layout.rules)
        self._space, self._rules = space, layout.rules
        self.on_boundary = cache(lambda inner: self._round(np.r_[np.flatnonzero(outer), inner]))

    def everywhere(self) -> Iterator[Patch]:
        """Yield all rows in pieces, so that they take little memory."""
        nodes = np.arange(self._space.size)
        return map(self._round, np.array_split(nodes, 1 + nodes.size // c.NODES_AT_ONCE))

    def _round(self, nodes: Array) -> Patch:
        return Patch(self._space, np.isin(np.arange(self._space.size), nodes), self._rules)


class Identifier:
    def __init__(self, library: Library, patches: Patches) -> None:
        self.library, self._patches = library, patches
        self._is_large = library.field.space.size > c.NODES_AT_ONCE or multigrid.suits(
            library.field, library.layout
        )

    def inner(self, known: Equation | None, seen: Seen, thorough: bool, hopeless: bool) -> Equation:
        """`known`, if it fits the newest solve as well as it did the others, or else a new one.

        Richer hypotheses are tried if `thorough`, or if it has come to fit much worse. If they
        are `hopeless`, a fair refit will do.
        """
        known = known if known and seen.allows(known) else None
        if (
            known is not None
            and _holds(self.misfit(known, seen), known.misfit, known.tolerance, thorough)
            # A rough fit's misfit would hide that its laws have been left behind. So would a
            # mode's, as its eigenvalue rests on a small share of the flux.
            and (
                (known.misfit < c.FAIR_MISFIT and not known.is_modal)
                or known.covers(seen.solutions[0])
            )
        ):
            return known
        search = self.search(seen)
        if known and hopeless and (refitted := search.refitted(known)).misfit < c.FAIR_MISFIT:
            return plainer(search, refitted)
        found = plainer(search, best_equation(search, known, thorough))
        # Steps may leave the design at few values, where many laws agree. The other solves tell.
        others = range(1, min(len(seen.solutions), c.BOUNDARY_SOLVES))
        if (
            found.misfit < c.PROVEN_MISFIT
            and found.crowding > c.SPARSE
            and len(others) >= len(search.seen.solutions)
        ):
            rows = self.rows(seen.solutions[: others.stop], seen.moving, found.scheme)
            errors = [misfit(own) for own in rows.balance(found).excess[:, ~rows.outer]]
            if max(errors) > c.OUTLIER * max(found.misfit, c.EXACT):
                return best_equation(self.search(seen, others[int(np.argmax(errors))]), found, True)
        return found

    def with_boundary(
        self, equation: Equation, seen: Seen, known: Equation | None, thorough: bool
    ) -> Equation:
        """Keep its Robin terms if they fit the newest solve, and else select them again."""
        rescan = seen.doubted and self._is_large and equation.is_exact
        if (
            equation is known
            and not rescan
            and _holds(
                boundary_misfit(equation, self._on_boundary(equation, seen, 2)),
                equation.boundary_misfit,
                c.EXACT,
                thorough,
            )
        ):
            return equation
        found = self._selected(equation, seen, known)
        if (
            found.boundary_misfit < c.SMOOTH_ENOUGH
            or not equation.is_exact
            or equation.is_modal
            or equation.moduli
        ):
            return found
        search = self.search(seen)
        if equation is known and equation.split:  # some sums of jets show only on the boundary
            inner = best_equation(search, None, True)
        else:  # its rows may have drawn in terms that no inner row needs, or can rule out
            inner = search.without_boundary_terms(equation)
        if not inner.is_exact:
            return found
        old, new = (search.rows(equation).balance(own).errors for own in (equation, inner))
        if inner.scheme == equation.scheme and np.allclose(old, new, rtol=0, atol=c.EXACT):
            return found  # the same errors would select the same terms
        other = self._selected(inner, seen, known)
        return other if other.boundary_misfit < c.GAIN * found.boundary_misfit else found

    def _selected(self, equation: Equation, seen: Seen, known: Equation | None) -> Equation:
        errors = self._inside(equation, seen)
        inside = float(np.quantile(np.r_[0, errors[:, ~spikes(errors)].ravel()], c.INNER_ERRORS))
        nodes = self._inner_nodes(equation, seen, inside, known)
        equation = replace(equation, inner_nodes=nodes, ties=seen.ties)
        rows = self._on_boundary(equation, seen, c.BOUNDARY_SOLVES)
        threshold = max(c.BOUNDARY_SHOWS * inside, c.PROVEN_MISFIT)
        if (
            equation.misfit < c.ROUGH_MISFIT
            and (ties := found_ties(equation, rows, threshold)) is not None
        ):
            told = [] if seen.ties is None else [seen.ties]
            ties = sparse.vstack([*told, ties], "csr")
            refitted = self.search(self._untied(seen, ties)).refitted(equation)
            equation = replace(refitted, inner_nodes=nodes, ties=ties)
            rows = self._on_boundary(equation, seen, c.BOUNDARY_SOLVES)
        return fit_boundary(equation, rows, inside, seen.unknown, known)

    def follows_from(self, equation: Equation, others: Sequence[Equation], seen: Seen) -> bool:
        """Whether it is a sum of the `others`, as random ripples on all their fields show."""
        fields = [known.library.field for known in (equation, *others)]
        rows = self.rows(seen.solutions, seen.moving, equation.scheme).rippled(*fields)
        own, *rest = (rows.inner_change(known) for known in (equation, *others))
        left = own - np.transpose(rest) @ np.linalg.lstsq(np.transpose(rest), own, rcond=None)[0]
        return bool(np.linalg.norm(left) < c.DEPENDENT * np.linalg.norm(own))

    def independent_of(
        self, others: Sequence[Equation], known: Equation | None, seen: Seen
    ) -> Equation:
        """Find an equation from which the `others` are eliminated, and then let the boundary add
        what it needs of them."""
        found = best_equation(self.search(seen._replace(apart=others)), known, True)
        freed = self.search(seen).refitted(found)
        is_as_good = freed.misfit < max(c.DRIFT * found.misfit, c.EXACT)
        return freed if is_as_good and not self.follows_from(freed, others, seen) else found

    def _inner_nodes(
        self, equation: Equation, seen: Seen, inside: float, known: Equation | None
    ) -> tuple[int, ...]:
        """Return the inner nodes that hold a known Robin term, or whose errors stand out from all
        others."""
        space, found = self.library.field.space, set(known.held_inner_nodes if known else ())
        solutions = seen.solutions[: c.FEWEST_SOLVES]
        due = space.degree and inside < c.FAIR_MISFIT and (seen.doubted or not self._is_large)
        for patch in self._patches.everywhere() if due else ():
            rows = Differences(self.library, patch, solutions, seen.moving, self._scheme(equation))
            lone = spikes(rows.balance(equation).excess[:, ~rows.outer])
            found.update((rows.rows[~rows.outer][lone] % space.size).tolist())
        return tuple(sorted(found))

    def search(self, seen: Seen, *also: int) -> Search:
        """Compare the newest solve with a few others, and `also` with those of these ages."""
        rows = self._patches.sample.rows(self.library.field, seen.moving).size
        wanted = *range(1 + c.FEWEST_ROWS // max(rows, 1)), *c.AGES, *also
        ages = sorted({min(age, len(seen.solutions) - 1) for age in wanted})
        chosen = seen._replace(solutions=[seen.solutions[age] for age in ages])
        return Search(self.library, (self._patches.sample, self._patches.per_component), chosen)

    def rows(self, solutions: Sequence[Array], moving: Array, scheme: Scheme) -> Differences:
        return Differences(self.library, self._patches.sample, solutions, moving, scheme)

    def misfit(self, equation: Equation, seen: Seen) -> float:
        return inner_misfit(self._inside(equation, seen))

    def _inside(self, equation: Equation, seen: Seen) -> Array:
        rows = self.rows(seen.solutions[:2], seen.moving, equation.scheme)
        return rows.balance(equation).excess[:, ~rows.outer]

    def _on_boundary(self, equation: Equation, seen: Seen, count: int) -> Differences:
        boundary, solutions = (
            self._patches.on_boundary(equation.inner_nodes),
            seen.solutions[:count],
        )
        moving = self._untied(seen, equation.ties).moving
        return Differences(self.library, boundary, solutions, moving, self._scheme(equation))

    def _scheme(self, equation: Equation) -> Scheme:
        """For rows that grow with the mesh."""
        return (equation.cheapest if self._is_large else equation).scheme

    def _untied(self, seen: Seen, ties: sparse.csr_matrix | None) -> Seen:
        """Leave out the rows that hold the constraints' forces."""
        moving = seen.moving.copy()
        if ties is not None:
            moving[self.library.field.start + ties.nonzero()[1]] = False
        return seen._replace(moving=moving)


def _holds(now: float, before: float, exact: float, thorough: bool) -> bool:
    return now < exact or (now < c.DRIFT * before and not thorough)
