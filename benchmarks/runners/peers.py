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
from runners.scoring import Finished, Scorer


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


class Box:
    """Coordinates from 0 to `top`, in which a discrete variable's values are 0, 1, 2..."""

    def __init__(self, score: Scorer) -> None:
        self._score, self.integer = score, score.space.discrete
        self.start, self.top = score.space.to_point(score.problem.start), np.ones(score.space.size)
        for levels in score.space.levels:
            self.start[levels.columns] = levels.nearest(self.start)
            self.top[levels.columns] = levels.units.size - 1

    def to_point(self, x: Any) -> Any:
        point = np.array(x, dtype=float)
        for levels in self._score.space.levels:
            chosen = np.rint(point[levels.columns]).astype(int)
            point[levels.columns] = levels.units.take(chosen, mode="clip")
        return point

    def merit(self, x: Any) -> float:
        return self._score.merit(self.to_point(x))


def cma_es(score: Scorer, seed: int, surrogate: bool = False) -> None:
    """pycma with its integer handling, restarted with a doubled population."""
    import cma

    warnings.filterwarnings("ignore", "TPA")
    box = Box(score)
    options = {
        "seed": seed + 1,
        "verbose": -9,
        "bounds": [0, box.top],
        "integer_variables": np.flatnonzero(box.integer).tolist(),
        "CMA_stds": box.top + box.integer,
        "CMA_diagonal": box.top.size > 200,  # too few evaluations to learn a full covariance
    }
    box.merit(box.start)
    search = cma.fmin_lq_surr2 if surrogate else cma.fmin2
    search(box.merit, box.start, 0.25, options, restarts=9)


def lq_cma_es(score: Scorer, seed: int) -> None:
    """CMA-ES with Hansen's (2019) linear-quadratic surrogate."""
    cma_es(score, seed, surrogate=True)


def nomad(score: Scorer, seed: int) -> None:
    """NOMAD 4's defaults, with nonlinear constraints under its progressive barrier."""
    import PyNomad

    box = Box(score)
    limits = score(score.problem.start).inequalities.size

    def black_box(trial: Any) -> bool:
        try:
            point = box.to_point([trial.get_coord(i) for i in range(trial.size())])
            outcome = score(score.admissible(point))
        except Finished:  # it cannot cross NOMAD, which goes on to its own limit
            return False
        if not outcome.failed:
            outputs = [score.scaled(outcome.value), *-outcome.inequalities]
            trial.setBBO(" ".join(f"{output:.17g}" for output in outputs).encode())
        return not outcome.failed

    kinds = " ".join(np.where(box.integer, "I", "R"))
    settings = [
        f"BB_OUTPUT_TYPE OBJ{' PB' * limits}", f"BB_INPUT_TYPE ({kinds})", f"SEED {seed}",
        f"MAX_BB_EVAL {score.problem.budget}", "DISPLAY_DEGREE 0",
    ]  # fmt: skip
    if box.top.size >= 50:  # it turns its models off, but for two uses that are then far too slow
        settings += ["EVAL_QUEUE_SORT DIR_LAST_SUCCESS", "DIRECTION_TYPE ORTHO N+1 NEG"]
    PyNomad.optimize(black_box, list(box.start), [0.0] * box.top.size, list(box.top), settings)


def ngopt(score: Scorer, seed: int) -> None:
    import nevergrad

    warnings.simplefilter("ignore", nevergrad.errors.NevergradWarning)
    box = Box(score)
    array = nevergrad.p.Array(init=box.start, lower=0, upper=box.top)
    if box.integer.all():
        array.set_integer_casting()
    array.random_state.seed(seed)
    np.random.seed(seed)  # noqa: NPY002 (some of its optimisers draw from the global generator)
    optimiser = nevergrad.optimizers.NGOpt(array, budget=score.problem.budget)
    box.merit(box.start)
    while True:
        candidate = optimiser.ask()
        optimiser.tell(candidate, box.merit(candidate.value))


def bayesian(score: Scorer, seed: int) -> None:
    """Optuna's Gaussian process with log expected improvement."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
    box = Box(score)
    names = [f"x{i}" for i in range(box.top.size)]
    study = optuna.create_study(sampler=optuna.samplers.GPSampler(seed=seed))
    study.enqueue_trial(dict(zip(names, box.start.tolist(), strict=True)))
    while True:
        trial = study.ask()
        x = [
            trial.suggest_int(name, 0, int(top)) if integer else trial.suggest_float(name, 0, 1)
            for name, top, integer in zip(names, box.top, box.integer, strict=True)
        ]
        study.tell(trial, box.merit(x))


def difference_mma(score: Scorer, seed: int) -> None:
    problem = score.problem
    step = 0.3 if problem.truth else 1e-6  # a noisy or remeshed model needs a long step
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
    rng, box = np.random.default_rng(seed), Box(score)
    discrete = box.integer.all()
    x, signs, step = box.start, np.full(box.top.size, -1), 1 if discrete else 0.25
    best = box.merit(x)
    while step > 1e-9:
        before = best
        for i in rng.permutation(len(x)):
            for sign in (signs[i], -signs[i]):
                trial = x.copy()
                trial[i] = np.clip(x[i] + sign * step, 0, box.top[i])
                if trial[i] != x[i] and (value := box.merit(trial)) < best:
                    x, best, signs[i] = trial, value, sign
                    break
        if best == before:
            step = 0 if discrete else step / 2
