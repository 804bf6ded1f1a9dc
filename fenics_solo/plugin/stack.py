"""The back end for the FEniCS of this process: `dolfin/` or `dolfinx/`.

Each has the same few functions. Numbers and tables come in global order, whole on every rank.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING

from ..stacks import fenics_in_use

if TYPE_CHECKING:
    from .dolfin import backend as stack
else:
    stack = importlib.import_module(f"{__package__}.{fenics_in_use()}.backend")

ufl = stack.ufl

__all__ = ["stack", "ufl"]
