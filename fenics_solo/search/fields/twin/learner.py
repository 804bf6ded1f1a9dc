"""The equations and the readouts that are fitted to the latest solves."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ....fem.integrals import Samples
from ....fem.layout import Field, Kind, Layout
from ....types import Array
from ...strategy import Memory, part
from . import constants as c
from . import laws
from .atoms import Atoms, Catalogue, Functional, outputs
from .digits import rounding_of
from .equation import Equation
from .physics import Physics
from .prediction import Model
from .readout import Readout, fit_readout
from .records import Record, Records


class Predictor:
    """The outputs at any design, under the loads of the solve `anchor` and exact at that."""

    def __init__(
        self,
        model: Model,
        loaded: Model,
        functionals: Sequence[Functional],
        anchor: Record,
        sharpness: float,
    ) -> None:
        """The loads are those that `loaded` needs, which is `model` before it was softened."""
        self._model, self._functionals, self._guess = model, functionals, anchor.solution
        wanted = {field for it in functionals for field in it.fields(model.layout)}
        self._stages = model.stages(wanted)
        self._context = loaded.anchored(
            loaded.stages(wanted), anchor.solution, anchor.lacking, sharpness
        )
        self._offsets = anchor.outputs - outputs(functionals, Samples(self._guess), anchor.design)

    def __call__(self, design: Array, slopes: bool) -> tuple[Array, list[Array]]:
        solution, adjoints = self._model.solve(self._stages, design, self._context, self._guess)
        samples, self._guess = Samples(solution), solution
        values = self._offsets + outputs(self._functionals, samples, design)
        found = [
            self._model.sensitivity(adjoints, it.partial(samples)) + it.direct
            for it in self._functionals
            if slopes
        ]
        if not (np.isfinite(values).all() and np.isfinite(found).all()):
            raise np.linalg.LinAlgError("its prediction is not finite")
        return values, found


class _Steered(NamedTuple):
    """A limit on a peak holds for the `true` one, and only its slopes are a `rounded` one's (Le,
    Norato, Bruns, Ha and Tortorelli 2010)."""

    true: Functional
    rounded: Functional

    @property
    def direct(self) -> Array | float:
        return self.true.direct

    def fields(self, layout: Layout) -> set[Field]:
        return self.true.fields(layout)

    def value(self, samples: Samples) -> float:
        return self.true.value(samples)

    def partial(self, samples: Samples) -> Array:
        return self.rounded.partial(samples)


class Learner:
    def __init__(self, layout: Layout) -> None:
        self.layout, self.records = layout, Records(layout)
        self.physics = Physics(layout, self.records)
        self._searched = 0  # the count when richer hypotheses were last tried
        self._catalogue: Catalogue | None = None
        self._modelled: object = None
        self.forget_fit()

    def forget_fit(self) -> None:
        self.physics.forget()
        self.model: Model | None = None
        self.readouts: list[Readout] = []
        self._hints: list[Array] = []  # what last fitted each output exactly
        self.needed: list[Field] = []  # by the readouts

    @property
    def is_fitted(self) -> bool:
        return bool(self.readouts)

    @property
    def _needed_equations(self) -> list[Equation]:
        pairs = self.physics.equations.items()
        return [it for f, it in pairs if {f, f.eigenvalue} & {*self.needed}]

    @property
    def misfit(self) -> float:
        """The worst among the equations and filters that the readouts need."""
        filters = [it.misfit for f, it in self.physics.filters.items() if f in self.needed]
        return max([0.0, *filters, *(it.worst_misfit for it in self._needed_equations)])

    @property
    def has_exact_equations(self) -> bool:
        return self.is_fitted and self.misfit < c.PROVEN_MISFIT

    @property
    def is_rough(self) -> bool:
        """Whether an equation that may be needed fits poorly, even away from the boundary, or only
        as well as few printed digits let it. A mode shows little of a nearly uniform design."""
        newest = self.records.nearest(None).solution
        return any(
            not it.is_exact
            if it.is_modal or rounding_of(it.vocabulary.field.of(newest)) is not None
            else it.misfit > c.FAIR_MISFIT
            for it in self._needed_equations or self.physics.equations.values()
        )

    @property
    def has_proven_readouts(self) -> bool:
        return self.is_fitted and all(readout.is_proven for readout in self.readouts)

    @property
    def is_proven(self) -> bool:
        """Whether the solves so far leave no doubt, even before it has predicted one."""
        return self.has_exact_equations and self.has_proven_readouts

    @property
    def has_curved_law(self) -> bool:
        equations = self.physics.equations.values()
        return any(it.moduli or any(g.part > laws.LINEAR for g in it.weights) for it in equations)

    @property
    def has_kinks(self) -> bool:
        """Whether a peak, or the lowest of some eigenvalues, is rounded off for the walks."""
        modal = any(field.kind is Kind.EIGENVALUE for field in self.needed)
        return modal or any(readout.has_kinks for readout in self.readouts)

    def add(self, record: Record, centre: Array | None) -> None:
        self.records.add(self.physics.dressed(record), centre)

    def fit(self, thorough: bool) -> None:
        """Richer equations are also tried whenever the solves have doubled."""
        if thorough := thorough or self.records.count >= 2 * self._searched:
            self._searched = self.records.count
        self.physics.update(thorough)
        self._fit_readouts()
        self._hints = [it.hint for it in self.readouts]

    def _fit_readouts(self) -> None:
        layout, records, newest = self.layout, self.records, self.records.nearest(None).solution
        relations, self._supports = self.physics.relations, self.physics.supports()
        modelled = relations, [it.tobytes() for it in self._supports]
        if self.model is None or modelled != self._modelled:
            self.model, self._modelled = Model(layout, relations, self._supports, newest), modelled
        model = self.model
        if not any(f not in relations.filters for f in model.fields):
            self.readouts, self.needed = [], []
            return
        varying = [f for f in layout.each(Kind.DESIGN) if f.changes(records.moving)] + model.fields
        fixed = [
            f for f in layout.fields if not (f.changes(records.moving) or f.kind is Kind.EIGENVALUE)
        ]
        # A field that only feeds a law, as a filtered density does, is seldom in the objective.
        ruling = {
            it.field for field, terms in model.terms.items() for term in terms.values()
            for it in term.arguments if it.field is not field and it.field not in layout.steps
        }  # fmt: skip
        watched = [f for f in varying if f in layout.observed or f not in ruling]
        key = varying, watched, fixed, records.revisions
        if self._catalogue is None or self._catalogue.key != key:
            self._catalogue = Catalogue(layout, key, newest)
        atoms = Atoms(
            self._catalogue,
            model,
            [relations.equations[f] for f in model.fields if f in relations.equations],
            records.numbered,
            self._supports.free,
        )
        values = np.array([it.outputs for it in records]).T
        hints = self._hints if len(self._hints) == len(values) else [np.empty(0)] * len(values)
        self.readouts = [fit_readout(atoms, *pair) for pair in zip(values, hints, strict=True)]
        wanted = {f for it in self.readouts for f in it.draw(None, 0, np.inf).fields(layout)}
        self.needed = [field for stage in model.stages(wanted) for field in stage.fields]

    def slopes_overshoot(self) -> bool:
        """Whether, on each of the last steps, a slope predicts far more than the cost's change.

        So it is where a discrete design acts without a filter: a sliver of solid already does what
        a whole cell does, however exact the equations are.
        """
        ends = list(self.records)[-c.FEWEST_SOLVES :]
        slopes = np.array([self.predictor(it)(it.design, slopes=True)[1][0] for it in ends])
        moves = np.diff([it.design for it in ends], axis=0)
        linear = np.abs([np.sum(it * moves, axis=1) for it in (slopes[:-1], slopes[1:])])
        changes = np.abs(np.diff([it.outputs[0] for it in ends]))
        return bool(np.all(linear.max(axis=0) > c.OVERSHOOT * changes))

    def predictor(
        self,
        anchor: Record,
        rng: np.random.Generator | None = None,
        spread: float = 0,
        softness: float = 0,
        sharpness: float = np.inf,
    ) -> Predictor:
        """With the readouts drawn, or at their means, the laws softened, and peaks rounded off."""
        assert self.model is not None
        model, functionals = self.model, [it.draw(rng, spread, sharpness) for it in self.readouts]
        for k, readout in enumerate(self.readouts):
            if k and readout.has_kinks:
                functionals[k] = _Steered(readout.draw(rng, spread, np.inf), functionals[k])
        if softness:
            model = Model(self.layout, model.relations, self._supports, anchor.solution, softness)
        return Predictor(model, self.model, functionals, anchor, sharpness)

    def memory(self) -> Memory:
        """The readouts are fitted again on recall, as they follow from the rest."""
        memory = {"searched": np.array(self._searched), "signature": self._signature()}
        hints = {f"readouts/{number}": hint for number, hint in enumerate(self._hints)}
        return memory | self.records.memory() | self.physics.memory() | hints

    def recall(self, memory: Memory) -> bool:
        if not np.array_equal(memory["signature"], self._signature()):
            return False
        self.forget_fit()
        self._searched = int(memory["searched"])
        self.records.recall(memory)
        self.physics.recall(memory)
        if hints := part(memory, "readouts"):
            self._hints = [hints[str(number)] for number in range(len(hints))]
            with suppress(Exception):  # then it was resting, and is fitted again when it wakes
                self._fit_readouts()
        return True

    def _signature(self) -> Array:
        return np.array([(f.components, f.space.size, len(f.inputs)) for f in self.layout.fields])
