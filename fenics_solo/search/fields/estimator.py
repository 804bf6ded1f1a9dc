"""What the descent asks of an estimator of the sensitivity."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ...types import Array
from ..strategy import Sample
from .stored import Stored
from .trust import TrustRegion

_LARGEST = 1e100  # a penalty beyond it would overflow


@dataclass(frozen=True, eq=False)
class Solved(Stored):
    """A solved design. `latent` is the continuous point that was rounded to it."""

    NAMES = "design", "latent", "fields", "cost", "slacks", "residuals"

    design: Array
    latent: Array
    fields: Array
    cost: float
    slacks: Array  # of the nonlinear inequalities, which are met where these are positive
    residuals: Array  # of the nonlinear equalities

    @property
    def outputs(self) -> Array:
        return np.r_[self.cost, self.slacks, self.residuals]

    @classmethod
    def of(cls, sample: Sample, latent: Array) -> Solved:
        assert sample.fields is not None
        e = sample.evaluation
        cost, slacks, residuals = (
            np.clip(it, -_LARGEST, _LARGEST) for it in (sample.cost, e.inequalities, e.equalities)
        )
        return cls(e.x, latent, sample.fields, float(cost), slacks, residuals)


class Sensitivity(NamedTuple):
    """The *outputs* at a point: the cost, then the inequalities, then the equalities.

    Their `slopes` are derivatives by the point, per unit of each variable's measure.
    """

    values: Array
    slopes: Sequence[Array]


class Change(NamedTuple):
    """Of the outputs, from the centre to a design just solved. `errors` are predicted less true."""

    before: Array
    after: Array
    changes: Array  # what the estimator descends on: for a peak, a smooth stand-in's
    errors: Array


Estimate = Callable[[Array], Sensitivity]


class Stepping(Protocol):
    """What a single step needs to know of an estimator."""

    trust: TrustRegion
    is_noisy: bool  # then it is known only at the centre, and its weak slopes mean little

    @property
    def inequalities(self) -> int:
        """How many of its outputs are."""


class Estimator(Stepping, Protocol):
    @property
    def is_sure(self) -> bool:
        """Whether the asymptotes may widen boldly."""

    @property
    def settled(self) -> bool:
        """Whether its steps have stopped gaining."""

    def estimate(self, rng: np.random.Generator, spread: float) -> Estimate:
        """For points within its trust region: the mean plus `spread` times a posterior draw."""

    def compare(self, solved: Solved) -> Change:
        """Hold its prediction against a step that has been solved."""

    def adapt(self, rise: float, predicted: bool, steps: int, gain: float) -> None:
        """Size the trust region, after inner `steps` on which the estimate lost `gain`."""

    def recentre(self, centre: Solved) -> None:
        """Learn what there is to learn, and go on from `centre`, which may be the old one."""


def violations(values: Array, inequalities: int) -> Array:
    slacks, residuals = np.split(values[1:], [inequalities])
    return np.r_[np.maximum(-slacks, 0), np.abs(residuals)]
