"""The step to the model's optimum, by the model's own gradient.

minimise f(x)  subject to  c(x) ≥ 0,  |x - centre| ≤ radius,  the bounds and the linear rows
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import Bounds, minimize

from ...space.linear import LinearRows
from ...types import Array
from . import constants as c
from .model import Model


def descend(model: Model, rows: LinearRows, radius: float) -> Array:
    """Minimise the cost within `radius` of the model's centre, under all constraints.

    An augmented Lagrangian (Nocedal and Wright 2006, section 17.4), in which the step and every
    function are scaled to a slope of 1. With λ' = ρ (g + λ / ρ - clip(g + λ / ρ)) for the limits g,
    each round minimises f + |λ'|² / 2ρ, and then takes λ' for λ.
    """
    centre = model.centre
    start, gradients = model.linearise(centre)
    learned = len(start) - 1
    slopes = gradients(np.eye(len(start)))
    norms = np.linalg.norm(slopes, axis=1)
    if not len(rows) and not learned:  # variables pressed against a bound promise nothing
        pressed = np.where(slopes[0] > 0, centre <= 0, centre >= 1)
        norms[0] = max(np.linalg.norm(slopes[0][~pressed]), 1e-3 * norms[0])
    scale = 1 / (radius * np.maximum(norms, np.r_[1e-12, np.full(learned, 1e-3 / model.spread)]))
    lengths, normals, level = rows.lengths, rows.normals, rows.matrix @ centre

    # The limits on the learned constraints, the ball, and the linear rows.
    tops = np.repeat([np.inf, 0.0], [learned - model.equalities, model.equalities])
    lower = np.r_[np.zeros(learned), -np.inf, (rows.lower - level) / (lengths * radius)]
    upper = np.r_[tops, 0.5, (rows.upper - level) / (lengths * radius)]
    multipliers = np.zeros(len(lower))

    def lagrangian(step: Array) -> tuple[float, Array, Array]:
        values, gradients = model.linearise(np.clip(centre + radius * step, 0, 1))
        shifted = np.concatenate([values[1:] * scale[1:], [step @ step / 2], normals @ step])
        shifted += multipliers / c.PENALTY
        forces = c.PENALTY * (shifted - np.clip(shifted, lower, upper))
        mix = scale * np.concatenate([[1.0], forces[:learned]])
        slope = (
            radius * gradients(mix[None])[0]
            + forces[learned] * step
            + forces[learned + 1 :] @ normals
        )
        return (values[0] - start[0]) * scale[0] + forces @ forces / (2 * c.PENALTY), slope, forces

    step, box = np.zeros(len(centre)), Bounds(-centre / radius, (1 - centre) / radius)
    limits = {"maxfun": c.DESCENT_STEPS, "maxiter": c.DESCENT_STEPS, "gtol": 1e-4, "ftol": 1e-7}
    for done in range(c.MULTIPLIER_ROUNDS):
        step = minimize(
            lambda s: lagrangian(s)[:2],
            step,
            jac=True,
            method="L-BFGS-B",
            bounds=box,
            options=limits,
        ).x
        previous, multipliers = multipliers, lagrangian(step)[2]
        if done and np.abs(multipliers - previous).max() < 1e-3:
            break
    point = np.clip(centre + radius * np.nan_to_num(step), 0, 1)
    return correct(model, rows, point) if learned else point


def correct(model: Model, rows: LinearRows, point: Array) -> Array:
    """Move `point` the least that makes it meet the learned constraints, by Newton's method."""
    held = np.zeros(1, dtype=bool)
    for _ in range(c.NEWTON_STEPS):
        values, gradients = model.linearise(point)
        index = np.arange(len(values))
        broken = (index > 0) & ((values < 0) | (index >= len(values) - model.equalities))
        if np.abs(values[broken]).max(initial=0) < 1e-10:
            break
        held, level = held | broken, rows.matrix @ point
        tight = (level < rows.lower + c.TIGHT) | (level > rows.upper - c.TIGHT)
        jacobian = np.vstack([gradients(np.eye(len(values))[held]), rows.take(tight)])
        residual = np.concatenate([values[held], rows.excess(point)[tight]])
        free = np.ones(len(point), dtype=bool)
        for _ in range(3):
            step = -np.linalg.lstsq(jacobian * free, residual, rcond=1e-6)[0]
            blocked = free & np.where(step < 0, point <= 0, point >= 1)
            if not blocked.any():
                break
            free &= ~blocked
        point = np.clip(
            point + step * min(1.0, model.spread / (np.linalg.norm(step) + 1e-300)), 0, 1
        )
    return point
