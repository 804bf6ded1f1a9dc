"""Keep the equation of one field in step with its solves."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from ....fem.layout import Field, Layout
from ....fem.mesh import Space
from ....types import Array
from . import constants as c
from .differences import Differences, Patch, inner_misfit, spikes
from .equation import Equation, Rim, Scheme, Vocabulary
from .hypotheses import Search, Seen
from .walls import fit_walls, wall_misfit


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
        self._space, self._rules, self.rim = space, layout.rules, cache(partial(Rim, layout, space))
        self.on_rim = cache(lambda spots: self._round(self.rim(spots).nodes))

    def everywhere(self) -> Iterator[Patch]:
        """In pieces, so that they take little memory."""
        nodes = np.arange(self._space.size)
        return map(self._round, np.array_split(nodes, 1 + nodes.size // c.NODES_AT_ONCE))

    def _round(self, nodes: Array) -> Patch:
        return Patch(self._space, np.isin(np.arange(self._space.size), nodes), self._rules)


class Identifier:
    def __init__(self, layout: Layout, field: Field, patches: Patches) -> None:
        self.vocabulary, self._patches = Vocabulary(layout, field, patches.rim), patches

    def inner(self, known: Equation | None, seen: Seen, thorough: bool, hopeless: bool) -> Equation:
        """`known`, if it fits the newest solve as well as it did the others, or else a new one.

        Richer hypotheses are tried if `thorough`, or if it has come to fit much worse. If they
        are `hopeless`, a fair refit will do.
        """
        known = None if known is None or known.fields & seen.unknown else known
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
            return refitted
        return search.best(known, thorough)

    def walled(
        self, equation: Equation, seen: Seen, known: Equation | None, thorough: bool
    ) -> Equation:
        """Likewise for its walls."""
        if equation is known and _holds(
            wall_misfit(equation, self._on_rim(equation, seen, 2)),
            equation.wall_misfit,
            c.EXACT,
            thorough,
        ):
            return equation
        errors = self._inside(equation, seen)
        inside = float(np.quantile(np.r_[0, errors[:, ~spikes(errors)].ravel()], c.INNER_ERRORS))
        equation = replace(equation, spots=self._spots(equation, seen, inside, known))
        rows = self._on_rim(equation, seen, c.WALL_SOLVES)
        return fit_walls(equation, rows, inside, seen.unknown, known)

    def challenged(self, found: Equation, rival: Equation | None, seen: Seen) -> Equation:
        """A search may go astray where a refit would not. So one that ends badly must beat a
        `rival` which has fitted well, on earlier solves or on the time step before."""
        if not (rival and rival.worst_misfit < c.PROVEN_MISFIT < found.worst_misfit):
            return found
        if (
            not rival.suits(self.vocabulary)
            or (rival := rival.of(self.vocabulary)).fields & seen.unknown
        ):
            return found
        other = self.walled(self.search(seen).refitted(rival), seen, rival, True)
        return other if other.worst_misfit < c.GAIN * found.worst_misfit else found

    def _spots(
        self, equation: Equation, seen: Seen, inside: float, known: Equation | None
    ) -> tuple[int, ...]:
        """The inner nodes that hold a known wall, or whose errors stand out from all others."""
        space, found = self.vocabulary.field.space, set(known.held_spots if known else ())
        solutions = seen.solutions[: c.FEWEST_SOLVES]
        for patch in self._patches.everywhere() if space.degree and inside < c.FAIR_MISFIT else ():
            rows = Differences(self.vocabulary, patch, solutions, seen.moving, equation.scheme)
            lone = spikes(rows.balance(equation).excess[:, ~rows.outer])
            found.update((rows.rows[~rows.outer][lone] % space.size).tolist())
        return tuple(sorted(found))

    def search(self, seen: Seen) -> Search:
        rows = self._patches.sample.rows(self.vocabulary.field, seen.moving).size
        wanted = *range(1 + c.FEWEST_ROWS // max(rows, 1)), *c.AGES
        ages = sorted({min(age, len(seen.solutions) - 1) for age in wanted})
        chosen = seen._replace(solutions=[seen.solutions[age] for age in ages])
        return Search(self.vocabulary, self._patches.sample, chosen)

    def rows(self, solutions: Sequence[Array], moving: Array, scheme: Scheme) -> Differences:
        return Differences(self.vocabulary, self._patches.sample, solutions, moving, scheme)

    def misfit(self, equation: Equation, seen: Seen) -> float:
        return inner_misfit(self._inside(equation, seen))

    def _inside(self, equation: Equation, seen: Seen) -> Array:
        rows = self.rows(seen.solutions[:2], seen.moving, equation.scheme)
        return rows.balance(equation).excess[:, ~rows.outer]

    def _on_rim(self, equation: Equation, seen: Seen, count: int) -> Differences:
        rim, solutions = self._patches.on_rim(equation.spots), seen.solutions[:count]
        return Differences(self.vocabulary, rim, solutions, seen.moving, equation.scheme)


def _holds(now: float, before: float, exact: float, thorough: bool) -> bool:
    return now < exact or (now < c.DRIFT * before and not thorough)
