"""Quadratic models of the cost and the constraints, each the least change to the last one.

That is Powell's (2004) idea. Here the change is a Gaussian process, measured in the region's own
shape, whose cubic and quartic terms take up what a quadratic cannot say of the far samples.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from ....types import Array
from . import constants as c
from .region import Region


@dataclass(frozen=True)
class Quadratics:
    """One for each output, by steps from the centre."""

    values: Array
    slopes: Array
    curvatures: Array

    def __call__(self, step: Array) -> Array:
        return self.values + (self.slopes + self.curvatures @ step / 2) @ step

    def gradients(self, step: Array) -> Array:
        return self.slopes + self.curvatures @ step

    def lowered(self, amounts: Array) -> Quadratics:
        return Quadratics(self.values - amounts, self.slopes, self.curvatures)

    def mapped(self, matrix: Array) -> Quadratics:
        """The same functions of `new`, where `step = new @ matrix`."""
        return Quadratics(self.values, self.slopes @ matrix.T, matrix @ self.curvatures @ matrix.T)


class Fit:
    """Remembers the last models, by moves in the cube, and how sure they are."""

    def __init__(self, centre: Array, outputs: int, radius: float) -> None:
        shape = outputs, centre.size
        self._last = Quadratics(np.zeros(outputs), np.zeros(shape), np.zeros((*shape, centre.size)))
        self._centre, self._radius, self._cubic = centre, radius, c.FIRST_CUBIC

    def update(
        self, region: Region, centre: Array, steps: Array, outputs: Array, mix: Array
    ) -> Quadratics:
        """Row 0 of `outputs` is the centre's. The outputs' sum by `mix` sets the smoothness."""
        axes, dual = region.axes, region.dual
        slopes = self._last.gradients(centre - self._centre) @ axes.T
        curvatures = self._last.mapped(axes).curvatures
        bends = ((steps @ curvatures) * steps).sum(axis=2).T / 2
        changes = outputs[1:] - outputs[0] - steps @ slopes.T - c.CURVATURE_MEMORY * bends

        own = axes * np.linalg.norm(dual, axis=1)
        own *= np.linalg.norm(steps) / np.linalg.norm(steps @ own)
        squares = (steps @ own) ** 2
        self._cubic *= (region.radius / self._radius) ** 2
        self._factorise(steps, c.OWN_SQUARES * squares @ squares.T, changes @ mix)

        # Rescaling is one more feature, unlike for each output, so it joins by Sherman-Morrison.
        sizes = (curvatures**2).sum(axis=(1, 2)) / len(axes)
        changes, bends = self._whiten(changes), self._whiten(bends)
        rescaling = (bends * changes).sum(0) / ((bends**2).sum(0) + sizes / c.RESCALING + 1e-300)
        changes -= bends * rescaling
        self.deviation = float(np.sqrt(np.mean((changes @ mix) ** 2)))
        weights = solve_triangular(self._factor.T, changes, check_finite=False).T * self._scales
        curvatures = curvatures * (c.CURVATURE_MEMORY + rescaling)[:, None, None]
        curvatures += 2 * (steps.T * weights[:, None]) @ steps
        curvatures += 2 * c.OWN_SQUARES * (own * (weights @ squares)[:, None]) @ own.T

        models = Quadratics(outputs[0], slopes + c.SLOPE * weights @ steps, curvatures)
        self._last, self._centre, self._radius = models.mapped(dual), centre, region.radius
        return models

    def slope_covariance(self, step: Array) -> Array:
        """The covariance of a slope at `step`, up to a factor."""
        cubic = self._cubic

        def rise(x: Array) -> Array:
            return c.SLOPE + x * (2 + cubic * x * (3 + 2 * cubic * x))

        square = step @ step
        explained = self._whiten(rise(self._steps @ step)[:, None] * self._steps)
        along = (2 + 6 * cubic * square * (1 + cubic * square)) * np.outer(step, step)
        return rise(square) * np.eye(step.size) + along - explained.T @ explained

    def _factorise(self, steps: Array, extra: Array, changes: Array) -> None:
        """With the cubic terms' weight halved, kept or doubled, whichever is likeliest."""
        lengths, products = np.linalg.norm(steps, axis=1), steps @ steps.T
        self._steps, self._scales = steps, 1 / (lengths * (1 + lengths))
        squared, scaling = products**2, np.outer(self._scales, self._scales)
        plain, trials = c.SLOPE * products + squared + extra, []
        for cubic in np.clip(self._cubic * np.array([1, 2, 0.5]), *c.CUBIC_RANGE):
            kernel = plain + cubic * squared * (products + cubic * squared / 2)
            noise = c.ROUGHNESS * cubic * lengths**c.ROUGH_POWER + c.JITTER * kernel.diagonal()
            self._factor = cholesky((kernel + np.diag(noise)) * scaling, True, check_finite=False)
            misfit = np.mean(self._whiten(changes[:, None]) ** 2) + 1e-300
            negative_log_likelihood = np.log(misfit) / 2 + np.log(self._factor.diagonal()).mean()
            trials.append((negative_log_likelihood, cubic, self._factor))
        _, self._cubic, self._factor = min(trials, key=lambda trial: trial[0])

    def _whiten(self, columns: Array) -> Array:
        scaled = columns * self._scales[:, None]
        return solve_triangular(self._factor, scaled, lower=True, check_finite=False)
