"""What gives each solved field: an equation, an earlier time step's equation, or a filter.

A black box may also hide two things, which are then written into the solves that are kept: a
filtered design in place of the raw one, and the eigenvalue of a mode.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping, Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from ..fem.layout import Field, Kind, Layout
from ..fem.ties import ties_on
from ..halting import halted
from ..memory import Memory, nested, part
from ..types import Array
from . import constants as c
from .identify.equation import Equation
from .identify.filters import Filter, fit_filter
from .identify.identifier import Identifier, Patches
from .identify.kernels import Kernel, Means
from .identify.modes import alone, eigenvalue_of, is_vibrating
from .identify.schemes import plain_equation
from .identify.selection import Seen
from .library.catalogue import Library
from .library.given import Form
from .multipliers import are_rivals, in_order, taken_constraints
from .records import Record, Records, distinct, far_apart
from .solve.forward import Relations, Supports


class Physics:
    """`equations` and `filters` hold the best that was found for each field, however poor.

    It is `excited` by one random design if they fit roughly. The change between near solves is then
    taken to be mostly noise, and only far ones are compared. While it is `doubted`, every row is
    looked at.
    """

    def __init__(
        self, layout: Layout, records: Records, forms: Sequence[Form], ties: Mapping[str, Any]
    ) -> None:
        self._layout, self._records = layout, records
        self._ties = cache(lambda field: ties_on(field, layout, ties))
        patches = cache(partial(Patches, layout))
        solved = in_order(layout.each(Kind.SOLVED))
        self.identifiers = {
            f: Identifier(Library(layout, f, forms), patches(f.space, f.components)) for f in solved
        }
        self._earlier: dict[Field, Field] = {}
        latest: dict[Hashable, Field] = {}
        for field in solved:
            if (form := _form_of(field)) in latest:
                self._earlier[field] = latest[form]
            latest[form] = field
        designs = [f for f in layout.each(Kind.DESIGN) if f.components == 1 and f.space.size > 1]
        self._design = designs[0] if layout.opaque and len(designs) == 1 else None
        self._means = cache(lambda target: Means(layout, designs[0], target))
        self.hidden: Filter | None = None
        self.excited = self.quick = self.doubted = False
        self._predicted: Collection[Field] = ()
        self.forget()

    def forget(self) -> None:
        self.equations: dict[Field, Equation] = {}
        self.filters: dict[Field, Filter] = {}
        self.ignored: set[Field] = set()

    @property
    def relations(self) -> Relations:
        """The equations that are good enough to predict with."""
        unknown = self._unknown()
        usable = {f: known for f, known in self.equations.items() if f not in unknown}
        return Relations(
            usable,
            {f: known for f, known in self.filters.items() if f not in self.ignored},
            self.hidden,
        )

    @property
    def described(self) -> set[Field]:
        return self.equations.keys() | self.filters.keys()

    def supports(self) -> Supports:
        return Supports.found(self._layout, self._records.solutions(), self._records.moving)

    def _seen(
        self, field: Field, moving: Array | None = None, barred: set[Field] | None = None
    ) -> Seen:
        solutions = [record.solution for record in self._compared(field)]
        return Seen(
            solutions,
            self._records.moving if moving is None else moving,
            (self.barred() if barred is None else barred) - {field},
            taken_constraints(field, self.equations, solutions[0]) if solutions else set(),
            {
                f
                for f, known in self.equations.items()
                if f not in known.library.terms[known.lead].fields
            },
            ties=self._ties(field),
            quick=self.quick,
            doubted=self.doubted,
        )

    def _compared(self, field: Field) -> list[Record]:
        records = self._records.having(field)
        return far_apart(records) if self.excited else distinct(records) if records else []

    def dressed(self, record: Record) -> Record:
        """Fill in what the model hides."""
        if not self._layout.opaque:
            return record
        solution = record.solution.copy()
        solution[: self._layout.offset.size] = self.relations.designed(self._layout, record.design)
        for eigenvalue in self._layout.each(Kind.EIGENVALUE):
            solution[eigenvalue.where] = 0
        for field, equation in self.equations.items():
            if field.eigenvalue is not None and equation.is_modal:
                value = eigenvalue_of(
                    self.identifiers[field], equation, solution, self._records.moving
                )
                solution[field.eigenvalue.where] = value
        return record._replace(solution=solution)

    def unfiltered(self, record: Record) -> Record:
        """Put the raw design in place of the filtered one."""
        rest = record.solution[self._layout.offset.size :]
        return record._replace(solution=np.r_[self._layout.designed(record.design), rest])

    def update(self, thorough: bool, predicted: Collection[Field] = ()) -> None:
        """Refit. If `thorough`, try richer hypotheses on whatever does not fit exactly.

        Otherwise a rough equation that has `predicted` its field is only refitted.
        """
        self._predicted = () if thorough else predicted
        exact = self._exact()
        self._update_filters(thorough)
        if thorough and self._layout.opaque:
            self._update_equations(thorough, on_cells=True)
        # Among designs that are nearly alike, a filter or a load may have fitted by luck. Richer
        # equations would mimic the true one, so that is sought before them.
        if self._layout.opaque and (thorough or self._has_lapsed()):
            self._seek_hidden()
        self._update_equations(thorough)
        barred = self.barred()
        outdated = any(known.fields & (barred - {f}) for f, known in self.equations.items())
        doubt = self.hidden is not None if thorough else bool(exact - self._exact())
        if outdated or (doubt and self._layout.opaque and self._seek_hidden()):
            self._update_equations(thorough=False)

    def _holds(self, field: Field) -> bool:
        """A late time step may be in too few of the solves to speak against its equation."""
        known, seen = self.equations[field], self._seen(field)
        if len(seen.solutions) < 2:
            return True
        return self.identifiers[field].misfit(known, seen) < known.tolerance

    def _has_lapsed(self) -> bool:
        first = next((f for f in self._varying() if f in self._exact()), None)
        return first is not None and not self._holds(first)

    def _exact(self) -> set[Field]:
        return {f for f, known in self.equations.items() if known.is_exact}

    def barred(self) -> set[Field]:
        """Return what no other equation may hold, as it cannot be predicted."""
        return self._unknown() | {f for f, known in self.equations.items() if known.is_modal}

    def _unknown(self) -> set[Field]:
        """On cells there is no equation that could be nearly right, so it must fit better."""
        limits = c.ROUGH_MISFIT, c.NO_EQUATION
        return self.ignored | {
            f for f, known in self.equations.items() if known.misfit >= limits[bool(f.space.degree)]
        }

    def _varying(self) -> list[Field]:
        moving = self._records.moving
        left_out = self.filters.keys() | self.ignored
        return [f for f in self.identifiers if f.changes(moving) and f not in left_out]

    def secondary(self) -> set[Field]:
        """Find the fields that fit far worse than the best, as a stress or a safety factor does.

        Before any search, each is judged by a plain equation in the design alone.
        """
        solved = {f for f in self.identifiers if f.changes(self._records.moving)}
        if not self._layout.opaque or self._layout.series or len(solved) < 2:
            return set()
        known = self.equations or {
            f: plain_equation(self.identifiers[f].search(self._seen(f, barred=solved)))
            for f in self.identifiers
            if f in solved and f.space.degree
        }
        least = min((e.score for f, e in known.items() if f.space.degree), default=1.0)
        limit = min(c.SECONDARY * max(least, c.EXACT / c.SECONDARY), c.PROVEN_MISFIT)
        primary = [equation for equation in known.values() if equation.score < limit]
        return (
            solved.difference(*(e.fields | {e.library.field} for e in primary))
            if primary
            else set()
        )

    def _update_equations(self, thorough: bool, on_cells: bool = False) -> None:
        before, moving, fields = dict(self.equations), self.supports().free, self._varying()
        interval, unknown = 1 + len(self._earlier) // c.STEPS_CHECKED, self.barred()
        for number, field in enumerate(f for f in fields if not (on_cells and f.space.degree)):
            identifier, known = self.identifiers[field], before.get(field)
            seen = self._seen(field, moving, unknown)
            earlier = self._earlier.get(field, field)
            shared = known is None or (
                earlier in before and known.signature == before[earlier].signature
            )
            follows = shared and earlier is not field and earlier in self.equations
            if follows := follows and self.equations[earlier].suits(identifier.library):
                if known is None or known.signature != self.equations[earlier].signature:
                    self.equations[field] = known = self.equations[earlier].of(identifier.library)
                if not thorough and number % interval:
                    continue
            if len(seen.solutions) >= c.FEWEST_SOLVES - (known is not None):
                self._update(field, seen, thorough and not follows)
                self._separate(field, moving, unknown, before)
                unknown = self.barred() if self.equations[field] is not known else unknown

    def _update(self, field: Field, seen: Seen, thorough: bool) -> None:
        identifier, known = self.identifiers[field], self.equations.get(field)
        modal = known is not None and known.is_modal
        # What no search could fit in the step before, none will in this one.
        step = self._earlier.get(field)
        before = self.equations.get(step) if step and step in field.siblings else None
        hopeless = before is not None and before.worst_misfit > c.PROVEN_MISFIT
        if before and hopeless and not before.split:
            seen = seen._replace(jets=False)
        hopeless |= (
            field in self._predicted and known is not None and known.misfit > c.PROVEN_MISFIT
        )
        rows = alone(field, seen) if modal else seen
        equation = identifier.inner(known, rows, thorough, hopeless)
        if modal and equation is not known:
            seen = self._take_mode(equation)
        self.equations[field] = identifier.with_boundary(equation, seen, known, thorough)

    def _separate(
        self, field: Field, moving: Array, unknown: set[Field], before: Mapping[Field, Equation]
    ) -> None:
        """Fields on one space can all fit the same equation. One that fits worst must find
        another."""
        usable = self.relations.equations
        alike = [w for w in (*field.inputs, field) if w in usable and are_rivals(w, field)]
        if len(alike) < 2 or all(usable[w] is before.get(w) for w in alike):
            return
        for loser in sorted(alike, key=lambda w: (_doubt(usable[w]), w.start), reverse=True):
            identifier, others = (
                self.identifiers[loser],
                [usable[w] for w in alike if w is not loser],
            )
            seen = self._seen(loser, moving, unknown)
            if identifier.follows_from(usable[loser], others, seen):
                found = identifier.independent_of(others, before.get(loser), seen)
                self.equations[loser] = identifier.with_boundary(found, seen, None, True)
                return

    def _take_mode(self, equation: Equation) -> Seen:
        field = equation.library.field
        self.equations[field] = equation
        self._records.rewrite(self.dressed)
        return self._seen(field)

    def _drop_mode(self, field: Field) -> None:
        del self.equations[field]
        self._records.rewrite(self.dressed)

    def _update_filters(self, thorough: bool) -> None:
        if self._design is None or self.hidden is not None:
            return
        solutions = self._records.solutions()[: c.BOUNDARY_SOLVES]
        for field in (
            f
            for f in self.identifiers
            if f.components == 1 and f not in self._layout.steps and f not in self.ignored
        ):
            known, equation = self.filters.get(field), self.equations.get(field)
            if known is not None and known.error(solutions[:2]) < max(
                c.EXACT_FILTER, c.DRIFT * known.misfit * (not thorough)
            ):
                continue
            rival = 1.0 if equation is None else equation.misfit
            if known is None and not (
                thorough and rival > c.PROVEN_MISFIT and field.changes(self._records.moving)
            ):
                continue
            found = fit_filter(self._means(field), solutions, known)
            if (
                known is None and c.EXACT_FILTER < found.misfit < c.ROUGH_MISFIT
            ):  # it may be Helmholtz's
                rival = plain_equation(self.identifiers[field].search(self._seen(field))).misfit
            self.filters.pop(field, None)
            if found.misfit < min(rival, c.ROUGH_MISFIT):
                self.filters[field] = found
                self.equations.pop(field, None)

    def _seek_hidden(self) -> bool:
        """Modes, and a filter for the first field that does not fit. Returns whether any is new."""
        revisions, guesses = self._records.revisions, {}
        exact = [self.equations[f] for f in self._exact() if self._holds(f)]
        for field in (f for f in self._varying() if f.eigenvalue is not None):
            known = self.equations.get(field)
            if len(self._compared(field)) > 1 and (known is None or not self._holds(field)):
                guesses[field] = self._guesses(field, known)
                exact += [guess for guess in guesses[field] if guess and guess.is_exact]
        # An exact filter, or none, under which one field fits is not to blame for another's misfit.
        vouched = any(self._design in equation.fields for equation in exact)
        sought = bool(
            self.filters or (vouched and (not self.hidden or self.hidden.misfit < c.EXACT))
        )
        sought = sought or any(map(self._seek_filter_alone, list(guesses)[:1]))
        # The field that fits best goes first, as another may be derived from it, like a stress. But
        # a later time step fits anything, so the first field is asked too.
        least = {f: min(g.misfit for g in own if g) for f, own in guesses.items()}
        first = [f for f in least if f not in f.siblings[1:]]
        asked = [*sorted(first, key=least.__getitem__)[:1], *first[:1]]
        for field in dict.fromkeys([*asked, *guesses]):
            identifier, known = self.identifiers[field], self.equations.get(field)
            fresh = self._records.revisions == revisions
            loaded, mode = guesses[field] if fresh else self._guesses(field, known)
            best = loaded or mode
            if not sought and best and not best.is_exact and self._design in best.fields:
                if self._seek_filter(field, best):
                    loaded, mode = self._guesses(field, known)
                # A mass is a small share of the flux, and shows only under the right filter.
                if (
                    loaded
                    and mode
                    and self.hidden
                    and mode.misfit < c.DRIFT * loaded.misfit
                    and self._seek_filter(field, mode)
                ):
                    loaded, mode = self._guesses(field, known)
                sought = self.hidden is not None or field not in {*asked} - {*first[:1]}
            if mode and (loaded is None or mode.misfit < c.GAIN * loaded.misfit):
                self.equations[field] = identifier.with_boundary(
                    mode, self._take_mode(mode), None, True
                )
                seen = self._seen(field)
                if loaded and not is_vibrating(identifier, self.equations[field], seen):
                    self._drop_mode(field)
        return self._records.revisions != revisions

    def _guesses(
        self, field: Field, known: Equation | None
    ) -> tuple[Equation | None, Equation | None]:
        """Return what a short search finds for a field under a load, and for a mode."""
        identifier, seen = self.identifiers[field], self._seen(field)
        if known is not None and known.is_modal:
            return None, identifier.search(alone(field, seen)).refitted(known)
        search = identifier.search(seen)
        loaded = plain_equation(search) if known is None else search.refitted(known)
        mode = (
            plain_equation(identifier.search(alone(field, seen)))
            if loaded.misfit > c.EXACT
            else None
        )
        return loaded, mode if mode is not None and mode.is_modal else None

    def _seek_filter_alone(self, field: Field) -> bool:
        """A few time steps are so alike that couplings to the others can stand in for a filter."""
        if not field.siblings[1:] or self._layout.series:
            return False
        others = {*field.siblings} - {field}
        plain = plain_equation(self.identifiers[field].search(self._seen(field, barred=others)))
        return not plain.is_exact and self._seek_filter(field, plain, c.EXACT_FILTER)

    def _seek_filter(self, field: Field, equation: Equation, enough: float = 1.0) -> bool:
        design, identifier, records = self._design, self.identifiers[field], self._records
        assert design is not None
        means, kept = self._means(design), self._compared(field)[: c.FEWEST_SOLVES]
        raw = np.array([self._layout.designed(record.design)[design.where] for record in records])
        fixed, ones = np.ptp(raw, axis=0) == 0, np.ones(1)
        seen = self._seen(field, barred={*field.siblings} if enough < 1 else None)
        unfiltered = [self._layout.designed(record.design)[design.where] for record in kept]

        def error(kernel: Kernel) -> float:
            if halted():
                return 1.0
            solutions, matrix = (
                [record.solution.copy() for record in kept],
                means.matrix(kernel, fixed),
            )
            for solution, values in zip(solutions, unfiltered, strict=True):
                solution[design.where] = matrix @ values
            trial = seen._replace(solutions=solutions)
            return (
                identifier.search(alone(field, trial) if equation.is_modal else trial)
                .refitted(equation)
                .misfit
            )

        known = self.hidden.kernel if self.hidden else None
        promising = c.PROMISING * error(known or means.identity)
        kernel, misfit = means.best(error, known, bool(fixed.any()), 1.0 if known else promising)
        if found := misfit < min(promising, enough):
            self.hidden = Filter(means, kernel, fixed, ones, misfit=misfit)
            records.rewrite(self.dressed)
        return found

    def memory(self) -> Memory:
        memory = nested("hidden filter", self.hidden.memory()) if self.hidden else {}
        memory["excited"] = np.array(self.excited)
        memory["ignored"] = np.array([f in self.ignored for f in self._layout.fields])
        for number, field in enumerate(self._layout.fields):
            earlier = self.equations.get(self._earlier.get(field))  # type: ignore[arg-type]
            if field in self.filters:
                memory |= nested(f"filter {number}", self.filters[field].memory())
            elif (
                earlier
                and field in self.equations
                and earlier.signature == self.equations[field].signature
            ):
                memory[f"equation {number}/shared"] = np.array(True)
            elif field in self.equations:
                memory |= nested(f"equation {number}", self.equations[field].memory())
        return memory

    def recall(self, memory: Memory) -> bool:
        """Return False if an equation names a term that is no longer offered."""
        self.forget()
        whole = True
        self.ignored = {self._layout.fields[k] for k in np.flatnonzero(memory.get("ignored", []))}
        stored, self.excited = part(memory, "hidden filter"), bool(memory.get("excited"))
        self.hidden = Filter.recalled(self._means(self._design), stored) if stored else None
        for field, identifier in self.identifiers.items():
            number, library = self._layout.fields.index(field), identifier.library
            if stored := part(memory, f"filter {number}"):
                self.filters[field] = Filter.recalled(self._means(field), stored)
            elif "shared" in (stored := part(memory, f"equation {number}")):
                if (earlier := self._earlier.get(field)) in self.equations:  # else it is refitted
                    self.equations[field] = self.equations[earlier].of(library)
            elif stored and (equation := Equation.recalled(library, stored)):
                self.equations[field] = equation
            elif stored:
                whole = False
        return whole


def _doubt(equation: Equation) -> tuple[bool, bool]:
    """A borrowed equation fails where its owner has a support, or needs Robin terms there."""
    return equation.worst_misfit > c.PROVEN_MISFIT, bool(equation.robin_terms)


def _form_of(u: Field) -> Hashable:
    """Equal for fields whose terms correspond one to one."""
    inputs = tuple(
        (w.kind, w.space, w.components, w.solve == u.solve, u in w.inputs, w in u.siblings)
        for w in u.inputs
    )
    place = sum(w.solve == u.solve and w.start < u.start for w in u.inputs if w.kind is u.kind)
    return u.space, u.components, u.eigenvalue is None, u.positions is None, place, inputs
