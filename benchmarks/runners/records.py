"""The stored runs: one JSON line each."""

from __future__ import annotations

import json
import math
from pathlib import Path
from typing import Any

import numpy as np

RESULTS = Path(__file__).parents[1] / "runs" / "results.jsonl"
FIELD_RESULTS = RESULTS.with_name("fields.jsonl")
UNTUNED = 100  # the first seed of our own search: tuning used those below 30
Record = dict[str, Any]


def load(file: Path = RESULTS) -> list[Record]:
    lines = file.read_text().splitlines() if file.exists() else []
    return [json.loads(line) for line in lines]


def append(record: Record, file: Path = RESULTS) -> None:
    with file.open("a") as lines:
        lines.write(json.dumps(record, separators=(",", ":")) + "\n")


def select(records: list[Record], problem: str, method: str) -> list[Record]:
    return [r for r in records if (r["problem"], r["method"]) == (problem, method)]


def missing_seeds(runs: list[Record], first: int, random: bool = True) -> list[int]:
    """A random method gets 5 seeds, and 15 if those took under a minute each, by their median."""
    seconds = {
        run["seed"]: sum(v for key, v in run.items() if key.endswith("seconds")) for run in runs
    }
    quick = np.median([seconds.get(first + i, math.inf) for i in range(5)]) < 60
    count = 1 if not random else 15 if quick else 5
    return [seed for seed in range(first, first + count) if seed not in seconds]


def evaluations_to(run: Record, target: float) -> float:
    return next((count for count, value in run["trace"] if value <= target), math.inf)


def finals(runs: list[Record]) -> list[float]:
    return [math.inf if run["final"] is None else run["final"] for run in runs]


def median_final(runs: list[Record]) -> float:
    return float(np.median(finals(runs)))


def quartiles(values: list[Any]) -> Any:
    """Values that occurred, as a miss is infinite and cannot be interpolated."""
    return np.quantile(values, [0.25, 0.75], axis=0, method="inverted_cdf")


def curve(run: Record, counts: Any) -> Any:
    """The best feasible value after each of `counts` evaluations, or infinity."""
    at, values = np.array([(0, math.inf), *run["trace"]]).T
    return values[np.searchsorted(at, counts, side="right") - 1]
