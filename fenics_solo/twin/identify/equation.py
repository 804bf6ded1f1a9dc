"""The equation of one field:

    Σ_t ∫ c_t(x, ρ) term_t(u, v) dx + Σ_r ∫ k_r(x) robin_r(u, v) ds = load(v)

Each coefficient c_t is a sum of groups, and a group is a product of laws, each of one argument: a
design field, a given field or a coordinate. The stiff terms may also share some moduli. Each k_r
has a value on every outer facet, or on every outer node and any inner one that holds a spring or a
mass. The load is the same in every solve, and is never fitted.
"""

from __future__ import annotations

import hashlib
import json
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...fem.integrals import Factor, Integral, Law, Modulus, Samples
from ...fem.layout import Field, Kind
from ...fem.quadrature import Quadrature, Rules, at_nodes
from ...memory import Memory
from ...types import Array
from .. import constants as c
from ..library import laws
from ..library.catalogue import EVERYWHERE, Group, Library, Scheme
from ..library.moduli import Invariant, Spline
from ..library.robin import RobinTerm

ALL_ROWS = -1
_SPARSE = "data", "indices", "indptr"


class Piece(NamedTuple):
    """`weight` times a product of `curves`, by their arguments, on a `term` in a `region`.

    It acts in the rows of one `component`, or in `ALL_ROWS`.
    """

    term: int
    component: int
    region: int
    weight: float
    curves: Mapping[int, laws.Curve]


class Overlap(NamedTuple):
    gap: float

    def __call__(self, motion: Array) -> Array:
        return np.maximum(motion - self.gap, 0)

    def derivative(self, motion: Array) -> Array:
        return 1.0 * (motion > self.gap)


@dataclass(frozen=True, eq=False)
class Equation:
    """`weights` has each group's, in one row or, if the equation is `split`, in one for each
    component. `intervals` has a row for each argument, and `regions` a label for each cell.

    `moduli` are by the invariants' numbers. `robin_terms` has the values along the boundary of
    those that are present, and `gaps` are those of the contacts among them. The misfits are shares
    of the flux that changed between the solves that it was fitted to, inside and on the boundary.
    `crowding` is the number of weights for each row of that fit. `ties` are the rows of linear
    constraints among its field's entries.
    """

    library: Library
    lead: int
    weights: Mapping[Group, Array]
    intervals: Array
    regions: Array
    misfit: float
    scheme: Scheme
    split: bool = False
    moduli: Mapping[int, Spline] = field(default_factory=dict)
    robin_terms: Mapping[int, Array] = field(default_factory=dict)
    gaps: Mapping[int, float] = field(default_factory=dict)
    boundary_misfit: float = 0.0
    inner_nodes: tuple[int, ...] = ()
    crowding: float = 0.0
    ties: sparse.csr_matrix | None = None

    @cached_property
    def boundary_nodes(self) -> Array:
        """Where Robin terms may act: the outer nodes, and then the `inner_nodes`."""
        outer = self.library.layout.on_boundary(self.library.field.space)
        return np.r_[np.flatnonzero(outer), np.array(self.inner_nodes, dtype=int)]

    def items(self, robin: RobinTerm) -> Quadrature:
        return self._on_nodes if robin.on_nodes else self.library.layout.facets

    @cached_property
    def _on_nodes(self) -> Quadrature:
        return at_nodes(self.library.field.space, self.boundary_nodes)

    @property
    def held_inner_nodes(self) -> list[int]:
        """The inner nodes on which a Robin term was found."""
        known = self.library.robin_terms
        nodal = [values for number, values in self.robin_terms.items() if known[number].on_nodes]
        numbered = enumerate(self.inner_nodes, -len(self.inner_nodes))
        return [node for k, node in numbered if any(values[k] for values in nodal)]

    @property
    def score(self) -> float:
        """The misfit to expect of other solves, by which equations compete.

        Neighbouring rows are much alike, so weights follow noise long before there is one a row.
        """
        return self.misfit * math.exp(c.OVERFITTING * min(self.crowding, 1))

    @property
    def worst_misfit(self) -> float:
        return max(self.misfit, self.boundary_misfit)

    @cached_property
    def arguments(self) -> set[int]:
        return {argument for group in self.weights for argument, _ in group.shape}

    @cached_property
    def fields(self) -> set[Field]:
        """The fields that it holds."""
        library, invariants = self.library, self.library.invariants(self.scheme)
        terms = [library.terms[group.term] for group in self.weights]
        terms += [library.robin_terms[number].term for number in self.robin_terms]
        factors = [library.arguments[argument] for argument in self.arguments]
        factors += [invariants[number].products[0][1][0] for number in self.moduli]
        moved = {library.field.positions} if library.field.positions else set()
        return {f.field for f in factors}.union(moved, *(term.fields for term in terms))

    @property
    def is_modal(self) -> bool:
        library = self.library
        return any(library.field.eigenvalue in library.terms[g.term].fields for g in self.weights)

    @property
    def tolerance(self) -> float:
        """The misfit that needs no richer library."""
        return c.EXACT_MODE if self.is_modal else c.EXACT

    @property
    def is_exact(self) -> bool:
        return self.misfit < self.tolerance

    @cached_property
    def cheapest(self) -> Equation:
        """The same under the lowest Gauss rule that is exact, if its integrands are polynomials."""
        library, mesh = self.library, self.library.layout.mesh
        if self.moduli or not mesh.is_simplex or mesh.curved is not None:
            return self

        def degree(factor: Factor) -> float:
            plain = type(factor) is Factor and factor.field.space.is_nodal
            return max(factor.field.space.degree - bool(factor.direction), 0) if plain else np.inf

        def needed(group: Group) -> float:
            term, powers = library.terms[group.term], laws.DEGREES
            if term.moduli or any(part not in powers for _, part in group.shape):
                return np.inf
            own = max(sum(map(degree, factors)) for _, factors in term.products)
            return own + sum(powers[part] * degree(library.arguments[a]) for a, part in group.shape)

        least = min(max(2, *map(needed, self.weights)), self.scheme.degree)
        return replace(self, scheme=self.scheme._replace(degree=int(least)))

    def covers(self, solution: Array) -> bool:
        """Whether its densities all lie where its laws were fitted."""
        return all(
            low <= (values := density.of(solution)).min() and values.max() <= high
            for density, (low, high) in zip(self.library.densities, self.intervals, strict=False)
        )

    def law(self, density: int) -> laws.Curve | None:
        """Return the leading term's law, if that follows this density alone."""
        own = (p for p in self.pieces if p.term == self.lead and p.region == EVERYWHERE)
        return next((p.curves[density] for p in own if list(p.curves) == [density]), None)

    def suits(self, library: Library) -> bool:
        """That of another load history may reach further back than a field can."""
        return max(group.term for group in self.weights) < len(library.terms)

    def of(self, library: Library) -> Equation:
        """Carry it over to a later time step."""
        later = replace(self, library=library)
        later.__dict__.update(signature=self.signature, pieces=self.pieces)
        return later

    @cached_property
    def pieces(self) -> list[Piece]:
        """Its coefficients as few products of curves. Groups of fewer arguments join the others."""
        groups = defaultdict(list)
        for group in sorted(self.weights):
            groups[group.term, group.region].append(group)
        found = []
        for (term, region), members in groups.items():
            sets = sorted({tuple(dict(g.shape)) for g in members}, key=lambda s: (-len(s), s))
            hosts = {g: next(s for s in sets if dict(g.shape).keys() <= {*s}) for g in members}
            for arguments in dict.fromkeys(hosts.values()):
                tensors = self._tensors([g for g in members if hosts[g] == arguments], arguments)
                for component, tensor in enumerate(tensors, 0 if self.split else ALL_ROWS):
                    for weight, vectors in _separated(tensor):
                        pairs = zip(arguments, vectors, strict=True)
                        curves = {a: laws.Curve(v, self.intervals[a]) for a, v in pairs}
                        found.append(Piece(term, component, region, weight, curves))
        return found

    def _tensors(self, groups: Sequence[Group], arguments: Sequence[int]) -> Array:
        found = np.zeros((len(self.weights[groups[0]]), *[laws.SIZE] * len(arguments)))
        for group in groups:
            parts = (laws.PARTS[dict(group.shape).get(a, laws.CONSTANT)] for a in arguments)
            block = found[(slice(None), *parts)]
            block[...] = self.weights[group].reshape(block.shape)
        return found

    def inside(
        self, rules: Rules, samples: Samples, softness: float = 0
    ) -> dict[tuple[int, int], Integral]:
        """Build the integral of each term and component. `samples` supply what is given."""
        library, scheme = self.library, self.scheme
        fixed: dict[tuple[int, int], Array | float] = defaultdict(float)
        varying: dict[tuple[int, int], list[Law]] = defaultdict(list)
        for number, component, region, weight, curves in self.pieces:
            at, factors = scheme.rule(rules, library.terms[number]), []
            profile: Array | float = weight * (
                1.0 if region == EVERYWHERE else self.regions[None, at.cells] == region
            )
            for argument, curve in curves.items():
                factor = library.sampled(argument, scheme)
                if factor.field.kind is Kind.GIVEN:
                    profile = profile * curve(samples(at, factor))
                else:
                    share = softness * (argument < len(library.densities))
                    factors.append(
                        (factor, laws.softened(curve, share, factor.of(samples.solution)))
                    )
            varying[number, component] += [Law(profile, factors)] * bool(factors)
            fixed[number, component] = fixed[number, component] + (0.0 if factors else profile)
        shared, found = list(self._moduli(samples, softness)), {}
        for number, component in sorted(fixed):
            term = library.terms[number]
            own = [p for p in term.products if component in (ALL_ROWS, p[1][0].component)]
            moduli = [
                *term.moduli,
                *(modulus for invariant, modulus in shared if invariant.acts_on(term)),
            ]
            found[number, component] = Integral(
                scheme.rule(rules, term), own, fixed[number, component], varying[number, component],
                moduli, library.field.positions,
            )  # fmt: skip
        return found

    def _moduli(self, samples: Samples, softness: float) -> Iterator[tuple[Invariant, Modulus]]:
        densities = self.library.densities
        for number, spline in self.moduli.items():
            invariant = self.library.invariants(self.scheme)[number]
            seen = (
                densities[number].of(samples.solution) if number < len(densities) else np.zeros(1)
            )
            yield invariant, Modulus(invariant.products, laws.softened(spline, softness, seen))

    def robin_integral(
        self, number: int, values: Array | float = 1.0, gap: float = 0.0
    ) -> Integral:
        robin, u = self.library.robin_terms[number], self.library.field
        motion = [(robin.side, (Factor(u, robin.component),))]
        moduli = [Modulus(motion, Overlap(gap))] * abs(robin.side)
        return Integral(self.items(robin), robin.term.products, values, (), moduli, u.positions)

    @cached_property
    def robin_integrals(self) -> list[Integral]:
        return [
            self.robin_integral(number, values[None], self.gaps.get(number, 0.0))
            for number, values in sorted(self.robin_terms.items())
        ]

    @cached_property
    def signature(self) -> bytes:
        """The same for the time steps that share one equation."""
        numbers = repr((self.lead, sorted(self.weights), [*self.moduli], [*self.robin_terms]))
        arrays = (array.tobytes() for array in self._arrays.values())
        return hashlib.sha256(numbers.encode() + b"".join(arrays)).digest()

    @cached_property
    def _arrays(self) -> Memory:
        ties = {} if self.ties is None else {f"ties/{k}": getattr(self.ties, k) for k in _SPARSE}
        return (
            ties
            | {
                "weights": np.hstack([self.weights[group] for group in sorted(self.weights)]),
                "intervals": self.intervals,
                "regions": self.regions,
                "misfits": np.array([self.misfit, self.boundary_misfit, self.crowding]),
                "scheme": np.array([*self.scheme, self.split], dtype=int),
                "moduli": np.array(
                    [[s.floor, *s.interval, *s.weights] for s in self.moduli.values()]
                ),
                "inner nodes": np.array(self.inner_nodes, dtype=int),
                "gaps": np.array([self.gaps.get(number, 0.0) for number in self.robin_terms]),
            }
            | {f"robin values/{k}": values for k, values in enumerate(self.robin_terms.values())}
        )

    def memory(self) -> Memory:
        """Terms, arguments and parts go by name, so the libraries may grow and be reordered."""
        names = self.library.names(self.scheme)
        terms, arguments = names["terms"], names["arguments"]
        groups = [
            (terms[term], [(arguments[a], laws.NAMES[part]) for a, part in shape], region)
            for term, shape, region in sorted(self.weights)
        ]
        form = {
            "lead": terms[self.lead], "groups": groups, "arguments": arguments,
            "invariants": [names["invariants"][number] for number in self.moduli],
            "robin terms": [names["robin terms"][number] for number in self.robin_terms],
        }  # fmt: skip
        return self._arrays | {"form": np.array(json.dumps(form).encode())}

    @classmethod
    def recalled(cls, library: Library, memory: Memory) -> Equation | None:
        """Return None if it names what the library lacks, such as a term of the user's."""
        form, (degree, mean, lumped, split) = (
            json.loads(memory["form"].item()),
            memory["scheme"].tolist(),
        )
        scheme = Scheme(degree, bool(mean), bool(lumped))
        names = library.names(scheme)
        terms, arguments = names["terms"].index, names["arguments"].index
        try:
            groups = [
                Group(
                    terms(term),
                    tuple((arguments(a), laws.NAMES.index(p)) for a, p in shape),
                    region,
                )
                for term, shape, region in form["groups"]
            ]
            invariants, robin = (
                [*map(names[k].index, form[k])] for k in ("invariants", "robin terms")
            )
            intervals = memory["intervals"][[*map(form["arguments"].index, names["arguments"])]]
        except ValueError:
            return None
        weights = np.split(memory["weights"], np.cumsum([g.width for g in groups])[:-1], axis=1)
        splines = (Spline(row[3:], row[1:3], float(row[0])) for row in memory["moduli"])
        misfit, boundary_misfit, crowding = memory["misfits"].tolist()
        ties, size = None, library.field.components * library.field.space.size
        if "ties/data" in memory:
            arrays = tuple(memory[f"ties/{name}"] for name in _SPARSE)
            ties = sparse.csr_matrix(arrays, (arrays[-1].size - 1, size))
        return cls(
            library, terms(form["lead"]), dict(zip(groups, weights, strict=True)), intervals,
            memory["regions"], misfit, scheme, bool(split),
            dict(zip(invariants, splines, strict=True)),
            {number: memory[f"robin values/{k}"] for k, number in enumerate(robin)},
            dict(zip(robin, memory["gaps"].tolist(), strict=True)), boundary_misfit,
            tuple(memory["inner nodes"].tolist()), crowding, ties,
        )  # fmt: skip


def _separated(tensor: Array) -> Iterator[tuple[float, list[Array]]]:
    """Write a tensor as a sum of outer products, each with a weight. Most often one will do."""
    if not tensor.any():
        return
    if tensor.ndim <= 1:
        yield (1.0, [tensor]) if tensor.ndim else (float(tensor), [])
        return
    matrix = tensor.reshape(len(tensor), -1)
    left, sizes, right = np.linalg.svd(matrix, full_matrices=False)
    for k in np.flatnonzero(sizes > c.LEAST_PIECE * sizes[0]):
        rest = (sizes[k] * right[k] * matrix.any(axis=0)).reshape(tensor.shape[1:])
        for weight, vectors in _separated(rest):
            yield weight, [left[:, k] * matrix.any(axis=1), *vectors]
