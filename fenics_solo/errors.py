"""The exceptions that this package raises on purpose."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


class SoloError(Exception):
    """Base class of every error below. One that ends a run holds the `result` so far."""

    result: OptimizeResult | None = None


class OptionError(SoloError, ValueError):
    """An option is unknown, or its value is not allowed."""


class ProblemError(SoloError, ValueError):
    """The start, bounds, values, basis or constraints cannot be used."""


class EvaluationError(SoloError, RuntimeError):
    """So many evaluations failed that the search cannot go on."""


class JournalError(SoloError, RuntimeError):
    """A run directory cannot be opened, resumed or written."""


class MeshError(SoloError, ValueError):
    """A mesh file cannot be read."""


class MissingDependencyError(SoloError, ImportError):
    """A package that this feature needs is not installed."""
