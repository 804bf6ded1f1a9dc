"""Choose the local quantities that describe a solution. None is specific to one physics."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import dolfin
import numpy as np
from pyadjoint import Block

from ...errors import OptionError, ProblemError
from ..forms import measure_of, ufl
from ..tape import TapeView, solves

_BINS = 3  # load cases, or spans of time, that are told apart
_PER_BIN = 6  # states that are summed: a sample of a long transient says as much as all of it
_MOST_EQUATIONS = 4  # on one space. More are the steps of one, with a number written into it
_MOST_QUANTITIES = 24

Source: TypeAlias = Callable[[], Any]


class Quantity(NamedTuple):
    """A scalar expression, where it is defined, and the present values of its coefficients."""

    expression: Any
    measure: dolfin.Measure
    sources: Mapping[object, Source]


def taped_quantities(tape: TapeView) -> list[Quantity]:
    """From the output of every solve, and from what the functional compares those with."""
    if not tape.keeps_all_values:
        return []
    spaces: dict[int, dict[object, list[Any]]] = defaultdict(lambda: defaultdict(list))
    misfits = defaultdict(list)
    for block in tape.dependent_blocks():
        if solves(block):
            left = getattr(block, "lhs", None)
            for variable in block.get_outputs():
                if isinstance(variable.output, dolfin.Function):
                    equation = left.signature() if isinstance(left, ufl.Form) else type(block)
                    spaces[variable.output.function_space().id()][equation].append(variable)
        elif isinstance(getattr(block, "form", None), ufl.Form):
            for misfit in _misfits(block, tape):
                misfits[(misfit.expression * misfit.measure).signature()].append(misfit)
    found = []
    for equations in spaces.values():
        groups = list(equations.values())
        for group in groups if len(groups) <= _MOST_EQUATIONS else [[v for g in groups for v in g]]:
            found += _described([(v.output.function_space(), _saved(v)) for v in group])
    for alike in misfits.values():
        found += [_summed(members) for members in _binned(alike)]
    return found[-_MOST_QUANTITIES:]


def named_quantities(state: object, tape: TapeView | None) -> list[Quantity]:
    """From the user's Functions. A replay leaves those untouched, so their tape is read."""
    functions: list[Any] = list(state) if isinstance(state, list | tuple) else [state]
    if not functions or not all(isinstance(f, dolfin.Function) for f in functions):
        raise OptionError(f"state must be False, a Function or a list of them, not {state!r}.")
    if tape is not None and not any(map(tape.varies, functions)):
        raise ProblemError(
            "The Functions given as state do not depend on the controls on this tape."
        )
    spaces = defaultdict(list)
    for f in functions:
        source = (
            _saved(f.block_variable) if tape is not None and tape.varies(f) else partial(_itself, f)
        )
        spaces[f.function_space().id()].append((f.function_space(), source))
    return [quantity for group in spaces.values() for quantity in _described(group)][
        -_MOST_QUANTITIES:
    ]


def _itself(function: dolfin.Function) -> dolfin.Function:
    return function


def _saved(variable: Any) -> Source:
    return lambda: variable.saved_output


def _binned(members: Sequence[Any]) -> Iterator[list[Any]]:
    for numbers in np.array_split(np.arange(len(members)), min(_BINS, len(members))):
        yield [members[i] for i in numbers[:: math.ceil(len(numbers) / _PER_BIN)]]


def _summed(members: Sequence[Quantity]) -> Quantity:
    sources = {key: source for member in members for key, source in member.sources.items()}
    return Quantity(sum(member.expression for member in members), members[0].measure, sources)


def _described(states: Sequence[tuple[dolfin.FunctionSpace, Source]]) -> list[Quantity]:
    space = states[0][0]
    space, element = space.collapse() if len(space.component()) else space, space.ufl_element()
    if element.family() in ("Real", "Quadrature"):
        return []
    order = 2 * element.degree() - 2 * space.mesh().ufl_cell().is_simplex()
    measure = dolfin.dx(domain=space.mesh(), degree=max(order, 1))
    found = []
    for members in _binned(states):
        stand_ins = {dolfin.Function(space): source for _, source in members}
        columns = [list(_invariants(u, element, len(states) == 1)) for u in stand_ins]
        found += [
            Quantity(sum(column), measure, stand_ins) for column in zip(*columns, strict=True)
        ]
    return found


def _invariants(u: Any, element: Any, alone: bool) -> Iterator[Any]:
    """The search squares each column itself, which does not serve for a sum over states."""
    if element.family() == "Mixed":
        start = 0
        for part in element.sub_elements():
            entries = [u[start + i] for i in range(part.value_size())]
            start += len(entries)
            yield from _invariants(
                ufl.as_vector(entries) if part.value_shape() else entries[0], part, alone
            )
        return
    if element.family() in ("Real", "Quadrature"):
        return
    if u.ufl_shape or not alone:
        yield ufl.inner(u, u)
    if not u.ufl_shape:
        yield u
    elif alone and len(u.ufl_shape) == 1:
        yield from (u[i] for i in range(u.ufl_shape[0]))
    if element.degree() > 0:
        slope = ufl.grad(u)
        if len(slope.ufl_shape) == 2 and slope.ufl_shape[0] == slope.ufl_shape[1]:
            slope = ufl.sym(slope)
            yield ufl.tr(slope) ** 2
        yield ufl.inner(slope, slope)


def _misfits(block: Block, tape: TapeView) -> Iterator[Quantity]:
    """Sums of a state and something given, such as `u - d`, where the functional forms them."""
    variables = {
        v.output: v for v in block.get_dependencies() if isinstance(v.output, ufl.Coefficient)
    }
    states = {c for c, variable in variables.items() if tape.is_state(variable)}
    for integral in block.form.integrals():
        if integral.integral_type() not in ("cell", "exterior_facet") or block.form.arguments():
            continue
        for node in ufl.corealg.traversal.unique_pre_traversal(integral.integrand()):
            if (
                not isinstance(node, ufl.classes.Sum)
                or node.ufl_free_indices
                or len(node.ufl_shape) > 1
            ):
                continue
            sides = [
                states & set(ufl.algorithms.extract_coefficients(o)) for o in node.ufl_operands
            ]
            if bool(sides[0]) == bool(sides[1]) or not _is_plain(node.ufl_operands[not sides[0]]):
                continue
            # A script reuses one Function at every time step, so each use needs a stand-in.
            used = [
                c
                for c in ufl.algorithms.extract_coefficients(node)
                if isinstance(c, dolfin.Function | dolfin.Constant)
            ]
            stand_ins = {c: _stand_in(c) for c in used}
            sources = {c: _saved(v) for c, v in variables.items()}
            sources |= {stand_in: sources[c] for c, stand_in in stand_ins.items() if c in sources}
            misfit = ufl.replace(node, stand_ins)
            for entry in (
                [misfit[i] for i in range(node.ufl_shape[0])] if node.ufl_shape else [misfit]
            ):
                yield Quantity(entry, measure_of(integral, 2), sources)


def _is_plain(expression: Any) -> bool:
    """Whether it is a state, a component of one, or a multiple of either."""
    kinds = ufl.classes
    if isinstance(expression, kinds.Product):
        return sum(
            not isinstance(o, kinds.ScalarValue) for o in expression.ufl_operands
        ) == 1 and all(map(_is_plain, expression.ufl_operands))
    plain = kinds.Terminal | kinds.Indexed | kinds.ListTensor | kinds.ComponentTensor
    return isinstance(expression, plain) and all(map(_is_plain, expression.ufl_operands))


def _stand_in(coefficient: Any) -> Any:
    if isinstance(coefficient, dolfin.Constant):
        return dolfin.Constant(coefficient.values().reshape(coefficient.ufl_shape))
    return dolfin.Function.copy(coefficient, deepcopy=True)
