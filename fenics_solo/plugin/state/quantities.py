"""Choose the local quantities that describe a solution. None is specific to one physics."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from pyadjoint import Block

from ...errors import OptionError, ProblemError
from ..described import Element
from ..stack import stack, ufl
from ..tape import TapeView, solves
from .expressions import Quantity, Source, material, misfits, saved

_BINS = 3  # load cases, or spans of time, that are told apart
_PER_BIN = 6  # states that are summed: a sample of a long transient says as much as all of it
_MOST_EQUATIONS = 4  # on one space. More are the steps of one, with a number written into it
_MOST_QUANTITIES, _MOST_MISFITS = 24, 9
_SIMPLICES = "interval", "triangle", "tetrahedron"  # on which a gradient has one degree less
_MATERIAL_POWER = 2 / 3  # the material's slope lies between its value and a constant


def taped_quantities(tape: TapeView, blocks: Sequence[Block]) -> list[list[Quantity]]:
    """From the output of every solve, and then from what the functional compares those with."""
    if not tape.keeps_all_values:
        return []
    spaces: dict[int, dict[object, list[Any]]] = defaultdict(lambda: defaultdict(list))
    compared = defaultdict(list)
    for block in blocks:
        if solves(block):
            forms = stack.forms_of(block)
            for variable in block.get_outputs():
                if stack.is_function(variable.output):
                    equation = forms[0].signature() if forms else type(block)
                    spaces[_space_id(variable.output)][equation].append((variable, block))
        elif isinstance(getattr(block, "form", None), ufl.Form):
            for misfit in misfits(block, tape):
                compared[(misfit.expression * misfit.measure).signature()].append(misfit)
    groups = []
    for equations in spaces.values():
        alike = list(equations.values())
        groups += alike if len(alike) <= _MOST_EQUATIONS else [[s for g in alike for s in g]]
    materials = [material(group[0][1], tape, {v for v, _ in group}) for group in groups]
    densities = {c for found in materials if found for c in found.sources}
    found = []
    for group, law in zip(groups, materials, strict=True):
        if law or group[0][0].output not in densities:  # a filter's output is in the material
            found += _described([(stack.space_of(v.output), saved(v)) for v, _ in group], law)
    differences = [_summed(members) for alike in compared.values() for members in _binned(alike)]
    return [found[-_MOST_QUANTITIES:], differences[-_MOST_MISFITS:]]


def named_quantities(state: object, tape: TapeView | None) -> list[list[Quantity]]:
    """From the user's Functions. A replay leaves those untouched, so their tape is read."""
    functions: list[Any] = list(state) if isinstance(state, list | tuple) else [state]
    if not functions or not all(stack.is_function(f) for f in functions):
        raise OptionError(f"state must be False, a Function or a list of them, not {state!r}.")
    if tape is not None and not any(map(tape.varies, functions)):
        raise ProblemError(
            "The Functions given as state do not depend on the controls on this tape."
        )
    spaces = defaultdict(list)
    for i, f in enumerate(functions):
        source: Source = partial(
            _now, state if isinstance(state, list) else functions, i / len(functions), f
        )
        source = saved(f.block_variable) if tape is not None and tape.varies(f) else source
        spaces[_space_id(f)].append((stack.space_of(f), source))
    found = [quantity for group in spaces.values() for quantity in _described(group, None)]
    return [found[-_MOST_QUANTITIES:]]


def _now(functions: Sequence[Any], share: float, first: Any) -> Any:
    """The one as far along a list that a transient fills anew, with any number of steps."""
    found = functions[min(round(share * len(functions)), len(functions) - 1)]
    return found if _space_id(found) == _space_id(first) else first


def _space_id(function: Any) -> int:
    return stack.identity(stack.space_of(function))


def _binned(members: Sequence[Any]) -> Iterator[list[Any]]:
    for numbers in np.array_split(np.arange(len(members)), min(_BINS, len(members))):
        yield [members[i] for i in numbers[:: math.ceil(len(numbers) / _PER_BIN)]]


def _summed(members: Sequence[Quantity]) -> Quantity:
    sources = {key: source for member in members for key, source in member.sources.items()}
    return Quantity(sum(member.expression for member in members), members[0].measure, sources)


def _described(states: Sequence[tuple[Any, Source]], law: Quantity | None) -> list[Quantity]:
    space = stack.space_of(stack.function_in(states[0][0]))  # a whole one, if that is a part
    element, mesh = stack.described(space.ufl_element()), stack.mesh_of(space)
    order = 2 * element.degree - 2 * (str(mesh.ufl_cell()).startswith(_SIMPLICES))
    measure = ufl.dx(domain=mesh.ufl_domain(), degree=max(order, 2))
    # Inside the integral, as the mean of a product is far from the product of the means at an edge.
    weight = None if law is None else abs(law.expression) ** _MATERIAL_POWER
    bins = []
    for members in _binned(states):
        stand_ins = {stack.function_in(space): source for _, source in members}
        sources = {**stand_ins, **({} if law is None else law.sources)}
        columns = [list(_invariants(u, element, weight, len(states) == 1)) for u in stand_ins]
        bins.append(
            [Quantity(sum(column), measure, sources) for column in zip(*columns, strict=True)]
        )
    # Most often all count alike, so their total stands in place of the first.
    return [*map(_summed, zip(*bins, strict=True)), *itertools.chain(*bins[1:])]


def _invariants(u: Any, element: Element, weight: Any, alone: bool) -> Iterator[Any]:
    """The search squares each column itself, which does not serve for a sum over states."""
    if element.family == "Mixed":
        start = 0
        for part in element.parts:
            entries = [u[start + i] for i in range(math.prod(part.shape))]
            start += len(entries)
            value = ufl.as_vector(entries) if part.shape else entries[0]
            yield from _invariants(value, part, weight, alone)
        return
    if element.family in ("Real", "Quadrature"):
        return
    if u.ufl_shape or not alone:
        yield ufl.inner(u, u)
    if not u.ufl_shape:
        yield u
    elif alone and weight is None and len(u.ufl_shape) == 1:
        yield from (u[i] for i in range(u.ufl_shape[0]))
    if weight is not None:
        yield weight * ufl.inner(u, u)
    if element.degree > 0:
        slope = ufl.grad(u)
        if len(slope.ufl_shape) == 2 and slope.ufl_shape[0] == slope.ufl_shape[1]:
            slope = ufl.sym(slope)
            yield (1 if weight is None else weight) * ufl.tr(slope) ** 2
        yield ufl.inner(slope, slope)
        if weight is not None:
            yield weight * ufl.inner(slope, slope)
