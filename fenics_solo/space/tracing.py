"""Read the matrix of an affine function that is written in NumPy, from one call."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import sparse

from ..types import Array


class _Term:
    """Stands for a number, and remembers the earlier terms of which it is a weighted sum.

    Anything but a sum or a multiple raises TypeError, so only affine code can be traced.
    """

    __slots__ = ("order", "sources")
    _orders = itertools.count()

    def __init__(self, *sources: tuple[_Term, float]) -> None:
        self.sources, self.order = sources, next(self._orders)

    def __add__(self, other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return NotImplemented
        return _Term((self, 1.0), (other, 1.0)) if isinstance(other, _Term) else self

    def __mul__(self, factor: Any) -> Any:
        return NotImplemented if isinstance(factor, np.ndarray) else _Term((self, float(factor)))

    def __neg__(self) -> _Term:
        return self * -1

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __truediv__(self, divisor: Any) -> Any:
        return self * (1 / divisor)

    __radd__, __rmul__ = __add__, __mul__


def traced_matrix(function: Callable[[Array], object], size: int) -> sparse.csr_matrix:
    """By reverse accumulation, for each output in turn."""
    inputs = np.array([_Term() for _ in range(size)], dtype=object)
    first, outputs = inputs[0].order, list(_leaves(function(inputs.copy())))
    matrix = sparse.lil_matrix((len(outputs), size))
    for row, output in enumerate(outputs):
        if isinstance(output, _Term):
            weights: dict[_Term, float] = defaultdict(float, {output: 1.0})
            for term in _ancestors(output):
                for source, factor in term.sources:
                    weights[source] += factor * weights[term]
            found = sorted((t.order - first, w) for t, w in weights.items() if not t.sources)
            matrix.rows[row], matrix.data[row] = map(list, zip(*found, strict=True))
    return matrix.tocsr()


def _ancestors(term: _Term) -> list[_Term]:
    """Latest first."""
    seen, stack = {term}, [term]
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
