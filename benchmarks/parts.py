"""Run CalculiX decks by `optimize_deck` and by textbook optimality criteria, and time both.

    python benchmarks/parts.py [DECK.inp ...] [--design ELSET] [--radius R] [--runs N] [--solves N]

With no deck it runs three nonlinear ones of its own. Both methods get the same filter and law.
"""

from __future__ import annotations

import argparse
import resource
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.optimize import brentq

from fenics_solo import optimize_deck
from fenics_solo.decks.analysis import Analysis
from fenics_solo.decks.deck import Deck
from fenics_solo.decks.goals import read_goal
from fenics_solo.decks.running import Runner, SolverError
from models.beams import NONLINEAR, beam
from runners.records import RESULTS, append

VOLUME, BUDGET, MOVE = 0.3, 15, 0.2


def criteria(analysis: Analysis, volume: float, solves: int) -> list[float]:
    """Bendsøe's update with the usual root and move limit. It ends where CalculiX fails."""
    goal, values = read_goal(analysis, "compliance"), []
    shares = analysis.filter.T @ (analysis.volumes / analysis.volumes.sum())
    design = np.full(shares.size, volume)
    for _ in range(solves):
        try:
            solution = analysis.solved(analysis.density(design))
        except SolverError:
            break
        values.append(goal.sense * goal.value(solution))
        slope = analysis.filter.T @ (goal.sense * goal.gradient(solution)[analysis.free])
        wanted = design * np.sqrt(np.maximum(-slope / abs(values[-1]), 0) / shares)
        limits = np.maximum(design - MOVE, 0), np.minimum(design + MOVE, 1)

        def excess(level: float, wanted=wanted, limits=limits) -> float:
            return shares @ np.clip(wanted * np.exp(level), *limits) - volume

        design = np.clip(wanted * np.exp(brentq(excess, -50, 50)), *limits)
    return [goal.sense * value for value in np.minimum.accumulate(values)]


def compare(path: Path, design: str | None, radius: float | None, runs: int, solves: int) -> dict:
    with tempfile.TemporaryDirectory() as folder:
        ours = optimize_deck(
            path, VOLUME, design=design, radius=radius, out=Path(folder, "ours"),
            max_evaluations=runs, progress=False,
        )  # fmt: skip
        peaks = (
            resource.getrusage(own) for own in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
        )
        gigabytes = sum(usage.ru_maxrss for usage in peaks) / 1e6
        began, deck = time.perf_counter(), Deck(path)
        free = np.flatnonzero(deck.cells_in(design)) if design else np.arange(deck.numbers.size)
        values = criteria(Analysis(Runner(deck, Path(folder)), free, radius), VOLUME, solves)
    return {
        "deck": path.stem, "elements": deck.numbers.size, "radius": radius, "ours": ours.fun,
        "part": ours.part.get("fun"), "runs": ours.runs, "criteria": [round(v, 8) for v in values],
        "calculix seconds": round(ours.seconds["calculix"], 1),
        "own seconds": round(ours.seconds["this call"] - ours.seconds["calculix"], 1),
        "criteria seconds": round(time.perf_counter() - began, 1), "gigabytes": round(gigabytes, 2),
    }  # fmt: skip


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("decks", nargs="*", type=Path)
    parser.add_argument("--design")
    parser.add_argument("--radius", type=float)
    parser.add_argument("--runs", type=int, default=BUDGET, help="of ours")
    parser.add_argument("--large", action="store_true", help="a beam of 30,000 C3D10")
    parser.add_argument("--solves", type=int, default=40, help="of the optimality criteria")
    flags = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        own = {"large_beam": beam("C3D10", (100, 25, 2))} if flags.large else NONLINEAR
        for name, text in {} if flags.decks else own.items():
            Path(scratch, f"{name}.inp").write_text(text)
        for path in flags.decks or sorted(Path(scratch).iterdir()):
            record = compare(path, flags.design, flags.radius, flags.runs, flags.solves)
            append(record, RESULTS.with_name("decks.jsonl"))
            print(record | {"criteria": record["criteria"][BUDGET - 1 :: 25]}, flush=True)
