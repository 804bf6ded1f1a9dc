"""The paper's "Direct" baseline: MMA on finite differences of the charging time itself."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from dolfin_adjoint import Constant, Control

from fenics_solo import BlackBoxFunctional, MMASolver
from fenics_solo.history import History

FIRST_STEP, LEAST_STEP = 0.3, 0.01  # only a long step sees the gain from joining two pieces
ITERATIONS, GAIN = 10, 0.01


def restarted_mma(objective: Callable[[Any], float], size: int, parameters: dict[str, Any]) -> Any:
    """MMA stalls at jumps, so it restarts from its best, with half the step after a poor gain."""
    # A flat field has no gradient.
    design, value = np.random.default_rng(parameters["seed"]).random(size), math.inf
    history, step = History(), FIRST_STEP
    while step > LEAST_STEP and (left := parameters["max_evaluations"] - len(history)):
        functional = BlackBoxFunctional(lambda x: objective(x.values()), Control(Constant(design)))
        stage = {"difference_step": step, "max_evaluations": min(left, ITERATIONS * (size + 1))}
        solver = MMASolver(functional, parameters | stage, bounds=(0, 1))
        solver.solve()
        for evaluation in solver.result.history:
            history.append(evaluation)
        history.loops += solver.result.history.loops
        if solver.result.interrupted:
            break
        if solver.result.fun > (1 - GAIN) * value:
            step /= 2
        design, value = solver.result.x, solver.result.fun
    return history.result(solver.result.message, not solver.result.interrupted)
