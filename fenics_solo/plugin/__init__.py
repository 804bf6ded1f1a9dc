"""The only code that imports FEniCS or pyadjoint."""

import importlib

from ..stacks import fenics_in_use
from . import pictures  # noqa: F401  (it teaches `plot` to draw a Function)

if fenics_in_use() == "dolfin":  # this has to see pyadjoint's UFL constraints being made
    importlib.import_module(".dolfin.constraints", __name__)
