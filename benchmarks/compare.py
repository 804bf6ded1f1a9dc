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

from models.problems import PAPER, PROBLEMS
from runners.methods import ABLATIONS, METHODS, PEERS, PUBLISHED
from runners.publish import publish
from runners.records import UNTUNED, append, load, missing_seeds, select
from runners.scoring import Finished, Scorer

ABLATED = ("compliance-25", "truss-72", "ten-bar", "ackley", "peak", "chain")
# The published algorithm takes minutes a loop on a CPU, so it gets one seed. It runs to the paper's
# count on these problems, and for a fixed time on the others.
PAPER_COUNTS = {"compliance-25": 5782, "compliance-121": 10_243, "channel-640": 1912}
PAPER_SECONDS = 1800
PAPER_BASELINES = {
    "compliance-25": (501, ("offline", "stochastic", "gsa")),
    "channel-160": (286, ("bats",)),
    "truss-72": (300, ("bats",)),
}


def plan() -> Iterator[tuple[str, str]]:
    for problem in PROBLEMS:
        methods = ["solo", *PEERS]
        if problem.startswith(("compliance", "truss")):
            methods.append("solo-16")
        if problem in ABLATED:
            methods += ABLATIONS
        if problem in PAPER:
            methods += ["paper", *PAPER_BASELINES.get(problem, (0, ()))[1]]
        yield from ((problem, method) for method in methods)


def missing(problem: str, method: str) -> list[int]:
    first = UNTUNED if method.startswith(("solo", "no-")) else 0
    random = (METHODS[method].random or problem == "noisy") and method != "paper"
    return missing_seeds(select(load(), problem, method), first, random)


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
    for problem, method in plan():
        while (
            problem in flags.problems
            and method in flags.methods
            and (seeds := missing(problem, method))
        ):
            with threadpool_limits(1):
                if (record := run(problem, method, seeds[0])) is None:
                    break
            append(record)
            print(problem, method, seeds[0], record["evaluations"], record["final"], flush=True)
    publish()


if __name__ == "__main__":
    main()
