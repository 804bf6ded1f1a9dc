"""The textbook terms of a weak form, for a field u with the test function v. w is another field."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from enum import Enum, auto
from itertools import combinations
from typing import NamedTuple

from ....fem.integrals import Factor, Product
from ....fem.layout import Field, Kind

AXES = "xyz"


class Use(Enum):
    LEAD = auto()  # it may be the term that fixes the equation's scale
    USUAL = auto()
    RARE = auto()  # offered only if the others leave a misfit


class Term(NamedTuple):
    name: str
    products: Sequence[Product]
    use: Use = Use.USUAL

    @property
    def is_load(self) -> bool:
        """It holds no field, so it counts only under a law."""
        return len(self.products[0][1]) == 1

    def holds(self, field: Field) -> bool:
        return any(f.field is field for _, (_, *factors) in self.products for f in factors)


def terms_of(u: Field) -> list[Term]:
    """The order is part of the stored format."""
    found = list(_own_terms(u))
    for w in u.inputs:
        if w.kind is not Kind.GIVEN or is_vector(w):
            found += _couplings(u, w)
    return found


def wall_terms(u: Field, i: int) -> list[Term]:
    """What may pull on component `i` at the boundary: a spring or film, or a load by design."""
    pulls = [Factor(w, j) for w in (u, *u.inputs) for j in range(w.components)]
    pulls = [pull for pull in pulls if pull.field.kind is not Kind.GIVEN]
    films = [(Factor(u, i), pull) for pull in pulls if pull.field.kind is Kind.DESIGN]
    return [
        Term(" ".join(map(name_of, factors)), [(1, (_test(u, i), *factors))])
        for factors in (*((pull,) for pull in pulls), *films)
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


def _own_terms(u: Field) -> Iterator[Term]:
    parts, axes = range(u.components), range(1, u.space.mesh.dimension + 1)
    if u.space.degree:  # ∇u : ∇v
        slopes = ((_test(u, i, d), Factor(u, i, d)) for i in parts for d in axes)
        yield _sum("diffusion", slopes, Use.LEAD)
    yield _sum("reaction", ((_test(u, i), Factor(u, i)) for i in parts), Use.LEAD)  # u · v
    yield from (Term("source", [(1, (_test(u, i),))]) for i in parts)  # v
    if not u.space.degree:
        return
    if is_vector(u):
        pairs = [(i, j) for i in parts for j in parts]
        yield _sum(
            "shear", ((_test(u, i, j + 1), Factor(u, j, i + 1)) for i, j in pairs)
        )  # ∇uᵀ : ∇v
        yield _sum("dilatation", ((_test(u, i, i + 1), Factor(u, j, j + 1)) for i, j in pairs))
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
        yield _carried(f"convection down {w.name}", u, slope)._replace(use=use)  # ∇w · ∇u v
        yield _sum(f"heating by {w.name}", ((_test(u), f, f) for f in slope), use)  # |∇w|² v
        cross = ((_test(u, 0, d), Factor(w, 0, d)) for d in axes)
        yield _sum(f"diffusion of {w.name}", cross, Use.RARE)  # ∇w · ∇v


def _carried(name: str, u: Field, velocity: Sequence[Factor]) -> Term:
    """(velocity · ∇) u · v"""
    along = list(enumerate(velocity, 1))
    return _sum(
        name, ((_test(u, i), w, Factor(u, i, d)) for i in range(u.components) for d, w in along)
    )
