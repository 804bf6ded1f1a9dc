"""Other gradient-free optimisers, each with the settings that its own manual recommends."""

from __future__ import annotations

import itertools
import warnings
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from fenics_solo.baselines.moving_asymptotes import run_mma
from fenics_solo.options import Options
from fenics_solo.search.task import read_task
from fenics_solo.space.linear import dense
from scoring import Scorer


def cobyqa(score: Scorer, seed: int) -> None:
    """With its own handling of constraints, restarted from the best design when it converges."""
    from cobyqa import minimize

    space, rows = score.space, score.space.rows

    def outcome(point: Any) -> Any:
        return score(space.to_design(np.clip(point, 0, 1)))

    constraints = (
        [LinearConstraint(dense(rows.matrix), rows.lower, rows.upper)] if len(rows) else []
    )
    if score.problem.nonlinear is not None:
        constraints.append(NonlinearConstraint(lambda p: outcome(p).inequalities, 0, np.inf))
    design = score.problem.start
    for restart in itertools.count():
        minimize(
            lambda point: score.scaled(outcome(point).value),
            space.to_point(design),
            bounds=Bounds(np.zeros(space.size), np.ones(space.size)),
            constraints=constraints,
            options={"radius_init": 0.25 * 0.9**restart, "maxfev": 10**6},
        )
        design = design if score.best_design is None else score.best_design


def _levels(score: Scorer) -> tuple[Any, Any]:
    """The start, and a map to points, in coordinates where discrete values are 0, 1, 2..."""
    start = score.space.to_point(score.problem.start)
    if not score.space.levels:
        return start, np.asarray
    (levels,) = score.space.levels
    return levels.nearest(start), lambda x: levels.units.take(np.rint(x).astype(int), mode="clip")


def cma_es(score: Scorer, seed: int) -> None:
    """pycma with its integer handling, restarted with a doubled population."""
    import cma

    warnings.filterwarnings("ignore", "TPA")
    (start, to_point), size = _levels(score), score.space.size
    options: dict[str, Any] = {"seed": seed + 1, "verbose": -9, "bounds": [0, 1]}
    spread = 1.0
    if score.problem.values is not None:
        spread = len(score.problem.values)
        options |= {"bounds": [0, spread - 1], "integer_variables": list(range(size))}
    options["CMA_diagonal"] = size > 200  # too few evaluations to learn a full covariance
    score.merit(to_point(start))
    cma.fmin2(lambda x: score.merit(to_point(x)), start, spread / 4, options, restarts=9)


def ngopt(score: Scorer, seed: int) -> None:
    import nevergrad

    warnings.simplefilter("ignore", nevergrad.errors.NevergradWarning)
    start, to_point = _levels(score)
    top = 1 if score.problem.values is None else len(score.problem.values) - 1
    array = nevergrad.p.Array(init=np.array(start, dtype=float), lower=0, upper=top)
    if score.problem.values is not None:
        array.set_integer_casting()
    array.random_state.seed(seed)
    np.random.seed(seed)  # noqa: NPY002 (some of its optimisers draw from the global generator)
    optimiser = nevergrad.optimizers.NGOpt(array, budget=score.problem.budget)
    score.merit(to_point(start))
    while True:
        candidate = optimiser.ask()
        optimiser.tell(candidate, score.merit(to_point(candidate.value)))


def bayesian(score: Scorer, seed: int) -> None:
    """Optuna's Gaussian process with log expected improvement."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
    start, to_point = _levels(score)
    values, names = score.problem.values, [f"x{i}" for i in range(len(start))]
    study = optuna.create_study(sampler=optuna.samplers.GPSampler(seed=seed))
    study.enqueue_trial(dict(zip(names, start.tolist(), strict=True)))
    while True:
        trial = study.ask()
        if values is None:
            x = [trial.suggest_float(name, 0, 1) for name in names]
        else:
            x = [trial.suggest_int(name, 0, len(values) - 1) for name in names]
        study.tell(trial, score.merit(to_point(x)))


def difference_mma(score: Scorer, seed: int) -> None:
    problem = score.problem
    step = 1e-2 if problem.truth else 1e-6  # a noisy or remeshed model needs a long step
    options = Options(progress=False, difference_step=step, max_evaluations=10**6)
    objective: Any = _Scored(score)
    run_mma(read_task(problem.start, problem.bounds, problem.constraints, options), objective)


class _Scored:
    first_exception = None

    def __init__(self, score: Scorer) -> None:
        self.score = score

    def __call__(self, design: Any) -> Any:
        return self.score(design)


def descent(score: Scorer, seed: int) -> None:
    """Step each variable in turn, first the way that last helped. Continuous steps halve."""
    rng, (x, to_point) = np.random.default_rng(seed), _levels(score)
    discrete = score.problem.values is not None
    step, top = (1, len(score.problem.values) - 1) if discrete else (0.25, 1)
    x, signs = np.array(x, dtype=float), np.full(len(x), -1)
    best = score.merit(to_point(x))
    while step > 1e-9:
        before = best
        for i in rng.permutation(len(x)):
            for sign in (signs[i], -signs[i]):
                trial = x.copy()
                trial[i] = np.clip(x[i] + sign * step, 0, top)
                if trial[i] != x[i] and (value := score.merit(to_point(trial))) < best:
                    x, best, signs[i] = trial, value, sign
                    break
        if best == before:
            step = 0 if discrete else step / 2
