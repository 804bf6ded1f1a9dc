"""UFL, under whichever name this DOLFIN uses, and forms that are assembled many times."""

from __future__ import annotations

import importlib
from collections.abc import Callable, Mapping
from typing import Any

import dolfin

from ..types import Array
from .controls import gather

ufl = importlib.import_module(dolfin.inner.__module__.partition(".")[0])  # or ufl_legacy


class Reassembled:
    """A linear form, compiled once. `sources` give the present values of its coefficients."""

    def __init__(self, form: dolfin.Form, sources: Mapping[object, Callable[[], Any]]) -> None:
        self._form, coefficients = dolfin.Form(form), form.coefficients()
        used = (
            self._form.original_coefficient_position(i)
            for i in range(self._form.num_coefficients())
        )
        self._sources = [sources.get(coefficients[position]) for position in used]
        self._vector = dolfin.assemble(self._form)

    def __call__(self) -> Array:
        for i, source in enumerate(self._sources):
            if source is not None:
                self._form.set_coefficient(i, source()._cpp_object)
        return gather(dolfin.assemble(self._form, tensor=self._vector))


def measure_of(integral: Any, degree: int) -> dolfin.Measure:
    return dolfin.Measure(
        integral.integral_type(), integral.ufl_domain(), integral.subdomain_id(),
        {"quadrature_degree": degree}, integral.subdomain_data(),
    )  # fmt: skip
