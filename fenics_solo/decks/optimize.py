"""`optimize_deck`: a CalculiX deck goes in, and a part comes out."""

from __future__ import annotations

import hashlib
import math
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from numbers import Real
from pathlib import Path

import numpy as np
from scipy.optimize import OptimizeResult

from ..errors import JournalError, MeshError, OptionError
from ..options import parse_options
from ..types import Array, FilePath
from .analysis import Analysis
from .deck import Deck
from .goals import read_goal
from .outputs import OUTPUTS, write_outputs
from .problem import Problem
from .rehearsal import rehearse
from .running import Runner, SolverError, require_calculix
from .steps import Procedure

USUAL_VOLUME, USUAL_RUNS = 0.3, 20
_OPTIONS = "max_evaluations", "max_time", "seed", "progress", "min_feature_size"
_RULES = "mirror", "extrusion", "draw"
_USUAL_GOALS = {
    Procedure.STATIC: "compliance", Procedure.FREQUENCY: "frequency", Procedure.HEAT: "temperature",
}  # fmt: skip


def optimize_deck(
    path: FilePath,
    volume: float | None = None,
    *,
    objective: str | None = None,
    limits: Mapping[str, float] | None = None,
    design: str | None = None,
    radius: float | None = None,
    out: FilePath | None = None,
    **options: object,
) -> OptimizeResult:
    """Optimise the layout of the part in a CalculiX deck, by running `ccx`.

    Parameters
    ----------
    path
        The `.inp` file. Neither it nor those that it includes are changed.
    volume
        The share of the design space that may be filled. By default it is 0.3, unless the mass is
        the objective or has a limit.
    objective
        One of `compliance`, `displacement:NSET`, `displacement:NSET:x`, `stress`, `stress:ELSET`,
        `frequency`, `temperature` and `mass`. By default it follows from the deck's steps.
    limits
        A limit for any of those, such as `{"stress": 150}`. That of a frequency is a lower one.
    design
        The element set to lay out. By default, all solids and shells.
    radius
        Of the density filter, or 0 for none. By default, about one and a half elements.
    out
        The folder for the results, by default `NAME-solo`. Running again with it resumes.
    **options
        `max_evaluations` (the runs of CalculiX before the final one, 20 by default), `max_time`,
        `seed`, `progress`, `min_feature_size`, `mirror`, `extrusion` and `draw`.

    Returns
    -------
    scipy.optimize.OptimizeResult
        `fun` is the objective of the best design, and `volume` its share. `part` has those of the
        solid-and-void part, and `runs` counts CalculiX's. `replica` says whether the design
        was first optimised on the deck's element matrices. The files are in the folder `out`.

    Raises
    ------
    OptionError, MeshError
        Before any run, for a goal or a keyword that cannot be used.
    EvaluationError
        If CalculiX fails on the deck as it is, or finds it singular or unloaded.
    JournalError
        If `out` holds a run of another deck or of other goals.
    MissingDependencyError
        If there is no `ccx`.

    Examples
    --------
    >>> result = optimize_deck("beam.inp", volume=0.5, max_evaluations=6, progress=False)
    >>> result.success, round(result.volume, 2), result.runs["design"]
    (True, 0.5, 4)
    """
    began, path = time.perf_counter(), Path(path)
    given = {"max_evaluations": USUAL_RUNS, "seed": 0} | {
        k: v for k, v in options.items() if v is not None
    }
    chosen = parse_options(given, {*_OPTIONS, *_RULES}, "optimize_deck")
    limits, folder = dict(limits or {}), Path(f"{path.stem}-solo" if out is None else out)
    _require_numbers(volume, radius, limits)
    require_calculix()
    with _naming(path):
        deck = Deck(path)
        usual = [name for kind, name in _USUAL_GOALS.items() if deck.steps_of(kind)]
        if not usual:
            cause = "it needs a *STATIC, a *FREQUENCY or a steady *HEAT TRANSFER step"
            raise deck.steps[0].cards[1].fault(cause) if deck.steps else MeshError(cause)
        analysis = Analysis(Runner(deck, folder / "solves"), _design_space(deck, design), radius)
        goal = read_goal(analysis, objective or usual[0])
        bounded = {read_goal(analysis, name): float(limit) for name, limit in limits.items()}
        if volume is None and "mass" not in (g.name.lower() for g in (goal, *bounded)):
            volume = USUAL_VOLUME
        problem = Problem(analysis, goal, bounded, volume, chosen, folder / "run")
    settings = goal.name, limits, volume, analysis.radius, chosen.rules, chosen.min_feature_size
    _claim(folder, deck, repr(settings).encode() + analysis.free.tobytes())
    original = analysis.original()
    if not any(np.any(original.results[name]) for name in original.results if "energies" in name):
        raise SolverError(f"Nothing loads the model in {path.name}: it stores no energy.")
    replica, start = rehearse(problem, original)
    result = _Result(problem.solve(start))
    write_outputs(problem, original, replica, result, folder, began)
    return result


class _Result(OptimizeResult):
    def __repr__(self) -> str:
        """SciPy cannot print an empty table, such as that of no limits."""
        return repr(OptimizeResult({k: repr(v) if type(v) is dict else v for k, v in self.items()}))


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        if not path.is_file():
            raise MeshError("there is no such file")
        yield
    except MeshError as error:
        raise MeshError(f"Cannot optimise {path}: {error}.") from None


def _require_numbers(volume: object, radius: object, limits: Mapping[str, object]) -> None:
    def is_number(value: object, low: float, high: float) -> bool:
        return isinstance(value, Real) and low <= float(value) <= high and math.isfinite(value)

    if volume is not None and not is_number(volume, 0.01, 1):
        raise OptionError(f"volume must be a share from 0.01 to 1, not {volume!r}.")
    if radius is not None and not is_number(radius, 0, math.inf):
        raise OptionError(f"radius must be a length of at least 0, not {radius!r}.")
    for name, limit in limits.items():
        if not is_number(limit, -math.inf, math.inf):
            raise OptionError(f"The limit of {name} must be a number, not {limit!r}.")


def _design_space(deck: Deck, name: str | None) -> Array:
    try:
        free = np.arange(deck.numbers.size) if name is None else np.flatnonzero(deck.cells_in(name))
    except KeyError:
        known = ", ".join(list(deck.model.element_sets.names.values())[:20])
        raise MeshError(f"it has no element set {name}, only: {known}") from None
    if free.size < 2:
        raise MeshError("the design space needs at least two solids or shells")
    for section in np.unique(deck.sections[free]):
        if (card := deck.material(section).unscalable()) is not None:
            raise card.fault("a material with it cannot be designed. Leave it out with --design")
    return free


def _claim(folder: Path, deck: Deck, settings: bytes) -> None:
    """See that the folder holds none of the deck's files, and no run of another problem."""
    sources = {path.resolve() for card in deck.cards for path, _ in (card.place, *card.places[-1:])}
    for name in (name for name in OUTPUTS if (folder / name).resolve() in sources):
        raise OptionError(
            f"The result {name} would replace a file of the deck. Choose another out."
        )
    content = [(card.keyword, card.parameters, card.lines) for card in deck.cards]
    digest = hashlib.sha256(ascii(content).encode() + settings).hexdigest()
    if (mark := folder / "solves" / "problem").is_file() and mark.read_text() != digest:
        raise JournalError(
            f"{folder} holds a run of another deck, or of other goals. Choose another out."
        )
    mark.parent.mkdir(parents=True, exist_ok=True)
    mark.write_text(digest)
