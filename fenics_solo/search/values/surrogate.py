"""A network whose hidden layers are trained online and whose output layer is solved exactly.

That is a Gaussian process with learned features (Rasmussen and Williams 2006, algorithm 2.1):

    mean(x) = k(x)ᵀ (K + σ² I)⁻¹ y,    variance(x) = k(x, x) - k(x)ᵀ (K + σ² I)⁻¹ k(x)

It is written on SciPy's Cholesky routines because a step asks for some fifty means with their
gradients. For 100 samples of 25 variables one takes 0.09 ms here, and 4.6 ms in GPyTorch.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import LinAlgError, cho_solve, cholesky, solve_triangular

from ...space.geometry import Geometry
from ...types import Array
from . import constants as c
from .network import Features, Network, gram, radial_units

Gradients = Callable[[Array], Array]


class Posterior(NamedTuple):
    """Variances are in units of each output's `amplitude` squared."""

    mean: Array
    variance: Array
    covariance_with: Callable[[int], Array]


class Surrogate:
    """Call `train`, `factorise` and `solve` in turn. Targets have one column an output."""

    def __init__(self, geometry: Geometry, noise: float, without: frozenset[str]) -> None:
        self.network = Network(geometry, noise, without)
        self._adam = torch.optim.Adam(
            self.network.parameters(), lr=c.LEARNING_RATE, betas=c.MOMENTA, fused=True
        )

    def train(self, points: Array, targets: Array, centre: Array, steps: int) -> None:
        """Raise the marginal likelihood (Rasmussen and Williams 2006, equation 5.9).

        The output layer can fit any targets, so the training error says nothing. The likelihood
        rewards the features under which they are least surprising, and needs no held-out data.
        """
        x, y = torch.from_numpy(points), torch.from_numpy(targets - targets.mean(axis=0))
        for _ in range(steps):
            layers, features = self.network(x, torch.from_numpy(centre))
            kernel = gram(features, features)
            with torch.no_grad():
                noisy = kernel.clone()
                noisy.diagonal().add_(layers.noise + c.JITTER * kernel.diagonal().max())
                factor, failed = torch.linalg.cholesky_ex(noisy)
                if failed:
                    return
                inverse = torch.cholesky_inverse(factor)
                weights = inverse @ y
                weights /= ((weights * y).mean(0).abs() + 1e-100).sqrt()
                by_kernel = (inverse - weights @ weights.T / y.shape[1]) / 2
            self._adam.zero_grad()
            loss = (by_kernel * kernel).sum() + by_kernel.trace() * layers.noise
            (loss + self.network.penalty()).backward()
            if not torch.nn.utils.clip_grad_norm_(
                self.network.parameters(), c.LARGEST_GRADIENT
            ).isfinite():
                return
            self._adam.step()

    def factorise(self, points: Array, centre: Array) -> None:
        with torch.no_grad():
            layers, features = self.network(torch.from_numpy(points), torch.from_numpy(centre))
        self._layers = layers.as_arrays()
        self._samples = Features(features.radial.numpy(), features.direct.numpy())
        self._half_norms = (self._samples.radial**2).sum(axis=1) / 2
        kernel = gram(self._samples, self._samples)
        diagonal = kernel.diagonal().copy()
        self.noise = float(self._layers.noise) + c.JITTER * diagonal.max()
        while True:
            np.fill_diagonal(kernel, diagonal + self.noise)
            try:
                self._factor = cholesky(kernel, lower=True)
                return
            except LinAlgError:
                self.noise *= 100

    def negative_log_likelihood(self, targets: Array) -> Array:
        """For each column, the negative log likelihood a sample, up to a constant."""
        whitened = self._whiten(targets - targets.mean(axis=0))
        return np.log((whitened**2).mean(axis=0) + 1e-300) / 2

    def solve(self, targets: Array) -> None:
        level = targets.mean(axis=0)
        self._weights = cho_solve((self._factor, True), targets - level, check_finite=False)
        self._direct_weights = self._samples.direct.T @ self._weights
        self._bias = level + self._weights.sum(axis=0)
        self.amplitude = np.sqrt(np.abs((self._weights * (targets - level)).mean(axis=0)) + 1e-100)
        self.denoised = targets - self._weights * self.noise

    def mean(self, points: Array) -> Array:
        return self._mean(self._layers.features(self._layers.offsets(points)))

    def posterior(self, points: Array) -> Posterior:
        features = self._layers.features(self._layers.offsets(points))
        explained = self._whiten(gram(self._samples, features))
        variance = 2 + (features.direct**2).sum(axis=1) - (explained**2).sum(axis=0)

        def covariance_with(i: int) -> Array:
            one = Features(features.radial[i : i + 1], features.direct[i : i + 1])
            return gram(features, one)[:, 0] - explained.T @ explained[:, i]

        return Posterior(self._mean(features), np.maximum(variance, 1e-14), covariance_with)

    def linearise(self, point: Array) -> tuple[Array, Gradients]:
        """The outputs at `point`, and a map from rows of output weights to their gradients."""
        offsets = self._layers.offsets(point)
        (z,), (direct,) = self._layers.features(offsets[None])
        units = 1 / (1 + z @ z / 2 + self._half_norms - self._samples.radial @ z)

        def gradients(mix: Array) -> Array:
            pull = mix @ self._weights.T * units**2
            by_z = pull @ self._samples.radial - pull.sum(axis=1)[:, None] * z
            return self._layers.backward(
                point, offsets, Features(by_z, mix @ self._direct_weights.T)
            )

        return units @ self._weights + direct @ self._direct_weights + self._bias, gradients

    def _mean(self, features: Features) -> Array:
        units = radial_units(features.radial, self._samples.radial)
        return units @ self._weights + features.direct @ self._direct_weights + self._bias

    def _whiten(self, columns: Array) -> Array:
        return solve_triangular(self._factor, columns, lower=True, check_finite=False)
