"""Count wins and losses on COCO's suites (Hansen et al. 2021), and write them into docs/.

Each finished run is a line of suites.jsonl, so the command can be stopped and started again.
"""

from __future__ import annotations

import argparse
import math
from contextlib import suppress
from pathlib import Path

import cocoex
import numpy as np
from scipy.optimize import NonlinearConstraint
from threadpoolctl import threadpool_limits

from models.problems import Problem
from runners.methods import METHODS
from runners.publish import fill
from runners.records import Record, append, load
from runners.scoring import Finished, Scorer

RECORDS = Path(__file__).parent / "runs" / "suites.jsonl"
VARIABLES, INSTANCES = 10, (7, 8, 9)  # instances 1 to 6 were seen in tuning
EVALUATIONS = 30  # for each variable
LEVEL = 1e-8  # COCO's finest precision: values nearer than this are a draw
SUITES = {
    "bbob": (range(1, 25), ("cobyqa", "lq-cma-es", "nomad")),
    "bbob-mixint": (range(1, 25), ("lq-cma-es", "nomad")),
    "bbob-constrained": (range(1, 55, 3), ("cobyqa", "nomad")),
}


def posed(suite: str, function: int, variables: int, instance: int) -> Problem:
    chosen = f"dimensions: {variables} function_indices: {function}"
    coco = cocoex.Suite(suite, f"instances: {instance}", chosen).get_problem(0)
    bounds, integers = (coco.lower_bounds, coco.upper_bounds), coco.number_of_integer_variables
    values = [np.arange(top + 1) if i < integers else None for i, top in enumerate(bounds[1])]
    limits = NonlinearConstraint(lambda x: coco.constraint(x).copy(), -np.inf, 0)
    return Problem(
        coco, coco.initial_solution, bounds, EVALUATIONS * variables, logarithm=False,
        values=values if integers else None, tolerance=LEVEL,
        nonlinear=limits if coco.number_of_constraints else None,
    )  # fmt: skip


def run(suite: str, function: int, variables: int, instance: int, method: str) -> Record:
    score = Scorer(posed(suite, function, variables, instance))
    with suppress(Finished), threadpool_limits(1):
        METHODS[method].run(score, 100 * instance + function)
    return {
        "suite": suite, "function": function, "variables": variables, "instance": instance,
        "method": method, "evaluations": score.count,
        "final": score.trace[-1][1] if score.trace else math.inf,
    }  # fmt: skip


def finals(records: list[Record], suite: str, method: str) -> dict[tuple[int, int], float]:
    chosen = (r for r in records if (r["suite"], r["method"]) == (suite, method))
    return {(r["function"], r["instance"]): r["final"] for r in chosen}


def publish() -> None:
    records, peers, rows = load(RECORDS), SUITES["bbob"][1], []
    for suite in SUITES:
        ours, cells = finals(records, suite, "solo"), []
        for peer in peers:
            theirs = finals(records, suite, peer)
            leads = np.array([theirs[key] - ours[key] for key in ours.keys() & theirs.keys()])
            cells.append(f"{sum(leads > LEVEL)} to {sum(leads < -LEVEL)}" if theirs else "")
        rows.append([suite, len(ours), *cells])
    fill("peers.md", "suites", ["suite", "problems", *peers], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    methods = parser.parse_args().methods
    for instance in INSTANCES:
        for suite, (functions, peers) in SUITES.items():
            ablated = ["no-polish"] * (instance == INSTANCES[0] and "cobyqa" in peers)
            for method in (m for m in ("solo", *peers, *ablated) if m in methods):
                for function in functions:
                    if (function, instance) not in finals(load(RECORDS), suite, method):
                        append(record := run(suite, function, VARIABLES, instance, method), RECORDS)
                        print(*record.values(), flush=True)
    publish()


if __name__ == "__main__":
    main()
