"""The search's variables for all of a problem's controls."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from pyadjoint.optimization.optimization_problem import OptimizationProblem
from scipy import sparse

from ..errors import ProblemError
from ..options import Options
from ..ranks import is_root
from ..space.bounds import require_ordered
from ..space.grids import GRID_VARIABLES, LARGE_FIELD
from ..space.inputs import is_number_list, read_values
from ..space.linear import ROUND_OFF, dense
from ..space.openness import are_wide
from ..space.parts import Part
from ..types import Array, Described, Matrix, ValuesLike
from .bases.fitting import BasisFitter
from .bases.kinds import Basis, as_basis
from .bases.reductions import Reduction, side_by_side, unreduced
from .controls import Controls, Field, Plain
from .stack import stack

logger = logging.getLogger("fenics_solo")


MESH, BASIS = "mesh or its numbering", "basis, or the bounds under it"


class Variables:
    """Maps variables to the controls' numbers, one `Reduction` for each control.

    With `reduce_large`, a large field gets a grid basis. With `keep_frozen`, a large frozen part
    stays among the variables, so that the fields there are not lost. With `own_units`, a basis
    under open bounds has variables in the control's units, so that the search can find their scale.
    """

    def __init__(
        self,
        problem: OptimizationProblem,
        controls: Controls,
        options: Options,
        reduce_large: bool,
        keep_frozen: bool,
        own_units: bool,
    ) -> None:
        self.controls = controls
        count = len(controls.layouts)
        bounds = [self._bounds(problem, i) for i in range(count)]
        values = _per_control(options.values, count, "values", is_number_list(options.values))
        bases = _per_control(options.basis, count, "basis", not isinstance(options.basis, list))
        large = [
            reduce_large
            and basis is None
            and _can_reduce(layout)
            and (low < high).sum() > LARGE_FIELD
            for layout, basis, (low, high) in zip(controls.layouts, bases, bounds, strict=True)
        ]
        self.parts: list[Reduction] = []
        for i, layout in enumerate(controls.layouts):
            (lower, upper), basis = bounds[i], bases[i]
            shared = not isinstance(options.basis, list) and count > 1
            if (lower == upper).all() or (shared and not isinstance(layout, Field)):
                basis = None
            start = controls.start[controls.slices[i]]
            unscaled = own_units and bool(are_wide(lower, upper, start).any())
            if large[i]:
                most = min(GRID_VARIABLES // sum(large), int((lower < upper).sum()) // 4)
                self.parts.append(
                    _fitter(layout, lower, upper, values[i], unscaled).automatic(most)
                )
                _announce(i, layout, self.parts[-1])
            elif basis is not None and basis is not False:
                self.parts.append(
                    _fitter(layout, lower, upper, values[i], unscaled).explicit(as_basis(basis))
                )
            else:
                allowed = read_values(values[i], layout.size)
                self.parts.append(unreduced(lower, upper, allowed, _points(layout), keep_frozen))
        self.lower = np.concatenate([part.lower for part in self.parts])
        self.upper = np.concatenate([part.upper for part in self.parts])
        self.values = [allowed for part in self.parts for allowed in part.values]
        self._ends = np.cumsum([part.lower.size for part in self.parts])[:-1]
        self.reduced = any(part.basis is not None for part in self.parts)
        self.direct = not self.reduced and self.lower.size == controls.start.size
        self.affine = all(part.matrix is not None for part in self.parts)

    def _bounds(self, problem: OptimizationProblem, i: int) -> tuple[Array, Array]:
        layout, functional = self.controls.layouts[i], problem.reduced_functional
        moving = getattr(functional, "derivative_components", None)
        if moving and i not in moving:
            start = self.controls.start[self.controls.slices[i]]
            return start, start
        low, high = (None, None) if problem.bounds is None else problem.bounds[i]
        lower = layout.read(-np.inf if low is None else low, "A lower bound")
        upper = layout.read(np.inf if high is None else high, "An upper bound")
        require_ordered(lower, upper, f"control {i} at entry")
        if isinstance(layout, Field) and not layout.is_bounded_by_coefficients:
            warnings.warn(
                f"The bounds of control {i} hold for its coefficients. Between the nodes, a field "
                "of this element can overshoot them: degree 0 or 1 cannot.",
                stacklevel=2,
            )
        return lower, upper

    def box(self) -> tuple[Array, Array]:
        """Finite limits to probe within, even if the bounds prove to be missing."""
        least = [0.0 if allowed is None else allowed[0] for allowed in self.values]
        most = [1.0 if allowed is None else allowed[-1] for allowed in self.values]
        lower = np.where(np.isfinite(self.lower), self.lower, np.minimum(least, self.upper))
        return lower, np.where(np.isfinite(self.upper), self.upper, np.maximum(most, lower))

    def expand(self, variables: Array) -> Array:
        pieces = zip(self.parts, np.split(variables, self._ends), strict=True)
        return np.concatenate([part.expand(piece) for part, piece in pieces])

    def restrict(self, numbers: Array) -> Array:
        pairs = zip(self.parts, self.controls.slices, strict=True)
        return np.concatenate([part.restrict(numbers[where]) for part, where in pairs])

    def pull_back(self, gradients: Matrix) -> sparse.csr_matrix:
        """Turn rows of derivatives by the controls' numbers into derivatives by the variables."""
        rows, pairs = (
            sparse.csr_matrix(gradients),
            zip(self.parts, self.controls.slices, strict=True),
        )
        return sparse.hstack([rows[:, where] @ part.matrix for part, where in pairs], format="csr")

    def spread(self, slopes: Array) -> Array:
        """Share out derivatives by the variables among the controls' numbers, by their measures."""
        if self.direct:
            return slopes
        found, pieces = [], np.split(slopes, self._ends)
        for layout, part, piece in zip(self.controls.layouts, self.parts, pieces, strict=True):
            totals = part.shares.T @ layout.measures
            found.append(layout.measures * (part.shares @ (piece / np.maximum(totals, 1e-300))))
        return np.concatenate(found)

    def usual_sums(self) -> list[Callable[[], Array]]:
        """The weights of sums and integrals: over all controls, and over each."""

        def weights(chosen: range, integral: bool) -> Array:
            whole = np.zeros(self.controls.start.size)
            for i in chosen:
                layout = self.controls.layouts[i]
                whole[self.controls.slices[i]] = (
                    layout.volumes if integral and isinstance(layout, Field) else 1
                )
            return dense(self.pull_back(whole[None]))[0]

        count = len(self.parts)
        choices = [range(count), *(range(i, i + 1) for i in range(count) if count > 1)]
        return [
            partial(weights, chosen, integral) for chosen in choices for integral in (False, True)
        ]

    def meaning(self) -> Described:
        """Arrays that tell this layout of controls, and this basis, from any other."""
        lower, upper = self.box()
        ramp = lower + (upper - lower) * (np.arange(lower.size) * 0.618 % 1)
        points = [it.points for it in self.controls.layouts if isinstance(it, Field)]
        described = {f"{MESH}/{i}": _without_noise(p) for i, p in enumerate(points)}
        described["bounds or basis/0"] = self.expand(ramp)
        if not self.direct:
            described[f"{BASIS}/0"] = self.expand(lower + upper - ramp)
            described[f"{BASIS}/1"] = np.hstack([part.limits for part in self.parts])
        return described

    def allows(self, numbers: Array) -> bool:
        """Whether the controls' bounds and allowed values admit `numbers`."""
        pairs = zip(self.parts, self.controls.slices, strict=True)
        return all(part.allows(numbers[where]) for part, where in pairs)

    def coordinates(self) -> Array | None:
        if all(part.points is None for part in self.parts if part.lower.size):
            return None
        size = max(np.ptp(p.points) for p in self.parts if p.points is not None and p.lower.size)
        spacing = (size or 1.0) / np.sqrt(self.lower.size)
        return side_by_side([
            spacing * np.arange(p.lower.size)[:, None] if p.points is None else p.points
            for p in self.parts
        ])  # fmt: skip

    def layouts(self, spaces: Sequence[Any]) -> list[Part]:
        """The scalar fields among the controls, whose features have a size.

        A design repeats if its own space does, or one of these `spaces` of the solution.
        """
        found, start = [], 0
        for layout, part in zip(self.controls.layouts, self.parts, strict=True):
            columns, start = start + np.arange(part.lower.size), start + part.lower.size
            if not (isinstance(layout, Field) and layout.is_scalar and columns.size):
                continue
            if part.points is None or part.matrix is None or part.matrix.getnnz(axis=1).max() > 1:
                raise ProblemError(
                    "min_feature_size, mirror, extrusion and draw cannot be kept under a basis "
                    "that interpolates. Drop it, or use a SpaceBasis on the control's own space."
                )
            volumes = part.matrix.T @ layout.measures
            periods = stack.periods_of(layout.mesh, [layout.space, *spaces])
            found.append(Part(columns, part.points, volumes, volumes, periods=periods))
        if not found:
            raise ProblemError(
                "min_feature_size, mirror, extrusion and draw need a scalar Function as a control."
            )
        return found

    def stages(self) -> list[Matrix]:
        """For each stage of refinement, if there are any, the matrix from its variables to all."""
        count = max(len(part.stages) for part in self.parts)
        return [
            sparse.block_diag([
                p.stages[k][1] if k < len(p.stages) else sparse.identity(p.lower.size)
                for p in self.parts
            ])
            for k in range(count + 1 if count else 0)
        ]  # fmt: skip

    def bases(self, stage: int) -> list[Basis | None]:
        """Each control's basis at `stage`."""
        return [p.stages[stage][0] if stage < len(p.stages) else p.basis for p in self.parts]


def _per_control(option: Any, count: int, name: str, shared: bool) -> list[Any]:
    if option is None or shared:
        return [option] * count
    if hasattr(option, "__len__") and len(option) == count:
        return list(option)
    if count == 1 and name == "values":
        return [option]
    raise ProblemError(f"{name} needs one entry for each of the {count} controls.")


def _without_noise(points: Array) -> Array:
    return np.where(np.abs(points) > ROUND_OFF * np.abs(points).max(), points, 0)


def _can_reduce(layout: Plain) -> bool:
    return isinstance(layout, Field) and layout.is_nodal


def _fitter(
    layout: Plain, lower: Array, upper: Array, values: ValuesLike, unscaled: bool
) -> BasisFitter:
    if not isinstance(layout, Field):
        raise ProblemError("Only a Function can have a basis. Give None for the other controls.")
    if values is not None and not is_number_list(values):
        raise ProblemError("Under a basis, a control takes one list of values for all of it.")
    return BasisFitter(layout, lower, upper, read_values(values, 1)[0], unscaled)


def _points(layout: Plain) -> Array | None:
    if not isinstance(layout, Field):
        return None
    points = side_by_side([layout.points[dofs] for dofs in layout.components])
    return points[np.argsort(np.concatenate(layout.components))]


def _announce(i: int, layout: Plain, part: Reduction) -> None:
    bases: list[Any] = [*(basis for basis, _ in part.stages), part.basis]
    grids = ", then ".join("x".join(map(str, basis.shape)) for basis in bases)
    if is_root():
        logger.warning(
            "Control %d has %d coefficients, so it gets a grid basis: %s, as the budget allows. "
            "With the solution's fields as `state`, every coefficient could be optimised, "
            "in about a hundred solves.",
            i, layout.size, grids,
        )  # fmt: skip
