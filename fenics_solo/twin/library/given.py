"""The user's own candidate terms, each written like a scikit-fem form: `term(u, v, w)`."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from skfem import DiscreteField
from skfem.assembly.form.form import FormExtraParams

from ...errors import ProblemError
from ...fem.integrals import Composite, Factor, Product, jet
from ...fem.layout import Field, Kind, Layout
from ...types import Array
from .jets import jets_of
from .terms import Term, Use

Form: TypeAlias = Callable[..., Any]
_MISMATCH = ValueError, IndexError, KeyError, AttributeError, TypeError, NotImplementedError
_PROBE = 5, 7  # points and cells, which no axis of a tensor can be mistaken for


class Unusable(ValueError):
    """Says why a form is no term of some field."""


def name_of_form(form: Form) -> str:
    return getattr(getattr(form, "form", form), "__name__", type(form).__name__)


def given_terms(layout: Layout, u: Field, forms: Sequence[Form]) -> Iterator[Term]:
    """Yield the forms that suit the shape of `u`. The others are meant for another field."""
    for form in forms:
        try:
            yield given_term(layout, u, form)
        except Unusable:
            continue


def require_usable(layout: Layout, forms: Sequence[Form]) -> None:
    for form in forms:
        reasons = []
        for u in (solved := layout.each(Kind.SOLVED)):
            try:
                given_term(layout, u, form)
                break
            except Unusable as reason:
                reasons.append(str(reason))
        if len(reasons) == len(solved):
            raise ProblemError(
                f"The term {name_of_form(form)} suits no field: {'; '.join(reasons[:3])}."
            )


def given_term(layout: Layout, u: Field, form: Form) -> Term:
    """Split a form into what multiplies each jet of v, and find by probing what each depends on."""
    designs = [w for w in u.inputs if w.kind is Kind.DESIGN]
    named = {w.name: w for w in (*u.inputs, u)} | dict(zip(["design"], designs, strict=False))
    named |= {"x": u.positions or layout.coordinates, "h": layout.cell_sizes}
    rng = np.random.default_rng(0)
    probe = {f: rng.uniform(0.5, 1, _PROBE) for w in named.values() for f in jets_of(w)}
    products: list[Product] = []
    for test in jets_of(u):
        flux = Composite(u)
        flux.function = partial(_flux, getattr(form, "form", form), u, test, named)
        try:
            values = flux.function(probe)
        except _MISMATCH as error:
            raise Unusable(f"on {u.name} it raises {type(error).__name__}: {error}") from error
        if values.shape != _PROBE:
            raise Unusable(f"on {u.name} it does not give one number at each point")
        if values.any():
            flux.arguments = [
                f for f in probe if np.any(flux.function(probe | {f: 0.9 * probe[f]}) != values)
            ]
            products.append((1, (test._replace(test=True), *[flux] * bool(flux.arguments))))
    if not products:
        raise Unusable(f"on {u.name} it is zero")
    return Term(name_of_form(form), products, Use.GIVEN)


def _flux(
    form: Form, u: Field, test: Factor, named: Mapping[str, Field], values: Mapping[Factor, Array]
) -> Array:
    shape = np.broadcast_shapes(*(value.shape for value in values.values()))

    def discrete(field: Field, known: Mapping[Factor, Any], missing: float) -> DiscreteField:
        table = np.array([
            [np.broadcast_to(known.get(jet(field, i, d), missing), shape)
             for i in range(field.width)]
            for d in range(1 + field.space.mesh.dimension)
        ])  # fmt: skip
        value, gradient = table[0], table[1:].swapaxes(0, 1)
        scalar = field.width == 1 and field is not named["x"]
        return DiscreteField(value[0], gradient[0]) if scalar else DiscreteField(value, gradient)

    # What the flux does not depend on is 1, which is safe to divide by.
    others = FormExtraParams({name: discrete(w, values, 1.0) for name, w in named.items()})
    with np.errstate(all="ignore"):
        return np.array(
            form(discrete(u, values, 1.0), discrete(u, {test: 1.0}, 0.0), others), float
        )
