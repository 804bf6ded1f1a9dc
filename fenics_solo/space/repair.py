"""Make points admissible: within bounds, on allowed values, and meeting the linear rows."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse.linalg import lsqr

from ..errors import ProblemError
from ..types import Array
from .projection import project, solve_program
from .space import Space

_WALK_PASSES = 24
_TRIES = 16  # walks from one point, of which the shortest is kept
_MOST_TRIED = 10**6  # numbers in all of them: on a large design, all walks are about as long
_POLISHES = 4  # each gains many digits
_MILP_INFEASIBLE = 2


def repair(
    space: Space, points: Array, rng: np.random.Generator, reluctance: Array | None = None
) -> Array:
    """Return those of `points` that could be repaired cheaply, repaired.

    Discrete variables with the least `reluctance` are the first to give way.
    """
    if not len(space.rows):
        return space.snap(points)
    continuous = ~space.discrete
    points = np.where(continuous, points, space.snap(points))
    if continuous.any():
        points = project(space.rows, points, continuous)
    if space.levels:
        order = rng.random(points.shape) if reluctance is None else reluctance
        points = _walk(space, points, order, rng)
        if continuous.any():
            points = project(space.rows, points, continuous)
    return points[space.rows.met(points)]


def _walk(space: Space, points: Array, reluctance: Array, rng: np.random.Generator) -> Array:
    """Step discrete variables by one level, against each point's most violated row."""
    for attempt in range(_WALK_PASSES):
        pending = np.flatnonzero(~space.rows.met(points))
        if pending.size == 0:
            break
        current = points[pending]
        excess = space.rows.excess(current)
        row = np.abs(excess).argmax(axis=1)
        excess = excess[np.arange(pending.size), row][:, None]
        tolerance = space.rows.tolerance(current)[np.arange(pending.size), row][:, None]
        weights = space.rows.take(row)
        moved = space.next_level(current, -np.sign(weights * excess))
        gain = np.abs((moved - current) * weights)
        # The given order has failed by now: shuffle, so as not to go round in circles.
        keys = reluctance[pending] if attempt < 4 else rng.random(current.shape)
        order = np.argsort(keys, axis=1)
        gain = np.take_along_axis(gain, order, axis=1)
        needed = np.cumsum(gain, axis=1) - gain < np.abs(excess) - tolerance
        chosen = np.zeros_like(needed)
        np.put_along_axis(chosen, order, needed, axis=1)
        points[pending] = np.where(chosen, moved, current)
    return points


def nearest_admissible(space: Space, point: Array, rng: np.random.Generator) -> Array:
    """Repair one point whatever it costs, or say why no admissible point exists."""
    tries = int(np.clip(_MOST_TRIED // max(point.size, 1), 1, _TRIES)) if space.levels else 1
    repaired = repair(space, np.tile(point, (tries, 1)), rng)
    if len(repaired):
        return repaired[np.abs(repaired - point).sum(axis=1).argmin()]
    point = np.clip(point, 0, 1)
    if space.size and not space.levels:
        point = solve_program(space.rows, point, ~space.discrete)
        if space.rows.met(point):
            return point
    return _solve_exactly(space, point)


def admissible_design(space: Space, design: Array) -> Array:
    """`design` itself if the space holds it, else one near it, the same for every seed."""
    point = space.to_point(design)
    if not space.contains(design):
        return polished(
            space, space.to_design(nearest_admissible(space, point, np.random.default_rng(0)))
        )
    continuous = np.array([allowed is None for allowed in space.values])
    return np.where(continuous, np.clip(design, space.lower, space.upper), space.to_design(point))


def polished(space: Space, design: Array) -> Array:
    """Undo the unit cube's rounding, which under very wide bounds can break a row."""
    broken = np.zeros(len(space.rows), dtype=bool)
    for _ in range(_POLISHES):
        if not (excess := space.breach(design)).any():
            break
        matrix, low, high = space.linear
        broken |= (excess != 0) | (low == high)
        movable = np.zeros(design.size)
        movable[space.free] = space.span * ~space.discrete
        movable *= (space.lower < design) & (design < space.upper)
        rows = sparse.csr_matrix(matrix[broken]) @ sparse.diags(movable)
        scale = 1 / np.maximum(abs(rows) @ np.ones(design.size), 1e-300)
        step = lsqr(sparse.diags(scale) @ rows, scale * excess[broken], atol=0, btol=1e-12)[0]
        design = np.clip(design - movable * step, space.lower, space.upper)
    return design


def _solve_exactly(space: Space, point: Array) -> Array:
    """Minimise the L1 distance to `point`, with one indicator for each allowed value."""
    columns, steps, owners = [], [], []
    base = np.where(space.discrete, 0.0, point)
    for i in np.flatnonzero(~space.discrete):
        columns += [i, i]
        steps += [1 - point[i], -point[i]]
        owners += [False, False]
    for levels in space.levels:
        for i in levels.columns:
            columns += [i] * levels.values.size
            steps += list(levels.units)
            owners += [True] * levels.values.size
    integer, count = np.array(owners, dtype=float), len(columns)
    refusal = "The linear constraints contradict each other, the bounds or the allowed values."
    if count == 0:
        raise ProblemError(refusal)
    shape, where = (space.size, count), (columns, np.arange(count))
    to_point = sparse.csr_matrix((steps, where), shape)
    one_each = sparse.csr_matrix((integer, where), shape)[space.discrete]
    rows, magnify = space.rows, 1e5  # so that the solver's own tolerance is below ours
    offset = rows.matrix @ base
    limits = [
        LinearConstraint(
            magnify * sparse.csr_matrix(rows.matrix) @ to_point,
            magnify * (rows.lower - offset),
            magnify * (rows.upper - offset),
        )
    ]
    if space.levels:
        limits.append(LinearConstraint(one_each, 1, 1))
    solution = milp(
        np.abs(np.array(steps) - integer * point[columns]),
        integrality=integer,
        bounds=Bounds(0, 1),
        constraints=limits,
        options={"node_limit": 5000, "mip_rel_gap": 0.2},
    )
    if solution.status == _MILP_INFEASIBLE:
        raise ProblemError(refusal)
    if solution.x is not None:
        found = space.snap(base + to_point @ solution.x)
        if rows.met(found):
            return found
    raise ProblemError(
        "No combination of the allowed values was found that meets the linear constraints. "
        "An equality on discrete variables is rarely attainable: make it an inequality."
    )
