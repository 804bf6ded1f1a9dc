"""The SQLite files of a run directory.

A reader, such as a notebook with an open cursor, keeps SQLite from committing. What is written
meanwhile goes to a backlog of the same format, and is merged once the reader has let go.
"""

from __future__ import annotations

import sqlite3
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from ..errors import JournalError
from ..memory import FORMAT
from .spare import SPARE_NAME, Spare, read_spare
from .tables import APPLICATION_ID, SCHEMA, TABLES, Row
from .version_1 import FROM_VERSION_1
from .version_2 import FROM_VERSION_2
from .version_3 import FROM_VERSION_3

FILE_NAME, BACKLOG_NAME = "journal.sqlite", "backlog.sqlite"
_WRITER_PATIENCE, _READER_PATIENCE = 1.0, 60.0  # seconds
_STEPS = FROM_VERSION_1, FROM_VERSION_2, FROM_VERSION_3
_UPGRADES = {0: SCHEMA} | {k: sum(_STEPS[k - 1 :], ()) for k in range(1, FORMAT)}
_LONGEST_BLOB = 2**27  # bytes, well within the usual limit of 10⁹
_GARBLED = ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile
_PUT = "INSERT OR REPLACE INTO"
Statement: TypeAlias = tuple[str, Row]


class Contents(NamedTuple):
    version: int
    rows: dict[str, list[Row]]


class Torn(JournalError):
    """A file of the run is not whole."""


class Database:
    """If the files are `torn`, the first write sets them aside and rebuilds them."""

    def __init__(self, directory: Path, torn: bool = False) -> None:
        self._directory, self._torn = directory, torn
        self._main = _connect(directory / FILE_NAME, _WRITER_PATIENCE)
        self._spare: Spare | None = None

    @property
    def longest_blob(self) -> int:
        if not hasattr(self._main, "getlimit"):  # before Python 3.11
            return _LONGEST_BLOB
        return min(self._main.getlimit(sqlite3.SQLITE_LIMIT_LENGTH) // 2, _LONGEST_BLOB)

    def close(self) -> None:
        with suppress(sqlite3.Error, OSError):  # a backlog that stays is read, and merged later
            self._merge()
        self._main.close()
        if self._spare is not None:
            self._spare.remove()

    def write(self, statements: Sequence[Statement]) -> None:
        """Return once all of `statements` are on disk, as one transaction."""
        with explained(self._directory, "written"):
            if self._torn:
                self._rebuild()
            try:
                self._merge()
                _transact(self._main, statements)
            except sqlite3.OperationalError as error:
                if "locked" not in str(error):
                    raise
                self._main.execute("PRAGMA busy_timeout = 0")  # one wait is enough
                with closing(_connect(self._directory / BACKLOG_NAME, _WRITER_PATIENCE)) as backlog:
                    _transact(backlog, statements)
        if self._spare is None:
            contents = read_contents(self._directory)
            self._spare = Spare(self._directory, _each(contents.rows if contents else {}))
        else:
            self._spare.append((sql.split()[4], row) for sql, row in statements if _PUT in sql)

    def _rebuild(self) -> None:
        self._main.close()
        for path in self._directory.glob("*.sqlite*"):
            path.replace(path.with_name(path.name.replace(".sqlite", ".torn")))
        self._main, self._torn = _connect(self._directory / FILE_NAME, _WRITER_PATIENCE), False
        _transact(self._main, [put(*it) for it in _each(read_spare(self._directory) or {})])

    def _merge(self) -> None:
        path = self._directory / BACKLOG_NAME
        if path.exists():
            _transact(self._main, [("SELECT 1", ())])  # fails at once while the reader is there
            contents = _read_file(path, TABLES)
            rows = {} if contents is None else contents.rows
            _transact(self._main, [put(*it) for it in _each(rows)])
            path.unlink()
            self._main.execute(f"PRAGMA busy_timeout = {1000 * _WRITER_PATIENCE:.0f}")


def put(table: str, row: Row) -> Statement:
    return f"{_PUT} {table} VALUES ({', '.join('?' * len(row))})", row


def _each(rows: dict[str, list[Row]]) -> Iterator[tuple[str, Row]]:
    return ((table, row) for table in rows for row in rows[table])


def read_contents(
    directory: Path, tables: Sequence[str] = TABLES, checked: bool = False
) -> Contents | None:
    with explained(directory, "read"):
        # In this order, a merge between the two loses nothing.
        backlog, main = (
            _read_file(directory / name, tables, checked) for name in (BACKLOG_NAME, FILE_NAME)
        )
    if backlog is None or main is None:
        return main or backlog
    merged = {t: {row[0]: row for row in main.rows[t] + backlog.rows[t]} for t in tables}
    return Contents(backlog.version, {t: list(rows.values()) for t, rows in merged.items()})


def _read_file(path: Path, tables: Sequence[str], checked: bool = False) -> Contents | None:
    try:
        database = _connect(path, _READER_PATIENCE, mode="rw")
    except sqlite3.OperationalError:
        if path.exists():
            raise
        return None
    with closing(database):
        database.execute("BEGIN")  # one consistent view
        owner, version = (_pragma(database, name) for name in ("application_id", "user_version"))
        present = {name for (name,) in database.execute("SELECT name FROM sqlite_master")}
        if not present and not version:
            return None
        if owner != APPLICATION_ID:
            raise JournalError(f"{path} was not written by fenics_solo.")
        if version > FORMAT:
            raise JournalError(
                f"{path.parent} is in format {version}, newer than the {FORMAT} that this "
                "release reads. Upgrade fenics_solo."
            )
        if checked and _pragma(database, "quick_check") != "ok":
            raise sqlite3.DatabaseError("its pages do not fit together")
        absent = {"arrays"} - present  # from version 1
        queries = {table: f"SELECT * FROM {table}" for table in tables if table not in absent}
        rows = {table: database.execute(query).fetchall() for table, query in queries.items()}
        return Contents(version, {table: [] for table in absent} | rows)


def _transact(database: sqlite3.Connection, statements: Sequence[Statement]) -> None:
    if not _pragma(database, "user_version"):
        database.execute("PRAGMA page_size = 2048")
        database.execute("PRAGMA auto_vacuum = FULL")  # what is overwritten gives its room back
    try:
        database.execute("BEGIN EXCLUSIVE")
        for statement in _UPGRADES.get(_pragma(database, "user_version"), ()):
            database.execute(statement)
        for statement, values in statements:
            database.execute(statement, values)
        database.commit()
    finally:
        database.rollback()


def _pragma(database: sqlite3.Connection, name: str) -> Any:
    return database.execute(f"PRAGMA {name}").fetchone()[0]


def _connect(path: Path, patience: float, mode: str = "rwc") -> sqlite3.Connection:
    # A rollback journal, as write-ahead logging is unsafe on the network disks of clusters.
    address = f"{path.absolute().as_uri()}?mode={mode}"
    database = sqlite3.connect(address, timeout=patience, isolation_level=None, uri=True)
    database.execute("PRAGMA synchronous = EXTRA")
    return database


@contextmanager
def explained(directory: Path, verb: str) -> Iterator[None]:
    try:
        yield
    except (sqlite3.Error, OSError, *_GARBLED) as error:
        cause = f"{directory} could not be {verb}: {error}."
        if verb == "written":
            cause += " Is the disk full? What was stored is intact: free some space and run again."
        elif type(error) is sqlite3.DatabaseError or isinstance(error, _GARBLED):
            raise Torn(
                f"{cause} It is damaged, or a torn copy of a live run. Copy the whole directory, "
                f"with its {SPARE_NAME}."
            ) from error
        raise JournalError(cause) from error
