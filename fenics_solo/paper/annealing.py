"""Generalised simulated annealing (GSA) through SciPy."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from scipy.optimize import dual_annealing
from torch import Tensor

from ..types import Array
from .networks import as_tensor


def anneal(
    cost: Callable[[Tensor], Tensor], size: int, iterations: int, rng: np.random.Generator
) -> Array:
    """Minimise `cost` on the unit cube. The local search uses its exact gradient."""

    def value(point: Array) -> float:
        with torch.inference_mode():
            return float(cost(as_tensor(point[None])))

    def gradient(point: Array) -> Array:
        x = as_tensor(point[None]).requires_grad_()
        return torch.autograd.grad(cost(x).sum(), x)[0][0].double().cpu().numpy()

    bounds = [(0.0, 1.0)] * size
    local = {"method": "L-BFGS-B", "jac": gradient, "bounds": bounds}
    return dual_annealing(value, bounds, maxiter=iterations, minimizer_kwargs=local, seed=rng).x
