"""Large weak forms, which all ranks assemble on their own cells and solve together by multigrid."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable, Sequence
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...fem.assembly import Assembly, ConstantAssembly, Pattern, Pieces
from ...fem.integrals import Composite, Integral, Samples, end_to_end
from ...fem.layout import Field, Layout
from ...fem.multigrid import Multigrid
from ...fem.quadrature import Rules
from ...fem.systems import Solve, factorised, running_petsc
from ...ranks import Team, summed
from ...types import Array, Communicator
from .. import constants as c
from ..identify.equation import Equation
from .direct import on_entries, require_direct
from .stages import Context


class _Form(NamedTuple):
    """A rank's `pieces` of it, and the `inputs` by which it is differentiated."""

    field: Field
    pieces: Pieces
    is_constant: bool
    inputs: Sequence[Field]
    free: Array


class _Share:
    """One rank's share of all forms. Every rank calls the same methods, with the same arguments."""

    def __init__(self, forms: Sequence[_Form], comm: Communicator | None) -> None:
        used = np.zeros(forms[0].field.space.mesh.size, dtype=bool)
        for integral in (i for form in forms for piece in form.pieces for i in piece):
            used[integral.quadrature.cells] = True
        patterns = cache(partial(Pattern, used=used))
        self._assemblies = [
            (ConstantAssembly if form.is_constant else Assembly)(form.field, form.pieces, patterns)
            for form in forms
        ]
        self._forms, self._comm = [form._replace(pieces=()) for form in forms], comm
        self._solvers: dict[int, Multigrid] = {}

    def residual(self, number: int, solution: Array) -> Array:
        return summed(self._assemblies[number].residual(solution), self._comm)

    def linearised(self, number: int, solution: Array, slot: int, anew: bool) -> tuple[Array, bool]:
        """Return the residual, and whether the solver in a `slot` has taken the matrix."""
        left, matrix = self._assemblies[number].linearised(solution)
        if slot not in self._solvers:
            form = self._forms[number]
            self._solvers[slot] = Multigrid(form.field, form.free, self._comm)
        if anew:
            self._solvers[slot].forget()
        return summed(left, self._comm), self._solvers[slot].take(matrix)

    def solve(self, slot: int, load: Array, tolerance: float, is_adjoint: bool) -> Array | None:
        return self._solvers[slot].solve(load, tolerance, is_adjoint)

    def matrix(self, number: int, solution: Array) -> sparse.csr_matrix:
        own = self._assemblies[number].linearised(solution)[1].tocsr()
        return own if self._comm is None else self._comm.reduce(own)

    def pulled_back(self, number: int, solution: Array, tests: Array) -> Array:
        inputs = self._forms[number].inputs
        found = self._assemblies[number].pulled_back(solution, tests, inputs)
        return summed(end_to_end(found, inputs), self._comm)


class Partition:
    """Deals out the cells of one model's large forms. `samples` supply what is given."""

    def __init__(self, layout: Layout, samples: Samples, softness: float) -> None:
        self._mesh, self._samples, self._softness = layout.mesh, samples, softness
        self._forms: list[tuple[Equation, _Form]] = []
        self._slots: dict[Hashable, int] = {}
        self._is_portable = True

    def add(
        self, equation: Equation, form: Sequence[Integral], inputs: Sequence[Field], free: Array
    ) -> int:
        # A user's term holds functions that cannot be sent, and a mesh may invert on one rank.
        products = (product for integral in form for product in integral.products)
        self._is_portable &= not equation.library.field.positions and not any(
            isinstance(factor, Composite) for _, factors in products for factor in factors
        )
        own = _Form(equation.library.field, (), ConstantAssembly.suits(form), inputs, free)
        self._forms.append((equation if self._softness else equation.cheapest, own))
        return len(self._forms) - 1

    def slot(self, key: Hashable) -> int:
        return self._slots.setdefault(key, len(self._slots))

    @cached_property
    def call(self) -> Callable[..., Any]:
        """Calls a method of `_Share`, by its name."""
        if (team := Team.current) is None or not (self._is_portable and running_petsc()):
            share = _Share(self._dealt(0, 1), None)
            return lambda method, *arguments: getattr(share, method)(*arguments)
        ranks = team.comm.size
        return team.spread([partial(_Share, self._dealt(rank, ranks)) for rank in range(ranks)])

    def _dealt(self, rank: int, ranks: int) -> list[_Form]:
        """Give a rank a run of the cells, in pieces. The first has the boundary too."""
        count = 1 + self._mesh.size // (ranks * c.CELLS_AT_ONCE)
        ends = np.arange(rank * count, (rank + 1) * count + 1) * self._mesh.size // (ranks * count)
        rules = [Rules(self._mesh, slice(*pair)) for pair in itertools.pairwise(ends.tolist())]
        found = []
        for equation, form in self._forms:
            pieces = [[*equation.inside(r, self._samples, self._softness).values()] for r in rules]
            found.append(form._replace(pieces=pieces + [equation.robin_integrals] * (not rank)))
        return found


class IterativeForm:
    """A matrix that multigrid cannot solve, as a wave's or a flow's, goes to a direct solver."""

    def __init__(
        self,
        partition: Partition,
        equation: Equation,
        form: Sequence[Integral],
        inputs: Sequence[Field],
        free: Array,
    ) -> None:
        self._partition, self._field, self._free = partition, equation.library.field, free
        self._number, self.inputs = partition.add(equation, form, inputs, free), inputs

    def residual(self, samples: Samples) -> Array:
        return self._partition.call("residual", self._number, samples.solution)

    def linearised(
        self, samples: Samples, left: Array | None, key: Hashable, context: Context | None
    ) -> tuple[Array, Solve]:
        call, solution = self._partition.call, samples.solution.copy()
        slot = self._partition.slot(key)
        verdicts = {} if context is None else context.suits_multigrid
        tolerance = c.TIGHT_SOLVE if context is None else context.tolerance
        if verdicts.get(key, True):
            left, verdicts[key] = call(
                "linearised", self._number, solution, slot, key not in verdicts
            )
        direct, varies = list[Solve](), context is not None  # a cycle would keep its matrices
        factorise = partial(_factorised, call, self._number, self._field, self._free, solution)

        def solve(load: Array, transposed: bool) -> Array:
            is_adjoint = transposed and varies
            found = call("solve", slot, load, tolerance, is_adjoint) if verdicts[key] else None
            if found is not None:
                return found
            verdicts[key], direct[:] = False, direct or [factorise()]
            return direct[0](load, transposed)

        return self.residual(samples) if left is None else left, solve

    def pulled_back(self, samples: Samples) -> dict[Field, Array]:
        found = self._partition.call("pulled_back", self._number, samples.solution, samples.tests)
        ends = np.cumsum([field.components * field.space.size for field in self.inputs])
        return dict(zip(self.inputs, np.split(found, ends[:-1]), strict=True))


def _factorised(
    call: Callable[..., Any], number: int, field: Field, free: Array, solution: Array
) -> Solve:
    require_direct(field, (entries := np.flatnonzero(free)).size)
    component, node = np.divmod(entries, field.space.size)
    rows = node * field.components + component
    return on_entries(entries, factorised(call("matrix", number, solution)[rows][:, rows].tocsc()))
