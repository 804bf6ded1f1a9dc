"""Solve the learned equations for any design, and differentiate them by their own adjoint."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from graphlib import TopologicalSorter
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from ....fem.integrals import Factor, Integral, Samples, gradient, jacobian, residual
from ....fem.layout import Field, Kind, Layout
from ....fem.systems import Solve, System
from ....types import Array
from . import constants as c
from .equation import Equation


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
        for u, x in itertools.product(layout.each(Kind.SOLVED), layout.each(Kind.DESIGN)):
            if u.space is x.space and u.components == x.components and u.space.degree:
                outer = np.flatnonzero(np.tile(layout.on_boundary(u.space), u.components))
                ours, theirs = (np.array([it[f.start + outer] for it in solutions]) for f in (u, x))
                same = np.abs(ours - theirs).max(axis=0) < c.MOVED * np.ptp(theirs, axis=0)
                pairs.append(np.array([[u.start], [x.start]]) + outer[same])
        driven, drivers = np.hstack(pairs)
        free[driven] = False
        return cls(free, driven, drivers)


class Stage:
    """Fields that are solved together, by the weak form `form`."""

    def __init__(self, fields: Sequence[Field], form: Sequence[Integral], moving: Array) -> None:
        self.fields, self.form, self._moving = fields, form, moving
        own = [
            (sum(f.field in fields for f in factors), it, factors)
            for it in form
            for _, (_, *factors) in it.products
        ]
        ruled = any(law.argument.field in fields for it in form for law in it.laws)
        self.is_linear = not ruled and all(count <= 1 for count, *_ in own)
        # As for a filter, or where the design is a load: then one factorisation serves for all.
        self._is_fixed = self.is_linear and not any(
            it.laws or sum(f.field.changes(moving) for f in factors) > 1
            for count, it, factors in own
            if count
        )
        self._system: System | None = None
        self._fixed: Solve | None = None

    @cached_property
    def _unknowns(self) -> Array:
        places = np.concatenate([np.r_[field.where] for field in self.fields])
        return places[self._moving[places]]

    def is_input(self, factor: Factor) -> bool:
        return factor.field not in self.fields and factor.field.kind is not Kind.GIVEN

    def solve(self, solution: Array, loads: Array) -> Solve:
        """Newton's method on R(u) = loads, in place. Returns the last Jacobian's solver."""
        for _ in range(c.NEWTON_STEPS):
            samples = Samples(solution)
            solver = self._factorised(samples)
            step = self.solved(solver, residual(self.form, samples) - loads, False)
            solution -= step
            if not np.isfinite(step).all():
                break
            if self.is_linear or all(
                np.abs(step[f.where]).max() <= c.NEWTON_TOLERANCE * np.ptp(solution[f.where])
                for f in self.fields
            ):
                return solver
        raise np.linalg.LinAlgError("its equations have no solution there")

    def solved(self, solver: Solve, load: Array, transposed: bool) -> Array:
        assert self._system is not None
        found = np.zeros(load.size)
        found[self._system.unknowns] = solver(load[self._system.unknowns], transposed)
        return found

    def _factorised(self, samples: Samples) -> Solve:
        if self._fixed is not None:
            return self._fixed
        if not (blocks := jacobian(self.form, samples, self.fields)):
            raise np.linalg.LinAlgError("an equation does not hold its own field")
        self._system = self._system or System(blocks, self._unknowns, samples.solution.size)
        solver = self._system.factorised(blocks)
        self._fixed = solver if self._is_fixed else None
        return solver


class Model:
    """The `equations` that can be solved from the design alone. `fields` are those that it knows.

    `solution` is any, and supplies what is given. With `softness`, laws put less penalty on grey.
    """

    def __init__(
        self,
        layout: Layout,
        equations: Mapping[Field, Equation],
        supports: Supports,
        solution: Array,
        softness: float = 0,
    ) -> None:
        self.layout, self._supports = layout, supports
        samples, moving = Samples(solution), supports.free
        self.terms = {
            field: equation.inside(layout.cells, samples, softness)
            for field, equation in equations.items()
            if equation.misfit < c.NO_EQUATION
        }
        forms = {f: [*terms.values(), *equations[f].on_walls] for f, terms in self.terms.items()}
        needs = {
            field: {f.field for it in form for f in it.factors if f.field.kind is Kind.SOLVED}
            - {f for f in layout.fields if not f.changes(moving)}
            for field, form in forms.items()
        }
        self.stages: list[Stage] = []
        self.fields: list[Field] = []
        for together in _in_order(needs):
            if all(needs[field] <= {*self.fields, *together} for field in together):
                self.stages.append(Stage(together, [i for f in together for i in forms[f]], moving))
                self.fields += together

    def loads(self, solution: Array) -> Array:
        """The loads under which this is a solution."""
        return residual((it for stage in self.stages for it in stage.form), Samples(solution))

    def solve(self, design: Array, loads: Array, guess: Array) -> tuple[Array, list[Solve]]:
        """The solution, with the supports of `guess`, and the solvers that the adjoint needs."""
        solution = guess.copy()
        solution[: self.layout.offset.size] = self.layout.offset + self.layout.matrix @ design
        solution[self._supports.driven] = solution[self._supports.drivers]
        return solution, [stage.solve(solution, loads) for stage in self.stages]

    def sensitivity(self, solution: Array, solvers: Sequence[Solve], partial: Array) -> Array:
        """df/dx = ∂f/∂x - λᵀ ∂R/∂x, where (∂R/∂u)ᵀ λ = ∂f/∂u, from the last stage to the first."""
        _, driven, drivers = self._supports
        for stage, solver in zip(self.stages[::-1], solvers[::-1], strict=True):
            adjoint = Samples(solution, stage.solved(solver, partial, True))
            partial = partial - gradient(
                stage.form, adjoint, _varies if driven.size else stage.is_input
            )
        partial = partial + np.bincount(drivers, partial[driven], partial.size)
        return self.layout.matrix.T @ partial[: self.layout.offset.size]


def _varies(factor: Factor) -> bool:
    return not factor.test and factor.field.kind is not Kind.GIVEN


def _in_order(needs: Mapping[Field, set[Field]]) -> Iterable[list[Field]]:
    """The groups of fields that need one another, each after those that it needs."""
    fields = list(needs)
    if not fields:
        return []
    links = np.array([[other in needs[field] for other in fields] for field in fields])
    labels = connected_components(links, connection="strong")[1]
    graph = {
        label: sorted(set(labels[links[labels == label].any(axis=0)].tolist()) - {label})
        for label in labels.tolist()
    }
    order = TopologicalSorter(graph).static_order()
    return [[fields[i] for i in np.flatnonzero(labels == label)] for label in order]
