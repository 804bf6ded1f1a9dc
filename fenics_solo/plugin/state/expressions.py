"""Parts of the user's forms that are worth evaluating. None is ever differentiated."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias

from pyadjoint import Block

from ..controls import flatten
from ..forms import measure_of
from ..stack import stack, ufl
from ..tape import TapeView

Source: TypeAlias = Callable[[], Any]


class Quantity(NamedTuple):
    """A scalar expression, where it is defined, and the present values of its coefficients."""

    expression: Any
    measure: Any
    sources: Mapping[object, Source]


def saved(variable: Any) -> Source:
    return lambda: variable.saved_output


def material(block: Block, tape: TapeView, others: Collection[object]) -> Quantity | None:
    """The coefficient of a solve's operator that the design sets, such as a modulus.

    It is the largest part of the form that holds the design, or a field made from it, and
    neither the solution nor any of the `others`, which are its earlier steps.
    """
    if not (forms := stack.forms_of(block)):
        return None
    form, unknown = forms[0], block.get_outputs()[0].output
    variables = _coefficients(block)
    varying = {unknown, *(c for c, v in variables.items() if tape.depends(v))}
    designs = {
        c for c in varying
        if stack.is_function(c) and not c.ufl_shape and variables.get(c) not in others
        and c is not unknown
    }  # fmt: skip
    for integral in form.integrals_by_type("cell"):
        for node in ufl.corealg.traversal.unique_pre_traversal(integral.integrand()):
            if (
                isinstance(node, ufl.classes.MultiIndex | ufl.classes.Label | ufl.classes.Condition)
                or node.ufl_shape
                or node.ufl_free_indices
            ):
                continue
            arguments = ufl.algorithms.extract_arguments(node)
            coefficients = ufl.algorithms.extract_coefficients(node)
            if not arguments and designs >= (held := varying.intersection(coefficients)) and held:
                return Quantity(
                    node,
                    measure_of(integral, 2),
                    {c: saved(variables[c]) for c in coefficients if c in variables},
                )
    return None


def _coefficients(block: Block) -> dict[Any, Any]:
    return {v.output: v for v in block.get_dependencies() if isinstance(v.output, ufl.Coefficient)}


def misfits(block: Block, tape: TapeView) -> Iterator[Quantity]:
    """Sums of a state and something given, such as `u - d`, where the functional forms them."""
    variables = _coefficients(block)
    states = {c for c, variable in variables.items() if tape.is_state(variable)}
    for integral in () if block.form.arguments() else block.form.integrals():
        if integral.integral_type() not in ("cell", "exterior_facet"):
            continue
        for node in dict.fromkeys(_affine_sums(integral.integrand(), states)):
            # A script reuses one Function at every time step, so each use needs a stand-in.
            used = ufl.algorithms.extract_coefficients(node)
            stand_ins = {
                c: _stand_in(c) for c in used if isinstance(c, stack.Function | stack.Constant)
            }
            sources = {stand_ins.get(c, c): saved(variables[c]) for c in used if c in variables}
            misfit = ufl.replace(node, stand_ins)
            for entry in (
                [misfit[i] for i in range(node.ufl_shape[0])] if node.ufl_shape else [misfit]
            ):
                yield Quantity(entry, measure_of(integral, 2), sources)


def _affine_sums(node: Any, states: set[Any]) -> Iterator[Any]:
    """The largest ones."""
    simple = (
        isinstance(node, ufl.classes.Sum) and not node.ufl_free_indices and len(node.ufl_shape) < 2
    )
    if simple and _degree(node, states) == 1:
        yield node
    else:
        for operand in node.ufl_operands:
            yield from _affine_sums(operand, states)


def _degree(node: Any, states: set[Any]) -> int:
    """In the states' values: 0, 1, or more for anything else."""
    kinds = ufl.classes
    degrees = [_degree(operand, states) for operand in node.ufl_operands] or [int(node in states)]
    if isinstance(node, kinds.Product) or (isinstance(node, kinds.Division) and not degrees[1]):
        return sum(degrees)
    linear = kinds.Terminal | kinds.Sum | kinds.Indexed | kinds.ListTensor | kinds.ComponentTensor
    return max(degrees) * (1 if isinstance(node, linear) else 2)


def _stand_in(coefficient: Any) -> Any:
    if stack.is_constant(coefficient):
        return stack.constant_like(coefficient, flatten(coefficient))
    copy = stack.function_in(stack.space_of(coefficient))
    return (
        copy
        if stack.is_part(coefficient)
        else stack.function_in(stack.space_of(copy), flatten(coefficient))
    )
