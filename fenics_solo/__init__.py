"""Gradient-free optimisation of FEniCS reduced functionals, in few solves.

Names load on first use, so `minimize` needs no FEniCS and `check` runs in a broken environment.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from .errors import (
    EvaluationError,
    JournalError,
    MeshError,
    MissingDependencyError,
    OptionError,
    ProblemError,
    SoloError,
)

if TYPE_CHECKING:
    from .evaluation.journal import load_run
    from .evaluation.manual import Optimizer
    from .evaluation.minimize import minimize
    from .plugin.bases import GaussianBasis, GridBasis, SpaceBasis
    from .plugin.blackbox import BlackBoxFunctional
    from .plugin.comparison import compare
    from .plugin.export import write_design
    from .plugin.meshes import read_mesh
    from .plugin.mma import MMASolver
    from .plugin.solo import SOLOSolver
    from .report.plots import plot
    from .report.tables import write_history
    from .search.gaussian import gaussian_interpolation, volume_threshold

__version__ = "0.1.0"

__all__ = [
    "BlackBoxFunctional",
    "EvaluationError",
    "GaussianBasis",
    "GridBasis",
    "JournalError",
    "MMASolver",
    "MeshError",
    "MissingDependencyError",
    "Optimizer",
    "OptionError",
    "ProblemError",
    "SOLOSolver",
    "SoloError",
    "SpaceBasis",
    "compare",
    "gaussian_interpolation",
    "load_run",
    "minimize",
    "plot",
    "read_mesh",
    "volume_threshold",
    "write_design",
    "write_history",
]

_MODULES = {
    "evaluation.journal": ["load_run"],
    "evaluation.manual": ["Optimizer"],
    "evaluation.minimize": ["minimize"],
    "plugin.bases": ["GaussianBasis", "GridBasis", "SpaceBasis"],
    "plugin.blackbox": ["BlackBoxFunctional"],
    "plugin.comparison": ["compare"],
    "plugin.export": ["write_design"],
    "plugin.meshes": ["read_mesh"],
    "plugin.mma": ["MMASolver"],
    "plugin.solo": ["SOLOSolver"],
    "report.plots": ["plot"],
    "report.tables": ["write_history"],
    "search.gaussian": ["gaussian_interpolation", "volume_threshold"],
}


def _load(name: str) -> Any:
    module = next((module for module, names in _MODULES.items() if name in names), None)
    if module is None:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    try:
        if module.startswith("plugin."):
            for required in ("dolfin", "dolfin_adjoint"):
                importlib.import_module(required)
    except ImportError as error:
        return _unavailable(name, error)
    return getattr(importlib.import_module(f".{module}", __name__), name)


def _unavailable(name: str, cause: ImportError) -> type:
    """A stand-in that fails when used, not when imported beside names that do work."""

    def refuse(*_: Any, **__: Any) -> None:
        raise MissingDependencyError(
            f"{name} needs legacy FEniCS (dolfin) and dolfin-adjoint, which this Python lacks: "
            f"{cause}. `python -m fenics_solo check` says how to get them. "
            "`minimize` works without."
        ) from cause

    return type(name, (), {"__init__": refuse})


def __dir__() -> list[str]:
    return __all__


if not TYPE_CHECKING:  # or a type checker would accept any name
    __getattr__ = _load
