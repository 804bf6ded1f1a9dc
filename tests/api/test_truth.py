"""A result is checked against the user's own functions, whatever the units and the history."""

import sys
import warnings

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

from fenics_solo import JournalError, Optimizer, OptionError, ProblemError, load_run
from fenics_solo.space.tracing import traced_jacobian
from support import Recorded, bowl, search


class Drawn:
    """A random problem, in which every variable, row and constraint has units of its own."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        size = int(rng.integers(2, 7))
        self.units, (self.unit, self.limit_unit) = (
            10 ** rng.uniform(-9, 9, size),
            10 ** rng.uniform(-9, 9, 2),
        )
        kinds = [None, None, (0, 0.5, 1), np.r_[0, np.logspace(-12, 0, 5)]]
        chosen = [kinds[i] for i in rng.integers(len(kinds), size=size)]
        self.values = [
            None if v is None else np.multiply(v, u)
            for v, u in zip(chosen, self.units, strict=True)
        ]
        self.upper = self.units * np.where(rng.random(size) < 0.2, 1e6, 1)
        self.centre = rng.uniform(0.5, 1, size)
        self.rows = (
            rng.random((rng.choice([1, 3, 20]), size)) * 10 ** rng.uniform(-9, 9) / self.units
        )
        self.tops = 0.6 * self.rows @ self.units
        self.radius, self.state = rng.choice([0.3 * size, np.inf]), bool(rng.integers(2))

    def cost(self, x):
        return self.unit * np.sum((x / self.units - self.centre) ** 2)

    def slack(self, x):
        return self.limit_unit * (self.radius - np.sum((x / self.units) ** 2))

    def search(self, **options):
        constraints = [LinearConstraint(sparse.csr_matrix(self.rows), -np.inf, self.tops)]
        constraints += [{"type": "ineq", "fun": self.slack}] * bool(np.isfinite(self.radius))
        fun = Recorded((lambda x: (self.cost(x), x / self.units)) if self.state else self.cost)
        result = search(
            fun, x0=0.1 * self.units, bounds=[(0, top) for top in self.upper], values=self.values,
            constraints=iter(constraints), state=self.state, **options,
        )  # fmt: skip
        self.check(result)
        assert (
            np.all(
                np.reshape(fun.designs, (-1, self.units.size)) @ self.rows.T
                <= self.tops * (1 + 1e-7)
            )
            or "initial_evaluations" in options
        )
        return result

    def check(self, result):
        x = result.x
        assert result.feasible and result.fun == pytest.approx(self.cost(x), rel=1e-6, abs=0)
        assert np.all((x >= 0) & (x <= self.upper)) and np.all(
            self.rows @ x <= self.tops * (1 + 1e-7)
        )
        assert all(v is None or entry in v for entry, v in zip(x, self.values, strict=True))
        assert self.slack(x) >= -1e-6 * self.limit_unit


@pytest.mark.parametrize("seed", range(24))
def test_drawn_problems_give_true_results_through_resumes_and_warm_starts(seed, tmp_path):
    problem = Drawn(seed)
    problem.search(run_dir=tmp_path, max_evaluations=9)
    result = problem.search(run_dir=tmp_path, max_evaluations=28, batch_size=[None, 3][seed % 2])
    stored = load_run(tmp_path)
    assert [stored[key] for key in ("fun", "success", "nfev", "message")] == [
        result[key] for key in ("fun", "success", "nfev", "message")
    ]
    assert [e.violation for e in stored.history] == [e.violation for e in result.history]

    if seed % 4 == 0:
        problem.unit *= 3
    elif seed % 4 == 1:
        problem.tops = problem.tops / 2
    elif seed % 4 == 2:
        problem.radius = 0.1 * problem.units.size
    else:
        problem.upper[problem.units.argmin()] = 0.3 * problem.units.min()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            problem.search(initial_evaluations=result.history, max_evaluations=8)
        except ProblemError as error:
            assert seed % 4 == 2 and "must hold their values" in str(error)
    with pytest.raises(JournalError, match="different"):
        problem.search(run_dir=tmp_path)


@pytest.mark.parametrize("unit", [1e-18, 1e-9, 1, 1e9])
@pytest.mark.parametrize("kind", ["ineq", "eq"])
def test_a_constraint_binds_in_any_units(unit, kind):
    disc = {"type": kind, "fun": lambda x: unit * (1 - x @ x)}
    result = search(np.sum, 2, bounds=(-2, 2), constraints=disc, max_evaluations=90)
    assert result.feasible and result.x @ result.x <= 1 + 1e-6 and result.fun < -1.41


def test_an_explicit_tolerance_is_in_the_constraints_own_units():
    limit = NonlinearConstraint(lambda x: 1e-3 * x[0], -np.inf, 0)
    result = search(
        lambda x: -x[0],
        1,
        x0=[0.1],
        constraints=limit,
        constraint_tolerance=2e-4,
        max_evaluations=1,
    )
    assert (
        result.feasible
        and not search(lambda x: -x[0], 1, x0=[0.1], constraints=limit, max_evaluations=1).feasible
    )


def test_wide_bounds_do_not_loosen_an_equality_that_the_start_meets():
    circle = {"type": "eq", "fun": lambda x: x @ x - 1}
    result = search(
        np.sum, x0=[1.0, 0.0], bounds=(-1e6, 1e6), constraints=circle, max_evaluations=80
    )
    assert result.feasible and result.x @ result.x == pytest.approx(1, abs=1e-6)


def test_a_start_on_its_limit_is_feasible():
    limit = NonlinearConstraint(lambda x: 0.3 - (0.1 + 0.2) + x[0] - 0.8, 0, np.inf)
    assert all(search(constraints=limit, max_evaluations=n).history[0].feasible for n in (1, 9))


@pytest.mark.parametrize("width", [1e6, 1e10])
@pytest.mark.parametrize("bottom", [-np.inf, 1])
def test_wide_bounds_do_not_loosen_a_row(width, bottom):
    fun = Recorded(lambda x: np.abs(x - 2).sum())
    search(
        fun,
        2,
        x0=[0.9, 0.9],
        bounds=(-width, width),
        constraints=LinearConstraint([1, 1], bottom, 1),
    )
    designs = np.array(fun.designs)
    assert np.all(designs.sum(axis=1) <= 1 + 1e-9 * np.abs(designs).sum(axis=1))


@pytest.mark.parametrize("sign", [1, -1])
def test_allowed_values_may_span_twelve_decades(sign):
    values = sign * np.logspace(-12, 0, 13)
    result = search(
        lambda x: (np.log10(abs(x[0])) + 11) ** 2, x0=values[:1], bounds=None, values=values
    )
    assert result.nfev == 13 and result.x == values[1]
    limit = LinearConstraint([sign, sign], -np.inf, 1.5e-9)
    best = search(
        lambda x: -np.log(abs(x)).sum(),
        x0=values[:2],
        bounds=None,
        values=values,
        constraints=limit,
        max_evaluations=99,
    )
    assert sorted(abs(best.x)) == pytest.approx([1e-10, 1e-9], rel=1e-9, abs=0)


def test_keep_feasible_is_obeyed():
    disc, fun = (
        NonlinearConstraint(lambda x: x @ x, -np.inf, 0.5, keep_feasible=True),
        Recorded(lambda x: -x.sum()),
    )
    result = search(fun, x0=[0.1, 0.1], constraints=disc)
    assert max(x @ x for x in fun.designs) <= 0.5 and result.fun < -0.999
    with pytest.raises(ProblemError, match="keep_feasible"):
        search(constraints=disc)


def test_stale_earlier_evaluations_are_set_aside():
    earlier = search(lambda x: bowl(x) - 5)
    with pytest.warns(UserWarning, match="another model"):
        result = search(initial_evaluations=earlier.history, target=-1)
    assert result.fun == bowl(result.x) and result.nfev == 40 and result.extra_solves == 2


def test_earlier_evaluations_with_other_constraints_fail_no_design():
    one, two = (NonlinearConstraint(lambda x, n=n: x[:n] ** 2, 0.2, np.inf) for n in (1, 2))
    with pytest.warns(UserWarning, match="number of constraint values"):
        result = search(constraints=two, initial_evaluations=search(constraints=one).history)
    assert not any(e.failed for e in result.history) and np.all(result.x[:2] ** 2 >= 0.2 - 1e-6)


@pytest.mark.parametrize("digits", [8, 3, 0])
def test_designs_may_come_back_rounded(digits):
    volume = LinearConstraint(np.ones(3), 1, np.inf)
    optimizer = Optimizer(
        np.full(3, 0.8), bounds=(0, 1), constraints=volume, max_evaluations=40, seed=0
    )
    for _ in range(40):
        designs = optimizer.ask().round(digits)
        optimizer.tell(designs, [bowl(x) for x in designs])
    result = optimizer.result
    assert optimizer.done and result.fun == bowl(result.x) and result.x.sum() >= 1 - 1e-6
    assert not digits or result.fun < 0.01


def test_a_thousand_sparse_rows_are_ordinary():
    wanted = np.linspace(0.9, 0.1, 1000) + 0.2 * np.sin(np.arange(1000))
    tapering = LinearConstraint(sparse.diags([1, -1], [0, 1], (999, 1000)), 0, np.inf)
    fun = Recorded(lambda x: np.sum((x - wanted) ** 2))
    result = search(fun, x0=np.full(1000, 0.5), constraints=tapering, max_evaluations=24)
    assert np.diff(fun.designs).max() < 1e-9 and result.fun < 0.9 * result.history[0].value


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"size": 200_000, "constraints": LinearConstraint(sparse.eye(200_000), 0, 1)},
            "limit is 5000",
        ),
        ({"batch_size": 10**9}, "batch_size times"),
        ({"values": range(10**10)}, "range of values"),
        ({"values": [None, range(10**10), None, None]}, "range of values"),
    ],
)
def test_input_past_a_limit_is_refused_before_it_takes_memory(options, message):
    with pytest.raises(ProblemError, match=message):
        search(**options)


def test_affine_numpy_code_is_traced_in_one_call():
    weights = np.arange(6.0)
    function = Recorded(
        lambda m: [2 - weights @ m, (m[1:3] - m[:2]) / 2, m[weights > 3].mean() * 4, 7]
    )
    expected = [
        -weights,
        [-0.5, 0.5, 0, 0, 0, 0],
        [0, -0.5, 0.5, 0, 0, 0],
        [0, 0, 0, 0, 2, 2],
        np.zeros(6),
    ]
    assert (
        np.array_equal(traced_jacobian(function, weights).toarray(), expected)
        and len(function.designs) == 1
    )
    bent = traced_jacobian(lambda m: [np.sqrt(m @ m), np.tanh(m).max()], weights).toarray()
    assert bent == pytest.approx(np.array([weights / 55**0.5, (weights == 5) / np.cosh(5) ** 2]))
    with pytest.raises(TypeError):
        traced_jacobian(lambda m: float(m[0]), weights)


def compliance(x):
    return (1 / (1e-9 + x**3)).sum()


@pytest.mark.parametrize("hidden", [False, True], ids=["limit given", "limit in the function"])
@pytest.mark.parametrize(
    ("function", "low", "high", "start", "bounds"),
    [
        (compliance, 20, 20, 0.001, (0, 1)),
        (lambda x: x @ x, 1, 1, 1000, (-2000, 2000)),
        (lambda x: 30 * np.exp(-20 * x.sum()), -np.inf, 3e-8, 0, (0, 1)),
    ],
)
def test_the_start_does_not_loosen_a_limit(function, low, high, start, bounds, hidden):
    zero = high * hidden
    limit = NonlinearConstraint(lambda x: function(x) - zero, low - zero, high - zero)
    result = search(np.sum, x0=[start] * 2, bounds=bounds, constraints=limit, max_evaluations=200)
    values = np.array([function(e.x) for e in result.history if e.feasible])
    assert np.all((0.999 * low <= values) & (values <= 1.001 * high))
    assert values.size or low == high


@pytest.mark.parametrize("how", ["told values", "formula", "stored"])
def test_earlier_designs_are_judged_by_todays_limits(how, tmp_path):
    def limit(top):
        if how == "formula":
            return {"type": "ineq", "fun": lambda x: top - x @ x}
        return NonlinearConstraint(lambda x: float(x @ x), -np.inf, top)

    loose = search(lambda x: -x.sum(), x0=[0.1, 0.1], constraints=limit(1), run_dir=tmp_path)
    known = (load_run(tmp_path) if how == "stored" else loose).history
    tight = Optimizer([0.1, 0.1], bounds=(0, 1), constraints=limit(0.25), initial_evaluations=known)
    best = min(e.value for e in known if e.x @ e.x <= 0.25)
    assert loose.fun < -1.4 and tight.result.feasible and tight.result.fun == best


@pytest.mark.parametrize(
    ("options", "status", "message"),
    [
        ({}, 0, "Used all"),
        ({"constraints": NonlinearConstraint(np.sum, 9, np.inf)}, 2, "No feasible"),
        ({"fun": np.sum, "size": 1, "bounds": None, "max_evaluations": 30}, 3, "without end"),
        (
            {"fun": lambda x: (x[0] - 1e9) ** 2, "size": 1, "bounds": None, "max_evaluations": 60},
            0,
            "Used",
        ),
        ({"fun": lambda x: 293.15}, 4, "the same for every design"),
        ({"fun": lambda x: (x.sum(), 0 * x), "state": True}, 4, "is there a load"),
        ({"size": 2, "bounds": [(0, 0), (1, 1)]}, 4, "no variable free"),
    ],
)
def test_success_is_only_for_an_answer(options, status, message, tmp_path):
    result = search(**{"max_evaluations": 12} | options, run_dir=tmp_path)
    for found in result, load_run(tmp_path):
        assert (found.status, found.success) == (status, not status) and message in found.message


def test_two_lists_that_as_pairs_leave_nothing_free_are_lowers_and_uppers():
    assert search(size=2, bounds=[[0, 0], [1, 1]]).fun < 0.01


def test_options_of_ipopt_that_change_the_problem_are_obeyed_or_refused():
    assert search(lambda x: -bowl(x), 2, obj_scaling_factor=-2.0).fun > -0.01
    assert search(size=2, obj_scaling_factor=2.0, nlp_upper_bound_inf=1e20).fun < 0.01
    for name, value in {"option_file_name": "ipopt.opt", "nlp_lower_bound_inf": -1}.items():
        with pytest.raises(OptionError, match="could change the problem"):
            search(**{name: value})


def test_an_exit_with_an_error_is_one_failed_solve():
    result = search(lambda x: sys.exit(1) if x[0] > 0.9 else bowl(x))
    assert result.nfev == 40 and {e.error for e in result.history} == {None, "SystemExit: 1"}
    with pytest.raises(SystemExit):
        search(lambda x: sys.exit())


def test_fields_without_state_are_named_at_the_first_solve():
    with pytest.raises(ProblemError, match="state=True") as caught:
        search(lambda x: (bowl(x), x[:, None]))
    assert caught.value.result.nfev == 1 and caught.value.result.fun == 1
