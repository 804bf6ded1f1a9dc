"""Which FEniCS this process uses."""

from __future__ import annotations

import sys
from importlib import util

ADJOINT_OF = {"dolfin": "dolfin_adjoint", "dolfinx": "dolfinx_adjoint"}


def fenics_in_use() -> str:
    """The one that the script has imported, or else one that is installed. Legacy comes first."""
    imported = [name for name in ADJOINT_OF if sys.modules.get(name)]
    installed = [name for name in ADJOINT_OF if name not in sys.modules and util.find_spec(name)]
    return [*imported, *installed, "dolfin"][0]
