"""A second record of a live run's evaluations, which is only ever appended to.

SQLite changes its file in place, so a `cp` that overlaps a commit gets a torn one. A copy of this
file is at worst cut short. Each entry is a line of JSON, and then the blobs that it announces.
"""

from __future__ import annotations

import json
import zlib
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

from .tables import TABLES, Row

SPARE_NAME = "live.log"
Rows = Iterable[tuple[str, Row]]


class Spare:
    """It is a precaution, so a failure to write it only removes it."""

    def __init__(self, directory: Path, rows: Rows) -> None:
        self._path = directory / SPARE_NAME
        draft = self._path.with_suffix(".new")
        try:
            with draft.open("wb") as file:
                file.write(_entry(rows))
            draft.replace(self._path)
        except OSError:
            draft.unlink(missing_ok=True)
            self.remove()

    def append(self, rows: Rows) -> None:
        try:
            with self._path.open("r+b") as file:
                file.seek(0, 2)
                file.write(_entry(rows))
        except OSError:
            self.remove()

    def remove(self) -> None:
        with suppress(OSError):
            self._path.unlink()


def read_spare(directory: Path) -> dict[str, list[Row]] | None:
    """The rows of each table, as far as the file is whole."""
    tables: dict[str, dict[object, Row]] = {table: {} for table in TABLES}
    with suppress(OSError, ValueError), (directory / SPARE_NAME).open("rb") as file:
        while True:
            for table, row in _next_entry(file):
                tables[table][row[0]] = row
    return (
        {table: list(rows.values()) for table, rows in tables.items()} if tables["meta"] else None
    )


def _entry(rows: Rows) -> bytes:
    """Without what the search has learned, which is large and can be learned again."""
    blobs: list[bytes] = []

    def announce(blob: Any) -> object:
        if not isinstance(blob, bytes | memoryview):
            return blob.item()  # a NumPy number
        blobs.append(bytes(blob))
        return {"bytes": len(blob), "crc": zlib.crc32(blob)}

    kept = [(t, row) for t, row in rows if t != "arrays" or row[0].startswith("problem")]
    return b"".join([json.dumps(kept, default=announce).encode(), b"\n", *blobs])


def _next_entry(file: BinaryIO) -> list[tuple[str, Row]]:
    def fetch(announced: dict[str, int]) -> bytes:
        if zlib.crc32(blob := file.read(announced["bytes"])) != announced["crc"]:
            raise ValueError("the entry is cut short")
        return blob

    return [(table, tuple(row)) for table, row in json.loads(file.readline(), object_hook=fetch)]
