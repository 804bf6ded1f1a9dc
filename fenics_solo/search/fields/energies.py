"""The energy rule: a compliance falls, at each place, by the energy there over the density.

Which field is that energy, under which law and which filter, is not told. So each guess is summed
over the design, and the one whose sum has followed the cost most closely is taken.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, field

import numpy as np

from ...types import Array
from . import constants as c
from .estimator import Solved
from .regions import Regions
from .stored import Stored


@dataclass
class Sums(Stored):
    """Of the latest solves: a row of the cost, and then of each guess at the energy."""

    NAMES = ("rows",)

    rows: list[list[float]] = field(default_factory=list)


class EnergyRule:
    """A guess is a column of the fields, times a power of the density's mean at some scale."""

    def __init__(self, regions: Regions) -> None:
        self._regions, self._region, self.sums = regions, regions.each[0], Sums()
        scales = range(min(len(self._region.means), c.ENERGY_SCALES))
        self._laws = list(itertools.product(c.ENERGY_POWERS, scales))

    def _densities(self, solved: Solved) -> list[Array]:
        density = self._region.density(solved.design).astype(np.float32)
        return [mean(density) + c.LEAST_BASE / 10 for mean in self._region.means[: c.ENERGY_SCALES]]

    def note(self, solved: Solved) -> None:
        fields, densities = solved.fields[self._region.columns], self._densities(solved)
        weights = np.array([self._region.weights * densities[s] ** p for p, s in self._laws])
        sums = np.where(fields.min(axis=0) >= 0, weights @ fields, np.nan).T.ravel()
        rows = [row for row in self.sums.rows if len(row) == 1 + sums.size]
        self.sums = Sums([*rows, [solved.cost, *sums]][-c.ENERGY_SOLVES :])

    def _best(self) -> tuple[int, float, float]:
        """Return a guess, the cost for each unit of it, and its error."""
        costs, *sums = np.transpose(self.sums.rows)
        usable = np.flatnonzero(np.all(np.array(sums) > 0, axis=1))
        table, changes = np.array(sums)[usable], np.diff(costs)
        evidence = np.max(np.ptp(table, axis=1) / table[:, 0], initial=0)
        if not (changes.any() and costs.all()) or evidence < c.LEAST_EVIDENCE:
            return 0, 0.0, np.inf
        growths = np.diff(np.log(np.abs(costs)))
        errors, factors = _shares(np.diff(np.log(table)), growths), abs(costs[-1]) / table[:, -1]
        if len(changes) >= c.OFFSET_STEPS:  # the cost may hold a constant besides
            sizes = np.abs(changes) + c.LEAST_EVIDENCE**2 * np.abs(changes).max()
            columns, wanted = np.diff(table) / sizes, changes / sizes
            fitted = columns @ wanted / (np.sum(columns**2, axis=1) + 1e-300)
            others = _shares(fitted[:, None] * columns, wanted) + c.OFFSET_DOUBT
            errors, factors = np.minimum(errors, others), np.where(others < errors, fitted, factors)
        best = int(np.argmin(errors + c.LATER_DOUBT * np.arange(errors.size) / errors.size))
        return usable[best], abs(factors[best]), errors[best]

    @property
    def error(self) -> float:
        return self._best()[2] if self.sums.rows else np.inf

    def slope(self, solved: Solved) -> Array:
        """Guess the cost's slope for each unit of measure."""
        guess, factor, _ = self._best()
        column, (power, scale) = guess // len(self._laws), self._laws[guess % len(self._laws)]
        region, density = self._region, self._densities(solved)[scale]
        energy = solved.fields[region.columns, column] * density**power
        rate = (power or max(c.ENERGY_POWERS)) * energy / density / (energy.max() + 1e-300)
        spread = region.means[scale].transposed((region.weights * rate).astype(np.float32))
        whole = -factor * energy.max() * spread.astype(float) / (region.weights + 1e-30)
        return self._regions.to_free([whole]) * self._regions.spans


def _shares(rows: Array, wanted: Array) -> Array:
    return np.linalg.norm(rows - wanted, axis=1) / (np.linalg.norm(wanted) + 1e-300)
