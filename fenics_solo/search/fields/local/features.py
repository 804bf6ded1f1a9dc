"""The features: from a design and its fields to candidates for the slope.

    fields -> each column, its square, and a constant
           -> times a gate, which is a function of the design's local mean at some scale
           -> times, for a peak, the local mean of where that peak is felt, or a probe's response
           -> averaged at the gate's scale
           -> weighted sum, with the weights from `regression.py`

A few hundred features at a million places would not fit in memory, and are never formed. A mean
is linear, so it is applied to the move or to the weighted sum instead.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from ....types import Array
from ..estimator import Solved
from ..regions import Region, Regions
from . import constants as c
from .peaks import heights

_GATES = 7
_RESPONSE = -1  # in place of an emphasis's scale


def _gates(density: Array) -> Array:
    """Rising, falling and peaked, as the slope of a material law may be."""
    gates = np.empty((len(density), _GATES, density.shape[1]), dtype=np.float32)
    one, first, second, fourth, void_second, void_sixth, peaked = gates.transpose(1, 0, 2)
    one[:], first[:], void = 1, density, 1 - density
    np.square(np.square(density, out=second), out=fourth)
    np.square(np.square(void, out=void_second), out=void_sixth)
    void_sixth *= void_second
    np.multiply(density, void, out=peaked)
    return gates


def _layers(region: Region, emphasised: bool) -> list[tuple[int, int | None]]:
    """Each layer's scale, and the scale of its emphasis or `_RESPONSE` if it has one."""
    scales = range(len(region.means))
    if not emphasised or len(scales) == 1:
        return [(scale, None) for scale in scales]
    plain, felt = ((s, None) for s in scales[:3]), ((1, s) for s in scales[:-1] if s != 1)
    return [*plain, *felt, (1, _RESPONSE)]


class Features:
    """Lays the features of all regions end to end."""

    def __init__(self, regions: Regions) -> None:
        self._whole, self.regions = regions, regions.each
        self._size = regions.space.lower.size
        self._all_weights = np.zeros(self._size, dtype=np.float32)
        self._all_weights[regions.space.free] = regions.weights
        self._places = np.zeros(self._size)  # along a line that no mesh is likely to follow
        for region in self.regions:
            along = region.points @ np.cos(1 + np.arange(region.points.shape[1]) * 2.4)
            self._places[region.columns] = along / (np.ptp(along) or 1.0)

    def labels(self, signed: Array, emphasised: bool) -> tuple[Array, Array]:
        """Each feature's region, scale, gate and input, and its log prior variance."""
        squares = np.where(signed, 0, c.SQUARE_OF_POSITIVE)
        inputs = np.r_[0, np.zeros(signed.size), squares]
        tables = [
            np.indices((1, len(_layers(r, emphasised)), _GATES, inputs.size)).reshape(4, -1)
            for r in self.regions
        ]
        for number, table in enumerate(tables):
            table[0] = number
        _, scale, gate, source = labels = np.hstack(tables)
        scale = np.minimum(scale, 2) if emphasised else scale
        return labels, c.PER_GATED_SCALE * scale * (gate > 0) + inputs[source]

    def read(self, solved: Solved, emphasis: Array | None, watched: bool) -> Reading:
        peaks = (
            heights(solved.fields, self.densities(solved.design), self._all_weights, self._places)
            if watched
            else np.empty(0)
        )
        return Reading(self, [_Local(r, solved, emphasis) for r in self.regions], peaks)

    def densities(self, design: Array) -> Array:
        """For every variable: its own density, and the nearest mean."""
        found = np.ones((2, self._size), dtype=np.float32)
        for region in self.regions:
            density = region.density(design).astype(np.float32)
            found[:, region.columns] = density, region.means[min(1, len(region.means) - 1)](density)
        return np.clip(found, c.EDGE, 1)

    def slope_by_point(self, slopes: Sequence[Array]) -> Array:
        return self._whole.to_free(slopes) * self._whole.spans


class Reading:
    """The features of one solved design. `sizes` holds the mean magnitude of each."""

    def __init__(self, features: Features, locals_: list[_Local], peaks: Array) -> None:
        self._features, self._locals, self.heights = features, locals_, peaks
        self.sizes = np.concatenate([local.sizes.ravel() for local in locals_])

    @property
    def responses(self) -> Array:
        """Which features hold the response to a probe."""
        return np.concatenate([np.repeat(it.responding, it.sizes[0].size) for it in self._locals])

    def path_to(self, other: Reading) -> Array:
        """Each feature's integral along the straight path to `other`, by the trapezoid rule."""
        pairs = zip(self._locals, other._locals, strict=True)
        return np.concatenate([here.path_to(there).ravel() for here, there in pairs])

    def slope(self, weights: Array) -> Array:
        """The weighted sum of the features: a slope per unit measure, for each free variable."""
        ends = np.cumsum([local.sizes.size for local in self._locals])[:-1]
        pairs = zip(self._locals, np.split(weights, ends), strict=True)
        return self._features.slope_by_point([local.slope(piece) for local, piece in pairs])


class _Local:
    """One region's part of a reading. Inputs are scaled to at most 1, to suit single precision."""

    def __init__(self, region: Region, solved: Solved, emphasis: Array | None) -> None:
        self.region, self.density = region, region.density(solved.design)
        own = np.ascontiguousarray(solved.fields[region.columns].T)
        largest = np.abs(own).max(axis=1)
        scaled = (own / np.where(largest > 0, largest, 1)[:, None]).astype(np.float32)
        scaled[np.abs(scaled) < c.TINY] = 0
        self.inputs = np.vstack([np.ones_like(scaled[:1]), scaled, scaled**2]) + c.TINY
        self.units = np.r_[1, largest, largest**2]
        single = self.density.astype(np.float32)
        layers = _layers(region, emphasis is not None)
        self.means = [region.means[scale] for scale, _ in layers]
        self.responding = [emphasised == _RESPONSE for _, emphasised in layers]
        averaged = {mean: mean(single) for mean in set(self.means)}
        self.local_means = np.clip([averaged[mean] for mean in self.means], c.EDGE, 1 - c.EDGE)
        self._emphases = None
        if emphasis is not None:
            felt, response = emphasis[:, region.columns] + c.TINY
            felt = (felt / felt.mean() + c.EDGE**2).astype(np.float32)
            maps = {None: np.ones_like(felt), _RESPONSE: response.astype(np.float32)}
            self._emphases = np.array(
                [maps[s] if s in maps else region.means[s or 0](felt) for _, s in layers]
            )
        self._held = list(self._fresh_chunks()) if single.size <= c.MOST_HELD else []
        self.sizes = self._integrals(
            None if self._emphases is None else np.sign(self._emphases),
            np.abs(self.inputs) * region.weights,
        )

    def _gates(self, places: slice) -> Array:
        gates = _gates(self.local_means[:, places])
        return gates if self._emphases is None else gates * self._emphases[:, None, places]

    def _chunks(self) -> Iterable[tuple[slice, Array]]:
        return self._held or self._fresh_chunks()

    def _fresh_chunks(self) -> Iterable[tuple[slice, Array]]:
        chunks = (slice(start, start + c.CHUNK) for start in range(0, self.density.size, c.CHUNK))
        return ((places, self._gates(places)) for places in chunks)

    def _integrals(self, measures: Array | None, inputs: Array) -> Array:
        """The sum of every gate times every input, and times each layer's own measure."""
        total = np.zeros((len(self.means) * _GATES, len(inputs)))
        for places, gates in self._chunks():
            weighted = gates if measures is None else gates * measures[:, None, places]
            total += weighted.reshape(len(total), -1) @ inputs[:, places].T
        return total.reshape(len(self.means), _GATES, -1) * self.units

    def path_to(self, other: _Local) -> Array:
        move = other.density - self.density
        length = np.abs(move).max() or 1.0
        weighted = (move / length).astype(np.float32) * self.region.weights
        spread = {mean: mean.transposed(weighted) for mean in set(self.means)}
        measures = np.array([spread[mean] for mean in self.means])
        here, there = (end._integrals(measures, end.inputs) for end in (self, other))
        return (here + there) * length / 2

    def slope(self, weights: Array) -> Array:
        weights = weights.reshape(self.sizes.shape) * self.units
        largest = np.abs(weights).max() or 1.0
        single = (weights / largest).astype(np.float32)
        single[np.abs(single) < c.TINY] = 0
        sums = np.empty_like(self.local_means)
        for places, gates in self._chunks():
            mixed = single.reshape(-1, len(self.inputs)) @ self.inputs[:, places]
            sums[:, places] = np.einsum("lgn,lgn->ln", mixed.reshape(gates.shape), gates)
        total = sum(mean(field) for mean, field in zip(self.means, sums, strict=True))
        return largest * self.region.owned * np.asarray(total, dtype=float)
