"""Differentiate a function that is written in NumPy, from one call on numbers that remember.

Autodiff libraries need their own array types, which the user's function was not written for.
"""

from __future__ import annotations

import itertools
import math
import operator
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import sparse

from ..types import Array

_MOST_TRACED = 20_000  # variables of a nonlinear function: each operation takes a microsecond
_UNARY: dict[str, tuple[Any, Any]] = {
    "exp": (np.exp, np.exp), "log": (np.log, np.reciprocal),
    "sqrt": (np.sqrt, lambda x: 0.5 / np.sqrt(x)), "tanh": (np.tanh, lambda x: 1 - np.tanh(x) ** 2),
    "sin": (np.sin, np.cos), "cos": (np.cos, lambda x: -np.sin(x)), "__abs__": (np.abs, np.sign),
    "conjugate": (np.positive, np.ones_like),
}  # fmt: skip


class _Number:
    """Has a `value`, and its derivatives by the earlier numbers that it was made from.

    It cannot become a float, so a function that hands it to a solver raises TypeError at once.
    """

    __slots__ = ("order", "sources", "value")
    _orders = itertools.count()

    def __init__(self, value: float, *sources: tuple[Any, float]) -> None:
        self.value, self.order = np.float64(value), next(self._orders)
        self.sources = [pair for pair in sources if isinstance(pair[0], _Number)]


def _binary(
    function: Callable[..., Any], partials: Callable[..., Any] | None, reflected: bool
) -> Any:
    def method(self: _Number, other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return NotImplemented
        pair = (other, self) if reflected else (self, other)
        values = [x.value if isinstance(x, _Number) else float(x) for x in pair]
        if partials is None:
            return bool(function(*values))
        return _Number(function(*values), *zip(pair, partials(*values), strict=True))

    return method


def _unary(function: Callable[[float], float], derivative: Callable[[float], float]) -> Any:
    return lambda self: _Number(function(self.value), (self, derivative(self.value)))


for _name, _partials in {
    "add": lambda a, b: (1.0, 1.0), "sub": lambda a, b: (1.0, -1.0), "mul": lambda a, b: (b, a),
    "truediv": lambda a, b: (1 / b, -a / b**2),
    "pow": lambda a, b: (b * a ** (b - 1), a**b * math.log(a) if a > 0 else 0.0),
}.items():  # fmt: skip
    setattr(_Number, f"__{_name}__", _binary(getattr(operator, _name), _partials, False))
    setattr(_Number, f"__r{_name}__", _binary(getattr(operator, _name), _partials, True))
for _name in ("lt", "le", "gt", "ge"):
    setattr(_Number, f"__{_name}__", _binary(getattr(operator, _name), None, False))
for _name, _pair in (_UNARY | {"__neg__": (np.negative, lambda _: -1.0)}).items():
    setattr(_Number, _name, _unary(*_pair))


def traced_jacobian(function: Callable[[Array], object], point: Array) -> sparse.csr_matrix:
    """Accumulate in reverse, for each output in turn."""
    inputs = np.array([_Number(value) for value in point], dtype=object)
    with np.errstate(all="ignore"):
        first, outputs = inputs[0].order, list(_leaves(function(inputs.copy())))
        matrix = sparse.lil_matrix((len(outputs), point.size))
        for row, output in enumerate(outputs):
            if isinstance(output, _Number):
                weights: dict[_Number, float] = defaultdict(float, {output: 1.0})
                for number in _ancestors(output):
                    for source, factor in number.sources:
                        weights[source] += factor * weights[number]
                found = sorted((n.order - first, w) for n, w in weights.items() if not n.sources)
                matrix.rows[row], matrix.data[row] = map(list, zip(*found, strict=True))
    return matrix.tocsr()


def is_traceable(function: Callable[[Array], object], point: Array) -> bool:
    """Whether it is a formula in its argument, and so runs no solver."""
    try:
        return point.size <= _MOST_TRACED and bool(traced_jacobian(function, point).nnz)
    except Exception:  # the user's code, on numbers that it was not written for
        return False


def _ancestors(number: _Number) -> list[_Number]:
    """List them with the latest first."""
    seen, stack = {number}, [number]
    while stack:
        fresh = {source for source, _ in stack.pop().sources} - seen
        seen |= fresh
        stack += fresh
    return sorted(seen, key=lambda found: -found.order)


def _leaves(nest: object) -> Iterator[object]:
    if isinstance(nest, list | tuple | np.ndarray):
        for item in nest.flat if isinstance(nest, np.ndarray) else nest:
            yield from _leaves(item)
    else:
        yield nest
