"""What gives each solved field: an equation, an earlier time step's equation, or a filter.

A black box may also hide two things, which are then written into the solves that are kept: a
filtered design in place of the raw one, and the eigenvalue of a mode.
"""

from __future__ import annotations

from collections.abc import Hashable
from functools import cache, partial

import numpy as np

from ....fem.layout import Field, Kind, Layout
from ...strategy import Memory, nested, part
from . import constants as c
from .equation import Equation
from .filters import Filter, fit_filter
from .hypotheses import Seen
from .identification import Identifier, Patches
from .kernels import Kernel, Means
from .modes import alone, eigenvalue_of, is_vibrating
from .prediction import Relations, Supports
from .records import Record, Records, far_apart
from .terms import is_vector


class Physics:
    """`equations` and `filters` hold the best that was found for each field, however poor.

    It is `excited` by one random design if they fit roughly. The change between near solves is then
    taken to be mostly noise, and only far ones are compared.
    """

    def __init__(self, layout: Layout, records: Records) -> None:
        self._layout, self._records = layout, records
        patches = cache(partial(Patches, layout))
        # Those on cells come first, as most are either a material or of no use to the others.
        solved = sorted(layout.each(Kind.SOLVED), key=lambda f: bool(f.space.degree))
        self.identifiers = {
            f: Identifier(layout, f, patches(f.space, f.components)) for f in solved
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
        self.excited = False
        self.forget()

    def forget(self) -> None:
        self.equations: dict[Field, Equation] = {}
        self.filters: dict[Field, Filter] = {}

    @property
    def relations(self) -> Relations:
        """Those that are good enough to predict with."""
        unknown = self._unknown()
        usable = {f: it for f, it in self.equations.items() if f not in unknown}
        return Relations(usable, dict(self.filters), self.hidden)

    def supports(self) -> Supports:
        return Supports.found(self._layout, self._records.solutions(), self._records.moving)

    def _seen(self, field: Field) -> Seen:
        solutions = [it.solution for it in self._compared(field)]
        return Seen(solutions, self._records.moving, self.barred() - {field})

    def _compared(self, field: Field) -> list[Record]:
        records = self._records.having(field)
        return far_apart(records) if self.excited else records

    def dressed(self, record: Record) -> Record:
        """With what the model hides."""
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

    def update(self, thorough: bool) -> None:
        """With `thorough`, richer hypotheses are tried on whatever does not fit exactly."""
        exact = self._exact()
        self._update_filters(thorough)
        if thorough and self._layout.opaque:
            self._update_equations(thorough, on_cells=True)
            self._seek_hidden()
        self._update_equations(thorough)
        barred = self.barred()
        outdated = any(it.fields & (barred - {f}) for f, it in self.equations.items())
        # Among designs that are nearly alike, a filter or a load may have fitted by luck.
        doubt = self.hidden is not None if thorough else bool(exact - self._exact())
        if outdated or (doubt and self._layout.opaque and self._seek_hidden()):
            self._update_equations(thorough=False)

    def _exact(self) -> set[Field]:
        return {f for f, it in self.equations.items() if it.is_exact}

    def barred(self) -> set[Field]:
        """What no other equation may hold, as it cannot be predicted."""
        return self._unknown() | {f for f, it in self.equations.items() if it.is_modal}

    def _unknown(self) -> set[Field]:
        """On cells there is no equation that could be nearly right, so it must fit better."""
        limits = c.ROUGH_MISFIT, c.NO_EQUATION
        return {f for f, it in self.equations.items() if it.misfit >= limits[bool(f.space.degree)]}

    def _varying(self) -> list[Field]:
        moving = self._records.moving
        return [f for f in self.identifiers if f.changes(moving) and f not in self.filters]

    def _update_equations(self, thorough: bool, on_cells: bool = False) -> None:
        before, moving, fields = dict(self.equations), self.supports().free, self._varying()
        stride, unknown = 1 + len(self._earlier) // c.STEPS_CHECKED, self.barred()
        for number, field in enumerate(f for f in fields if not (on_cells and f.space.degree)):
            identifier, known = self.identifiers[field], before.get(field)
            seen = Seen([it.solution for it in self._compared(field)], moving, unknown - {field})
            earlier = self._earlier.get(field, field)
            shared = known is None or (
                earlier in before and known.signature == before[earlier].signature
            )
            follows = shared and earlier is not field and earlier in self.equations
            if follows := follows and self.equations[earlier].suits(identifier.vocabulary):
                if known is None or known.signature != self.equations[earlier].signature:
                    self.equations[field] = known = self.equations[earlier].of(
                        identifier.vocabulary
                    )
                if not thorough and number % stride:
                    continue
            if len(seen.solutions) >= c.FEWEST_SOLVES:
                self._update(field, seen, thorough and not follows)
                unknown = self.barred() if self.equations[field] is not known else unknown

    def _update(self, field: Field, seen: Seen, thorough: bool) -> None:
        identifier, known = self.identifiers[field], self.equations.get(field)
        modal = known is not None and known.is_modal
        # What no search could fit in the step before, none will in this one.
        step = self._earlier.get(field)
        before = self.equations.get(step) if step and step in field.siblings else None
        hopeless = before is not None and before.worst_misfit > c.PROVEN_MISFIT
        rows = alone(field, seen) if modal else seen
        equation = identifier.inner(known, rows, thorough, hopeless)
        if modal and equation is not known:
            seen = self._take_mode(equation)
        equation = identifier.walled(equation, seen, known, thorough)
        for rival in () if modal else (known, before):
            equation = identifier.challenged(equation, rival, seen)
        self.equations[field] = equation

    def _take_mode(self, equation: Equation) -> Seen:
        field = equation.vocabulary.field
        self.equations[field] = equation
        self._records.rewrite(self.dressed)
        return self._seen(field)

    def _drop_mode(self, field: Field) -> None:
        del self.equations[field]
        self._records.rewrite(self.dressed)

    def _update_filters(self, thorough: bool) -> None:
        if self._design is None or self.hidden is not None:
            return
        solutions = self._records.solutions()[: c.WALL_SOLVES]
        for field in (
            f for f in self.identifiers if f.components == 1 and f not in self._layout.steps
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
                rival = self.identifiers[field].search(self._seen(field)).plain().misfit
            self.filters.pop(field, None)
            if found.misfit < min(rival, c.ROUGH_MISFIT):
                self.filters[field] = found
                self.equations.pop(field, None)

    def _seek_hidden(self) -> bool:
        """Modes, and a filter for the first field that does not fit. Returns whether any is new."""
        # An exact filter under which one field still fits is not to blame for another's misfit.
        revisions = self._records.revisions
        vouched = any(self._design in self.equations[f].fields for f in self._exact())
        sought = bool(self.filters or (self.hidden and self.hidden.misfit < c.EXACT and vouched))
        for field in [f for f in self._varying() if f.eigenvalue is not None]:
            identifier, known = self.identifiers[field], self.equations.get(field)
            if known is not None and identifier.misfit(known, self._seen(field)) < known.tolerance:
                continue
            loaded, mode = self._guesses(field, known)
            best = loaded or mode
            if not sought and best and not best.is_exact and self._design in best.fields:
                sought = True
                if self._seek_filter(field, best) or self._seek_beside_finite_strain(field, best):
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
            if mode and (loaded is None or mode.misfit < c.GAIN * loaded.misfit):
                self.equations[field] = identifier.walled(mode, self._take_mode(mode), None, True)
                seen = self._seen(field)
                if loaded and not is_vibrating(identifier, self.equations[field], seen):
                    self._drop_mode(field)
        return self._records.revisions != revisions

    def _guesses(
        self, field: Field, known: Equation | None
    ) -> tuple[Equation | None, Equation | None]:
        """What a short search finds for a field under a load, and for a mode."""
        identifier, seen = self.identifiers[field], self._seen(field)
        if known is not None and known.is_modal:
            return None, identifier.search(alone(field, seen)).refitted(known)
        search = identifier.search(seen)
        loaded = search.plain() if known is None else search.refitted(known)
        mode = identifier.search(alone(field, seen)).plain() if loaded.misfit > c.EXACT else None
        return loaded, mode if mode is not None and mode.is_modal else None

    def _seek_beside_finite_strain(self, field: Field, best: Equation) -> bool:
        """Where a filter and large rotations are both missing, neither alone halves the misfit."""
        if self.hidden is not None or best.misfit < c.FAIR_MISFIT or not is_vector(field):
            return False
        return self._seek_filter(field, self.identifiers[field].search(self._seen(field)).finite())

    def _seek_filter(self, field: Field, equation: Equation) -> bool:
        design, identifier, records = self._design, self.identifiers[field], self._records
        assert design is not None
        means, kept = self._means(design), self._compared(field)[: c.FEWEST_SOLVES]
        raw = np.array([self._layout.designed(it.design)[design.where] for it in records])
        fixed, ones = np.ptp(raw, axis=0) == 0, np.ones(1)
        seen = self._seen(field)
        unfiltered = [self._layout.designed(it.design)[design.where] for it in kept]

        def error(kernel: Kernel) -> float:
            solutions, matrix = [it.solution.copy() for it in kept], means.matrix(kernel, fixed)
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
        if found := misfit < promising:
            self.hidden = Filter(means, kernel, fixed, ones, misfit=misfit)
            records.rewrite(self.dressed)
        return found

    def memory(self) -> Memory:
        memory = nested("hidden filter", self.hidden.memory()) if self.hidden else {}
        memory["excited"] = np.array(self.excited)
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

    def recall(self, memory: Memory) -> None:
        self.forget()
        stored, self.excited = part(memory, "hidden filter"), bool(memory.get("excited"))
        self.hidden = Filter.recalled(self._means(self._design), stored) if stored else None
        for field, identifier in self.identifiers.items():
            number, words = self._layout.fields.index(field), identifier.vocabulary
            if stored := part(memory, f"filter {number}"):
                self.filters[field] = Filter.recalled(self._means(field), stored)
            elif "shared" in (stored := part(memory, f"equation {number}")):
                if (earlier := self._earlier.get(field)) in self.equations:  # else it is refitted
                    self.equations[field] = self.equations[earlier].of(words)
            elif stored:
                self.equations[field] = Equation.recalled(words, stored)


def _form_of(u: Field) -> Hashable:
    """Equal for fields whose terms correspond one to one."""
    inputs = tuple(
        (w.kind, w.space, w.components, w.solve == u.solve, u in w.inputs, w in u.siblings)
        for w in u.inputs
    )
    return u.space, u.components, u.eigenvalue is None, inputs
