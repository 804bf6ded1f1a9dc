"""The textbook terms of a weak form, for a field u with the test function v. w is another field."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from itertools import combinations, combinations_with_replacement, islice, product

from ....fem.integrals import Factor, Modulus, Product
from ....fem.layout import Field, Kind
from ....fem.quadrature import MEAN
from .constants import HIGHEST_POWER, MOST_TURNS
from .kinematics import finite_strain, since

AXES = "xyz"


class Use(Enum):
    LEAD = auto()  # it may be the term that fixes the equation's scale
    USUAL = auto()
    RARE = auto()  # offered only if the others leave a misfit
    DISCRETE = auto()  # likewise: what reduced integration or stabilisation make of those
    FINITE = auto()  # likewise: what large rotations add
    POWER = auto()  # likewise: what properties add that are polynomials of the field itself


@dataclass(frozen=True, eq=False)
class Term:
    """The `stiff` ones of an equation are one material's, and so may share a law."""

    name: str
    products: Sequence[Product]
    use: Use = Use.USUAL
    stiff: bool = False
    moduli: Sequence[Modulus] = ()
    bulk: bool = False  # the part of a dilatation that does not yield
    since: Field | None = None  # the earlier step from which it measures the strain

    @property
    def is_load(self) -> bool:
        """It holds no field, so it counts only under a law."""
        return not self.fields

    @cached_property
    def is_mass(self) -> bool:
        """It holds a field, and no derivative."""
        return not self.is_load and not any(f.axis for _, factors in self.products for f in factors)

    @property
    def is_diffusive_power(self) -> bool:
        return self.use is Use.POWER and not self.is_mass

    @cached_property
    def fields(self) -> set[Field]:
        return {f.field for _, (_, *factors) in self.products for f in factors}


def terms_of(u: Field) -> list[Term]:
    """The order is part of the stored format."""
    found = list(_own_terms(u))
    for w in u.inputs:
        if w.kind is not Kind.GIVEN or is_vector(w):
            found += _couplings(u, w)
    found += _discretised(found, u) if u.space.degree else []
    found += [] if u.eigenvalue is None else list(_modal(found, u, Factor(u.eigenvalue)))
    elastic = [it for it in found if it.stiff and it.use in (Use.LEAD, Use.USUAL)]
    found += [_increment(term, u, w) for w in earlier_steps(u) for term in elastic]
    return found + list(_powers(u) if u.components == 1 and u.space.degree else ())


def earlier_steps(u: Field) -> list[Field]:
    """The displacements that may have come before `u` in a load history, the latest first."""
    found = [u] * (is_vector(u) and bool(u.space.degree))
    for later in islice(found, MOST_TURNS):  # it grows meanwhile
        alike = (w for w in later.inputs if w.space is u.space and w.components == u.components)
        found += [
            w for w in alike if w.kind is Kind.SOLVED and w.start < u.start and w not in found
        ]
    return found[1 : 1 + MOST_TURNS]


def wall_terms(u: Field, i: int) -> list[tuple[Term, int]]:
    """What may pull on component `i` at the boundary: a spring or film, radiation, the inertia of
    a mass in a mode, or a load by design. Then a contact, with the side from which it is met."""
    pulls = [Factor(w, j) for w in (u, *u.inputs) for j in range(w.components)]
    pulls = [pull for pull in pulls if pull.field.kind is not Kind.GIVEN]
    films: list[tuple[Factor, ...]] = [
        (Factor(u, i), it) for it in pulls if it.field.kind is Kind.DESIGN
    ]
    films += [(Factor(u),) * power for power in (2, 4) if u.components == 1]
    films += [] if u.eigenvalue is None else [(Factor(u.eigenvalue), Factor(u, i))]
    return [
        (Term(" ".join(map(name_of, factors)), [(1, (_test(u, i), *factors))]), 0)
        for factors in (*((pull,) for pull in pulls), *films)
    ] + [
        (Term(f"contact of {name_of(Factor(u, i))}", [(side, (_test(u, i),))]), side)
        for side in (1, -1)
    ]


def is_vector(field: Field) -> bool:
    """Whether it has a component for each axis. In one dimension a scalar is none."""
    return field.components == field.space.mesh.dimension > 1


def name_of(factor: Factor) -> str:
    field, i = factor.field, factor.component
    return field.name + ("" if field.components == 1 else f"_{AXES[i] if is_vector(field) else i}")


def _test(u: Field, i: int = 0, axis: int = 0) -> Factor:
    return Factor(u, i, axis, test=True)


def _sum(name: str, products: Iterator[tuple[Factor, ...]], use: Use = Use.USUAL) -> Term:
    return Term(name, [(1, factors) for factors in products], use)


def _stiffness(u: Field, w: Field) -> list[Term]:
    """∇w : ∇v and, for vectors, ∇wᵀ : ∇v and div w div v."""
    pairs = [(i, j) for i in range(u.components) for j in range(u.space.mesh.dimension)]
    found = [_sum("diffusion", ((_test(u, i, j + 1), Factor(w, i, j + 1)) for i, j in pairs))]
    if is_vector(u):
        found.append(_sum("shear", ((_test(u, i, j + 1), Factor(w, j, i + 1)) for i, j in pairs)))
        found.append(
            _sum("dilatation", ((_test(u, i, i + 1), Factor(w, j, j + 1)) for i, j in pairs))
        )
    if w is u:
        return [replace(term, stiff=True) for term in found]
    return [replace(term, name=f"{term.name} of {w.name}", use=Use.RARE) for term in found]


def _increment(term: Term, u: Field, w: Field) -> Term:
    """Once a load has turned at w, the change of stress follows the strain of u - w (Masing 1926).

    That is elastic unloading and, under a modulus of that strain, yielding in reverse.
    """
    products = since(term.products, u, w)
    return replace(term, name=f"{term.name} since {w.name}", products=products, since=w)


def _powers(u: Field) -> Iterator[Term]:
    """A conductivity, a capacity or a loss that follows u, or that lags and follows the step w."""
    steps = [w for w in u.inputs if w in u.siblings and w.start < u.start]
    fields = [Factor(it) for it in (u, *sorted(steps, key=lambda w: w.start)[-1:])]
    diffusion = _stiffness(u, u)[0].products
    for s, power in product(fields, range(1, HIGHEST_POWER + 1)):
        products = [(n, (*factors, *[s] * power)) for n, factors in diffusion]
        yield Term(f"diffusion by {name_of(s)}^{power}", products, Use.POWER)
    for power in range(2, HIGHEST_POWER + 3):
        for factors in combinations_with_replacement(fields, power):
            name = " ".join(f"{name_of(s)}^{n}" for s in fields if (n := factors.count(s)))
            yield Term(f"reaction in {name}", [(1, (_test(u), *factors))], Use.POWER)


def _discretised(terms: Sequence[Term], u: Field) -> list[Term]:
    """Reduced integration takes the mean strain, and so lacks all or most of the hourglass
    stiffness (Flanagan and Belytschko 1981)."""
    found, varies = [], u.space.degree > 1 or not u.space.mesh.is_simplex
    for term in (
        it
        for it in terms
        if varies and it.stiff and not it.bulk and it.use in (Use.LEAD, Use.USUAL)
    ):
        means = [(-n, tuple(f._replace(axis=MEAN + f.axis) for f in fs)) for n, fs in term.products]
        found.append(
            Term(f"hourglass {term.name}", [*term.products, *means], Use.DISCRETE, stiff=True)
        )
    axes = range(1, u.space.mesh.dimension + 1)
    for w in filter(is_vector, u.inputs):  # (w · ∇u) (w · ∇v), after Brooks and Hughes (1982)
        along = (
            (_test(u, i, d), Factor(w, d - 1), Factor(w, e - 1), Factor(u, i, e))
            for i in range(u.components) for d in axes for e in axes
        )  # fmt: skip
        found.append(_sum(f"streamline diffusion along {w.name}", along, Use.DISCRETE))
    return found


def _modal(terms: Sequence[Term], u: Field, eigenvalue: Factor) -> Iterator[Term]:
    """The eigenvalue times a mass or, for buckling, times the geometric stiffness σ(w) : ∇uᵀ ∇v."""
    masses = [replace(it, name="mass") for it in terms if it.name == "reaction"]
    parts = range(u.components)
    for w in (w for w in u.inputs if is_vector(u) and w.space is u.space and is_vector(w)):
        triples = list(product(parts, repeat=3))
        sheared = (
            (_test(u, i, j + 1), Factor(u, i, k + 1), Factor(w, a, b + 1))
            for i, j, k in triples for a, b in ((j, k), (k, j))
        )  # fmt: skip
        pressed = (
            (_test(u, i, j + 1), Factor(u, i, j + 1), Factor(w, k, k + 1)) for i, j, k in triples
        )
        masses += [
            _sum(f"geometric shear by {w.name}", sheared),
            _sum(f"geometric pressure by {w.name}", pressed),
        ]
    for mass in masses:
        products = [(n, (*factors, eigenvalue)) for n, factors in mass.products]
        yield replace(mass, name=f"λ {mass.name}", products=products, use=Use.USUAL)


def _own_terms(u: Field) -> Iterator[Term]:
    parts, axes = range(u.components), range(1, u.space.mesh.dimension + 1)
    if u.space.degree:  # ∇u : ∇v
        yield replace(_stiffness(u, u)[0], use=Use.LEAD)
    yield _sum("reaction", ((_test(u, i), Factor(u, i)) for i in parts), Use.LEAD)  # u · v
    yield from (Term("source", [(1, (_test(u, i),))]) for i in parts)  # v
    if not u.space.degree:
        return
    if is_vector(u):
        _, shear, dilatation = _stiffness(u, u)
        yield from (shear, dilatation, replace(dilatation, name="bulk stiffness", bulk=True))
        for name, products, moduli in finite_strain(u):
            yield Term(name, products, Use.FINITE, stiff=True, moduli=moduli)
        yield _carried("inertia", u, [Factor(u, i) for i in parts])  # (u · ∇) u · v
        yield _sum("expansion", ((_test(u, i, i + 1),) for i in parts))  # div v
        yield from _orthotropy(u)
    drift = Use.RARE if is_vector(u) else Use.USUAL
    for d in axes:
        carried = ((_test(u, i), Factor(u, i, d)) for i in parts)  # ∂u/∂x · v
        yield _sum(f"convection along {AXES[d - 1]}", carried, drift)
        yield from (Term("prestrain", [(1, (_test(u, i, d),))], Use.RARE) for i in parts)
    # Without their trace, which would cancel the diffusion.
    for d, e in combinations(axes, 2):
        skew = ((_test(u, i, a), Factor(u, i, b)) for i in parts for a, b in ((d, e), (e, d)))
        yield _sum("anisotropy", skew, Use.RARE)
        if d == 1:
            signed = [
                (s, (_test(u, i, a), Factor(u, i, a))) for i in parts for s, a in ((1, d), (-1, e))
            ]
            yield Term("anisotropy", signed, Use.RARE)


def _orthotropy(u: Field) -> Iterator[Term]:
    """What an orthotropic stiffness has beyond an isotropic one, in products of the strains ε."""

    def strains(sign: int, *pairs: tuple[int, int, int, int]) -> list[Product]:
        return [(sign, (_test(u, i, j + 1), Factor(u, k, m + 1))) for i, j, k, m in pairs]

    for i, j in combinations(range(u.components), 2):
        sheared = strains(1, (i, j, i, j), (i, j, j, i), (j, i, i, j), (j, i, j, i))
        yield Term("orthotropy", sheared, Use.RARE)  # ε_ij²
        if i == 0:  # ε_xx² - ε_jj²
            yield Term("orthotropy", strains(1, (0, 0, 0, 0)) + strains(-1, (j, j, j, j)), Use.RARE)
        if j == 2:  # ε_xx ε_yy - ε_ii ε_zz
            crossed = strains(1, (0, 0, 1, 1), (1, 1, 0, 0)) + strains(
                -1, (i, i, 2, 2), (2, 2, i, i)
            )
            yield Term("orthotropy", crossed, Use.RARE)


def _couplings(u: Field, w: Field) -> Iterator[Term]:
    parts, axes = range(u.components), range(1, u.space.mesh.dimension + 1)
    solved, mutual = w.kind is Kind.SOLVED, u in w.inputs
    if w.components == u.components:  # w · v
        yield _sum(f"coupling to {w.name}", ((_test(u, i), Factor(w, i)) for i in parts))
    elif w.components == 1:  # buoyancy, or a body force
        yield from (Term(f"force by {w.name}", [(1, (_test(u, i), Factor(w)))]) for i in parts)
    if is_vector(w) and u.components == 1 and w.space.degree and mutual:  # div w v
        flow = ((_test(u), Factor(w, d - 1, d)) for d in axes)
        yield _sum(f"divergence of {w.name}", flow, Use.LEAD)
    if not u.space.degree:
        return
    if is_vector(w):
        yield _carried(f"convection by {w.name}", u, [Factor(w, d - 1) for d in axes])
        flux = ((_test(u, i, d), Factor(w, d - 1), Factor(u, i)) for i in parts for d in axes)
        yield _sum(f"flux along {w.name}", flux, Use.RARE)  # u w · ∇v
    if w.components == 1 and solved and is_vector(u):  # pressure, or thermal strain: w div v
        yield _sum(f"stress by {w.name}", ((_test(u, i, i + 1), Factor(w)) for i in parts))
        push = ((_test(u, i), Factor(w, 0, i + 1)) for i in parts)
        yield _sum(f"push by the gradient of {w.name}", push, Use.RARE)
    if w.components == u.components == 1 and solved and w.space.degree:
        use = Use.RARE if w.solve == u.solve else Use.USUAL
        slope = [Factor(w, 0, d) for d in axes]
        yield replace(_carried(f"convection down {w.name}", u, slope), use=use)  # ∇w · ∇u v
        yield _sum(f"heating by {w.name}", ((_test(u), f, f) for f in slope), use)  # |∇w|² v
    if w.components == u.components and solved and w.space.degree:  # as of an earlier time step
        yield from _stiffness(u, w)


def _carried(name: str, u: Field, velocity: Sequence[Factor]) -> Term:
    """(velocity · ∇) u · v"""
    along = list(enumerate(velocity, 1))
    return _sum(
        name, ((_test(u, i), w, Factor(u, i, d)) for i in range(u.components) for d, w in along)
    )
