"""Sparse Bayesian regression (Tipping 2001), with one prior variance for each group of columns."""

from __future__ import annotations

import numpy as np
from scipy.linalg import qr, solve_triangular

from ...types import Array
from ..constants import LEAST_RELEVANCE, RELEVANCE_ROUNDS, ROUND_OFF


def relevant_weights(
    table: Array, wanted: Array, groups: Array, least_noise: float, independent: int
) -> Array:
    """Weights for `table @ weights ≈ wanted`, which are zero in the groups that it does not need.

    With the posterior N(μ, Σ), each round sets a group's variance to |μ|² / Σ_i γ_i, where
    γ_i = 1 - Σ_ii / variance says how well weight i is determined (Tipping's equations 16 and 17).
    The misfit is mostly systematic, so the rows count as so many `independent` ones at most.
    """
    norms, count = np.linalg.norm(table, axis=0), table.shape[1]
    live, weights = np.flatnonzero(norms > ROUND_OFF * least_noise), np.zeros(count)
    # QR, as the normal equations would lose the digits by which a law holds beyond its data.
    triangle = _triangle(np.column_stack([table[:, live] / norms[live], wanted]))
    reduced, target, kept = triangle[:, :-1], triangle[:, -1], np.arange(live.size)
    deviations = np.full(live.size, np.linalg.norm(target) + least_noise)
    noise, mean = least_noise, np.zeros(live.size)
    for _ in range(RELEVANCE_ROUNDS):
        if not (size := kept.size):
            return weights
        stacked = np.zeros((len(target) + size, size + 1))
        stacked[: len(target)] = np.column_stack([reduced[:, kept] * deviations, target]) / noise
        stacked[len(target) :, :size] = np.eye(size)
        solved = _triangle(stacked)
        root = solve_triangular(solved[:size, :size], np.eye(size), check_finite=False)
        mean = deviations * (root @ solved[:size, -1])
        weights[:] = 0
        weights[live[kept]] = mean / norms[live[kept]]
        misfit = np.linalg.norm(reduced[:, kept] @ mean - target)
        before, noise = noise, max(misfit / np.sqrt(min(len(table), independent)), least_noise)
        members = groups[live[kept]]
        determined = np.bincount(members, 1 - (root * root).sum(axis=1))[members]
        variances = np.bincount(members, mean * mean)[members] / np.maximum(determined, 1e-300)
        stays = determined > LEAST_RELEVANCE
        if stays.all() and np.allclose([noise, *variances**0.5], [before, *deviations], 0.05, 0):
            break
        kept, deviations = kept[stays], np.sqrt(variances[stays])
    return weights


def _triangle(matrix: Array) -> Array:
    return qr(matrix, mode="r", overwrite_a=True, check_finite=False)[0][: matrix.shape[1]]
