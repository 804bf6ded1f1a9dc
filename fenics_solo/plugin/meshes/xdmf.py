"""meshio's XDMF reader and writer, run in a process of their own.

They import h5py, and the one on PyPI breaks in a process that has loaded DOLFIN's HDF5.
"""

from __future__ import annotations

import pickle
import subprocess
import sys

import meshio

_HELPER = """
import pickle, sys, meshio
name, arguments = pickle.load(sys.stdin.buffer)
answer, sys.stdout = sys.stdout.buffer, sys.stderr
pickle.dump(getattr(meshio.xdmf, name)(*arguments), answer)
"""


def read(path: str) -> meshio.Mesh:
    return _call("read", path)


def write(path: str, mesh: meshio.Mesh) -> None:
    _call("write", path, mesh)


def _call(name: str, *arguments: object) -> meshio.Mesh:
    request = pickle.dumps((name, arguments))
    done = subprocess.run([sys.executable, "-c", _HELPER], input=request, capture_output=True)
    if done.returncode:
        raise OSError(done.stderr.decode(errors="replace").strip().rpartition("\n")[2])
    return pickle.loads(done.stdout)
