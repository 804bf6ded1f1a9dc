"""Which features make up the slope of one output.

Between two solved designs, the change of the output is the slope's integral along the path:

    f(x') - f(x) ≈ Σ_k w_k ∫ (φ_k(x) + φ_k(x')) / 2 · (x' - x)

That is one linear equation for the weights, however many variables there are. There are more
features than equations, so each has a prior variance, and those are trained on the marginal
likelihood (automatic relevance determination: MacKay 1992, Tipping 2001).

Adam's three lines are written out because making the first `torch.optim` optimiser takes 1.4 s,
which is most of a whole run with the twin.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ....types import Array
from ..stored import Stored
from . import constants as c


@dataclass(frozen=True)
class Equations(Stored):
    """The latest paths: each feature's integral and size, the path's length, the outputs' changes.

    Rows are held relative to the sizes, in single precision, as they are stored with the run.
    """

    NAMES = "rows", "log sizes", "errors", "changes"

    rows: Array
    log_sizes: Array
    errors: Array
    changes: Array

    @classmethod
    def none(cls, features: int, outputs: int) -> Equations:
        table = np.empty((0, features), dtype=np.float32)
        return cls(table, table, np.empty(0), np.empty((0, outputs)))

    def plus(
        self, row: Array, sizes: Array, length: float, longest: float, changes: Array
    ) -> Equations:
        log_sizes = np.log(sizes + 1e-300).astype(np.float32)
        relative = (row / np.exp(log_sizes.astype(float))).astype(np.float32)
        new = relative, log_sizes, length * (1 + c.CURVATURE * longest) + 1e-15, changes
        old = self.rows, self.log_sizes, self.errors, self.changes
        return Equations(
            *(
                np.concatenate([a, np.asarray(b)[None]])[-c.WINDOW :]
                for a, b in zip(old, new, strict=True)
            )
        )


class Regression:
    """A feature's log variance is a sum of terms: its own, and one for each of its labels.

    So evidence for one field or scale lifts all the features that use it. `parameters` has a row
    for the terms and two for Adam's averages, and is all that this remembers.
    """

    def __init__(self, labels: Array, log_prior: Array) -> None:
        labels = np.vstack([labels, np.arange(log_prior.size)])
        counts = labels.max(axis=1) + 1
        self._terms = torch.from_numpy(labels + (np.cumsum(counts) - counts)[:, None])
        deviations = np.repeat([*[c.SHARED_PRIOR] * (len(counts) - 1), c.OWN_PRIOR], counts)
        self._deviations = torch.from_numpy(np.r_[deviations, c.NOISE_PRIOR])
        self._log_prior = torch.from_numpy(log_prior)
        self.parameters = np.zeros((3, len(self._deviations)))

    @torch.inference_mode()
    def fit(self, equations: Equations, output: int, sizes: Array, new: int) -> None:
        """Train for `new` equations, and solve for the weights of features of these `sizes`."""
        terms, momentum, power = torch.from_numpy(self.parameters)
        self.typical, self._sizes = 0.0, sizes + 1e-300
        if not equations.changes[:, output].any():
            self._prior = self._variances(terms)[0]
            return
        latest = np.exp(equations.log_sizes[-1].astype(float))
        sizes = np.maximum(sizes, c.VANISHED * latest)
        self._sizes = np.where(sizes > c.ABSENT, sizes, np.inf)
        ratios = (
            torch.from_numpy(equations.log_sizes - np.log(self._sizes)).clamp(*c.LOG_RATIOS).exp()
        )
        if new and len(ratios) > 1:
            self._whiten(equations, output, ratios, terms)
            for _ in range(c.STEPS * min(new, 2)):
                ascent = self._gradient(terms)
                momentum = torch.lerp(ascent, momentum, c.MOMENTA[0])
                power = torch.lerp(ascent * ascent, power, c.MOMENTA[1])
                terms = terms + c.LEARNING_RATE * momentum / (power.sqrt() + c.DAMPING)
            self.parameters = torch.stack([terms, momentum, power]).numpy()
        self._whiten(equations, output, ratios, terms)
        self._solve(terms)

    @torch.inference_mode()
    def draw(self, rng: np.random.Generator, spread: float) -> Array:
        """The weights' posterior mean, plus `spread` times a draw from their uncertainty."""
        guess = torch.from_numpy(rng.standard_normal(len(self._prior))) * self._prior.sqrt()
        if not self.typical:
            return guess.numpy() / self._sizes
        # Matheron's rule turns a draw from the prior into one from the posterior.
        noise = torch.from_numpy(rng.standard_normal(len(self._changes))) * self._noise.sqrt()
        guess -= self._prior * (self._inverse @ (self._rows @ guess + noise) @ self._rows)
        return (
            self.mean
            + spread * self.typical * float(self._amplitude.sqrt()) * guess.numpy() / self._sizes
        )

    @property
    def mean(self) -> Array:
        if not self.typical:
            return np.zeros(self._sizes.size)
        return self.typical * (self._prior * (self._dual @ self._rows)).numpy() / self._sizes

    def _whiten(self, equations: Equations, output: int, ratios: Tensor, terms: Tensor) -> None:
        """Scale each equation by its likely error, which follows the size of the slope then."""
        sizes = (ratios.square() @ self._variances(terms)[0]).sqrt()
        errors = torch.from_numpy(equations.errors) * sizes
        changes = torch.from_numpy(equations.changes[:, output]) / errors
        self.typical = float(changes[changes != 0].abs().quantile(c.TYPICAL))
        trust = torch.from_numpy(1 / (1 + np.arange(len(errors))[::-1] / c.HALF_LIFE))
        self._rows = torch.from_numpy(equations.rows) * ratios * (trust / errors)[:, None]
        self._changes = (changes / self.typical).clamp(-c.CLIFF, c.CLIFF) * trust

    def _variances(self, terms: Tensor) -> tuple[Tensor, Tensor]:
        scaled = terms * self._deviations
        shares = (self._log_prior + scaled[self._terms].sum(0)).softmax(0)
        return shares, (c.FIRST_NOISE + scaled[-1]).exp()

    def _solve(self, terms: Tensor) -> tuple[Tensor, Tensor]:
        shares, noise = self._variances(terms)
        self._prior, self._noise = shares + c.EVEN_SHARE / len(shares), noise + c.LEAST_NOISE
        kernel = self._rows * self._prior @ self._rows.T
        kernel.diagonal().add_(self._noise + 1e-12 * kernel.trace())
        self._inverse = torch.cholesky_inverse(torch.linalg.cholesky(kernel))
        self._dual = self._inverse @ self._changes
        self._amplitude = self._dual @ self._changes / len(kernel)
        return shares, noise

    def _gradient(self, terms: Tensor) -> Tensor:
        """Of the log posterior (Rasmussen and Williams 2006, equation 5.9), in closed form."""
        shares, noise = self._solve(terms)
        by_kernel = (self._dual.outer(self._dual) / self._amplitude - self._inverse) / 2
        by_feature = shares * (by_kernel @ self._rows * self._rows).sum(0)
        by_feature -= shares * by_feature.sum()
        by_term = torch.zeros_like(terms).index_add_(
            0, self._terms.ravel(), by_feature.repeat(len(self._terms))
        )
        by_term[-1] = noise * by_kernel.trace()
        return by_term * self._deviations - terms
