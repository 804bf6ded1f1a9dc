"""Gradient-free optimisation of FEniCS reduced functionals, in few solves.

Names load on first use, so `minimize` needs no FEniCS and `check` runs in a broken environment.
"""

from __future__ import annotations

import ast
import importlib
from pathlib import Path

from .errors import MissingDependencyError
from .stacks import ADJOINT_OF, fenics_in_use

__version__ = "0.1.0"

# As lazy_loader would do it, but `check` must start even if no dependency is installed.
_MODULE_OF = {
    alias.name: statement.module or ""
    for statement in ast.parse(Path(__file__).with_suffix(".pyi").read_text()).body
    if isinstance(statement, ast.ImportFrom)
    for alias in statement.names
}
__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> object:
    if (module := _MODULE_OF.get(name)) is None:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    try:
        if module.startswith("plugin."):
            fenics = "dolfin" if module.startswith("plugin.dolfin.") else fenics_in_use()
            for required in (fenics, ADJOINT_OF[fenics]):
                importlib.import_module(required)
    except ImportError as error:
        return _unavailable(name, fenics, error)
    return getattr(importlib.import_module(f".{module}", __name__), name)


def _unavailable(name: str, fenics: str, cause: ImportError) -> type:
    """A stand-in that fails when used, not when imported beside names that do work."""

    needed = {"dolfin": "legacy FEniCS (dolfin) and dolfin-adjoint"}.get(fenics, "dolfinx-adjoint")

    def refuse(*_: object, **__: object) -> None:
        raise MissingDependencyError(
            f"{name} needs {needed}, which this Python lacks: "
            f"{cause}. `python -m fenics_solo check` says how to get them. "
            "`minimize` works without."
        ) from cause

    return type(name, (), {"__init__": refuse})


def __dir__() -> list[str]:
    return __all__
