"""The end of each back end's trial: optimise its tiny model, and check the answer."""

from __future__ import annotations

from typing import Any

from .controls import flatten
from .solo import SOLOSolver


def find_source(functional: Any, expected: float) -> None:
    parameters = {"max_evaluations": 30, "seed": 0, "progress": False}
    (found,) = flatten(SOLOSolver(functional, parameters, bounds=(0.0, 1.0)).solve())
    if not abs(found - expected) < 0.02:
        raise SystemExit(f"the search found the source {found:g}, not {expected:g}")
