"""meshio's readers and writers of HDF5 formats, run in a process of their own.

They import h5py, and the one on PyPI breaks in a process that has loaded DOLFIN's HDF5.
"""

from __future__ import annotations

import pickle
import subprocess
import sys
from collections.abc import Sequence
from typing import Any

import meshio

from ..types import Array

_HELPER = """
import pickle, sys, meshio
def dataset(path, key):
    import h5py
    with h5py.File(path, "r") as file:
        return file[key][()]
kind, name, calls = pickle.load(sys.stdin.buffer)
answer, sys.stdout = sys.stdout.buffer, sys.stderr
function = getattr(getattr(meshio, kind), name) if kind else dataset
pickle.dump([function(*arguments) for arguments in calls], answer)
"""


def read_each(kind: str, paths: Sequence[str]) -> list[meshio.Mesh]:
    return _call(kind, "read", [(path,) for path in paths])


def read_datasets(places: Sequence[Sequence[str]]) -> list[Array]:
    """Each place is a file and a key in it."""
    return _call("", "", places) if places else []


def write(kind: str, path: str, mesh: meshio.Mesh) -> None:
    _call(kind, "write", [(path, mesh)])


def _call(*request: object) -> list[Any]:
    command = [sys.executable, "-c", _HELPER]
    done = subprocess.run(command, input=pickle.dumps(request), capture_output=True)
    if done.returncode:
        raise OSError(done.stderr.decode(errors="replace").strip().rpartition("\n")[2])
    return pickle.loads(done.stdout)
