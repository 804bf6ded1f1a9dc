"""The quadratic models' optimum in the unit ball, to the last digits.

With v_i the violation of limit i at the centre, an elastic variable t keeps it feasible:

    minimise m_0(s) + w t  subject to  m_i(s) + t v_i / max v ≥ 0,  t ≥ 0,  |s| ≤ 1
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from ....space.linear import LinearRows, dense
from ....types import Array
from . import constants as c
from .quadratics import Quadratics


class Walls(NamedTuple):
    """The bounds and linear rows that cut the ball, as `slacks + tilts @ step >= 0`."""

    tilts: Array
    slacks: Array


def limits_near(rows: LinearRows, centre: Array, axes: Array) -> Walls:
    normals = np.vstack([np.eye(centre.size), dense(rows.matrix)])
    level, tilts = normals @ centre, np.vstack([normals @ axes.T, -normals @ axes.T])
    lower, upper = np.r_[np.zeros(centre.size), rows.lower], np.r_[np.ones(centre.size), rows.upper]
    slacks, lengths = np.r_[level - lower, upper - level].clip(0), np.linalg.norm(tilts, axis=1)
    near = (slacks < lengths) & np.tile(lower < upper, 2)
    return Walls(tilts[near] / lengths[near, None], slacks[near] / lengths[near])


def best_step(models: Quadratics, equal: Array, linear: Walls) -> tuple[Array, Array]:
    """Minimise output 0, with each other at 0 if `equal`, or else above it.

    Also returns the outputs' weights in the Lagrangian.
    """
    sizes = np.linalg.norm(models.slopes, axis=1) + 1e-100
    sizes[0] += np.linalg.norm(models.curvatures[0]) / models.slopes.shape[1] ** 0.5
    reach = sizes + np.linalg.norm(models.curvatures, axis=(1, 2))
    limits = np.arange(len(sizes)) > 0
    level, above = np.flatnonzero(equal), np.flatnonzero(limits & ~equal & (models.values < reach))
    shortfalls = np.where(equal, models.values, np.minimum(models.values, 0))
    scaled = Quadratics(
        limits * models.values / sizes,
        models.slopes / sizes[:, None],
        models.curvatures / sizes[:, None, None],
    )
    step, values = _solve(scaled, limits * shortfalls / sizes, level, above, linear)
    held = np.r_[level, above[values[above] < c.MET]]
    gradients, weights = scaled.gradients(step), 1.0 * ~limits
    touched = linear.tilts[linear.slacks + linear.tilts @ step < c.MET]
    normals = np.vstack([gradients[held], touched, step * (step @ step > 1 - c.MET)])
    weights[held] = -np.linalg.lstsq(normals.T, gradients[0], rcond=1e-4)[0][: len(held)]
    return step, weights * sizes[0] / sizes


def _solve(
    models: Quadratics, shortfalls: Array, level: Array, above: Array, linear: Walls
) -> tuple[Array, Array]:
    """One more unknown is what is left of the shortfalls, so that there is always a solution."""
    worst = np.abs(shortfalls).max()
    shares = -shortfalls / (worst + 1e-300)
    shares[0] = c.URGENCY
    tilts = np.column_stack([linear.tilts, np.zeros(len(linear.tilts))])
    last = np.eye(tilts.shape[1])[-1]

    def values(x: Array) -> Array:
        return models(x[:-1]) + shares * x[-1]

    def gradients(x: Array) -> Array:
        return np.column_stack([models.gradients(x[:-1]), shares])

    inequalities = {
        "type": "ineq",
        "fun": lambda x: np.concatenate(
            [values(x)[above], [1 - x[:-1] @ x[:-1], x[-1]], linear.slacks + tilts @ x]
        ),
        "jac": lambda x: np.vstack([gradients(x)[above], 2 * x * (last - 1), last, tilts]),
    }
    equalities = {
        "type": "eq",
        "fun": lambda x: values(x)[level],
        "jac": lambda x: gradients(x)[level],
    }
    found = minimize(
        lambda x: values(x)[0] - c.URGENCY * worst,
        worst * last,
        jac=lambda x: gradients(x)[0],
        method="SLSQP",
        constraints=[inequalities, equalities] if len(level) else [inequalities],
        options=c.SLSQP_OPTIONS,
    ).x
    found = np.nan_to_num(found, posinf=0, neginf=0)
    return found[:-1] / max(1.0, float(np.linalg.norm(found[:-1]))), values(found)
