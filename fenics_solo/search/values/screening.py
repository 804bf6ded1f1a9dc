"""Rank candidates by their expected improvement (Jones, Schonlau and Welch 1998).

    EI(x) = σ (z Φ(z) + φ(z)),    z = (incumbent - mean) / σ

Under constraints it is multiplied by the chance that all hold (Gardner et al. 2014).
"""

from __future__ import annotations

import numpy as np
from scipy.special import erfcx, log_ndtr, ndtr

from ...types import Array
from . import constants as c
from .model import Model


class Screening:
    """Scores are the log of expected improvement times the chance of a feasible success."""

    def __init__(self, model: Model, points: Array) -> None:
        self._model, self._cost = model, model.cost.posterior(points)
        self._variance, self._incumbent = self._cost.variance, model.incumbent
        self._assumed: list[Array] = []
        self._log_chance = np.zeros(len(points))
        if model.constrained:
            mean, variance, _ = model.limits.posterior(points)
            deviation = np.sqrt(variance)[:, None] * model.limits.amplitude + 1e-12
            slacks, residuals = np.hsplit(mean / deviation, [model.inequalities])
            density = -(residuals**2) / 2 - np.log(deviation[:, model.inequalities :])
            self._log_chance += log_ndtr(slacks).sum(axis=1) + density.sum(axis=1)
        if model.risky:
            self._log_chance += 2 * np.log(
                np.clip((model.risk.mean(points)[:, 0] + 1) / 2, c.LEAST_CHANCE, 1)
            )

    def scores(self, exploration: float = 1.0) -> Array:
        """`exploration` scales the uncertainty: near 0, only the prediction counts."""
        deviation = exploration * np.sqrt(self._variance) * self._model.cost.amplitude[0]
        scores = np.log(deviation) + self._log_chance
        if self._model.feasible:
            scores += _log_excess((self._incumbent - self._cost.mean[:, 0]) / deviation)
        return np.nan_to_num(scores, nan=-1e300)

    def assume(self, i: int) -> None:
        """Take candidate `i` to turn out as predicted, so that the next choice is unlike it.

        This is the kriging believer of Ginsbourger, Le Riche and Carraro (2010).
        """
        column = self._cost.covariance_with(i) - sum(known * known[i] for known in self._assumed)
        self._assumed.append(column / np.sqrt(max(column[i], 1e-14) + self._model.cost.noise))
        self._variance = np.maximum(self._variance - self._assumed[-1] ** 2, 1e-14)
        if self._log_chance[i] > np.log(0.5):
            self._incumbent = min(self._incumbent, self._cost.mean[i, 0])


def _log_excess(z: Array) -> Array:
    """log E[max(z + N(0, 1), 0)], with no underflow far into the tail (Ament et al. 2023)."""
    above, below, peak = np.maximum(z, 0), np.clip(z, -1e3, 0), 1 / np.sqrt(2 * np.pi)
    upper = np.log(above * ndtr(above) + peak * np.exp(-(above**2) / 2))
    lower = np.log(peak + below / 2 * erfcx(-below / np.sqrt(2))) - below**2 / 2
    return np.where(z > 0, upper, lower)
