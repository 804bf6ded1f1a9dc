"""The equations and the output models that are fitted to the latest solves."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from functools import cache, cached_property, partial

import numpy as np

from ..fem.layout import Field, Kind, Layout
from ..fem.stored import layout_memory, recalled_views
from ..memory import Memory, nested, part
from ..types import Array
from . import constants as c
from .evidence import Evidence
from .identify.digits import rounding_of
from .identify.equation import Equation
from .library import laws
from .library.given import require_usable
from .objective.candidates import Candidates, Catalogue, Inferred
from .objective.given import GivenOutput, Givens, Knowledge
from .objective.inferred import OutputModel, infer_output
from .physics import Physics
from .records import Record, Records
from .screening import contradicts, odd_one_out
from .solve.barrier import Barred
from .solve.forward import Model
from .solve.predictor import Output, Predictor, Steered
from .vectors import joined, vectors_among

# What data can cause. Any other exception is a bug, and is not to pass for a poor fit.
NUMERICAL_FAILURES = np.linalg.LinAlgError, ArithmeticError, MemoryError


class Learner:
    """`needed` are the fields that the outputs depend on: all, if the solves have no values.

    It is `continued` if it began with the equations of an earlier model, and so needs a solve less.
    """

    def __init__(self, layout: Layout, knowledge: Knowledge) -> None:
        require_usable(layout, knowledge.terms)
        self._knowledge, self._joined = knowledge, list[int]()
        self.records, self.evidence, self.continued = Records(layout), Evidence(), False
        self._searched = 0  # the count when richer hypotheses were last tried
        self._refused = False  # the last solve
        self._lay_out(layout)

    def _lay_out(self, layout: Layout) -> None:
        self.layout, self.givens = layout, Givens(self._knowledge, layout)
        self.records.lay_out(layout)
        self.physics = Physics(layout, self.records, self._knowledge.terms, self._knowledge.ties)
        self._catalogue: Catalogue | None = None
        self._modelled: object = None
        self._layout_memory: Memory = {}
        self._had_views = False  # which come with the first solve
        self.forget_fit()

    def forget_fit(self) -> None:
        self.physics.forget()
        self.model: Model | None = None
        self.output_models: list[OutputModel | GivenOutput] = []
        self._hints: list[Array] = []  # what last fitted each output exactly
        self.needed: list[Field] = []
        self.unpredicted: set[Field] = set()  # which a given output reads, and no equation gives
        self.is_fitted = False

    def continue_from(self, earlier: Learner, physics: Memory) -> None:
        """Keep an earlier model's equations, so that only their laws are fitted again."""
        self._joined = earlier._joined
        self.physics.recall(physics)
        self.physics.excited, self.continued, self._searched = False, True, c.FEWEST_SOLVES

    @property
    def has_enough_solves(self) -> bool:
        return self.records.count >= c.FEWEST_SOLVES - self.continued

    @property
    def needed_equations(self) -> list[Equation]:
        pairs = self.physics.equations.items()
        return [
            equation
            for f, equation in pairs
            if {f, f.eigenvalue} & {*self.needed, *self.unpredicted}
        ]

    @property
    def misfit(self) -> float:
        """The worst among the equations and filters that the output models need."""
        filters = [known.misfit for f, known in self.physics.filters.items() if f in self.needed]
        return max([0.0, *filters, *(equation.worst_misfit for equation in self.needed_equations)])

    @property
    def has_exact_equations(self) -> bool:
        return self.is_fitted and self.misfit < c.PROVEN_MISFIT

    @property
    def is_rough(self) -> bool:
        """Whether an equation that may be needed fits poorly, even away from the boundary, or only
        as well as few printed digits let it. A mode shows little of a nearly uniform design."""
        newest = self.records.nearest(None).solution
        return any(
            not equation.is_exact
            if equation.is_modal or rounding_of(equation.library.field.of(newest)) is not None
            else equation.misfit > c.FAIR_MISFIT
            for equation in self.needed_equations or self.physics.equations.values()
        )

    @property
    def has_proven_outputs(self) -> bool:
        return self.is_fitted and all(output.is_proven for output in self.output_models)

    @property
    def is_proven(self) -> bool:
        """Whether the solves so far leave no doubt, even before it has predicted one."""
        return self.has_exact_equations and self.has_proven_outputs and not self.unpredicted

    @property
    def has_curved_law(self) -> bool:
        equations = self.physics.equations.values()
        return any(
            equation.moduli or any(g.highest_part > laws.LINEAR for g in equation.weights)
            for equation in equations
        )

    @property
    def moves_mesh(self) -> bool:
        return any(field.positions for field in self.needed)

    @property
    def has_kinks(self) -> bool:
        """Whether a peak, or the lowest of some eigenvalues, is rounded off, or a barrier is
        set."""
        modal = any(field.kind is Kind.EIGENVALUE for field in self.needed)
        return modal or self.moves_mesh or any(output.has_kinks for output in self.output_models)

    def forecast(self, record: Record, centre: Array | None) -> Array | None:
        """Predict a solve that it has not seen from the one nearest the `centre`, and note the
        errors.

        Returns the outputs that it predicted, unless its equations had no solution.
        """
        anchor, count = self.records.nearest(centre), len(self.output_models)
        try:
            predictor = self.predictor(anchor, also=self.needed)
            forecast = predictor(record.design, gradients=False)[0]
        except np.linalg.LinAlgError:
            self.evidence.note(np.full(count, np.inf), dict.fromkeys(self.needed, np.inf))
            return None
        true, fields = self.physics.dressed(record).solution, {}
        for field in (
            f for f in self.needed if self.records.has(record, f) and self.records.has(anchor, f)
        ):
            found, wanted, before = (
                field.of(s) for s in (predictor.solution, true, anchor.solution)
            )
            change = np.linalg.norm(wanted - before) + c.LEAST_CHANGE * np.linalg.norm(wanted)
            fields[field] = float(np.linalg.norm(found - wanted) / (change + 1e-300))
        changes = np.maximum(np.abs(record.outputs - anchor.outputs), self.records.resolution())
        self.evidence.note(np.abs(forecast - record.outputs[:count]) / changes[:count], fields)
        return forecast

    def refuses(self, record: Record) -> bool:
        """A solve that contradicts exact equations is taken to be spoiled, but not two in a row."""
        exact = self.layout.opaque and self.has_exact_equations and not self._refused
        first = (e.library.field for e in self.needed_equations[:1] if exact and not e.is_modal)
        self._refused = any(contradicts(record, self.physics, self.records, f) for f in first)
        return self._refused

    def add(self, record: Record, centre: Array | None) -> None:
        self.records.add(self.physics.dressed(record), centre)

    def fit(self, thorough: bool, sparing: bool = False) -> None:
        """Richer equations are also tried whenever the solves have doubled.

        If it is `sparing`, fields are ignored while those that fit best prove all the outputs, and
        a large mesh is fitted to a sample of its rows until a forecast errs.
        """
        errors = [*self.evidence.fields.values(), *self.evidence.errors[-1:] * self.is_proven]
        erred = max(errors, default=0) > c.DOUBTED_FORECAST
        self.physics.doubted = erred or (thorough and not sparing)
        if self.layout.opaque and not self.has_exact_equations:
            thorough |= self._screen()
        if thorough := thorough or self.records.count >= 2 * self._searched:
            self._searched = self.records.count
        secondary = (self.physics.ignored or self.physics.secondary()) if sparing else set()
        if not (secondary and self._fit_without(secondary, thorough)):
            self._fit_without(set(), thorough or not secondary <= self.physics.described)
            others = self.physics.secondary() if sparing and not self.is_proven else set()
            if others and others != secondary and not self._fit_without(others, False):
                self._fit_without(set(), False)
        self._hints = [output.hint for output in self.output_models]

    def _fit_without(self, ignored: set[Field], thorough: bool) -> bool:
        """Returns whether that leaves no doubt."""
        self.physics.ignored = ignored
        self.physics.update(
            thorough, [f for f, e in self.evidence.fields.items() if e < c.GOOD_FORECAST]
        )
        self._fit_outputs()
        return self.is_proven

    def _screen(self) -> bool:
        """Discard a spoiled solve, and join components. Returns whether it must begin afresh."""
        records, number = self.records, None
        early = records.count <= max(c.SCREENED) and not self.continued
        if early and not self._joined and (firsts := vectors_among(self.layout, records)):
            self._join(firsts)
        nodal = [
            f for f in self.physics.identifiers if f.space.degree and f.changes(records.moving)
        ]
        if early and len(records.numbered) in c.SCREENED and nodal:
            number = odd_one_out(self.physics, records, nodal[0])
        if number is not None:
            records.discard(number)
            self.physics.hidden, self.evidence = None, Evidence()
            self.forget_fit()
            records.rewrite(self.physics.dressed)
            self._screen()
        return number is not None

    def _join(self, firsts: list[int]) -> None:
        excited, self._joined, self._searched = self.physics.excited, firsts, 0
        self._lay_out(joined(self.layout, firsts))
        self.physics.excited, self.evidence = excited, Evidence()
        if self.records.numbered:
            self.records.rewrite(self.physics.dressed)

    def _fit_outputs(self) -> None:
        layout, records, newest = self.layout, self.records, self.records.nearest(None).solution
        relations, self._supports = self.physics.relations, self.physics.supports()
        modelled = relations, [marks.tobytes() for marks in self._supports]
        if self.model is None or modelled != self._modelled:
            self.model, self._modelled = Model(layout, relations, self._supports, newest), modelled
        model, values = self.model, np.array([record.outputs for record in records]).T
        self.output_models, self.needed = [], []
        self.is_fitted = any(field not in relations.filters for field in model.fields)
        if not self.is_fitted or np.isnan(values).any():
            self.needed = model.fields * self.is_fitted
            return
        solved = {f for f in layout.each(Kind.SOLVED) if f.changes(records.moving)}
        matched, unknown = self.givens.matched(records.numbered), solved - {*model.fields}
        given = {k: own for k, own in matched.items() if not own.fields(layout) & unknown}
        read = {field for output in matched.values() for field in output.fields(layout)}
        self.unpredicted = read & unknown
        candidates = cache(partial(self._candidates, model))
        hints = [*self._hints, *[np.empty(0)] * len(values)]
        self.output_models = [
            given.get(k) or infer_output(candidates(), own, hints[k])
            for k, own in enumerate(values)
        ]
        wanted = {f for output in self._outputs(None, 0, np.inf) for f in output.fields(layout)}
        self.needed = [field for stage in model.stages(wanted) for field in stage.fields]

    def _candidates(self, model: Model) -> Candidates:
        layout, records, equations = self.layout, self.records, model.relations.equations
        varying = [f for f in layout.each(Kind.DESIGN) if f.changes(records.moving)] + model.fields
        fixed = [
            f for f in layout.fields if not (f.changes(records.moving) or f.kind is Kind.EIGENVALUE)
        ]
        # A field that only feeds a law, as a filtered density does, is seldom in the objective.
        ruling = {
            f.field for field, terms in model.terms.items() for term in terms.values()
            for f in term.arguments if f.field is not field and f.field not in layout.steps
        }  # fmt: skip
        watched = [f for f in varying if f not in ruling]
        key = varying, watched, fixed, records.revisions
        if self._catalogue is None or self._catalogue.key != key:
            self._catalogue = Catalogue(layout, key, records.nearest(None).solution)
        used = [equations[f] for f in model.fields if f in equations]
        return Candidates(self._catalogue, model, used, records.numbered, self._supports.free)

    def _outputs(
        self, rng: np.random.Generator | None, spread: float, sharpness: float
    ) -> list[Output]:
        def drawn(model: OutputModel | GivenOutput, sharpness: float) -> Output:
            found = model.draw(rng, spread, sharpness)
            return found if isinstance(found, GivenOutput) else Inferred(found)

        return [
            Steered(drawn(model, np.inf), drawn(model, sharpness))
            if k and model.has_kinks
            else drawn(model, sharpness)
            for k, model in enumerate(self.output_models)
        ]

    def predictor(
        self,
        anchor: Record,
        rng: np.random.Generator | None = None,
        spread: float = 0,
        softness: float = 0,
        sharpness: float = np.inf,
        also: Iterable[Field] = (),
        descending: bool = False,
    ) -> Predictor:
        """Draw the outputs or take their means, soften the laws, and round off the peaks.

        For `descending`, its solves are rough, and its cost holds a barrier against crushed cells.
        """
        assert self.model is not None
        model = self.model
        if softness:
            model = Model(self.layout, model.relations, self._supports, anchor.solution, softness)
        outputs = self._outputs(rng, spread, sharpness)
        for positions in dict.fromkeys(
            f.positions for f in self.needed if descending and f.positions
        ):
            weight = c.BARRIER * np.ptp([record.outputs[0] for record in self.records])
            outputs[0] = Barred(
                outputs[0], self.layout, positions, weight, c.CRUSHED / sharpness**0.5
            )
        return Predictor(model, self.model, outputs, anchor, sharpness, also, descending)

    def memory(self) -> Memory:
        """The output models are fitted again on recall, as they follow from the rest."""
        if not (self._layout_memory and self._had_views):
            self._layout_memory = nested("layout", layout_memory(self.layout))
            self._had_views = bool(self.layout.views)
        memory = {
            "searched": np.array(self._searched), "signature": self._signature(),
            "numbering": self._numbering, "joined": np.array(self._joined, dtype=int),
            "refused": np.array(self._refused),
            "fitted": np.array(self.is_fitted), "continued": np.array(self.continued),
            "given": np.array(any(isinstance(m, GivenOutput) for m in self.output_models[:1])),
        }  # fmt: skip
        memory |= {f"hints/{number}": hint for number, hint in enumerate(self._hints)}
        memory |= self.evidence.memory(self.layout) | self._layout_memory
        return memory | self.records.memory() | self.physics.memory()

    def recall(self, memory: Memory) -> bool:
        """Return False if it is of other fields. Equations that are lacking are fitted again."""
        self._joined, self._refused = (
            memory.get("joined", np.empty(0)).tolist(),
            bool(memory.get("refused")),
        )
        if self._joined and len(memory["signature"]) < len(self.layout.fields):
            self._join(self._joined)
        if not np.array_equal(memory["signature"], self._signature()):
            return False
        if not np.allclose(memory.get("numbering", self._numbering), self._numbering, 1e-6, 0):
            return False
        self.forget_fit()
        self._searched, self.continued = int(memory["searched"]), bool(memory["continued"])
        self.records.recall(memory)
        whole = self.physics.recall(memory) and "forecasts" in memory
        self.evidence = Evidence.recalled(self.layout, memory) if whole else Evidence()
        if stored := part(memory, "layout"):
            self.layout.views.update(recalled_views(stored))
        hints = part(memory, "hints")
        self._hints = [hints[str(number)] for number in range(len(hints))]
        with suppress(*NUMERICAL_FAILURES):  # then it rests, and is fitted again when it wakes
            if memory["fitted"] and whole:
                self._fit_outputs()
            elif memory["fitted"]:
                self.records.rewrite(self.physics.dressed)
                self.fit(thorough=True)
        return True

    @cached_property
    def _numbering(self) -> Array:
        """Sums that change if the nodes of a field come in another order."""
        spaces = dict.fromkeys(f.space for f in self.layout.each(Kind.SOLVED))
        steps = (np.abs(np.diff(space.places, axis=0)).sum(axis=1) for space in spaces)
        return np.array([np.cos(np.arange(own.size)) ** 2 @ own for own in steps])

    def _signature(self) -> Array:
        return np.array([(f.components, f.space.size, len(f.inputs)) for f in self.layout.fields])
