"""A step of the method of moving asymptotes (Svanberg 1987).

With asymptotes at a distance r on both sides, and P and Q the pulls down and up on a variable, the
Lagrangian's approximation P r² / (r - d) + Q r² / (r + d) is least at

    d = r (√Q - √P) / (√Q + √P).

That depends only on the ratio of the pulls, so it copes with slopes that span many decades. Each
constraint adds its slope to the pulls, times the multiplier that just makes it hold.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...types import Array, Matrix
from . import constants as c
from .regions import Regions


@dataclass(frozen=True)
class Asymptotes:
    """Their `distance` from each variable, and its `last` move."""

    distance: Array
    last: Array

    @classmethod
    def first(cls, size: int) -> Asymptotes:
        return cls(np.full(size, c.FIRST_ASYMPTOTE, np.float32), np.zeros(size, np.float32))

    def after(self, move: Array, bold: bool, noisy: bool) -> Asymptotes:
        """Further from a variable that goes on, and nearer to one that turns (his 12 and 13)."""
        relax, farthest = (
            (c.BOLD_RELAX, c.BOLD_FARTHEST) if bold else (c.RELAX, c.FARTHEST_ASYMPTOTE)
        )
        factors = np.array([1, relax, c.TIGHTEN], dtype=np.float32)
        distance = self.distance * factors[np.sign(move * self.last).astype(int)]
        nearest = c.NEAREST_ASYMPTOTE if noisy else c.NEAREST_SURE_ASYMPTOTE
        return Asymptotes(np.clip(distance, nearest, farthest), move.astype(np.float32))

    def tightened(self, move: Array, size: float) -> Asymptotes:
        """So that no variable goes much more than half as far as in the `move` that failed."""
        distance = np.minimum(self.distance, np.abs(move).max() / size) * c.RETREAT
        return Asymptotes(np.maximum(distance, c.NEAREST_SURE_ASYMPTOTE), 0 * self.last)


class Linearised(NamedTuple):
    """`lower <= (weights * slope) @ move <= upper`."""

    slope: Array
    lower: float
    upper: float
    is_curved: bool = False  # it is no linear row


class Rows(NamedTuple):
    """`lower <= matrix @ move <= upper`, for more rows than can be taken one at a time.

    The search for the multipliers starts from the `earlier` step's, if there was one.
    """

    matrix: Matrix
    lower: Array
    upper: Array
    earlier: Array | None = None


class Step:
    """`move` goes down `slope` from `point`, and is shortened by `size`.

    Slopes are per unit measure, and a `noisy` one is damped where it is weak. `multipliers` are
    those of the `constraints` and then of the `rows`, and `pull` is the Lagrangian's slope.
    """

    _damping = c.SIGNED_PULL

    def __init__(
        self,
        point: Array,
        slope: Array,
        constraints: Sequence[Linearised],
        rows: Rows | None,
        regions: Regions,
        asymptotes: Asymptotes,
        size: float,
        noisy: bool,
    ) -> None:
        self._weights = weights = regions.weights
        self.dual: Array | None = None
        self._point, self._shaping = point, regions.space.shaping
        self._distance = size * asymptotes.distance
        limits = self._prepare(point + regions.zero, asymptotes, size)
        limits = np.maximum(limits[0], -point), np.minimum(limits[1], 1 - point)
        self._limits = [limit.astype(np.float32) for limit in limits]
        slopes = slope, *(it.slope for it in constraints)
        units = np.array([np.abs(it) @ weights or 1.0 for it in slopes])
        pulls = _split(slope / units[0])
        pulls += c.LEAST_PULL + noisy * self._damping * (pulls @ weights).min() ** 2
        scaled = [
            Linearised(it.slope / unit, it.lower / unit, it.upper / unit, it.is_curved)
            for it, unit in zip(constraints, units[1:], strict=True)
        ]
        if rows is None:
            multipliers, move = self._one_at_a_time(pulls, scaled)
        else:
            multipliers, move = self._all_at_once(pulls, scaled, rows)
        # Single precision must not leave a variable a hair from its bound.
        lowest, highest = move <= self._limits[0], move >= self._limits[1]
        self.move = move if self._shaping else np.select([lowest, highest], limits, move)
        self.in_reach = bool(
            np.all(np.abs(multipliers[: len(scaled)]) < np.sinh(c.HIGHEST_MULTIPLIER) / 2)
        )
        own, of_rows = np.split(multipliers * units[0], [len(scaled)])
        own = own / units[1:]
        self.multipliers = np.r_[own, of_rows]
        self.pull = slope + sum(m * it.slope for m, it in zip(own, constraints, strict=True))
        if rows is not None:
            self.pull = self.pull + of_rows @ rows.matrix / weights

    def _prepare(self, density: Array, asymptotes: Asymptotes, size: float) -> tuple[Array, Array]:
        """Return how far each variable may fall, and rise."""
        self._carried = size * c.MOMENTUM * asymptotes.last
        fall = np.minimum(c.MOVE_LIMIT, c.FALL_SHARE * density + c.LEAST_FALL)
        return -size * fall, np.array(size * c.MOVE_LIMIT)

    def _free_move(self, pulls: Array) -> Array:
        down, up = np.sqrt(pulls)
        return self._distance * (up - down) / (up + down) + self._carried

    def _effect(self, move: Array, constraint: Linearised) -> Array:
        """Return what multiplies a constraint's slope."""
        return move

    def _move(self, pulls: Array) -> Array:
        move = self._free_move(pulls)
        np.minimum(np.maximum(move, self._limits[0], out=move), self._limits[1], out=move)
        if self._shaping is None:
            return move
        return self._shaping.projected((self._point + move).clip(0, 1)) - self._point

    def _one_at_a_time(self, own: Array, constraints: Sequence[Linearised]) -> tuple[Array, Array]:
        """Coordinate ascent on the dual."""
        multipliers, move = np.zeros(len(constraints)), self._move(own)
        for _ in range(c.SWEEPS if len(constraints) > 1 else 1):
            before = multipliers.copy()
            for i, constraint in enumerate(constraints):
                others = (
                    _split(m * it.slope)
                    for j, (m, it) in enumerate(zip(multipliers, constraints, strict=True))
                    if m and j != i
                )
                multipliers[i], move = self._multiplier(sum(others, own), constraint)
            if np.allclose(multipliers, before, rtol=1e-3):
                break
        return multipliers, move

    def _multiplier(self, pulls: Array, constraint: Linearised) -> tuple[float, Array]:
        """By bisection, and then the blend of the last two moves that meets the limit exactly."""
        row, free = self._weights * constraint.slope, self._move(pulls)
        level = float(row @ self._effect(free, constraint))
        goal = min(max(level, constraint.lower), constraint.upper)
        if goal == level:
            return 0.0, free
        sign = np.sign(level - goal)
        pull = _split(sign * constraint.slope)
        ends = {True: (0.0, abs(level - goal), free)}  # by whether the limit is still broken
        guess = c.HIGHEST_MULTIPLIER / 8
        for _ in range(c.BISECTIONS):
            move = self._move(pulls + np.float32(np.sinh(guess)) * pull)
            gap = sign * (row @ self._effect(move, constraint) - goal)
            ends[gap > 0] = guess, gap, move
            if False not in ends and guess >= c.HIGHEST_MULTIPLIER:  # out of reach in one step
                return sign * np.sinh(guess), move
            guess = (ends[True][0] + ends[False][0]) / 2 if False in ends else 2 * guess
        (low, over, short), (high, under, long) = ends[True], ends[False]
        share = over / (over - under)
        blend = short + share * (long.astype(float) - short)
        return sign * np.sinh(low + share * (high - low)), blend

    def _all_at_once(
        self, own: Array, constraints: Sequence[Linearised], rows: Rows
    ) -> tuple[Array, Array]:
        """Ascend the dual in t, where a multiplier is sinh t times the least pull that counts.

        Multipliers span as many decades as the slopes, so only the sign of a row's excess is used.
        Its step grows while that stays, and halves when it turns (Riedmiller and Braun 1993).
        """
        learned = np.reshape([it.slope for it in constraints], (-1, self._weights.size))
        matrix = sparse.vstack([sparse.csr_matrix(learned * self._weights), rows.matrix], "csr")
        lower, upper = (np.r_[[it[k] for it in constraints], rows[k]] for k in (1, 2))
        slopes = matrix @ sparse.diags(1 / self._weights)
        units = c.LEAST_PULL / (abs(slopes).max(axis=1).toarray().ravel() + 1e-300)
        rising, falling = slopes.maximum(0), (-slopes).maximum(0)
        to_pulls = sparse.bmat([[rising.T, falling.T], [falling.T, rising.T]], "csr")

        def moved(t: Array) -> Array:
            sides = np.maximum(np.outer([1, -1], units * np.sinh(t)), 0)
            return self._move(own + (to_pulls @ sides.ravel()).reshape(own.shape))

        t = np.zeros(units.size) if rows.earlier is None else rows.earlier
        strides, before = np.full(t.size, c.FIRST_STRIDE), np.zeros(t.size)
        for _ in range(c.DUAL_ITERATIONS if rows.earlier is None else c.WARM_DUAL_ITERATIONS):
            level = matrix @ moved(t)
            goal = np.where(t > 0, upper, np.where(t < 0, lower, level.clip(lower, upper)))
            signs = np.sign(level - goal)
            strides *= np.array([1, c.LONGER_STRIDE, 0.5])[(signs * before).astype(int)]
            strides, before = np.minimum(strides, c.LONGEST_STRIDE), signs
            after = np.clip(t + signs * strides, -c.HIGHEST_MULTIPLIER, c.HIGHEST_MULTIPLIER)
            t = np.where(after * t < 0, 0, after)  # a row is released before it pulls the other way
        self.dual = t
        return units * np.sinh(t), moved(t)


class CriteriaStep(Step):
    """A step of optimality criteria (Bendsøe 1995) with Polyak's momentum:

        Δ log x = η log(Q / P) + β (Δ log x)_last

    Plain criteria oscillate beyond η = 1/2, and take forty steps to part solid from void. Momentum
    keeps a larger η stable, and speeds that slow parting by 1 / (1 - β). The asymptotes' `distance`
    is here each variable's share of a full step, and `last` is the move of its logarithm.
    """

    _damping = c.CRITERIA_DAMPING

    def _prepare(self, density: Array, asymptotes: Asymptotes, size: float) -> tuple[Array, Array]:
        self._base, self._longest = density + c.LEAST_BASE, c.LONGEST_LOG_MOVE * self._distance
        self._carried = np.multiply(c.CRITERIA_MOMENTUM * self._distance, asymptotes.last)
        return np.array(-size * c.CRITERIA_MOVE), np.array(size * c.CRITERIA_MOVE)

    def _free_move(self, pulls: Array) -> Array:
        growth = c.CRITERIA_POWER * self._distance * np.log(pulls[1] / pulls[0]) + self._carried
        return self._base * np.expm1(np.clip(growth, -self._longest, self._longest))

    def _effect(self, move: Array, constraint: Linearised) -> Array:
        """A response is nearer to linear in the logarithms."""
        return self._base * np.log1p(move / self._base) if constraint.is_curved else move


def _split(slope: Array) -> Array:
    """What pulls each variable down, and what pulls it up."""
    single = np.clip(slope, -c.LARGEST_SLOPE, c.LARGEST_SLOPE).astype(np.float32)
    return np.maximum([single, -single], 0)
