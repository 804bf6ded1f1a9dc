"""The run directory, which gains a row as each evaluation ends."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from ..errors import JournalError
from ..history import Evaluation, History, Loop, Status
from ..memory import Memory, part
from ..twin.model import Twin
from ..types import Array, Described, FilePath
from . import version_2, version_3
from .arrays import ArrayWriter, read_memory, read_twin, unpacked
from .database import FILE_NAME, Database, Statement, Torn, explained, put, read_contents
from .identity import limits_of, meaning_of
from .lock import Lock
from .spare import read_spare
from .tables import Record, Row, loop_from_row
from .version_1 import current_meta

_EARLIER = -1  # the id and the loop of a best evaluation that this run does not count
_PLACES, _TWIN = "problem places", "twin/learned"
RUNNING = "Running, or killed."


@dataclass
class Stored:
    """What a journal holds. `records` are in the order of asking, with what is kept of fields."""

    meta: dict[str, Any]
    records: list[Record]
    loops: dict[int, Loop]
    problem: Described | None  # version 1 has only sums, in `meta`
    memory: Memory  # the strategy's, from before its `loop`
    earlier: Evaluation | None
    large: dict[str, int]  # where its large arrays are
    coordinates: Array | None  # of the variables, for pictures
    twin: Memory
    torn: bool = False  # so that all of this is from the spare record


class _Place(NamedTuple):
    loop: int
    slot: int
    id: int
    judgement: tuple[float, bool]


def _place(record: Record) -> _Place:
    e = record.evaluation
    return _Place(e.loop, record.slot, record.id, (e.violation, e.control is None))


class Journal:
    """The one writer of a run directory. Opening it changes nothing that is stored."""

    def __init__(self, directory: FilePath) -> None:
        self.directory = Path(directory).resolve()
        stored_meta(self.directory)  # refuse what is not ours before creating anything
        with explained(self.directory, "opened"), ExitStack() as stack:
            self.directory.mkdir(parents=True, exist_ok=True)
            stack.enter_context(closing(Lock(self.directory / "lock")))
            self.stored = _read(self.directory)
            torn = self.stored is not None and self.stored.torn
            self._database = stack.enter_context(closing(Database(self.directory, torn)))
            self.close = stack.pop_all().close
        records = [] if self.stored is None else self.stored.records
        self._places = {record.id: _place(record) for record in records}
        known = ({}, {}) if self.stored is None else (self.stored.memory, self.stored.large)
        self._arrays, self.begun = ArrayWriter(*known, self._database.longest_blob), False

    def begin(
        self, problem: Described, meta: Mapping[str, object], coordinates: Array | None = None
    ) -> None:
        """What all evaluations share is stored here, once."""
        described = self.stored is not None and self.stored.problem is not None
        shared = [] if described else self._arrays.rows("problem", problem, compressed=True)
        if coordinates is not None and (self.stored is None or self.stored.coordinates is None):
            shared += self._arrays.rows(_PLACES, {"coordinates": coordinates}, compressed=True)
        self._database.write(
            [*shared, *_meta_rows({**meta, "status": RUNNING, "completed": False})]
        )
        self.begun = True

    def note(self, meta: Mapping[str, object]) -> None:
        self._database.write(_meta_rows(meta))

    def end(self, result: OptimizeResult, status: str) -> None:
        best = result.history.best
        rows = [("DELETE FROM evaluations WHERE id = ?", (_EARLIER,))]
        if best is not None and best.loop == _EARLIER:
            rows = [put("evaluations", Record(_EARLIER, 0, best).as_row())]
        if result.twin is not None:
            rows += self._arrays.closing(result.twin.arrays(), f"{_TWIN}/")
        meta = {
            "status": status,
            "completed": not result.interrupted,
            "code": result.status,
            "extra_solves": result.extra_solves,
            "explanation": result.explanation,
        }
        self._database.write([*rows, *_meta_rows(meta)])

    def append(
        self,
        e: Evaluation,
        slot: int,
        loop: Loop,
        fields: Array | None = None,
        memory: Memory | None = None,
        solution: Mapping[str, Array] | None = None,
    ) -> None:
        """Return once the evaluation is on disk. A `memory` replaces the last, and older fields."""
        rows = [put("loops", (e.loop, loop.prediction, loop.training_time, loop.search_time))]
        if memory:
            rows += self._arrays.replacing(memory | {"loop": np.array(e.loop)})
        self.store(Record(len(self._places) + 1, slot, e), fields, rows, solution)

    def store(
        self,
        record: Record,
        fields: Array | None,
        rows: Sequence[Statement] = (),
        solution: Mapping[str, Array] | None = None,
    ) -> None:
        rows = [*rows, put("evaluations", record.as_row())]
        kept = {f"solution/{number}": it for number, it in enumerate((solution or {}).values())}
        kept |= {"solution names": np.array(list(solution))} if solution else {}
        if kept := kept | ({} if fields is None else {"fields": fields}):
            rows += self._arrays.rows(f"fields {record.id}", kept)
        self._database.write(rows)
        self._places[record.id] = _place(record)

    def revise(self, history: History) -> None:
        """Store the judgements that have changed since their evaluations were stored."""
        rows = []
        for old, judged in zip(sorted(self._places.values()), history, strict=False):
            if (new := _place(record := Record(old.id, old.slot, judged))) != old:
                rows.append(put("evaluations", record.as_row()))
                self._places[old.id] = new
        if rows:
            self._database.write(rows)


def load_run(directory: FilePath) -> OptimizeResult:
    """Read a run directory, whose run may still be going.

    Parameters
    ----------
    directory
        The run's `run_dir`.

    Returns
    -------
    scipy.optimize.OptimizeResult
        The result so far, with its `history` and its `twin`. Under a basis, `x` holds the search's
        variables.

    Raises
    ------
    JournalError
        If the directory holds no run, a damaged one, or one in a newer format.

    Examples
    --------
    >>> _ = minimize(sum, [0.5, 0.5], bounds=(0, 1), max_evaluations=8, run_dir="run")
    >>> load_run("run").nfev
    8
    """
    stored = _read(Path(directory))
    if stored is None:
        raise JournalError(f"{directory} holds no run: there is no {FILE_NAME} with data in it.")
    meta = stored.meta
    history = History(meta["maximize"])
    history.problem, history.places = meaning_of(stored.problem or {}), stored.coordinates
    history.limits = limits_of(stored.problem) if stored.problem else None
    for _, slot, evaluation in stored.records:
        history.append(replace(evaluation, fields=None, solution=None))
        stored.loops[evaluation.loop].count(evaluation, len(history), first=slot == 0)
    history.rewrite(history.evaluations, [stored.earlier] if stored.earlier else [])
    history.loops = list(stored.loops.values())
    code = meta.get("code", Status.SUCCESS) if meta["completed"] else Status.INTERRUPTED
    result = history.result(meta["status"], Status(code))
    result.update(seed=meta["seed"], shape=meta["shape"], extra_solves=meta.get("extra_solves", 0))
    result.update(explanation=meta.get("explanation", ""), coordinates=stored.coordinates)
    if "layout/described" in stored.twin:  # which format 3 lacks
        result.twin = Twin.recalled(stored.twin)
    return result


def stored_meta(directory: FilePath) -> dict[str, Any] | None:
    """How the run in `directory` was made, without reading its evaluations."""
    try:
        contents = read_contents(Path(directory), ["meta"])
    except Torn:
        return None if (stored := _read(Path(directory))) is None else stored.meta
    with explained(Path(directory), "read"):
        return contents and current_meta({k: json.loads(v) for k, v in contents.rows["meta"]})


def _read(directory: Path) -> Stored | None:
    """From the journal, unless a spare record shows that to be torn."""
    spare = read_spare(directory)  # first, so that a live journal holds no less
    try:
        contents = read_contents(directory, checked=spare is not None)
        if spare is None or (contents and _designs(spare) <= _designs(contents.rows)):
            return contents and _parsed(directory, contents.rows)
    except Torn:
        if spare is None:
            raise
    return replace(_parsed(directory, spare), torn=True)


def _designs(rows: Mapping[str, list[Row]]) -> set[Row]:
    return {(row[0], row[4]) for row in rows["evaluations"] if row[0] != _EARLIER}


def _parsed(directory: Path, rows: Mapping[str, list[Row]]) -> Stored:
    with explained(directory, "read"):
        arrays = unpacked(rows["arrays"])
        records = {row[0]: Record.from_row(row) for row in rows["evaluations"]}
        earlier = records.pop(_EARLIER, None)
        for number, record in records.items():
            if (kept := arrays.get(f"fields {number}")) is not None:
                names = enumerate(kept.get("solution names", np.empty(0)).tolist())
                solution = {name: kept[f"solution/{i}"] for i, name in names} or None
                whole = replace(record.evaluation, fields=kept.get("fields"), solution=solution)
                records[number] = record._replace(evaluation=whole)
        memory, large = read_memory(arrays)
        evaluations = [record.evaluation for record in records.values()]
        return Stored(
            current_meta({key: json.loads(value) for key, value in rows["meta"]}),
            sorted(records.values(), key=_place),
            {row[0]: loop_from_row(row) for row in sorted(rows["loops"])},
            arrays.get("problem"),
            version_3.current_memory(version_2.current_memory(memory, evaluations)),
            earlier and earlier.evaluation,
            large,
            arrays.get(_PLACES, {}).get("coordinates"),
            read_twin(arrays, part(memory, _TWIN)),
        )


def _meta_rows(meta: Mapping[str, object]) -> list[Statement]:
    return [put("meta", (key, json.dumps(value, default=int))) for key, value in meta.items()]
