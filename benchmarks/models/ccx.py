"""Drive CalculiX through its files: a static analysis with one modulus for each cell."""

from __future__ import annotations

import shutil
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

PROGRAM = "ccx"


@dataclass
class Job:
    """`held` has nodes, with the first and the last axis that they are held along, counted from 1.

    `springs` and `loads` have nodes, an axis, and a value for each of those nodes.
    """

    points: Any
    cells: Any
    element: str
    held: Sequence[tuple[Any, int, int]]
    loads: Sequence[tuple[Any, int, float]]
    springs: Sequence[tuple[Any, int, float]] = ()

    def __post_init__(self) -> None:
        if shutil.which(PROGRAM) is None:
            raise SystemExit(
                f"CalculiX ({PROGRAM}) is not on the PATH. "
                "Install conda-forge's calculix or, on Debian, run docker/install-calculix."
            )

    def solve(self, moduli: Any) -> Any:
        """The displacement of each point, to the 7 digits that it prints."""
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "job.inp").write_text("\n".join(self._deck(moduli)) + "\n")
            subprocess.run([PROGRAM, "job"], cwd=folder, check=True, capture_output=True)
            return np.loadtxt(Path(folder, "job.dat"), skiprows=3)[:, 1:]

    def _deck(self, moduli: Any) -> Iterator[str]:
        yield "*NODE, NSET=ALL"
        for number, point in enumerate(self.points, 1):
            yield f"{number}, " + ", ".join(f"{x:.12g}" for x in point)
        for number, (cell, modulus) in enumerate(zip(self.cells + 1, moduli, strict=True), 1):
            yield f"*ELEMENT, TYPE={self.element}, ELSET=CELL{number}"
            yield ", ".join(map(str, (number, *cell)))
            yield from (f"*MATERIAL, NAME=LAW{number}", "*ELASTIC", f"{modulus:.12e}, 0.3")
            yield f"*SOLID SECTION, ELSET=CELL{number}, MATERIAL=LAW{number}"
        first = len(self.cells) + 1
        for number, (nodes, axis, stiffness) in enumerate(self.springs):
            yield f"*ELEMENT, TYPE=SPRING1, ELSET=SPRING{number}"
            yield from (f"{first + i}, {node}" for i, node in enumerate(nodes + 1))
            yield from (f"*SPRING, ELSET=SPRING{number}", str(axis), f"{stiffness:.12e}")
            first += len(nodes)
        yield "*BOUNDARY"
        yield from (
            f"{node}, {low}, {high}" for nodes, low, high in self.held for node in nodes + 1
        )
        yield from ("*STEP", "*STATIC", "*CLOAD")
        yield from (
            f"{node}, {axis}, {force:.12e}"
            for nodes, axis, force in self.loads
            for node in nodes + 1
        )
        yield from ("*NODE PRINT, NSET=ALL", "U", "*END STEP")
