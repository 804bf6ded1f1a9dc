"""UFL, under whichever name this DOLFIN uses."""

from __future__ import annotations

import importlib
from typing import Any

import dolfin

ufl = importlib.import_module(dolfin.inner.__module__.partition(".")[0])  # or ufl_legacy


def measure_of(integral: Any, degree: int) -> dolfin.Measure:
    return dolfin.Measure(
        integral.integral_type(), integral.ufl_domain(), integral.subdomain_id(),
        {"quadrature_degree": degree}, integral.subdomain_data(),
    )  # fmt: skip


def forms_of(block: object) -> list[Any]:
    found = (getattr(block, name, None) for name in ("lhs", "rhs", "form"))
    return [form for form in found if isinstance(form, ufl.Form)]
