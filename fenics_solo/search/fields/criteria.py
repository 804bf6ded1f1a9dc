"""The floor of the search: optimality criteria, on gradients that are known or on the energy
rule."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...memory import Memory, nested, part
from ...space.linear import FEW_ROWS
from ...types import Array
from . import constants as c
from .energies import EnergyRule, Sums
from .estimator import Change, Estimate, Sensitivity, Solved
from .progress import Progress
from .regions import Regions
from .step import Asymptotes, CriteriaStep, Step
from .trust import TrustRegion


class Criteria:
    """`gradients` gives a row for each output at a solved design, or None if it has failed.

    Without that it guesses, from when the energy rule has followed the cost until its steps fail.
    Under a nonlinear limit, or a gradient of mixed signs, it is cautious: its steps are cut short,
    and shorten for each variable that turns.
    """

    is_noisy, is_sure = True, False

    def __init__(
        self,
        regions: Regions,
        progress: Progress,
        gradients: Callable[[Array], Array | None] | None,
    ) -> None:
        space, self._regions, self._progress = regions.space, regions, progress
        self._gradients = gradients
        smooth = not (space.levels or space.sizing)
        self.rule = CriteriaStep if smooth else Step
        layout = smooth and len(regions.each) == 1 and 0 < len(space.rows) <= FEW_ROWS
        self._guess = EnergyRule(regions) if layout and gradients is None else None
        self.trust, self._strikes = TrustRegion(1, 1, np.empty(0)), 0
        self._rises, self._is_cautious = 0, False
        self._centre: Solved | None = None
        self._slopes: list[Array] | None = None
        self.asymptotes = self._at_rest()

    def _at_rest(self) -> Asymptotes:
        first = Asymptotes.first(self._regions.space.size)
        return first if self.rule is Step else Asymptotes(0 * first.distance + 1, first.last)

    @property
    def is_exact(self) -> bool:
        return self._gradients is not None

    @property
    def leads(self) -> bool:
        if self._centre is None or self._strikes >= c.ENERGY_STRIKES:
            return False
        if self._guess is None or self._centre.outputs.size > 1:
            return self.is_exact
        return self._guess.error < c.ENERGY_ERROR

    @property
    def gains(self) -> bool:
        """Whether no guess has just failed."""
        return not self._strikes

    @property
    def inequalities(self) -> int:
        assert self._centre is not None
        return self._centre.slacks.size

    @property
    def settled(self) -> bool:
        assert self._centre is not None
        return self._progress.settled(self._centre.cost)

    def note(self, solved: Solved) -> None:
        """Learn from every solve, whoever chose it."""
        if self._guess is not None and self._strikes < c.ENERGY_STRIKES:
            self._guess.note(solved)

    def slopes_at(self, solved: Solved) -> list[Array] | None:
        if self._gradients is None:
            return None if self._guess is None else [self._guess.slope(solved)]
        rows = self._gradients(solved.design)
        return None if rows is None else [*map(self._regions.per_measure, rows)]

    def estimate(self, rng: np.random.Generator, spread: float) -> Estimate:
        """Raises `LinAlgError` if there is no gradient."""
        centre = self._centre
        assert centre is not None
        if (slopes := self.slopes_at(centre)) is None:
            self._strikes = c.ENERGY_STRIKES
            raise np.linalg.LinAlgError("its gradient could not be computed")
        self._slopes, weights = slopes, self._regions.weights
        mixed = slopes[0].clip(0) @ weights > c.MIXED_SIGNS * np.abs(slopes[0]) @ weights
        if not self._is_cautious and (mixed or len(slopes) > 1):
            self._is_cautious, self.trust = True, self.trust.with_radius(c.CAUTIOUS_RADIUS)
        return lambda _: Sensitivity(centre.outputs, slopes)

    def _growth(self, solved: Solved) -> tuple[Array, Array]:
        """Return the centre's densities, and the change of their logarithms."""
        assert self._centre is not None
        base = self._centre.latent + self._regions.zero + c.LEAST_BASE
        return base, np.log1p((solved.latent - self._centre.latent) / base)

    def compare(self, solved: Solved) -> Change:
        assert self._centre is not None and self._slopes is not None
        before, after = self._centre.outputs, solved.outputs
        forecast = np.array(self._slopes) @ (
            self._regions.weights * np.prod(self._growth(solved), 0)
        )
        return Change(before, after, after - before, before + forecast - after)

    def tolerates(self, rise: float, gross: float) -> bool:
        """Whether to go on from a step that changed the merit by `rise`."""
        if self.is_exact and not self._is_cautious:
            return self._rises < c.OVERSHOOTS or rise < c.TOLERATED_RISE * gross
        assert self._centre is not None
        if not self.is_exact:  # a guess may have got its gross effect wrong too
            gross = min(gross, c.TOLERATED_RISE * abs(self._centre.cost)) * (self._progress.age > 0)
        return rise < c.TOLERATED_RISE * gross

    def adapt(self, rise: float, predicted: bool, steps: int, gain: float) -> None:
        self._rises = 0 if rise < 0 else self._rises + 1
        if not 0 < self._rises < c.OVERSHOOTS or self._is_cautious or not self.is_exact:
            self.trust = self.trust.updated(rise, True, c.CRITERIA_GROW, c.CRITERIA_SHRINK)
        if not self.is_exact:  # one failure is enough for a guess that has never gained
            self._strikes = 0 if rise < 0 else self._strikes + 1 + (self._progress.age == 1)

    def recentre(self, centre: Solved, stepped: bool = False) -> None:
        """It keeps its momentum if it has `stepped` there itself."""
        if self.trust.margins.size != centre.outputs.size - 1:
            self.trust = TrustRegion(self.trust.radius, 1, np.zeros(centre.outputs.size - 1))
        if not stepped or self._centre is None:
            self.asymptotes = self._at_rest()
        elif self.rule is Step:
            self.asymptotes = self.asymptotes.after(
                centre.latent - self._centre.latent, True, False
            )
        else:
            shares, growth = self.asymptotes.distance, self._growth(centre)[1]
            if self._is_cautious:
                turned = growth * self.asymptotes.last < 0
                shares = np.clip(shares * np.where(turned, c.TIGHTEN, c.RELAX), c.LEAST_SHARE, 1)
            self.asymptotes = Asymptotes(shares, growth)
        self._centre = centre

    def memory(self) -> Memory:
        sums = self._guess.sums.memory() if self._guess else {}
        return self.trust.memory() | nested("sums", sums) | {
            "strikes": np.array(self._strikes), "shares": self.asymptotes.distance,
            "last move": self.asymptotes.last, "rises": np.array(self._rises),
            "cautious": np.array(self._is_cautious),
        }  # fmt: skip

    def recall(self, memory: Memory, centre: Solved | None) -> None:
        self._centre = centre
        if not memory:  # as in format 3
            self._strikes = c.ENERGY_STRIKES
            return
        self.trust, self._strikes = TrustRegion.recalled(memory, largest=1), int(memory["strikes"])
        self._rises, self._is_cautious = int(memory["rises"]), bool(memory["cautious"])
        self.asymptotes = Asymptotes(memory["shares"], memory["last move"])
        if self._guess is not None:
            self._guess.sums = Sums.recalled(part(memory, "sums"))
