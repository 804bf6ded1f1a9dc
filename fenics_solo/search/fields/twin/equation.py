"""The equation of one field:

    Σ_t ∫ c_t(x, ρ) term_t(u, v) dx + Σ_w ∫ k_w(x) term_w(u, v) ds = load(v)

Each coefficient c_t is a sum of groups, and a group is a profile in space times a part of a law.
Each k_w has a value on every outer facet. The load is the same in every solve, and is never fitted.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ....fem.integrals import Factor, Integral, Law, Samples
from ....fem.layout import Field, Kind, Layout
from ....fem.quadrature import Quadrature
from ....types import Array
from ...strategy import Memory
from . import laws
from .terms import terms_of, wall_terms


class Profile(IntEnum):
    EVEN = 0
    GIVEN = 1  # a component of an input that never changes
    REGION = 2
    POLYNOMIAL = 3  # all Legendre polynomials of one total degree


class Group(NamedTuple):
    """`which` is the profile's component, region or degree. A constant law has `density` 0."""

    term: int
    profile: int = Profile.EVEN
    which: int = 0
    density: int = 0
    part: int = laws.CONSTANT


class Vocabulary:
    """What the equation of `field` may be made of. The groups refer to it by number."""

    def __init__(self, layout: Layout, field: Field) -> None:
        self.layout, self.field, self.terms = layout, field, terms_of(field)
        self.walls = [term for i in range(field.components) for term in wall_terms(field, i)]
        self.inputs = [Factor(w, i) for w in field.inputs for i in range(w.components)]
        self.densities = [
            factor
            for factor in self.inputs
            if (w := factor.field).kind is Kind.DESIGN
            or (w.kind is Kind.SOLVED and w.components == 1 and w.solve != field.solve)
        ]

    def profiles(self, group: Group, regions: Array, samples: Samples, at: Quadrature) -> Array:
        """As (function, point, cell)."""
        if group.profile == Profile.GIVEN:
            return samples(at, self.inputs[group.which])[None]
        if group.profile == Profile.REGION:
            return 1.0 * (regions[at.cells] == group.which)[None, None]
        if group.profile == Profile.EVEN:
            return np.ones((1, 1, 1))
        points = self.layout.mesh.points
        ends = zip(at.positions, points.min(axis=0), points.max(axis=0), strict=True)
        tables = [
            np.moveaxis(legendre.legvander(laws.scaled(x, np.array([a, b])), group.which), -1, 0)
            for x, a, b in ends
            if a < b
        ]
        degrees = itertools.product(range(group.which + 1), repeat=len(tables))
        return np.array([
            np.prod([table[k] for table, k in zip(tables, each, strict=True)], axis=0)
            for each in degrees if sum(each) == group.which
        ])  # fmt: skip


@dataclass(frozen=True, eq=False)
class Equation:
    """`weights` has each group's, as (profile, law). `intervals` has a row for each density.

    `walls` has the facets' values for those wall terms that are present. The misfits are shares of
    the flux that changed between solves, inside and on the boundary.
    """

    vocabulary: Vocabulary
    lead: int
    weights: Mapping[Group, Array]
    intervals: Array
    regions: Array
    misfit: float
    walls: Mapping[int, Array]
    wall_misfit: float = 0.0

    def inside(self, at: Quadrature, samples: Samples, softness: float = 0) -> dict[int, Integral]:
        """The integral of each term that is present. `samples` supply the given profiles."""
        words = self.vocabulary
        fixed: dict[int, Array | float] = defaultdict(float)
        varying = defaultdict(list)
        for group, weights in self.curves():
            profiles = words.profiles(group, self.regions, samples, at)
            if not weights[:, 1:].any():
                fixed[group.term] = fixed[group.term] + np.tensordot(weights[:, 0], profiles, 1)
                continue
            # A law times a smooth profile is a matrix of weights, and its rank is most often 1.
            left, sizes, right = np.linalg.svd(weights, full_matrices=False)
            for k in np.flatnonzero(sizes > 1e-9 * sizes[0]):
                density, own = (
                    words.densities[group.density],
                    sizes[k] * right[k] * weights.any(axis=0),
                )
                curve = laws.Curve(own, self.intervals[group.density])
                seen = density.field.of(samples.solution)[density.component]
                law = laws.Softened(curve, softness, seen) if softness and np.ptp(seen) else curve
                varying[group.term].append(Law(np.tensordot(left[:, k], profiles, 1), density, law))
        return {
            term: Integral(at, words.terms[term].products, fixed[term], varying[term])
            for term in sorted({group.term for group in self.weights})
        }

    def curves(self) -> Iterator[tuple[Group, Array]]:
        """The groups that differ only in the law's part, as one with weights on all parts."""
        merged: dict[Group, Array] = {}
        for group, weights in sorted(self.weights.items()):
            whole = group._replace(part=laws.CONSTANT)
            merged.setdefault(whole, np.zeros((len(weights), laws.SIZE)))
            merged[whole][:, laws.PARTS[group.part]] = weights
        yield from merged.items()

    @cached_property
    def on_walls(self) -> list[Integral]:
        words = self.vocabulary
        return [
            Integral(words.layout.facets, words.walls[number].products, values[None])
            for number, values in sorted(self.walls.items())
        ]

    def memory(self) -> Memory:
        return self._memory

    @cached_property
    def _memory(self) -> Memory:
        groups = sorted(self.weights)
        return {
            "lead": np.array(self.lead),
            "groups": np.array(groups, dtype=int),
            "weights": np.concatenate([self.weights[group].ravel() for group in groups]),
            "profile counts": np.array([len(self.weights[group]) for group in groups]),
            "intervals": self.intervals,
            "regions": self.regions,
            "misfits": np.array([self.misfit, self.wall_misfit]),
            "wall terms": np.array(list(self.walls), dtype=int),
            "wall values": np.array(list(self.walls.values())),
        }

    @classmethod
    def recalled(cls, vocabulary: Vocabulary, memory: Memory) -> Equation:
        weights, rest = {}, memory["weights"]
        for row, count in zip(memory["groups"].tolist(), memory["profile counts"], strict=True):
            group = Group(*row)
            own, rest = np.split(rest, [count * laws.WIDTHS[group.part]])
            weights[group] = own.reshape(count, -1)
        misfit, wall_misfit = memory["misfits"].tolist()
        walls = dict(zip(memory["wall terms"].tolist(), memory["wall values"], strict=True))
        return cls(
            vocabulary, int(memory["lead"]), weights, memory["intervals"], memory["regions"],
            misfit, walls, wall_misfit,
        )  # fmt: skip
