"""The run directory: an SQLite file that gains a row as each evaluation ends.

docs/long-runs.md describes the format. A change to it needs a new FORMAT and a migration.
"""

from __future__ import annotations

import fcntl
import json
import math
import os
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from ..errors import JournalError
from ..history import Evaluation, History, Loop
from ..types import Array, FilePath

FORMAT = 1
FILE_NAME = "journal.sqlite"
_APPLICATION_ID = 0x534F4C4F  # "SOLO"
_SCHEMA = (
    "CREATE TABLE meta (key TEXT PRIMARY KEY, value TEXT NOT NULL)",
    """CREATE TABLE evaluations (
        id INTEGER PRIMARY KEY, loop INTEGER NOT NULL, slot INTEGER NOT NULL,
        origin TEXT NOT NULL, x BLOB NOT NULL, value REAL, inequalities BLOB NOT NULL,
        equalities BLOB NOT NULL, violation REAL NOT NULL, error TEXT, seconds REAL NOT NULL)""",
    """CREATE TABLE loops (
        loop INTEGER PRIMARY KEY, prediction REAL,
        training_time REAL NOT NULL, search_time REAL NOT NULL)""",
    f"PRAGMA application_id = {_APPLICATION_ID}",
    f"PRAGMA user_version = {FORMAT}",
)
_open_here: set[Path] = set()  # a POSIX lock does not keep out its own process


@dataclass
class Stored:
    """What a journal holds. `slots` gives each evaluation's place in its loop."""

    meta: dict[str, Any]
    evaluations: list[Evaluation]
    slots: list[int]
    loops: dict[int, Loop]


class Journal:
    """The one writer of a run directory. Opening it changes nothing that is stored."""

    def __init__(self, directory: FilePath) -> None:
        self.directory = Path(directory).resolve()
        self._busy = JournalError(f"{self.directory} is in use by another run.")
        if self.directory in _open_here:
            raise self._busy
        self.stored = _read(self.directory)  # refuse what is not ours before creating anything
        with _explained(self.directory, "opened"):
            self.directory.mkdir(parents=True, exist_ok=True)
            self._lock = os.open(self.directory / "lock", os.O_RDWR | os.O_CREAT, 0o666)
        try:
            with _explained(self.directory, "opened"):
                self._acquire()
                self.stored = _read(self.directory)
                self._database = _connect(self.directory)
        except BaseException:
            os.close(self._lock)
            raise
        _open_here.add(self.directory)

    def _acquire(self) -> None:
        try:
            fcntl.lockf(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)  # forks do not inherit it
        except (BlockingIOError, PermissionError):
            raise self._busy from None

    @property
    def begun(self) -> bool:
        return bool(self._database.execute("PRAGMA user_version").fetchone()[0])

    def close(self) -> None:
        self._database.close()
        os.close(self._lock)
        _open_here.discard(self.directory)

    def write_meta(self, meta: Mapping[str, Any]) -> None:
        with self._transaction() as database:
            if not self.begun:
                for statement in _SCHEMA:
                    database.execute(statement)
            rows = [(key, json.dumps(value, default=int)) for key, value in meta.items()]
            database.executemany("INSERT OR REPLACE INTO meta VALUES (?, ?)", rows)

    def append(self, e: Evaluation, slot: int, loop: Loop) -> None:
        """Return once the evaluation is on disk."""
        error = e.error and e.error.encode(errors="replace").decode()
        with self._transaction() as database:
            database.execute(
                "INSERT OR IGNORE INTO loops VALUES (?, ?, ?, ?)",
                (e.loop, loop.prediction, loop.training_time, loop.search_time),
            )
            database.execute(
                "INSERT INTO evaluations VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
                (e.loop, slot, e.origin, _blob(e.x), e.value, _blob(e.inequalities),
                 _blob(e.equalities), e.violation, error, e.seconds),
            )  # fmt: skip

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        with _explained(self.directory, "written"), self._database:
            self._database.execute("BEGIN IMMEDIATE")
            yield self._database


def load_run(directory: FilePath) -> OptimizeResult:
    """Read a run directory, whose run may still be going.

    Parameters
    ----------
    directory
        The run's `run_dir`.

    Returns
    -------
    scipy.optimize.OptimizeResult
        The result so far, with its `history`. Under a basis, `x` holds the search's variables.

    Examples
    --------
    >>> _ = minimize(sum, [0.5, 0.5], bounds=(0, 1), max_evaluations=8, run_dir="run")
    >>> load_run("run").nfev
    8
    """
    stored = _read(Path(directory))
    if stored is None:
        raise JournalError(f"{directory} holds no run: there is no {FILE_NAME} with data in it.")
    history = History(stored.meta["problem"]["direction"] == "maximize")
    for evaluation, slot in zip(stored.evaluations, stored.slots, strict=True):
        history.append(evaluation)
        stored.loops[evaluation.loop].count(evaluation, len(history), first=slot == 0)
    history.loops = list(stored.loops.values())
    result = history.result(stored.meta["status"])
    result.seed, result.shape = stored.meta["seed"], stored.meta["shape"]
    return result


def _read(directory: Path) -> Stored | None:
    with _explained(directory, "read"):
        if not (directory / FILE_NAME).exists():
            return None
        with closing(_connect(directory)) as database:
            database.execute("BEGIN")  # one consistent view
            (owner,), (version,), (tables,) = (
                database.execute(query).fetchone()
                for query in ("PRAGMA application_id", "PRAGMA user_version",
                              "SELECT count(*) FROM sqlite_master")
            )  # fmt: skip
            if not tables and not version:
                return None
            if owner != _APPLICATION_ID:
                raise JournalError(f"{directory / FILE_NAME} was not written by fenics_solo.")
            if version > FORMAT:
                raise JournalError(
                    f"{directory} is in format {version}, newer than the {FORMAT} that this "
                    "release reads. Upgrade fenics_solo."
                )
            meta = database.execute("SELECT key, value FROM meta").fetchall()
            loops = database.execute("SELECT * FROM loops ORDER BY loop").fetchall()
            rows = database.execute("SELECT * FROM evaluations ORDER BY loop, slot, id").fetchall()
        evaluations = [
            Evaluation(
                _number(value), _array(inequalities), _array(equalities), error, seconds,
                x=_array(x), loop=loop, origin=origin, violation=violation,
            )
            for _, loop, _, origin, x, value, inequalities, equalities, violation, error, seconds
            in rows
        ]  # fmt: skip
        return Stored(
            {key: json.loads(value) for key, value in meta},
            evaluations,
            [row[2] for row in rows],
            {
                number: Loop(prediction=_number(guess), training_time=train, search_time=search)
                for number, guess, train, search in loops
            },
        )


def _connect(directory: Path) -> sqlite3.Connection:
    # A rollback journal, as write-ahead logging is unsafe on the network disks of clusters.
    database = sqlite3.connect(directory / FILE_NAME, timeout=600, isolation_level=None)
    database.execute("PRAGMA synchronous = EXTRA")
    return database


@contextmanager
def _explained(directory: Path, verb: str) -> Iterator[None]:
    try:
        yield
    except (sqlite3.Error, OSError, ValueError) as error:
        advice = (
            " Is the disk full? What was stored is intact: free some space and run again."
            if verb == "written"
            else ""
        )
        raise JournalError(f"{directory} could not be {verb}: {error}.{advice}") from error


def _blob(array: Array) -> bytes:
    return np.asarray(array, dtype="<f8").tobytes()


def _array(blob: bytes) -> Array:
    return np.frombuffer(blob, dtype="<f8")


def _number(stored: float | None) -> float:
    return math.nan if stored is None else stored  # SQLite keeps NaN as NULL
