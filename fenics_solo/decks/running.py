"""Run CalculiX. Every run is kept on disk, and so none is made twice."""

from __future__ import annotations

import hashlib
import re
import shutil
import signal
import subprocess
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from ..errors import EvaluationError, MissingDependencyError
from ..memory import Memory
from .deck import Deck
from .results import read_results
from .steps import Procedure, Step
from .writing import Shares, Writer

_STOPPED = -signal.SIGINT, -signal.SIGTERM


class SolverError(EvaluationError):
    """CalculiX has failed on one design."""


def require_calculix() -> str:
    if (program := shutil.which("ccx")) is None:
        raise MissingDependencyError(
            "CalculiX (ccx) is not on the PATH. Install it by `apt install calculix-ccx`, or by "
            "`conda install -c conda-forge calculix`. If yours has another name, link it as ccx."
        )
    return program


class Runner:
    """A run's `role` says what it was for, and begins the name of its file in the `folder`."""

    def __init__(self, deck: Deck, folder: Path) -> None:
        self.deck, self.writer = deck, Writer(deck)
        self._folder, self._program = folder, require_calculix()

    def counts(self) -> Counter[str]:
        return Counter(path.name.partition("-")[0] for path in self._folder.glob("*.npz"))

    def seconds(self) -> float:
        return sum(
            float(_loaded(path, "seconds")["seconds"]) for path in self._folder.glob("*.npz")
        )

    def run(self, role: str, shares: Shares, steps: Sequence[Step]) -> Memory:
        return self.submit(role, self.writer.job(shares, steps), partial(self._printed, steps))

    def submit(self, role: str, job: str, read: Callable[[Path], Memory]) -> Memory:
        """Run any deck, and keep what is `read` from the folder in which it ran."""
        text = job.encode(errors="surrogateescape")
        digest = hashlib.sha256(text).hexdigest()[:20]
        for path in self._folder.glob(f"*-{digest}.npz"):
            if "error" not in (results := _loaded(path)):
                return results
        began = time.perf_counter()
        try:
            results = self._solved(text, read)
        except SolverError as error:  # it counts, but its cause may pass
            self._keep(f"{role}-{digest}-{time.time_ns()}", {"error": np.array(str(error))}, began)
            raise
        self._keep(f"{role}-{digest}", results, began)
        return results

    def kept(self, name: str, compute: Callable[[], Memory]) -> Memory:
        """Keep what follows from the runs, though it is not one."""
        if not (path := self._folder / name).is_file():
            _save(path, compute())
        return _loaded(path)

    def _keep(self, name: str, results: Memory, began: float) -> None:
        seconds = np.array(time.perf_counter() - began)
        _save(self._folder / f"{name}.npz", results | {"seconds": seconds})

    def _solved(self, text: bytes, read: Callable[[Path], Memory]) -> Memory:
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "job.inp").write_bytes(text)
            done = subprocess.run(
                [self._program, "job"], cwd=folder, stdin=subprocess.DEVNULL, capture_output=True,
                encoding="utf-8", errors="replace",
            )  # fmt: skip
            if done.returncode in _STOPPED:
                raise KeyboardInterrupt
            error = re.search(r"\*ERROR.*(?:\n {5,}\S.*)*|.*found to be singular.*", done.stdout)
            if error or done.returncode:
                cause = error[0] if error else f"it ended with the code {done.returncode}"
                raise SolverError(f"CalculiX failed: {' '.join(cause.split())}")
            return read(Path(folder))

    def _printed(self, steps: Sequence[Step], folder: Path) -> Memory:
        printed = (folder / "job.dat").read_text("latin-1")
        results = read_results(self.deck, printed, self.writer.prefix)
        for k, step in enumerate(steps):
            if step.procedure is not Procedure.OTHER and f"{k}/energies" not in results:
                raise SolverError(f"CalculiX printed no results for step {k + 1}")
        if not all(np.isfinite(array).all() for array in results.values()):
            raise SolverError("CalculiX printed results that are not finite: the model is singular")
        return results


def _save(path: Path, arrays: Memory) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with (draft := path.with_suffix(".part")).open("wb") as file:
        np.savez(file, **arrays)
    draft.replace(path)


def _loaded(path: Path, *names: str) -> Memory:
    with np.load(path) as file:
        return {name: file[name] for name in names or file.files}
