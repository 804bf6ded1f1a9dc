"""TuRBO-1 (Eriksson et al. 2019) on BoTorch's default Gaussian process."""

from __future__ import annotations

import math
import warnings
from typing import Any

import numpy as np
import torch
from scipy.stats import qmc

from runners.peers import Box
from runners.scoring import Scorer

BATCH, MOST_INITIAL = 4, 20
FIRST_SIDE, LEAST_SIDE, MOST_SIDE = 0.8, 2**-7, 1.6
SUCCESSES, GAIN = 3, 1e-3  # so many batches in a row, each with this gain, double the side
FIT_STEPS = 20  # of L-BFGS in each loop, from the last loop's hyperparameters


def turbo(score: Scorer, seed: int) -> None:
    warnings.filterwarnings("ignore", module="botorch|gpytorch|linear_operator")
    torch.manual_seed(seed)
    rng, box = np.random.default_rng(seed), Box(score)
    widths = box.top + box.integer  # each discrete value has an equal share of the unit range

    def merit(point: Any) -> float:
        return box.merit(point * widths - box.integer / 2)

    size, first = widths.size, [(box.start + box.integer / 2) / widths]
    while True:
        survey = qmc.LatinHypercube(size, seed=rng).random(min(2 * size, MOST_INITIAL))
        _descend(merit, np.vstack([*first, survey]))
        first = []


def _descend(merit: Any, points: Any) -> None:
    """One trust region, until it has shrunk to nothing."""
    values = np.array([merit(point) for point in points])
    side, streak, model = FIRST_SIDE, 0, None
    failures = math.ceil(max(points.shape[1], 4) / BATCH)
    while side >= LEAST_SIDE:
        model, best = _fitted(points, values, model), values.min()
        batch = _most_promising(model, points[values.argmin()], side, best)
        points, values = np.vstack([points, batch]), np.r_[values, [merit(x) for x in batch]]
        gained = values.min() < best - GAIN * abs(best)
        streak = max(streak, 0) + 1 if gained else min(streak, 0) - 1
        if streak in (SUCCESSES, -failures):
            side, streak = min(2 * side, MOST_SIDE) if gained else side / 2, 0


def _fitted(points: Any, values: Any, last: Any) -> Any:
    from botorch.models import SingleTaskGP
    from botorch.optim.fit import fit_gpytorch_mll_scipy
    from gpytorch.mlls import ExactMarginalLogLikelihood

    model = SingleTaskGP(torch.as_tensor(points), -torch.as_tensor(values)[:, None])  # it maximises
    if last is not None:
        model.load_state_dict(dict(last.named_parameters()), strict=False)
    likelihood = ExactMarginalLogLikelihood(model.likelihood, model)
    fit_gpytorch_mll_scipy(likelihood, options={"maxiter": FIT_STEPS})
    return model.eval()


def _most_promising(model: Any, centre: Any, side: float, best: float) -> Any:
    """By log expected improvement, which beat Thompson sampling on three problems of three."""
    from botorch.acquisition import qLogExpectedImprovement
    from botorch.optim import optimize_acqf

    scales = model.covar_module.lengthscale.detach().numpy().ravel()
    reach = side / 2 * scales / np.exp(np.log(scales).mean())
    bounds = torch.as_tensor(np.clip([centre - reach, centre + reach], 0, 1))
    batch, _ = optimize_acqf(
        qLogExpectedImprovement(model, -best), bounds, BATCH, num_restarts=2, raw_samples=64,
        options={"maxiter": 50}, retry_on_optimization_warning=False,
    )  # fmt: skip
    return batch.numpy()
