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
from collections.abc import Sequence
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
        text = self.writer.job(shares, steps).encode(errors="surrogateescape")
        digest = hashlib.sha256(text).hexdigest()[:20]
        for path in self._folder.glob(f"*-{digest}.npz"):
            if "error" not in (results := _loaded(path)):
                return results
        began = time.perf_counter()
        try:
            results = self._solved(text, steps)
        except SolverError as error:  # it counts, but its cause may pass
            self._keep(f"{role}-{digest}-{time.time_ns()}", {"error": np.array(str(error))}, began)
            raise
        self._keep(f"{role}-{digest}", results, began)
        return results

    def _keep(self, name: str, results: Memory, began: float) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)
        with (draft := self._folder / f"{name}.part").open("wb") as file:
            np.savez(file, seconds=time.perf_counter() - began, **results)
        draft.replace(self._folder / f"{name}.npz")

    def _solved(self, text: bytes, steps: Sequence[Step]) -> Memory:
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
            printed = Path(folder, "job.dat").read_text("latin-1")
        results = read_results(self.deck, printed, self.writer.prefix)
        for k, step in enumerate(steps):
            if step.procedure is not Procedure.OTHER and f"{k}/energies" not in results:
                raise SolverError(f"CalculiX printed no results for step {k + 1}")
        if not all(np.isfinite(array).all() for array in results.values()):
            raise SolverError("CalculiX printed results that are not finite: the model is singular")
        return results


def _loaded(path: Path, *names: str) -> Memory:
    with np.load(path) as file:
        return {name: file[name] for name in names or file.files}
