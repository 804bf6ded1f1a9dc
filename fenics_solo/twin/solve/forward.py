"""Solve the learned equations for any design, and differentiate them by their own adjoint."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from graphlib import TopologicalSorter
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ...fem import multigrid
from ...fem.integrals import Integral, Samples, inputs_of
from ...fem.layout import Field, Kind, Layout
from ...fem.systems import Solve
from ...types import Array
from .. import constants as c
from ..identify.equation import Equation
from ..identify.filters import Filter
from .direct import DirectForm, Unknowns
from .eigenvalues import Vibration
from .iterative import IterativeForm, Partition
from .stages import Adjoint, Context, Equilibrium, FilterStage, Form, Stage


class Supports(NamedTuple):
    """`free` marks the entries of a solution that change and that no support holds.

    The entries `driven` are supports that equal the entries `drivers` of a design field.
    """

    free: Array
    driven: Array
    drivers: Array

    @classmethod
    def found(cls, layout: Layout, solutions: Sequence[Array], moving: Array) -> Supports:
        free, pairs = moving.copy(), [np.empty((2, 0), dtype=int)]
        links = [(u, x) for u in layout.each(Kind.SOLVED) for x in u.inputs]
        for u, x in (link for link in links if link[1].kind is Kind.DESIGN):
            if u.space is x.space and u.components == x.components and u.space.degree:
                same = _driven(layout, u, x, solutions)
                pairs.append(np.array([[u.start], [x.start]]) + same)
        driven, drivers = np.hstack(pairs)
        free[driven] = False
        return cls(free, driven, drivers)


def _driven(layout: Layout, u: Field, x: Field, solutions: Sequence[Array]) -> Array:
    """Find the outer entries at which u has always been x, though it was not so nearby.

    A filter's output equals its input too, wherever that has been even.
    """
    gaps = reduce(np.maximum, (np.abs(u.of(solution) - x.of(solution)) for solution in solutions))
    spans = np.ptp([x.of(solution) for solution in solutions], axis=0)
    same, cells = layout.on_boundary(u.space) & (gaps < c.MOVED * spans), u.space.nodes
    apart = (gaps > c.MOVED**0.5 * spans).any(axis=0)
    for _ in range(2 * same.any()):  # a corner's own cell may be held all round
        apart[cells[:, apart[cells].any(axis=0)]] = True
    return np.flatnonzero(same & apart)


class Relations(NamedTuple):
    """What is known of each solved field. A `hidden` filter acts on the design before all else."""

    equations: Mapping[Field, Equation]
    filters: Mapping[Field, Filter]
    hidden: Filter | None = None

    def designed(self, layout: Layout, design: Array) -> Array:
        """Return the first part of a solution."""
        values = layout.designed(design)
        if self.hidden is not None:
            where = self.hidden.means.source.where
            values[where] = self.hidden(values[where])
        return values


class Model:
    """The `relations` that can be solved from the design alone. `fields` are those that it knows.

    `solution` is any, and supplies what is given. With `softness`, laws put less penalty on grey.
    """

    def __init__(
        self,
        layout: Layout,
        relations: Relations,
        supports: Supports,
        solution: Array,
        softness: float = 0,
    ) -> None:
        self.layout, self.relations, self._supports = layout, relations, supports
        samples, moving, equations = Samples(solution), supports.free, relations.equations
        self.terms = {
            f: equation.inside(layout.rules, samples, softness) for f, equation in equations.items()
        }
        varying = {f for f in layout.each(Kind.SOLVED) if f.changes(moving)}
        needs = {f: equation.fields & varying for f, equation in equations.items()}
        needs |= {f: set() for f in relations.filters}
        self._partition = Partition(layout, samples, softness)
        self._unknowns: dict[Hashable, Unknowns] = {}
        self._fixed: dict[Hashable, Solve] = {}
        self._needs: dict[Stage, set[Field]] = {}
        self.fields: list[Field] = []
        known: set[Field] = set()
        for together in _in_order(needs):
            if not (inputs := set().union(*(needs[f] for f in together)) - {*together}) <= known:
                continue
            first, own = together[0], [f for f in together if f in equations]
            form = [
                integral
                for f in own
                for integral in (*self.terms[f].values(), *equations[f].robin_integrals)
            ]
            stage: Stage
            if not own:
                stage = FilterStage(relations.filters[first])
            elif equations[first].is_modal:
                stage = Vibration(first, form, moving)
            else:
                stage = self._equilibrium(together, form)
            self._needs[stage] = inputs
            self.fields += stage.fields
            known.update(stage.fields)

    def _equilibrium(self, fields: Sequence[Field], integrals: Sequence[Integral]) -> Equilibrium:
        equations, moving = [self.relations.equations[f] for f in fields], self._supports.free
        free, ties = np.concatenate([moving[f.where] for f in fields]), _ties(equations)
        key = b"".join(equation.signature for equation in equations), free.tobytes()
        # Supports that follow the design are inputs too.
        inputs = inputs_of(integrals, () if self._supports.driven.size else fields)
        form: Form
        if len(fields) == 1 and ties is None and multigrid.suits(fields[0], self.layout):
            form = IterativeForm(self._partition, equations[0], integrals, inputs, free)
        else:
            unknowns = self._unknowns.setdefault(key, Unknowns(fields, free, ties))
            form = DirectForm(fields, integrals, inputs, unknowns)
        return Equilibrium(fields, form, integrals, moving, key, self._fixed)

    def stages(self, wanted: Iterable[Field]) -> list[Stage]:
        """List the stages that it takes to give some fields, in order."""
        needed, found = set(wanted), []
        for stage, inputs in reversed(self._needs.items()):
            if not needed.isdisjoint(stage.fields):
                needed |= inputs
                found.append(stage)
        return found[::-1]

    def anchored(
        self, stages: Collection[Stage], solution: Array, lacking: int, sharpness: float = np.inf
    ) -> Context:
        """Find the loads under which this is a solution. Time steps that it lacks take the last."""
        context = Context(np.zeros(solution.size), sharpness)
        for stage in stages:
            stage.load(solution, context)
        for series in self.layout.series if lacking else ():
            for field in series[-lacking:]:
                context.loads[field.where] = context.loads[series[-lacking - 1].where]
        return context

    def solve(
        self, stages: Collection[Stage], design: Array, context: Context, guess: Array
    ) -> tuple[Array, list[Adjoint]]:
        """Return the solution, with the supports of `guess`, and the adjoint of each stage."""
        solution, context = guess.copy(), replace(context, factors={})
        solution[: self.layout.offset.size] = self.relations.designed(self.layout, design)
        solution[self._supports.driven] = solution[self._supports.drivers]
        with np.errstate(all="ignore"):  # a trial of Newton's may overflow
            return solution, [stage.solve(solution, context) for stage in stages]

    def sensitivity(self, adjoints: Sequence[Adjoint], partial: Array) -> Array:
        """df/dx from ∂f/∂z, by the adjoints from the last stage to the first."""
        (_, driven, drivers), hidden, tests = (
            self._supports,
            self.relations.hidden,
            np.zeros(partial.size),
        )
        for adjoint in reversed(adjoints):
            adjoint(partial, tests)
        partial = partial + np.bincount(drivers, partial[driven], partial.size)
        if hidden is not None:
            where = hidden.means.source.where
            partial[where] = hidden.matrix.T @ partial[where]
        return self.layout.matrix.T @ partial[: self.layout.offset.size]


def _ties(equations: Sequence[Equation]) -> sparse.csr_matrix | None:
    """Join the ties of fields that are solved together."""
    if all(equation.ties is None for equation in equations):
        return None
    fields = (equation.library.field for equation in equations)
    empty = (sparse.csr_matrix((0, f.components * f.space.size)) for f in fields)
    pairs = zip(equations, empty, strict=True)
    return sparse.block_diag([none if e.ties is None else e.ties for e, none in pairs], "csr")


def _in_order(needs: Mapping[Field, set[Field]]) -> Iterable[list[Field]]:
    """Return the groups of fields that need one another, each after those that it needs."""
    fields, numbers = list(needs), {field: i for i, field in enumerate(needs)}
    if not fields:
        return []
    links = sorted(
        (i, numbers.get(other, i)) for f, i in numbers.items() for other in {f, *needs[f]}
    )
    matrix = sparse.csr_matrix((np.ones(len(links)), np.transpose(links)))
    labels, order = connected_components(matrix, connection="strong")[1], TopologicalSorter[int]()
    for label, needed in labels[np.array(links)].tolist():
        order.add(label, *[needed] * (needed != label))
    return [[fields[i] for i in np.flatnonzero(labels == label)] for label in order.static_order()]
