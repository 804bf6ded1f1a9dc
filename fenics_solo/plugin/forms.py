"""Measures of UFL, whose interface differs a little between the stacks."""

from __future__ import annotations

from typing import Any

from .stack import ufl


def measure_of(integral: Any, degree: int) -> Any:
    return ufl.Measure(
        integral.integral_type(), integral.ufl_domain(), integral.subdomain_id(),
        {"quadrature_degree": degree}, integral.subdomain_data(),
    )  # fmt: skip
