"""Run the comparison, or whatever of it is missing, and write its tables and plots into docs/.

Each finished run is a line of results.jsonl, so the command can be stopped and started again.
"""

from __future__ import annotations

import argparse
import math
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "demos"))

import torch
from threadpoolctl import threadpool_limits

from methods import ABLATIONS, METHODS, PEERS, PUBLISHED
from problems import HELD_OUT, PAPER, PROBLEMS, TUNED
from publish import publish
from records import append, load
from scoring import Finished, Scorer

Run = tuple[str, str, int]
UNTUNED = 100  # the first seed of our own search: tuning used those below 30
COSTLY = ("channel-640", "heat", "truss-1008")
ABLATED = ("compliance-25", "compliance-121", "truss-72", *TUNED, *HELD_OUT)
QUICK = ("compliance-25", "truss-72", "ten-bar", "ackley", "peak", "chain")
# The published algorithm takes minutes a loop on a CPU, so it gets one seed. It runs to the paper's
# count on these problems, and for a fixed time on the others.
PAPER_COUNTS = {"compliance-25": 5782, "compliance-121": 10_243, "channel-640": 1912}
PAPER_SECONDS = 1800
PAPER_BASELINES = {
    "compliance-25": (501, ("offline", "stochastic", "gsa")),
    "channel-160": (286, ("bats",)),
    "truss-72": (300, ("bats",)),
}


def plan() -> Iterator[Run]:
    for problem in PROBLEMS:
        ours = 5 if problem in COSTLY else 15
        theirs = 1 if problem in COSTLY else 3 if problem in PAPER else 5
        seeds = (
            {"solo": ours}
            | dict.fromkeys(PEERS, theirs)
            | {"bayesian": 2 * (problem == "compliance-25")}
        )
        if problem.startswith(("compliance", "truss")):
            seeds["solo-16"] = 3 if problem in COSTLY else 5
        if problem in ABLATED:
            seeds |= dict.fromkeys(ABLATIONS, 3 if problem in QUICK else 0) | {"no-learning": 5}
        if problem in PAPER:
            seeds |= dict.fromkeys(("paper", *PAPER_BASELINES.get(problem, (0, ()))[1]), 1)
        for method, count in seeds.items():
            first = UNTUNED if method.startswith(("solo", "no-")) else 0
            for seed in range(first, first + (count if METHODS[method].random else 1)):
                yield problem, method, seed


def run(name: str, method: str, seed: int) -> dict[str, object] | None:
    problem = PROBLEMS[name](seed)
    if not METHODS[method].applies(problem):
        return None
    targets = problem.targets
    if method == "paper":
        problem.budget, problem.targets = PAPER_COUNTS.get(name, 10**6), ()
        problem.seconds = math.inf if name in PAPER_COUNTS else PAPER_SECONDS
    elif method in PUBLISHED:
        problem.budget, problem.targets = PAPER_BASELINES[name][0], ()
    if method == "solo-16":
        problem.budget *= 2
    score, began, predictions = Scorer(problem), time.process_time(), None
    with suppress(Finished):
        predictions = METHODS[method].run(score, seed)
    own = time.process_time() - began - score.seconds
    final = score.trace[-1][1] if score.trace else None
    if final is not None and problem.truth is not None:
        final = problem.truth(score.best_design)
    return {
        "problem": name, "method": method, "seed": seed, "budget": problem.budget,
        "targets": targets, "evaluations": score.count, "final": final,
        "own_seconds": round(own, 3), "solve_seconds": round(score.seconds, 3),
        "trace": [(count, float(f"{value:.7g}")) for count, value in score.trace],
        "predictions": predictions if method == "paper" else None,
    }  # fmt: skip


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=PROBLEMS)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    flags = parser.parse_args()
    torch.set_num_threads(1)
    for problem, method, seed in plan():
        done = {(r["problem"], r["method"], r["seed"]) for r in load()}  # others may be adding
        if (
            problem in flags.problems
            and method in flags.methods
            and (problem, method, seed) not in done
        ):
            with threadpool_limits(1):
                record = run(problem, method, seed)
            if record is not None:
                append(record)
                print(problem, method, seed, record["evaluations"], record["final"], flush=True)
    publish()


if __name__ == "__main__":
    main()
