"""The latest solves, and the equations and readouts that are fitted to them."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....fem.integrals import Samples
from ....fem.layout import Field, Kind, Layout
from ....types import Array
from ...strategy import Memory, Sample, nested, part
from . import constants as c
from . import laws
from .atoms import Atoms, Catalogue, Functional
from .equation import Equation
from .identification import Identifier
from .prediction import Model, Supports
from .readout import Readout, fit_readout


class Record(NamedTuple):
    """One solve. `outputs` are the cost, the inequalities and the equalities."""

    design: Array
    solution: Array
    outputs: Array

    @classmethod
    def of(cls, sample: Sample) -> Record:
        assert sample.solution is not None
        e = sample.evaluation
        return cls(e.x, sample.solution, np.r_[sample.cost, e.inequalities, e.equalities])


@dataclass
class Predictor:
    """The outputs at any design, under the loads of the solve `anchor` and exact at that."""

    model: Model
    functionals: Sequence[Functional]
    anchor: Record
    loads: Array

    def __post_init__(self) -> None:
        self._guess = self.anchor.solution
        self._offsets = self.anchor.outputs - self._values(Samples(self._guess))

    def __call__(self, design: Array, slopes: bool) -> tuple[Array, list[Array]]:
        solution, solvers = self.model.solve(design, self.loads, self._guess)
        samples, self._guess = Samples(solution), solution
        values = self._offsets + self._values(samples)
        partials = (it.partial(samples) for it in self.functionals if slopes)
        found = [self.model.sensitivity(solution, solvers, partial) for partial in partials]
        if not (np.isfinite(values).all() and np.isfinite(found).all()):
            raise np.linalg.LinAlgError("its prediction is not finite")
        return values, found

    def _values(self, samples: Samples) -> Array:
        return np.array([it.value(samples) for it in self.functionals])


class Learner:
    """`count` is of all the solves that it has seen. `moving` marks what has changed among them."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.count = layout, 0
        self._identifiers = {f: Identifier(layout, f) for f in layout.each(Kind.SOLVED)}
        self._records: dict[int, Record] = {}
        self.moving = np.zeros(layout.size, dtype=bool)
        self._searched = 0  # the count when richer hypotheses were last tried
        self._catalogue: Catalogue | None = None
        self._supports = Supports(self.moving, *np.empty((2, 0), dtype=int))
        self.forget_fit()

    def forget_fit(self) -> None:
        self.equations: dict[Field, Equation] = {}
        self.model: Model | None = None
        self.readouts: list[Readout] = []
        self._hints: list[Sequence[int]] = []  # the atoms that last fitted each output exactly

    @property
    def is_fitted(self) -> bool:
        return bool(self.readouts)

    @property
    def has_exact_equations(self) -> bool:
        used = [self.equations[field] for field in (self.model.fields if self.model else ())]
        return bool(used) and all(max(it.misfit, it.wall_misfit) < c.PROVEN_MISFIT for it in used)

    @property
    def is_proven(self) -> bool:
        """Whether the solves so far leave no doubt, even before it has predicted one."""
        return self.has_exact_equations and all(readout.is_proven for readout in self.readouts)

    @property
    def has_curved_law(self) -> bool:
        return any(g.part > laws.LINEAR for it in self.equations.values() for g in it.weights)

    def takes(self, record: Record) -> bool:
        return record.solution.shape == self.moving.shape

    def add(self, record: Record, centre: Array | None) -> None:
        """The oldest goes, unless it is the one nearest to the `centre`."""
        if self._records:
            newest = self._records[self.count].solution
            change, moving = np.abs(record.solution - newest), self.moving.copy()
            for where in (f.where for f in self.layout.fields if f.values is None):
                least = max(c.MOVED * change[where].max(), c.ROUNDING * np.abs(newest[where]).max())
                moving[where] |= change[where] > least
            self.moving = self.moving if np.array_equal(moving, self.moving) else moving
        self.count += 1
        self._records[self.count] = record
        if len(self._records) > np.clip(
            c.MOST_NUMBERS // self.moving.size, c.WALL_SOLVES, c.SOLVES_KEPT
        ):
            kept = self.nearest(centre)
            del self._records[next(n for n, it in self._records.items() if it is not kept)]

    def nearest(self, design: Array | None) -> Record:
        """The solve nearest to a design, or the newest."""
        records = list(self._records.values())[::-1]
        if design is None:
            return records[0]
        return min(records, key=lambda it: np.abs(it.design - design).sum())

    def resolution(self) -> Array:
        """The changes of the outputs that are too small to judge a forecast by.

        An active constraint hardly changes, so for constraints that is their usual change.
        """
        outputs = np.array([it.outputs for it in self._records.values()])
        usual = np.median(np.abs(np.diff(outputs, axis=0)), axis=0)
        return np.r_[0, usual[1:]] + c.LEAST_CHANGE * np.ptp(outputs, axis=0) + 1e-300

    def fit(self, thorough: bool) -> None:
        """Richer equations are also tried whenever the solves have doubled."""
        solutions = [it.solution for it in self._records.values()][::-1]
        if thorough := thorough or self.count >= 2 * self._searched:
            self._searched = self.count
        free = self._find_supports().free
        equations = {
            field: identifier.updated(self.equations.get(field), solutions, free, thorough)
            for field, identifier in self._identifiers.items()
            if field.changes(self.moving)
        }
        if equations != self.equations:
            self.equations, self.model = equations, None
        self._fit_readouts()
        self._hints = [it.chosen for it in self.readouts]

    def _find_supports(self) -> Supports:
        solutions = [it.solution for it in self._records.values()]
        found = Supports.found(self.layout, solutions, self.moving)
        if self.model is not None and not all(map(np.array_equal, found, self._supports)):
            self.model = None
        self._supports = found
        return found

    def _fit_readouts(self) -> None:
        layout, newest = self.layout, self.nearest(None).solution
        self.model = model = self.model or Model(layout, self.equations, self._supports, newest)
        varying = [f for f in layout.each(Kind.DESIGN) if f.changes(self.moving)] + model.fields
        fixed = [f for f in layout.fields if not f.changes(self.moving)]
        if not model.fields:
            self.readouts = []
            return
        # A field that only feeds a law, as a filtered density does, is seldom in the objective.
        ruling = {
            law.argument.field for it in model.stages for term in it.form for law in term.laws
        }
        watched = [f for f in varying if f in layout.observed or f not in ruling]
        if self._catalogue is None or self._catalogue.key != (varying, watched, fixed):
            self._catalogue = Catalogue(layout, varying, watched, fixed, newest)
        solutions = {number: it.solution for number, it in self._records.items()}
        equations = [self.equations[field] for field in model.fields]
        atoms = Atoms(self._catalogue, model, equations, solutions, self._supports.free)
        outputs = np.array([it.outputs for it in self._records.values()]).T
        hints = self._hints if len(self._hints) == len(outputs) else [()] * len(outputs)
        self.readouts = [fit_readout(atoms, *pair) for pair in zip(outputs, hints, strict=True)]

    def slopes_span_last_step(self) -> bool:
        """Whether the trapezoid rule on the slopes at the last two solves gives the cost's change.

        It does not where a discrete design acts without a filter, however exact the equations are.
        """
        ends = list(self._records.values())[-2:]
        first, second = (self.predictor(it)(it.design, slopes=True)[1][0] for it in ends)
        move = ends[1].design - ends[0].design
        gross = min(np.abs(slope) @ np.abs(move) for slope in (first, second))
        change = ends[1].outputs[0] - ends[0].outputs[0]
        return abs((first + second) @ move / 2 - change) < c.SPANNED * max(gross, abs(change))

    def predictor(
        self,
        anchor: Record,
        rng: np.random.Generator | None = None,
        spread: float = 0,
        softness: float = 0,
    ) -> Predictor:
        """With the readouts drawn, or at their means, and the laws softened."""
        assert self.model is not None
        model, loads = self.model, self.model.loads(anchor.solution)
        if softness:
            model = Model(self.layout, self.equations, self._supports, anchor.solution, softness)
        return Predictor(model, [it.draw(rng, spread) for it in self.readouts], anchor, loads)

    def memory(self) -> Memory:
        """The readouts are fitted again on recall, as they follow from the rest."""
        memory = {
            "count": np.array(self.count), "searched": np.array(self._searched),
            "moving": self.moving, "solves": np.array(list(self._records), dtype=int),
            "signature": self._signature(),
        }  # fmt: skip
        for number, (design, solution, outputs) in self._records.items():
            own = {"design": design, "solution": solution, "outputs": outputs}
            memory |= nested(f"solve {number}", own)
        for number, field in enumerate(self.layout.fields):
            if field in self.equations:
                memory |= nested(f"equation {number}", self.equations[field].memory())
        for number, hint in enumerate(self._hints):
            memory[f"atoms/{number}"] = np.array(hint, dtype=int)
        return memory

    def recall(self, memory: Memory) -> bool:
        if not np.array_equal(memory["signature"], self._signature()):
            return False
        self.forget_fit()
        self.count, self._searched = int(memory["count"]), int(memory["searched"])
        self.moving, self._records = memory["moving"], {}
        for number in memory["solves"].tolist():
            own = part(memory, f"solve {number}")
            self._records[number] = Record(own["design"], own["solution"], own["outputs"])
        for number, field in enumerate(self.layout.fields):
            if stored := part(memory, f"equation {number}"):
                self.equations[field] = Equation.recalled(
                    self._identifiers[field].vocabulary, stored
                )
        if hints := part(memory, "atoms"):
            self._find_supports()
            self._hints = [hints[str(number)].tolist() for number in range(len(hints))]
            with suppress(Exception):  # then it was resting, and is fitted again when it wakes
                self._fit_readouts()
        return True

    def _signature(self) -> Array:
        return np.array([(f.components, f.space.size, len(f.inputs)) for f in self.layout.fields])
