"""Every method in the benchmark, and the problems to which it applies."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import dual_annealing

from fenics_solo import Optimizer
from fenics_solo.paper import DirectBats
from fenics_solo.paper.disturbances import Disturber
from fenics_solo.search.strategy import Batch, Sample
from fenics_solo.search.values import AutoStrategy
from fenics_solo.space.space import Space
from models.problems import Problem
from runners import peers
from runners.scoring import Finished, Scorer
from runners.turbo import turbo


def ours(score: Scorer, seed: int, **options: Any) -> list[tuple[int, float, float]]:
    """Run the package's loop. Returns each loop's count, prediction and true value."""
    problem = score.problem
    optimizer = Optimizer(
        problem.start, bounds=problem.bounds, constraints=problem.constraints,
        values=problem.values, seed=seed, max_evaluations=problem.budget,
        constraint_tolerance=problem.tolerance,
        **problem.layout, **options,
    )  # fmt: skip
    with suppress(Finished):
        while not optimizer.done:
            designs = list(optimizer.ask())
            optimizer.record(designs, [score(design) for design in designs])
    loops = optimizer.history.loops
    return [
        (x.evaluations, x.prediction, x.value) for x in loops if np.isfinite(x.prediction + x.value)
    ]


class StochasticSearch:
    """The paper's loop with no network: it disturbs the best design so far."""

    converged = False

    def __init__(self, space: Space, start: Any, _: Any, rng: np.random.Generator) -> None:
        self.space, self.rng, self.disturber = space, rng, Disturber(space, rng)
        self.samples: list[Sample] = []

    def observe(self, samples: Sequence[Sample]) -> None:
        self.samples = [min([*self.samples, *samples], key=lambda sample: sample.rank)]

    def propose(self, batch: Batch) -> None:
        if self.samples:
            batch.fill(self.disturber.around(self.samples[0].point, 200), "disturbance", 100)
        batch.fill(self.disturber.admissible(self.space.sample(self.rng, 100)), "random", 100)


def offline(score: Scorer, seed: int) -> Any:
    """Train once on random designs, and spend the last evaluation on the network's optimum."""
    return ours(
        score, seed, strategy=replace(score.problem.paper, initial=score.problem.budget - 1)
    )


def annealing(score: Scorer, seed: int) -> None:
    start = score.space.to_point(score.problem.start)
    dual_annealing(score.merit, [(0, 1)] * len(start), x0=start, seed=seed)


def without(part: str) -> Callable[[Scorer, int], Any]:
    """The default search with one part taken out."""

    def strategy(*arguments: Any) -> AutoStrategy:
        return AutoStrategy(*arguments, without=frozenset({part}))

    return lambda score, seed: ours(score, seed, strategy=strategy)


@dataclass(frozen=True)
class Method:
    run: Callable[[Scorer, int], Any]
    applies: Callable[[Problem], bool] = lambda problem: True
    random: bool = True


def _continuous(problem: Problem) -> bool:
    return problem.values is None


def _up_to(variables: int) -> Callable[[Problem], bool]:
    return lambda problem: len(problem.start) <= variables


def _published(problem: Problem) -> bool:
    return problem.paper is not None


PEERS = {
    "cobyqa": Method(peers.cobyqa, _continuous, random=False),
    "cma-es": Method(peers.cma_es),
    "lq-cma-es": Method(peers.lq_cma_es, _up_to(200)),
    "nomad": Method(peers.nomad, lambda p: len(p.start) <= (200 if _continuous(p) else 50)),
    "ngopt": Method(peers.ngopt),
    "bayesian": Method(peers.bayesian, _up_to(50)),
    "turbo": Method(turbo, _up_to(200)),
    "fd-mma": Method(peers.difference_mma, _continuous, random=False),
    "descent": Method(peers.descent),
}
PUBLISHED = {
    "paper": Method(
        lambda score, seed: ours(score, seed, strategy=score.problem.paper), _published
    ),
    "offline": Method(offline, _published),
    "stochastic": Method(
        lambda score, seed: ours(score, seed, strategy=StochasticSearch), _published
    ),
    "gsa": Method(annealing, _continuous),
    "bats": Method(lambda score, seed: ours(score, seed, strategy=DirectBats())),
}
ABLATIONS = {
    f"no-{part}": Method(without(part))
    for part in (
        "learning",
        "pooling",
        "optimum",
        "screening",
        "layout-moves",
        "restarts",
        "polish",
        "trend",
    )
}
METHODS = {
    "solo": Method(ours),
    "solo-16": Method(lambda score, seed: ours(score, seed, batch_size=16)),
    **PEERS,
    **PUBLISHED,
    **ABLATIONS,
}
