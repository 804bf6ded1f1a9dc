"""Find the model's optimum to the last digits, within the metric's ellipsoid. For few variables."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy.optimize import minimize

from ...space.linear import LinearRows, dense
from ...types import Array
from .descent import correct, descend
from .model import Model

_LIMITS = {"maxiter": 25, "ftol": 1e-9}
_SOLVED = 0, 9  # SLSQP's codes for convergence, and for the end of its iterations
_MOST_WALLS = 200  # beyond that its dense steps are slow
_HAIR = 1e-12  # a variable this near its bound belongs on it


def descend_exactly(model: Model, rows: LinearRows, radius: float) -> Array:
    """As `descend`, to which it falls back. Steps are measured in the ellipsoid's axes."""
    centre = model.centre
    axes = radius * model.metric.unturned(np.eye(centre.size))
    tilts, slacks = _walls(rows, centre, axes)
    if len(slacks) > _MOST_WALLS:
        return descend(model, rows, radius)
    start, gradients = model.linearise(centre)
    outputs, split = np.eye(len(start)), len(start) - model.equalities
    floors = np.r_[1e-300, np.full(len(start) - 1, 1e-3 * radius / model.spread)]
    scale = 1 / np.maximum(np.linalg.norm(gradients(outputs) @ axes, axis=1), floors)

    @lru_cache(1)
    def at(step: bytes) -> tuple[Array, Array]:
        values, gradients = model.linearise(np.clip(centre + np.frombuffer(step) @ axes, 0, 1))
        return (values - start * outputs[0]) * scale, gradients(outputs * scale) @ axes

    inequalities = {
        "type": "ineq",
        "fun": lambda s: np.r_[at(s.tobytes())[0][1:split], (1 - s @ s) / 2, slacks + tilts @ s],
        "jac": lambda s: np.vstack([at(s.tobytes())[1][1:split], -s, tilts]),
    }
    equalities = {
        "type": "eq",
        "fun": lambda s: at(s.tobytes())[0][split:],
        "jac": lambda s: at(s.tobytes())[1][split:],
    }
    found = minimize(
        lambda s: at(s.tobytes())[0][0],
        np.zeros(centre.size),
        jac=lambda s: at(s.tobytes())[1][0].copy(),
        method="SLSQP",
        constraints=[inequalities, equalities] if model.equalities else [inequalities],
        options=_LIMITS,
    )
    if found.status not in _SOLVED or not np.isfinite(found.x).all():
        return descend(model, rows, radius)
    point = centre + found.x / max(1.0, float(np.linalg.norm(found.x))) @ axes
    point = np.where(point < _HAIR, 0, np.where(point > 1 - _HAIR, 1, point))
    return correct(model, rows, point) if len(start) > 1 else point


def _walls(rows: LinearRows, centre: Array, axes: Array) -> tuple[Array, Array]:
    """The bounds and rows that cut the ellipsoid, as `slacks + tilts @ step >= 0`."""
    normals = np.vstack([np.eye(centre.size), dense(rows.matrix)])
    level, tilts = normals @ centre, np.vstack([normals @ axes, -normals @ axes])
    lower, upper = np.r_[np.zeros(centre.size), rows.lower], np.r_[np.ones(centre.size), rows.upper]
    slacks, lengths = np.r_[level - lower, upper - level], np.linalg.norm(tilts, axis=1)
    near = slacks < lengths
    return tilts[near] / lengths[near, None], slacks[near] / lengths[near]
