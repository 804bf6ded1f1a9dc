"""Which few columns explain a short vector of data: the subset with the greatest evidence.

For y = Φ w + e with e ~ N(0, σ² K), unit Cauchy priors on k weights and σ at its most likely,

    -2 log p(y) ≈ (n - k) (1 + log σ²) + log det K + log det Φᵀ K⁻¹ Φ + Σ (2 log(1 + w²) + cost)
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...types import Array
from .. import constants as c


class Subset(NamedTuple):
    """A lower `score` is better. `error` is σ."""

    score: float
    columns: tuple[int, ...]
    weights: Array
    error: float


def cost_among(counts: Array) -> Array:
    """Price a column that has so many like it, so that luck earns nothing."""
    return 2 * np.log(counts)


def scored(table: Array, data: Array, costs: Array, columns: Sequence[int]) -> Subset:
    """Here and below the rows are white, so log det K is left to the caller."""
    chosen, free = table[:, list(columns)], len(data) - len(columns)
    weights, _, _, singular = np.linalg.lstsq(chosen, data, rcond=1e-14)
    error = max(float(np.linalg.norm(data - chosen @ weights)) / np.sqrt(free), c.VALUE_NOISE)
    # A weight that the data leave looser than its prior does is no cheaper for that.
    volume = np.log(np.maximum(singular, error)).sum()
    prior = 2 * np.log1p(weights**2).sum() + costs[list(columns)].sum()
    return Subset(
        free * (1 + 2 * np.log(error)) + 2 * volume + prior, tuple(columns), weights, error
    )


def best_subset(table: Array, data: Array, costs: Array, tolerance: float) -> Subset:
    """Run a beam search that begins with all pairs, as in (u - 1)² neither term fits alone."""
    best = scored(table, data, costs, ())
    beam: list[tuple[int, ...]] = [(i,) for i in range(table.shape[1])]
    singles = _extensions(table, data, costs, [()], c.BEAM)
    for size in range(1, min(c.MOST_SUMMANDS, len(data) - 1, table.shape[1]) + 1):
        tried = singles if size == 1 else _extensions(table, data, costs, beam, c.BEAM)
        best = min([best, *(scored(table, data, costs, columns) for columns in tried)], key=_score)
        if best.error < tolerance or not tried:
            break
        beam = tried if size > 1 or len(beam) > c.MOST_PAIRED else beam
    return best


def forward_subset(table: Array, data: Array, costs: Array, most: int) -> list[Subset]:
    """Yield each subset along a greedy search, from the empty one."""
    path: list[tuple[int, ...]] = [()]
    for _ in range(min(most, len(data) - 1)):
        path += _extensions(table, data, costs, path[-1:], 1)
    return [scored(table, data, costs, columns) for columns in path]


def _score(subset: Subset) -> float:
    return subset.score


def _extensions(
    table: Array, data: Array, costs: Array, beam: Sequence[tuple[int, ...]], width: int
) -> list[tuple[int, ...]]:
    """Return the best subsets with one more column than some member of `beam`, by their
    residuals."""
    members, count = np.array(beam, dtype=int).reshape(len(beam), -1), table.shape[1]
    bases = np.linalg.qr(table.T[members].swapaxes(1, 2))[0].swapaxes(1, 2)
    left = data - np.einsum("bkn,bk->bn", bases, bases @ data)
    squares = (table * table).sum(axis=0)
    lengths = squares - ((bases @ table) ** 2).sum(axis=1)
    total = (left * left).sum(axis=1, keepdims=True)
    rest = np.maximum(total - (left @ table) ** 2 / np.maximum(lengths, 1e-300), 1e-15 * total)
    free = len(data) - members.shape[1] - 1
    scores = free * np.log(rest + 1e-300) + costs + costs[members].sum(axis=1, keepdims=True)
    scores[lengths <= 1e-13 * squares] = np.inf
    flat = scores.ravel()
    found: dict[tuple[int, ...], None] = {}
    most = min(width * (members.shape[1] + 1), flat.size - 1)
    nearest = np.argpartition(flat, most)[: most + 1]
    for place in nearest[np.lexsort((nearest, flat[nearest]))].tolist():
        if np.isfinite(flat[place]):
            found[tuple(sorted((*beam[place // count], place % count)))] = None
    return list(found)[:width]
