"""The layout of a model that only names its fields, and does not say what depends on what."""

from __future__ import annotations

import copy
import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..types import Array
from .layout import (
    FEWEST_STEPS,
    VIEW,
    Field,
    Kind,
    Layout,
    Shapes,
    Unsupported,
    require_room,
    shapes_of,
)
from .mesh import Mesh, Space
from .views import mapped

_MOST_MODES = 6  # fields that may have an eigenvalue
_ROOM = 1.5  # times the steps of a solve that had more than the layout: each new one costs 3 solves


@dataclass(eq=False)
class BlackBox:
    """Each of its arrays is (step, component, node), on the space that `space_of` gives for its
    name and its nodes. The parts of a mixed function have one name, up to a "[".

    `known` are the design fields and the given ones. The rest is as for a `Layout`.
    """

    mesh: Mesh
    space_of: Callable[[str, int], Space | None]
    known: Sequence[Field]
    matrix: sparse.csr_matrix
    offset: Array

    def layout_of(self, shapes: Shapes) -> Layout:
        sizes = [(shape[0], shape[1] * shape[2]) for shape in shapes.values()]
        once = sum(size * (1 if steps >= FEWEST_STEPS else steps) for steps, size in sizes)
        require_room(
            self.mesh.geometry.refdom.dim(), once, sum(steps * size for steps, size in sizes)
        )
        known = {it: copy.copy(it) for it in self.known}
        self._arrays: dict[str, list[Field]] = {}
        start, solves = self.offset.size, dict[object, int]()
        for name, (steps, components, nodes) in shapes.items():
            if (space := self.space_of(name, nodes)) is None:
                raise Unsupported(f"{name} is not on the mesh")
            self._arrays[name] = own = list[Field]()
            for step in range(steps):
                label = f"{name}({step})" if steps > 1 else name
                solve = solves.setdefault((name.partition("[")[0], step), len(solves))
                own.append(Field(label, Kind.SOLVED, space, components, start, solve, siblings=own))
                start += components * nodes
        solved = [it for fields in self._arrays.values() for it in fields]
        if not any(it.space.degree for it in solved):
            raise Unsupported("it needs a field with a value at each point")
        series = [it for it in self._arrays.values() if len(it) >= FEWEST_STEPS]
        _connect([it for it in known.values() if it.kind is Kind.DESIGN], solved, series)
        uniform, modes = (
            Space.uniform(self.mesh),
            [it for it in solved if it.space.degree][:_MOST_MODES],
        )
        for number, it in enumerate(modes):
            it.eigenvalue = Field(f"λ({it.name})", Kind.EIGENVALUE, uniform, 1, start + number)
        fields = [*known.values(), *solved, *(it.eigenvalue for it in modes if it.eigenvalue)]
        self._layout = Layout(self.mesh, fields, self.matrix, self.offset, True, series)
        return self._layout

    def roomier(self, before: Shapes, now: Shapes) -> Shapes:
        more = max(
            (it[0] - before[name][0] for name, it in now.items() if name in before), default=0
        )
        longest = max(it[0] for it in now.values())
        spare = math.ceil((_ROOM - 1) * longest) if more > 0 else 0
        return {
            name: (steps + spare * (steps >= FEWEST_STEPS), *rest)
            for name, (steps, *rest) in now.items()
        }

    def flattened(self, design: Array, arrays: Mapping[str, Array]) -> tuple[Array, int] | None:
        if shapes_of(arrays).keys() != self._arrays.keys():
            return None
        solution, lacking = np.zeros(self._layout.size), set()
        solution[: self.offset.size] = self._layout.designed(design)
        for name, fields in self._arrays.items():
            steps, is_series = arrays[name], len(fields) >= FEWEST_STEPS
            fits = 1 < len(steps) <= len(fields) if is_series else len(steps) == len(fields)
            if not fits or steps.shape[1:] != fields[0].of(solution).shape:
                return None
            lacking |= {len(fields) - len(steps)} if is_series else set()
            for step, it in enumerate(fields):
                it.of(solution)[:] = steps[min(step, len(steps) - 1)]
        if not self._layout.views:
            read = (self._arrays[name][: shape[0]] for name, shape in shapes_of(arrays).items())
            places = np.concatenate([np.r_[step.where] for steps in read for step in steps])
            for name in (name for name in arrays if name.startswith(VIEW)):
                self._layout.views[name.removeprefix(VIEW)] = mapped(arrays[name], places)
        return (solution, max(lacking, default=0)) if len(lacking) <= 1 else None


def _connect(
    designs: Sequence[Field], solved: Sequence[Field], series: Sequence[list[Field]]
) -> None:
    """Anything may depend on anything, but a time step only on the two before it, and on the same
    step and the one before of any other series. Series are aligned at their ends."""
    alike = defaultdict(list)
    for it in designs:
        alike[it.space, it.components].append(it)
    every = [*(it for it in alike.values() if len(it) >= FEWEST_STEPS), *series]
    timed = {it for steps in every for it in steps}
    lasting = [it for it in (*designs, *solved) if it not in timed]
    for u in (it for it in solved if it not in timed):
        u.inputs = [w for w in lasting if w is not u] + [w for it in every for w in (it[0], it[-1])]
    for own in series:
        for k, u in enumerate(own):
            u.inputs = [*lasting, *own[max(k - 2, 0) : k]]
            for other in (it for it in every if it is not own):
                same = k + len(other) - len(own)
                u.inputs += other[max(same - 1, 0) : max(same + 1, 0)]
