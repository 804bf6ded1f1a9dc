"""What a search believes near its best design: the cost, the constraints, the risk of failure."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...space.geometry import Geometry
from ...types import Array
from ..strategy import Sample
from . import constants as c
from .surrogate import Gradients, Surrogate


class Model:
    """Its constraints are the risk, the inequalities (met at >= 0), then the equalities."""

    def __init__(self, geometry: Geometry, rng: np.random.Generator, without: frozenset[str]):
        self._rng = rng
        self.cost = Surrogate(geometry, c.FIRST_NOISE, without)
        self.limits = Surrogate(geometry, c.FIRST_NOISE, without)
        self.risk = Surrogate(geometry, c.FIRST_RISK_NOISE, without)
        self._knee, self._limit_knee = 1.0, 3.0

    def fit(self, window: Sequence[Sample], best: Sample, steps: int) -> None:
        good = [sample for sample in window if not sample.evaluation.failed]
        points = np.array([sample.point for sample in good])
        self._steps, self._origin = steps, best.point
        self.spread = float(np.sqrt(((points - best.point) ** 2).sum(axis=1).mean())) + 1e-12
        self._fit_cost(points, np.array([sample.cost for sample in good]))

        # A lucky draw of a noisy cost is no place to search from.
        feasible = np.array([sample.evaluation.feasible for sample in good])
        self.feasible = bool(feasible.any())
        denoised = self.cost.denoised[:, 0]
        lowest = (
            np.where(feasible, denoised, np.inf).argmin() if self.feasible else good.index(best)
        )
        self.centre, self.incumbent = points[lowest], denoised[lowest]

        self.inequalities = min(best.evaluation.inequalities.size, c.MOST_INEQUALITIES)
        self.equalities = best.evaluation.equalities.size
        self.constrained = self.inequalities + self.equalities > 0
        if self.constrained:
            self._fit_limits(points, good)
            self._margins = np.zeros(self.inequalities + self.equalities)
        self.risky = len(good) < len(window)
        if self.risky:
            points = np.array([sample.point for sample in window])
            outcomes = np.array([[-1.0 if s.evaluation.failed else 1.0] for s in window])
            self._fit(self.risk, points, outcomes)
            self.risk.solve(outcomes)
            self._safe = min(c.SAFETY, self.risk.mean(self.centre[None])[0, 0] - c.SAFETY)

    def _fit(self, surrogate: Surrogate, points: Array, targets: Array) -> None:
        some = self._rng.permutation(len(points))[: c.TRAINING_SAMPLES]
        surrogate.train(points[some], targets[some], self._origin, self._steps)
        surrogate.factorise(points, self._origin)

    def _fit_cost(self, points: Array, costs: Array) -> None:
        self._lowest = costs.min()
        gaps = np.minimum(costs - self._lowest, 1e300)
        self._unit = np.median(gaps[gaps > 0]) if gaps.any() else 1.0
        gaps = np.minimum(gaps / self._unit, 1e100)[:, None]
        self._fit(self.cost, points, np.log1p(gaps / self._knee))
        logs = np.log1p(gaps / c.KNEES)
        self._knee = c.KNEES[
            np.argmin(self.cost.negative_log_likelihood(logs * c.KNEES) + logs.mean(axis=0))
        ]
        self.cost.solve(np.log1p(gaps / self._knee))

    def _fit_limits(self, points: Array, good: Sequence[Sample]) -> None:
        slacks = _relative(np.array([sample.evaluation.inequalities for sample in good]))
        tightest = np.argsort(slacks[: max(c.NEAREST, len(good) // 4)].min(axis=0), kind="stable")
        residuals = _relative(np.array([sample.evaluation.equalities for sample in good]))
        values = np.hstack([slacks[:, tightest[: self.inequalities]], residuals])
        active = np.argsort(np.abs(values[: max(c.NEAREST, len(good) // 4)]).min(axis=0))[
            : c.TRAINED_LIMITS
        ]
        self._fit(self.limits, points, np.arcsinh(values[:, active] / self._limit_knee))
        deviances = [
            self.limits.negative_log_likelihood(knee * np.arcsinh(values[:, active] / knee)).mean()
            + np.log(np.hypot(1, values[:, active] / knee)).mean()
            for knee in c.LIMIT_KNEES
        ]
        self._limit_knee = c.LIMIT_KNEES[np.argmin(deviances)]
        targets = np.arcsinh(values / self._limit_knee)
        targets /= np.maximum(targets.std(axis=0), 1e-6)
        self.limits.solve(targets)
        self._observed = dict(zip(good, targets, strict=True))

    def anchor(self, sample: Sample) -> None:
        """Make the constraints exact at `sample`, and aim a little past those that it breaks."""
        if (observed := self._observed.get(sample)) is not None:
            self._margins = self.limits.mean(sample.point[None])[0] - observed
            self._margins[: self.inequalities] -= c.OVERSHOOT * np.minimum(
                observed[: self.inequalities], 0
            )

    def predicted_cost(self, point: Array) -> float:
        log = self.cost.mean(point[None])[0, 0]
        return float(self._lowest + self._unit * self._knee * np.expm1(log))

    def linearise(self, point: Array) -> tuple[Array, Gradients]:
        """The cost and then each constraint at `point`, as `Surrogate.linearise` gives them."""
        parts = [self.cost.linearise(point)]
        if self.risky:
            safety, gradients = self.risk.linearise(point)
            parts.append((safety - self._safe, gradients))
        if self.constrained:
            slacks, gradients = self.limits.linearise(point)
            parts.append((slacks - self._margins, gradients))
        if len(parts) == 1:
            return parts[0]
        ends = np.cumsum([0, *(len(values) for values, _ in parts)])

        def combined(mix: Array) -> Array:
            return np.sum(
                [g(mix[:, ends[i] : ends[i + 1]]) for i, (_, g) in enumerate(parts)], axis=0
            )

        return np.concatenate([values for values, _ in parts]), combined


def _relative(values: Array) -> Array:
    """Scale each column by its usual size, which leaves its zero where it is."""
    usual = np.quantile(np.abs(values), 0.75, axis=0)
    return values / np.where(usual > 0, usual, np.abs(values).max(axis=0) + 1e-300)
