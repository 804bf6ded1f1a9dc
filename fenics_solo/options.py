"""The one validated set of options behind every entry point."""

from __future__ import annotations

import difflib
import inspect
import math
import os
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .errors import OptionError
from .foreign import IGNORED, MEANINGS, is_foreign, translated
from .history import EarlierLike
from .types import Callback, Communicator, FilePath, ValuesLike

STRATEGIES = ("auto", "paper", "paper-greedy")
SENSITIVITIES = ("auto", "twin", "local")

SEARCH = frozenset({
    "max_evaluations", "max_time", "target", "seed", "values", "shape", "coordinates", "strategy",
    "batch_size", "maximize", "constraint_tolerance", "initial_designs", "initial_evaluations",
    "state", "min_feature_size", "max_iterations", "gain_tolerance", "sensitivity", "terms",
    "mirror", "extrusion", "draw",
})  # fmt: skip
RUN = frozenset({"workers", "timeout", "run_dir", "verify_resume", "progress", "callback", "comm"})


@dataclass(frozen=True)
class Options:
    """Every option and its default. docs/options.md describes them."""

    max_evaluations: int | None = None
    max_time: float | None = None
    max_iterations: int | None = None
    gain_tolerance: float | None = None
    target: float | None = None
    seed: int | None = None
    values: ValuesLike = None
    shape: tuple[int, ...] | None = None
    coordinates: ArrayLike | None = None
    strategy: str | Callable[..., Any] = "auto"  # a name, or a `StrategyFactory`
    batch_size: int | None = None
    maximize: bool = False
    constraint_tolerance: float | None = None
    initial_designs: Iterable[object] | None = None
    initial_evaluations: EarlierLike = None
    state: object = None
    min_feature_size: float | None = None
    mirror: object = None
    extrusion: object = None
    draw: object = None
    workers: int = 1
    timeout: float | None = None
    run_dir: FilePath | None = None
    verify_resume: bool = True
    progress: bool = True
    callback: Callback | None = None
    comm: Communicator | None = None
    executor: Executor | None = None
    basis: object = None
    difference_step: float | None = None
    sensitivity: str = "auto"
    mesh: object = None
    objective: Callable[..., Any] | None = None
    terms: Sequence[Callable[..., Any]] = ()
    ties: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if field.name in _RULES and not (value is None and field.default is None):
                holds, expected = _RULES[field.name]
                if not holds(value):
                    raise OptionError(f"{field.name} must be {expected}, not {value!r}.")
        if self.executor is not None and (self.workers > 1 or self.timeout is not None):
            raise OptionError("An executor runs its own processes: drop workers and timeout.")

    @property
    def rules(self) -> dict[str, object]:
        """Those of manufacture, by their names. There are none unless one is set."""
        rules = {"mirror": self.mirror, "extrusion": self.extrusion, "draw": self.draw}
        return rules if any(rule is not None for rule in rules.values()) else {}

    @property
    def sign(self) -> float:
        """The factor that turns the objective into one to minimise."""
        return -1.0 if self.maximize else 1.0


def parse_options(given: Mapping[str, Any] | None, allowed: Collection[str], owner: str) -> Options:
    """Validate `given` for the entry point `owner`, which takes the `allowed` names."""
    if given is not None and not isinstance(given, Mapping):
        raise OptionError(f"The parameters of {owner} must be a dict, not {given!r}.")
    given = dict(given or {})
    if isinstance(given.get("options"), Mapping):  # as SciPy nests them
        given = {**given.pop("options"), **given}
    for name in given:
        if name in allowed or is_foreign(name):
            continue
        if any(name == field.name for field in fields(Options)):
            raise OptionError(f"{owner} does not take the option {name!r}.")
        close = (
            ["max_evaluations"]
            if name == "budget"
            else difflib.get_close_matches(str(name), [*allowed, *MEANINGS, *IGNORED], n=1)
        )
        hint = f"Did you mean {close[0]!r}?" if close else f"Known: {', '.join(sorted(allowed))}."
        raise OptionError(f"Unknown option {name!r}. {hint}")
    return Options(**translated(given, allowed))


def _is_whole(value: object, least: int = 1) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least


def _is_finite(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def are_forms(value: object) -> bool:
    """Whether it lists functions of u, v and w, or scikit-fem's forms of those."""
    if not isinstance(value, list | tuple):
        return False
    try:
        for form in value:
            inspect.signature(form.form if hasattr(form, "form") else form).bind("u", "v", "w")
    except (TypeError, ValueError):
        return False
    return True


_Rule = tuple[Callable[[Any], bool], str]
_COUNT: _Rule = (_is_whole, "a whole number of at least 1")
_POSITIVE: _Rule = (lambda v: _is_finite(v) and v > 0, "a positive number")
_FLAG: _Rule = (lambda v: isinstance(v, bool | np.bool_), "True or False")
_RULES: dict[str, _Rule] = {
    "max_evaluations": _COUNT,
    "max_iterations": _COUNT,
    "gain_tolerance": _POSITIVE,
    "batch_size": _COUNT,
    "workers": _COUNT,
    "max_time": _POSITIVE,
    "timeout": _POSITIVE,
    "min_feature_size": _POSITIVE,
    "constraint_tolerance": _POSITIVE,
    "difference_step": (lambda v: _is_finite(v) and 0 < v <= 0.5, "a number in (0, 0.5]"),
    "maximize": _FLAG,
    "progress": _FLAG,
    "verify_resume": _FLAG,
    "target": (_is_finite, "a finite number"),
    "seed": (lambda v: _is_whole(v, 0), "a whole number of at least 0"),
    "shape": (
        lambda v: isinstance(v, tuple | list) and len(v) > 0 and all(map(_is_whole, v)),
        "a tuple of positive whole numbers",
    ),
    "strategy": (lambda v: callable(v) or v in STRATEGIES, f"one of {STRATEGIES}"),
    "sensitivity": (lambda v: isinstance(v, str) and v in SENSITIVITIES, f"one of {SENSITIVITIES}"),
    "run_dir": (lambda v: isinstance(v, str | os.PathLike) and v != "", "a path"),
    "callback": (callable, "a function"),
    "objective": (callable, "a function of x and the fields"),
    "ties": (lambda v: isinstance(v, Mapping), "a dict of a matrix for each field"),
    "terms": (are_forms, "a list of functions of u, v and w"),
    "comm": (lambda v: hasattr(v, "allgather"), "an mpi4py communicator"),
    "executor": (lambda v: hasattr(v, "submit"), "a concurrent.futures executor"),
}
