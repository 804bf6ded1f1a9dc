"""Ways to disturb a point. Each gives `count` candidates, for the model to choose among."""

from __future__ import annotations

import numpy as np

from ...space.geometry import Geometry
from ...space.space import Space
from ...types import Array
from . import constants as c


class Moves:
    def __init__(self, space: Space, geometry: Geometry, rng: np.random.Generator) -> None:
        self.space, self.geometry, self.rng = space, geometry, rng

    def probe(self, base: Array, count: int, radius: float) -> Array:
        """One variable, by a step that suits the trust region."""
        return self.shifted(base, self._single(base, count) * min(radius / 2, c.LONGEST_PROBE))

    def scatter(self, base: Array, count: int, radius: float) -> Array:
        """All variables, a little."""
        noise = self.rng.standard_normal((count, base.size))
        return self.space.snap(base + noise * radius / 4 / np.sqrt(base.size))

    def jump(self, base: Array, count: int) -> Array:
        """One variable, by anything up to its whole range."""
        return self.shifted(base, self._single(base, count) * self._sizes(*c.JUMP, count))

    def trade(self, base: Array, count: int) -> Array:
        """Two or three variables, which is what an active constraint leaves open."""
        third = self._single(base, count) * (self.rng.random((count, 1)) < c.VARIANT_ODDS)
        signs = np.sign(self._single(base, count) + self._single(base, count) + third)
        sizes = self._sizes(*c.TRADE, count) * self.rng.uniform(*c.UNEVEN_TRADE, signs.shape)
        return self.shifted(base, signs * sizes)

    def group(self, base: Array, count: int) -> Array:
        """Many variables the same way. One draw sets how many, or the largest would always win."""
        signs, most = self._signs(count), self._sizes(2, 2 * base.size + 1, 1).item()
        members = self._sizes(max(2, most / 2), most + 1, count)
        mask = self._subsets(np.where(signs > 0, base < 1, base > 0), members, np.ones(base.size))
        return self.shifted(base, mask * signs * self._sizes(*c.GROUP, count))

    def patch(self, base: Array, count: int) -> Array:
        """A block or line of neighbours the same way."""
        amounts = self._signs(count) * self._sizes(*c.PATCH, count)
        return self.shifted(base, self.geometry.patches(self.rng, count) * amounts)

    def slide(self, base: Array, count: int) -> Array:
        """Shift an edge of the layout: a variable takes, or swaps for, a neighbour's value."""
        rng, neighbours = self.rng, self.geometry.neighbours
        contrast = np.abs(base[neighbours] - base[:, None])
        odds = contrast.max(axis=1) + 1e-3
        points = np.tile(base, (count, 1))
        for rows in (np.arange(count), np.flatnonzero(rng.random(count) < c.VARIANT_ODDS)):
            here = rng.choice(base.size, len(rows), p=odds / odds.sum())
            there = neighbours[
                here, (contrast[here] * rng.random(contrast[here].shape)).argmax(axis=1)
            ]
            points[rows, here] = base[there]
            swap = rng.random(len(rows)) < c.VARIANT_ODDS
            points[rows[swap], there[swap]] = base[here[swap]]
        return points

    def copy(self, base: Array, count: int) -> Array:
        """A patch takes the values found some way along one axis."""
        rng, geometry = self.rng, self.geometry
        masks, points = geometry.patches(rng, count), np.tile(base, (count, 1))
        for rows in np.array_split(np.arange(count), 8):
            sources, axis = geometry.points.copy(), rng.integers(len(geometry.extent))
            distance = np.round((geometry.extent[axis] / 2 + 1) ** rng.uniform(*c.COPY_POWERS))
            sources[:, axis] += rng.choice([-1, 1]) * distance
            points[rows] = np.where(masks[rows], base[geometry.tree.query(sources)[1]], base)
        return points

    def wave(self, base: Array, count: int, weight: float | None = None) -> Array:
        """Blend in a standing wave of one random wavelength: a ramp, stripes or a chequerboard."""
        pattern = self._signs(count) * np.ones(base.size)
        for position, extent in zip(self.geometry.points.T, self.geometry.extent, strict=True):
            halves = min(int((extent + 2) ** self.rng.uniform(*c.WAVE_POWERS)), np.ceil(extent))
            if halves:
                pattern *= np.cos(
                    np.pi * halves * position / extent + self.rng.uniform(-1, 1, (count, 1))
                )
        weight = weight or min(self._sizes(*c.WAVE, 1).item(), 1.0)
        return self.space.snap(base + weight * (0.5 + c.WAVE_AMPLITUDE * pattern - base))

    def downhill(self, base: Array, count: int, slope: Array) -> Array:
        """One level down `slope`, in some of the discrete variables where that gains most."""
        moved = self.space.next_level(base, -np.sign(slope))
        gain = np.abs((moved - base) * slope)
        members = self._sizes(1, np.count_nonzero(gain) + 2, count)
        odds = (gain / (gain.max() + 1e-300)) ** 3 + 1e-30
        return np.where(self._subsets(np.tile(gain > 0, (count, 1)), members, odds), moved, base)

    def rounded(self, point: Array, count: int) -> Array:
        """Round each discrete variable up or down at random, without bias."""
        near = self.space.snap(point)
        far = self.space.next_level(near, np.sign(point - near))
        return np.where(
            self.rng.random((count, point.size)) * np.abs(far - near) < np.abs(point - near),
            far,
            near,
        )

    def shifted(self, base: Array, amounts: Array) -> Array:
        """Add `amounts`. A discrete variable that moves at all moves a whole level or more."""
        points = base + amounts
        if self.space.levels:
            least = self.space.next_level(base, np.sign(amounts))
            points = np.where(np.abs(least - base) > np.abs(amounts), least, points)
        return self.space.snap(points)

    def _single(self, base: Array, count: int) -> Array:
        """Rows of one sign each, which repeat only once every open direction has had its turn."""
        chosen = np.resize(self.rng.permutation(np.flatnonzero(np.r_[base < 1, base > 0])), count)
        signs = np.zeros((count, base.size))
        signs[np.arange(count), chosen % base.size] = np.where(chosen < base.size, 1, -1)
        return signs

    def _subsets(self, eligible: Array, members: Array, odds: Array) -> Array:
        keys = np.where(eligible, self.rng.exponential(size=eligible.shape) / odds, np.inf)
        last = np.minimum(members.astype(int), keys.shape[1]) - 1
        return eligible & (keys <= np.take_along_axis(np.sort(keys, axis=1), last, axis=1))

    def _signs(self, count: int) -> Array:
        return self.rng.choice([-1.0, 1.0], (count, 1))

    def _sizes(self, least: float, most: float, count: int) -> Array:
        return np.exp(self.rng.uniform(np.log(least), np.log(most), (count, 1)))
