"""The stored runs: one JSON line each."""

from __future__ import annotations

import json
import math
from pathlib import Path
from typing import Any

import numpy as np

RESULTS = Path(__file__).with_name("results.jsonl")
Record = dict[str, Any]


def load(file: Path = RESULTS) -> list[Record]:
    lines = file.read_text().splitlines() if file.exists() else []
    return [json.loads(line) for line in lines]


def append(record: Record, file: Path = RESULTS) -> None:
    with file.open("a") as lines:
        lines.write(json.dumps(record, separators=(",", ":")) + "\n")


def select(records: list[Record], problem: str, method: str) -> list[Record]:
    return [r for r in records if (r["problem"], r["method"]) == (problem, method)]


def evaluations_to(run: Record, target: float) -> float:
    return next((count for count, value in run["trace"] if value <= target), math.inf)


def median_final(runs: list[Record]) -> float:
    return float(np.median([math.inf if run["final"] is None else run["final"] for run in runs]))


def curve(run: Record, counts: Any) -> Any:
    """The best feasible value after each of `counts` evaluations."""
    at, values = np.array([(0, math.nan), *run["trace"]]).T
    return values[np.searchsorted(at, counts, side="right") - 1]
