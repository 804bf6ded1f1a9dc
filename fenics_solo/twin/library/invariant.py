"""The textbook terms of a weak form, for a field u with the test function v. w is another field.

Most are invariant under rotation, so they have few weights and bear noise well.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations_with_replacement, islice, product

from ...fem.integrals import Factor, jet
from ...fem.layout import Field, Kind
from ...fem.quadrature import MEAN
from ..constants import HIGHEST_POWER, MOST_TURNS
from .finite_strain import finite_strain, since
from .terms import AXES, Term, Use, is_vector, name_of, summed, tested


def invariant_terms(u: Field) -> list[Term]:
    found = list(_own_terms(u))
    for w in u.inputs:
        if w.kind is not Kind.GIVEN or is_vector(w):
            found += _couplings(u, w)
    found += _discretised(found, u) if u.space.degree else []
    found += [] if u.eigenvalue is None else list(_modal(found, u, Factor(u.eigenvalue)))
    return found + list(_powers(u) if u.width == 1 and u.space.degree else ())


def unloading_terms(terms: Sequence[Term], u: Field) -> list[Term]:
    """Restate the stiffness among `terms` for each step at which the load may have turned."""
    elastic = [term for term in terms if term.stiff and term.use in (Use.LEAD, Use.USUAL)]
    return [_increment(term, u, w) for w in earlier_steps(u) for term in elastic]


def earlier_steps(u: Field) -> list[Field]:
    """Return the displacements that may have come before `u` in a load history, the latest
    first."""
    found = [u] * (is_vector(u) and bool(u.space.degree) and u.space.is_nodal)
    for later in islice(found, MOST_TURNS):  # it grows meanwhile
        alike = (w for w in later.inputs if w.space is u.space and w.width == u.width)
        found += [
            w for w in alike if w.kind is Kind.SOLVED and w.start < u.start and w not in found
        ]
    return found[1 : 1 + MOST_TURNS]


def _stiffness(u: Field, w: Field) -> list[Term]:
    """∇w : ∇v and, for vectors, ∇wᵀ : ∇v and div w div v."""
    pairs = [(i, j) for i in range(u.width) for j in range(u.space.mesh.dimension)]
    found = [summed("diffusion", ((tested(u, i, j + 1), jet(w, i, j + 1)) for i, j in pairs))]
    if is_vector(u):
        found.append(summed("shear", ((tested(u, i, j + 1), jet(w, j, i + 1)) for i, j in pairs)))
        found.append(
            summed("dilatation", ((tested(u, i, i + 1), jet(w, j, j + 1)) for i, j in pairs))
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
    """Yield a conductivity, a capacity or a loss that follows u, or that lags and follows the step
    w."""
    steps = [w for w in u.inputs if w in u.siblings and w.start < u.start]
    fields = [jet(field) for field in (u, *sorted(steps, key=lambda w: w.start)[-1:])]
    diffusion = _stiffness(u, u)[0].products
    for s, power in product(fields, range(1, HIGHEST_POWER + 1)):
        products = [(n, (*factors, *[s] * power)) for n, factors in diffusion]
        yield Term(f"diffusion by {name_of(s)}^{power}", products, Use.POWER)
    for power in range(2, HIGHEST_POWER + 3):
        for factors in combinations_with_replacement(fields, power):
            name = " ".join(f"{name_of(s)}^{n}" for s in fields if (n := factors.count(s)))
            yield Term(f"reaction in {name}", [(1, (tested(u), *factors))], Use.POWER)


def _discretised(terms: Sequence[Term], u: Field) -> list[Term]:
    """Reduced integration takes the mean strain, and so lacks all or most of the hourglass
    stiffness (Flanagan and Belytschko 1981)."""
    found, varies = [], u.space.degree > 1 or not u.space.mesh.is_simplex
    for term in (
        known
        for known in terms
        if varies and known.stiff and not known.bulk and known.use in (Use.LEAD, Use.USUAL)
    ):
        means = [(-n, tuple(f._replace(axis=MEAN + f.axis) for f in fs)) for n, fs in term.products]
        found.append(
            Term(f"hourglass {term.name}", [*term.products, *means], Use.DISCRETE, stiff=True)
        )
    axes = range(1, u.space.mesh.dimension + 1)
    for w in filter(is_vector, u.inputs):  # (w · ∇u) (w · ∇v), after Brooks and Hughes (1982)
        along = (
            (tested(u, i, d), jet(w, d - 1), jet(w, e - 1), jet(u, i, e))
            for i in range(u.width) for d in axes for e in axes
        )  # fmt: skip
        found.append(summed(f"streamline diffusion along {w.name}", along, Use.DISCRETE))
    return found


def _modal(terms: Sequence[Term], u: Field, eigenvalue: Factor) -> Iterator[Term]:
    """Return the eigenvalue times a mass or, for buckling, times the geometric stiffness σ(w) : ∇uᵀ
    ∇v."""
    masses = [replace(term, name="mass") for term in terms if term.name == "reaction"]
    parts = range(u.width)
    for w in (w for w in u.inputs if is_vector(u) and w.space is u.space and is_vector(w)):
        triples = list(product(parts, repeat=3))
        sheared = (
            (tested(u, i, j + 1), jet(u, i, k + 1), jet(w, a, b + 1))
            for i, j, k in triples for a, b in ((j, k), (k, j))
        )  # fmt: skip
        pressed = ((tested(u, i, j + 1), jet(u, i, j + 1), jet(w, k, k + 1)) for i, j, k in triples)
        masses += [
            summed(f"geometric shear by {w.name}", sheared),
            summed(f"geometric pressure by {w.name}", pressed),
        ]
    for mass in masses:
        products = [(n, (*factors, eigenvalue)) for n, factors in mass.products]
        yield replace(mass, name=f"λ {mass.name}", products=products, use=Use.USUAL)


def _own_terms(u: Field) -> Iterator[Term]:
    parts, axes = range(u.width), range(1, u.space.mesh.dimension + 1)
    if u.space.degree:  # ∇u : ∇v
        yield replace(_stiffness(u, u)[0], use=Use.LEAD)
    yield summed("reaction", ((tested(u, i), jet(u, i)) for i in parts), Use.LEAD)  # u · v
    yield from (Term(f"source of {name_of(jet(u, i))}", [(1, (tested(u, i),))]) for i in parts)  # v
    if not u.space.degree:
        return
    if is_vector(u):
        _, shear, dilatation = _stiffness(u, u)
        yield from (shear, dilatation, replace(dilatation, name="bulk stiffness", bulk=True))
        for name, products, moduli in finite_strain(u) if u.space.is_nodal else ():
            yield Term(name, products, Use.FINITE, stiff=True, moduli=moduli)
        if u.space.is_nodal:  # on Raviart and Thomas's element it is u div u, and mimics a drag
            yield _carried("inertia", u, [jet(u, i) for i in parts])  # (u · ∇) u · v
        yield summed("expansion", ((tested(u, i, i + 1),) for i in parts))  # div v
    drift = Use.RARE if is_vector(u) else Use.USUAL
    for d in axes:
        carried = ((tested(u, i), jet(u, i, d)) for i in parts)  # ∂u/∂x · v
        yield summed(f"convection along {AXES[d - 1]}", carried, drift)


def _couplings(u: Field, w: Field) -> Iterator[Term]:
    parts, axes = range(u.width), range(1, u.space.mesh.dimension + 1)
    solved, mutual = w.kind is Kind.SOLVED, u in w.inputs
    if w.width == u.width:  # w · v
        yield summed(f"coupling to {w.name}", ((tested(u, i), jet(w, i)) for i in parts))
    elif w.width == 1:  # buoyancy, or a body force
        yield from (
            Term(f"force on {name_of(jet(u, i))} by {w.name}", [(1, (tested(u, i), jet(w)))])
            for i in parts
        )
    if is_vector(w) and u.width == 1 and w.space.degree and solved:  # div w v
        flow = ((tested(u), jet(w, d - 1, d)) for d in axes)
        yield summed(f"divergence of {w.name}", flow, Use.LEAD if mutual else Use.RARE)
        if mutual and u.space.degree and not w.space.is_nodal:  # w · ∇v, as Coulomb's gauge
            gauge = ((tested(u, 0, d), jet(w, d - 1)) for d in axes)
            yield summed(f"weak divergence of {w.name}", gauge, Use.LEAD)
    if not u.space.degree:
        return
    if is_vector(w):
        yield _carried(f"convection by {w.name}", u, [jet(w, d - 1) for d in axes])
        flux = ((tested(u, i, d), jet(w, d - 1), jet(u, i)) for i in parts for d in axes)
        yield summed(f"flux along {w.name}", flux, Use.RARE)  # u w · ∇v
    if w.width == 1 and solved and is_vector(u):  # pressure, or thermal strain: w div v
        yield summed(f"stress by {w.name}", ((tested(u, i, i + 1), jet(w)) for i in parts))
        push = ((tested(u, i), jet(w, 0, i + 1)) for i in parts)
        yield summed(f"push by the gradient of {w.name}", push, Use.RARE)
    if w.width == u.width == 1 and solved and w.space.degree:
        use = Use.RARE if w.solve == u.solve else Use.USUAL
        gradient = [jet(w, 0, d) for d in axes]
        yield replace(_carried(f"convection down {w.name}", u, gradient), use=use)  # ∇w · ∇u v
        yield summed(f"heating by {w.name}", ((tested(u), f, f) for f in gradient), use)  # |∇w|² v
    if w.width == u.width and solved and w.space.degree:  # as of an earlier time step
        yield from _stiffness(u, w)


def _carried(name: str, u: Field, velocity: Sequence[Factor]) -> Term:
    """(velocity · ∇) u · v"""
    along = list(enumerate(velocity, 1))
    return summed(name, ((tested(u, i), w, jet(u, i, d)) for i in range(u.width) for d, w in along))
