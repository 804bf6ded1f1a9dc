"""The equation of one field:

    Σ_t ∫ c_t(x, ρ) term_t(u, v) dx + Σ_w ∫ k_w(x) term_w(u, v) ds = load(v)

Each coefficient c_t is a sum of groups, and a group is a profile in space times a part of a law.
The stiff terms may also share some moduli. Each k_w has a value on every outer facet, or on every
node of the rim: the outer ones, and any inner *spots* that hold a spring or a mass. The load is
the same in every solve, and is never fitted.
"""

from __future__ import annotations

import hashlib
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ....fem.integrals import Factor, Integral, Law, Modulus, Samples
from ....fem.layout import Field, Kind, Layout
from ....fem.mesh import Space
from ....fem.quadrature import LUMPED, MEAN, Quadrature, Rules, at_nodes
from ....types import Array
from ...strategy import Memory
from . import constants as c
from . import laws
from .moduli import Invariant, Spline, invariants
from .terms import Term, terms_of, wall_terms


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


class Scheme(NamedTuple):
    """How the model integrates: to what `degree`, whether a law takes its cell's `mean`, and
    whether masses are `lumped` on the corners."""

    degree: int
    mean: bool = False
    lumped: bool = False

    def rule(self, rules: Rules, term: Term) -> Quadrature:
        return rules(LUMPED if self.lumped and term.is_mass else self.degree)

    def sampled(self, density: Factor) -> Factor:
        return density._replace(axis=MEAN) if self.mean else density


class Wall(NamedTuple):
    """A term on the outer facets, or `on_nodes`. One with a `side` is a contact: it pulls only
    where `side` times the component has passed a gap."""

    term: Term
    component: int
    on_nodes: bool
    side: int = 0

    @property
    def is_point_spring(self) -> bool:
        ((_, (test, *pull)),) = self.term.products
        return self.on_nodes and pull == [test._replace(test=False)]


class Rim:
    """Where the walls of a field on `space` may act. `nodes` ends with the inner `spots`."""

    def __init__(self, layout: Layout, space: Space, spots: tuple[int, ...]) -> None:
        self.nodes = np.r_[np.flatnonzero(layout.on_boundary(space)), np.array(spots, dtype=int)]
        self._layout, self._space = layout, space

    def items(self, wall: Wall) -> Quadrature:
        return self._on_nodes if wall.on_nodes else self._layout.facets

    @cached_property
    def _on_nodes(self) -> Quadrature:
        return at_nodes(self._space, self.nodes)


class Overlap(NamedTuple):
    gap: float

    def __call__(self, motion: Array) -> Array:
        return np.maximum(motion - self.gap, 0)

    def rate(self, motion: Array) -> Array:
        return 1.0 * (motion > self.gap)


class Vocabulary:
    """What the equation of `field` may be made of. The groups refer to it by number."""

    def __init__(self, layout: Layout, field: Field, rim: Callable[[tuple[int, ...]], Rim]) -> None:
        self.layout, self.field, self.terms, self.rim = layout, field, terms_of(field), rim
        self.walls = [
            Wall(term, i, on_nodes, side)
            for i in range(field.components)
            for on_nodes in (False, True)[: 1 + bool(field.space.degree)]
            for term, side in wall_terms(field, i)
        ]
        self.inputs = [Factor(w, i) for w in field.inputs for i in range(w.components)]
        self.densities = [
            factor
            for factor in self.inputs
            if (w := factor.field).kind is Kind.DESIGN
            or (w.kind is Kind.SOLVED and w.components == 1 and w.solve != field.solve)
        ]
        self.invariants = cache(self._invariants)

    def _invariants(self, scheme: Scheme) -> list[Invariant]:
        return list(invariants(self.field, [scheme.sampled(it) for it in self.densities]))

    def width(self, group: Group) -> int:
        """How many weights it has."""
        others = self.layout.mesh.dimension - 1
        degree = group.which * (group.profile == Profile.POLYNOMIAL)
        return math.comb(degree + others, others) * laws.WIDTHS[group.part]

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

    `moduli` are by the invariants' numbers. `walls` has the values along the rim of those that are
    present, and `gaps` are those of the contacts among them. The misfits are shares of the flux
    that changed between solves, inside and on the boundary.
    """

    vocabulary: Vocabulary
    lead: int
    weights: Mapping[Group, Array]
    intervals: Array
    regions: Array
    misfit: float
    scheme: Scheme
    moduli: Mapping[int, Spline] = field(default_factory=dict)
    walls: Mapping[int, Array] = field(default_factory=dict)
    gaps: Mapping[int, float] = field(default_factory=dict)
    wall_misfit: float = 0.0
    spots: tuple[int, ...] = ()

    @property
    def rim(self) -> Rim:
        return self.vocabulary.rim(self.spots)

    @property
    def held_spots(self) -> list[int]:
        """Those on which a wall was found."""
        walls = [it for number, it in self.walls.items() if self.vocabulary.walls[number].on_nodes]
        return [
            spot
            for k, spot in enumerate(self.spots, -len(self.spots))
            if any(it[k] for it in walls)
        ]

    @property
    def worst_misfit(self) -> float:
        return max(self.misfit, self.wall_misfit)

    @cached_property
    def fields(self) -> set[Field]:
        """Those that it holds."""
        words, known = self.vocabulary, self.vocabulary.invariants(self.scheme)
        terms = [words.terms[g.term] for g in self.weights] + [
            words.walls[n].term for n in self.walls
        ]
        factors = [words.densities[g.density] for g in self.weights if g.part != laws.CONSTANT]
        factors += [known[number].products[0][1][0] for number in self.moduli]
        return {f.field for f in factors}.union(*(term.fields for term in terms))

    @property
    def is_modal(self) -> bool:
        words = self.vocabulary
        return any(words.field.eigenvalue in words.terms[g.term].fields for g in self.weights)

    @property
    def tolerance(self) -> float:
        """The misfit that needs no richer hypothesis."""
        return c.EXACT_MODE if self.is_modal else c.EXACT

    @property
    def is_exact(self) -> bool:
        return self.misfit < self.tolerance

    def covers(self, solution: Array) -> bool:
        """Whether its densities all lie where its laws were fitted."""
        pairs = zip(self.vocabulary.densities, self.intervals, strict=True)
        return all(
            low <= (values := density.of(solution)).min() and values.max() <= high
            for density, (low, high) in pairs
        )

    def law(self, density: int) -> laws.Curve | None:
        """That of the leading term, if it follows this density."""
        curves = (
            w for g, w in self.curves() if g == Group(self.lead, density=density) and w[:, 1:].any()
        )
        return next((laws.Curve(it[0], self.intervals[density]) for it in curves), None)

    def suits(self, vocabulary: Vocabulary) -> bool:
        """That of another load history may reach further back than a field can."""
        return max(group.term for group in self.weights) < len(vocabulary.terms)

    def of(self, vocabulary: Vocabulary) -> Equation:
        """The same, for a later time step."""
        later = replace(self, vocabulary=vocabulary)
        later.__dict__.update(signature=self.signature, _memory=self._memory)
        return later

    def inside(self, rules: Rules, samples: Samples, softness: float = 0) -> dict[int, Integral]:
        """The integral of each term that is present. `samples` supply the given profiles."""
        words = self.vocabulary
        fixed: dict[int, Array | float] = defaultdict(float)
        varying = defaultdict(list)
        for group, weights in self.curves():
            at = self.scheme.rule(rules, words.terms[group.term])
            profiles = words.profiles(group, self.regions, samples, at)
            if not weights[:, 1:].any():
                fixed[group.term] = fixed[group.term] + np.tensordot(weights[:, 0], profiles, 1)
                continue
            # A law times a smooth profile is a matrix of weights, and its rank is most often 1.
            left, sizes, right = np.linalg.svd(weights, full_matrices=False)
            for k in np.flatnonzero(sizes > 1e-9 * sizes[0]):
                density, own = words.densities[group.density], sizes[k] * right[k]
                curve = laws.Curve(own * weights.any(axis=0), self.intervals[group.density])
                law = laws.softened(curve, softness, density.of(samples.solution))
                profile = np.tensordot(left[:, k], profiles, 1)
                varying[group.term].append(Law(profile, self.scheme.sampled(density), law))
        known, shared = words.invariants(self.scheme) if self.moduli else [], []
        for number, spline in self.moduli.items():
            seen = (
                words.densities[number].of(samples.solution)
                if number < len(words.densities)
                else np.zeros(1)
            )
            shared.append(
                (
                    known[number],
                    Modulus(known[number].products, laws.softened(spline, softness, seen)),
                )
            )
        found = {}
        for number in sorted({group.term for group in self.weights}):
            term = words.terms[number]
            moduli = [*term.moduli, *(it for invariant, it in shared if invariant.acts_on(term))]
            at = self.scheme.rule(rules, term)
            found[number] = Integral(at, term.products, fixed[number], varying[number], moduli)
        return found

    def curves(self) -> Iterator[tuple[Group, Array]]:
        """The groups that differ only in the law's part, as one with weights on all parts.

        A constant joins a law of its term, if there is one.
        """
        merged: dict[Group, Array] = {}
        ruling = {group[:3]: group.density for group in sorted(self.weights) if group.part}
        for group, weights in sorted(self.weights.items()):
            density = group.density if group.part else ruling.get(group[:3], 0)
            whole = group._replace(density=density, part=laws.CONSTANT)
            merged.setdefault(whole, np.zeros((len(weights), laws.SIZE)))
            merged[whole][:, laws.PARTS[group.part]] = weights
        yield from merged.items()

    def on_wall(self, number: int, values: Array | float = 1.0, gap: float = 0.0) -> Integral:
        wall = self.vocabulary.walls[number]
        motion = [(wall.side, (Factor(self.vocabulary.field, wall.component),))]
        moduli = [Modulus(motion, Overlap(gap))] * abs(wall.side)
        return Integral(self.rim.items(wall), wall.term.products, values, moduli=moduli)

    @cached_property
    def on_walls(self) -> list[Integral]:
        return [
            self.on_wall(number, values[None], self.gaps.get(number, 0.0))
            for number, values in sorted(self.walls.items())
        ]

    @cached_property
    def signature(self) -> bytes:
        """The same for the time steps that share one equation."""
        return hashlib.sha256(b"".join(it.tobytes() for it in self._memory.values())).digest()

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
            "scheme": np.array(self.scheme, dtype=int),
            "invariants": np.array(list(self.moduli), dtype=int),
            "moduli": np.array(
                [[it.floor, *it.interval, *it.weights] for it in self.moduli.values()]
            ),
            "spots": np.array(self.spots, dtype=int),
            "wall terms": np.array(list(self.walls), dtype=int),
            "gaps": np.array([self.gaps.get(number, 0.0) for number in self.walls]),
        } | {f"wall values/{number}": values for number, values in self.walls.items()}

    @classmethod
    def recalled(cls, vocabulary: Vocabulary, memory: Memory) -> Equation:
        weights, rest = {}, memory["weights"]
        for row, count in zip(memory["groups"].tolist(), memory["profile counts"], strict=True):
            group = Group(*row)
            own, rest = np.split(rest, [count * laws.WIDTHS[group.part]])
            weights[group] = own.reshape(count, -1)
        misfit, wall_misfit = memory["misfits"].tolist()
        numbers, (degree, *flags) = memory["wall terms"].tolist(), memory["scheme"].tolist()
        splines = (Spline(row[3:], row[1:3], float(row[0])) for row in memory["moduli"])
        return cls(
            vocabulary, int(memory["lead"]), weights, memory["intervals"], memory["regions"],
            misfit, Scheme(degree, *map(bool, flags)),
            dict(zip(memory["invariants"].tolist(), splines, strict=True)),
            {number: memory[f"wall values/{number}"] for number in numbers},
            dict(zip(numbers, memory["gaps"].tolist(), strict=True)), wall_misfit,
            tuple(memory["spots"].tolist()) if "spots" in memory else (),
        )  # fmt: skip
