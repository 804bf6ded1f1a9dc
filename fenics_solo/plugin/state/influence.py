"""Where a control acts: everywhere, or only on a boundary or in a subdomain."""

from __future__ import annotations

from typing import Any

import numpy as np
from pyadjoint import Control
from scipy.spatial import KDTree

from ...types import Array
from ..controls import Field
from ..forms import measure_of
from ..stack import stack, ufl
from ..tape import TapeView, solves


def influences(layout: Field, control: Control, tape: TapeView, volumes: Array) -> list[Array]:
    """Each coefficient's measure where the equations feel it, then where only a functional does."""
    direct, indirect = np.zeros((2, layout.size))
    for block in tape.dependent_blocks():
        if control.block_variable not in block.get_dependencies():
            continue
        integrals = [
            integral
            for form in stack.forms_of(block)
            for integral in form.integrals()
            if control.control in ufl.algorithms.extract_coefficients(integral)
        ]
        if (held := stack.held_points(block)) is not None:
            gaps = KDTree(held).query(layout.points)[0]
            direct = np.maximum(direct, gaps <= 1e-9 * np.ptp(layout.points))
        elif not integrals or not layout.is_bounded_by_coefficients:
            return [volumes]
        for integral in integrals:
            measure = _measure(integral, layout, volumes)
            direct, indirect = (
                (np.maximum(direct, measure), indirect)
                if solves(block)
                else (direct, np.maximum(indirect, measure))
            )
        if direct.all():
            break
    if not direct.any():
        return [volumes]
    return [part for part in (direct, indirect * (direct == 0)) if part.any()]


def _measure(integral: Any, layout: Field, volumes: Array) -> Array:
    kind, own_mesh = integral.integral_type(), integral.ufl_domain() == layout.space.ufl_domain()
    whole = kind == "cell" and integral.subdomain_id() == "everywhere"
    if whole or not own_mesh or kind not in ("cell", "exterior_facet"):
        return volumes
    measure = stack.assembled(layout.test * measure_of(integral, 1))
    return np.where(measure > 1e-9 * measure.max(), measure, 0)
