"""Keep a second writer out of a run directory."""

from __future__ import annotations

import fcntl
import os
import struct
from pathlib import Path

from ..errors import JournalError

_held: set[int] = set()


class Lock:
    """It belongs to the open file, so copying the directory does not release it, as it would a
    plain POSIX lock. It conflicts with the POSIX lock that version 1 took, and works over NFS."""

    def __init__(self, path: Path) -> None:
        self._file = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            if hasattr(fcntl, "F_OFD_SETLK"):
                whole_file = struct.pack("hhqqi4x", fcntl.F_WRLCK, os.SEEK_SET, 0, 0, 0)
                fcntl.fcntl(self._file, fcntl.F_OFD_SETLK, whole_file)
            else:
                fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            os.close(self._file)
            if isinstance(error, BlockingIOError | PermissionError):
                raise JournalError(f"{path.parent} is in use by another run.") from None
            raise
        _held.add(self._file)

    def close(self) -> None:
        if self._file in _held:
            _held.remove(self._file)
            os.close(self._file)


def _leave_to_parent() -> None:
    """A forked child that outlived its parent would otherwise keep the directory locked."""
    while _held:
        os.close(_held.pop())


os.register_at_fork(after_in_child=_leave_to_parent)
