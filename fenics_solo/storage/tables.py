"""The journal's tables, and their rows as Python objects.

docs/long-runs.md describes the format. A change to it needs a new FORMAT and a migration.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..history import Evaluation, Loop
from ..memory import FORMAT
from ..types import Array

APPLICATION_ID = 0x534F4C4F  # "SOLO"
TABLES = ("meta", "loops", "evaluations", "arrays")
ARRAYS_TABLE = "CREATE TABLE arrays (key TEXT PRIMARY KEY, value BLOB NOT NULL)"
SCHEMA = (
    "CREATE TABLE meta (key TEXT PRIMARY KEY, value TEXT NOT NULL)",
    """CREATE TABLE evaluations (
        id INTEGER PRIMARY KEY, loop INTEGER NOT NULL, slot INTEGER NOT NULL,
        origin TEXT NOT NULL, x BLOB NOT NULL, value REAL, inequalities BLOB NOT NULL,
        equalities BLOB NOT NULL, violation REAL NOT NULL, error TEXT, seconds REAL NOT NULL,
        levels BLOB, control BLOB)""",
    """CREATE TABLE loops (
        loop INTEGER PRIMARY KEY, prediction REAL,
        training_time REAL NOT NULL, search_time REAL NOT NULL)""",
    ARRAYS_TABLE,
    f"PRAGMA application_id = {APPLICATION_ID}",
    f"PRAGMA user_version = {FORMAT}",
)
Row: TypeAlias = tuple[Any, ...]


class Record(NamedTuple):
    """`slot` is the evaluation's place in its loop."""

    id: int
    slot: int
    evaluation: Evaluation

    def as_row(self) -> Row:
        e = self.evaluation
        return (
            self.id, e.loop, self.slot, e.origin, _blob(e.x), e.value, _blob(e.inequalities),
            _blob(e.equalities), e.violation, e.error and e.error.encode(errors="replace").decode(),
            e.seconds, _blob(e.levels), None if e.control is None else _blob(e.control),
        )  # fmt: skip

    @classmethod
    def from_row(cls, row: Row) -> Record:
        number, loop, slot, origin, x, value, slacks, residuals, violation, error, seconds = row[
            :11
        ]
        levels, control = row[11:] or (None, None)  # version 1 has neither
        evaluation = Evaluation(
            _number(value), _array(slacks), _array(residuals), error, seconds,
            _array(levels or b""), x=_array(x), loop=loop, origin=origin, violation=violation,
            control=None if control is None else _array(control),
        )  # fmt: skip
        return cls(number, slot, evaluation)


def loop_from_row(row: Row) -> Loop:
    return Loop(prediction=_number(row[1]), training_time=row[2], search_time=row[3])


def _blob(array: Array) -> bytes:
    return np.asarray(array, dtype="<f8").tobytes()


def _array(blob: bytes) -> Array:
    return np.frombuffer(blob, dtype="<f8")


def _number(stored: float | None) -> float:
    return math.nan if stored is None else stored  # SQLite keeps NaN as NULL
