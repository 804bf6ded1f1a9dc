"""The search on the solution's fields, through `minimize` and `Optimizer`."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

from fenics_solo import Optimizer, OptionError, ProblemError, load_run, minimize
from fenics_solo.search.fields.estimator import Solved
from fenics_solo.search.fields.local.features import Features
from fenics_solo.search.fields.regions import Regions
from fenics_solo.space.parts import Part
from fenics_solo.space.smoothing import means
from models import layouts
from support import Recorded, bowl, search


def layout(model, fun=None, **options):
    size = len(model.points)
    volume = LinearConstraint(np.full(size, 1 / size), -np.inf, model.volume)
    posed = {"x0": np.full(size, model.volume), "constraints": volume, "coordinates": model.points}
    return search(fun or model, **(posed | {"state": True} | options))


def small():
    return layouts.Sink(16)


@pytest.mark.parametrize(
    ("model", "value"),
    [
        (layouts.Beam, 1324.4742615),
        (layouts.Sink, 10.5652152),
        (layouts.HotSpot, 13.2447909),
        (layouts.Bracket, 35.9513676),
    ],
)
def test_the_layouts_match_independent_models(model, value):
    model = model()
    design = 0.5 + 0.4 * np.sin(np.flatnonzero(model.domain))
    assert model(design)[0] == pytest.approx(value, rel=1e-5)  # void counts a little, in ours


@pytest.mark.parametrize(
    ("model", "target", "budget", "options"),
    [
        (layouts.Beam, 216.9, 75, {}),
        (layouts.Sink, 2.67, 75, {}),
        (layouts.Beam, 216.9, 150, {"batch_size": 4}),
        (layouts.Beam, 222, 150, {"values": (0, 1)}),
        (lambda: layouts.Beam(60, 20, radius=1), 260, 200, {"values": (0, 1)}),
        (layouts.HotSpot, 4.15, 250, {}),
        (layouts.Bracket, 2.0, 150, {}),
    ],
)
def test_thousands_of_variables_take_about_a_hundred_solves(model, target, budget, options):
    runs = (
        layout(model(), target=target, max_evaluations=budget, seed=s, **options) for s in range(3)
    )
    assert any(run.fun <= target for run in runs)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_means_keep_constants_and_have_exact_transposes(dimension):
    rng = np.random.default_rng(dimension)
    points, volumes, (a, b) = (
        rng.random((700, dimension)),
        rng.uniform(1, 9, 700),
        rng.random((2, 700)),
    )
    found = means(points, volumes)
    spreads = [mean(a).std() for mean in found]
    assert len(found) > 3 and spreads[0] > spreads[1] > spreads[2] > 3 * spreads[-1]
    for mean in found:
        assert mean(np.ones(700)) == pytest.approx(1, abs=1e-5)
        assert b @ mean(a) == pytest.approx(a @ mean.transposed(b), rel=1e-5)


@pytest.mark.parametrize("size", [300, 20_000])
@pytest.mark.parametrize("emphasised", [False, True])
def test_an_equation_is_the_integral_of_the_slope(size, emphasised):
    rng = np.random.default_rng(0)
    space = Optimizer(np.ones(size), bounds=(-1, 3)).space
    volumes = rng.uniform(1, 2, size)
    regions = Regions(space, [Part(np.arange(size), rng.random((size, 2)), volumes, volumes)])
    features = Features(regions)
    designs, emphasis = rng.uniform(-1, 3, (2, size)), rng.random((2, size)) if emphasised else None
    columns = rng.normal(size=(2, size, 3)) * [1e-9, 1e9, 1]
    here, there = (
        features.read(Solved(x, x, it, 0, x[:0], x[:0]), emphasis, False)
        for x, it in zip(designs, columns, strict=True)
    )
    weights = rng.normal(size=here.sizes.size) / here.sizes
    move = np.diff(space.to_point(designs), axis=0)[0] * regions.weights
    by_slopes = (here.slope(weights) + there.slope(weights)) @ move / 2
    assert here.path_to(there) @ weights == pytest.approx(by_slopes, rel=1e-3)


@pytest.mark.parametrize(("unit", "offset", "field_unit"), [(1e-9, 0, 1e20), (1e9, -1e-5, 1e-20)])
def test_units_of_design_value_and_fields_do_not_matter(unit, offset, field_unit):
    model = small()

    def scaled(x):
        value, fields = model(x / unit)
        return offset + value / unit, fields * field_unit

    volume = LinearConstraint(np.full(256, 1 / 256), -np.inf, 0.3 * unit)
    result = layout(
        model, scaled, x0=np.full(256, 0.3 * unit), bounds=(0, unit), constraints=volume
    )
    assert model(result.x / unit)[0] < 1.05 * layout(model).fun


@pytest.mark.parametrize("seed", range(6))
def test_every_design_is_admissible(seed):
    """Random bounds, frozen cells, allowed values, and from none to many linear rows."""
    rng, model = np.random.default_rng(seed), small()
    lower, upper = rng.uniform(0, 0.2, 256), rng.uniform(0.7, 1, 256)
    lower[:20] = upper[:20] = 0.5
    values = (0, 0.25, 0.5, 0.75, 1) if seed % 3 == 2 else None
    matrix = sparse.random(
        count := [0, 3, 2, 40, 1, 0][seed], 256, 0.2, random_state=seed
    ).toarray()
    top = matrix @ np.full(256, 0.5)
    bottom = np.where((np.arange(count) == 0) & (values is None), top, -np.inf)
    rows = [LinearConstraint(matrix, bottom, top)] if count else []
    fun = Recorded(model)
    bounds = np.column_stack([lower, upper])
    result = layout(model, fun, bounds=bounds, constraints=rows, values=values, max_evaluations=25)
    designs = np.array(fun.designs)
    assert np.all((lower <= designs) & (designs <= upper)) and len(np.unique(designs, axis=0)) == 25
    assert np.all((bottom - 1e-7 <= designs @ matrix.T) & (designs @ matrix.T <= top + 1e-7))
    assert values is None or set(designs.ravel()) <= set(values)
    assert result.fun < 0.8 * result.history[0].value


@pytest.mark.parametrize("copies", [1, 9])
def test_least_volume_under_a_learned_limit(copies):
    model, latest = small(), {}
    limit = layout(model, max_evaluations=60).fun

    def volume(x):
        latest["heat"], fields = model(x)
        return x.mean(), fields

    cool = NonlinearConstraint(lambda _: latest["heat"] - np.arange(copies), -np.inf, limit)
    result = layout(model, volume, x0=np.full(256, 0.8), constraints=cool, max_evaluations=90)
    assert result.fun < 0.32 and model(result.x)[0] <= limit + 1e-6


def test_maximising():
    model = small()
    result = layout(model, lambda x: (-(solved := model(x))[0], solved[1]), maximize=True)
    assert -result.fun < 1.05 * layout(model).fun


@pytest.mark.parametrize("fault", ["solve", "fields", "first fields"])
def test_faults_lose_no_value_and_only_slow_the_search(fault):
    model, rng = small(), np.random.default_rng(0)

    def flaky(x):
        value, fields = model(x)
        if len(fun.designs) == 1 if fault == "first fields" else rng.random() < 0.2:
            fields[7] = np.inf
            return (np.nan if fault == "solve" else value), fields
        return value, fields

    fun = Recorded(flaky)
    result = layout(model, fun, max_evaluations=70)
    assert any(e.failed for e in result.history) == (fault == "solve")
    assert result.fun < 1.08 * layout(model).fun


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        (lambda: 1.0, r"\(value, fields\)"),
        (lambda: (1.0, np.ones((2, 4))), r"each of the 4 variables.*\(2, 4\)"),
        (lambda: (1.0, np.ones(5)), "each of the 4 variables"),
        (lambda: (1.0, "hot"), "real numbers"),
        (lambda: (1.0, np.ones(4) * 1j), "complex"),
        (lambda: (1.0, np.ones((4, 99))), "limit is 64"),
    ],
)
def test_misshapen_fields_are_refused_and_the_value_is_kept(returned, message, tmp_path):
    with pytest.raises(ProblemError, match=message) as caught:
        search(lambda x: returned(), state=True, run_dir=tmp_path)
    assert caught.value.result.fun == load_run(tmp_path).fun == caught.value.result.nfev == 1


def test_fields_may_not_change_their_columns():
    fun = Recorded(lambda x: (bowl(x), np.ones((4, len(fun.designs)))))
    with pytest.raises(ProblemError, match="had 1 columns"):
        search(fun, state=True)
    with pytest.raises(OptionError, match="True or False"):
        search(state=np.ones(4))


@pytest.mark.parametrize("kind", ["noise", "zeros", "missing"])
def test_fields_that_explain_nothing_cost_little(kind):
    rng = np.random.default_rng(0)
    centre, turn = rng.random(10), np.eye(10) + rng.normal(size=(10, 10)) / 6
    fields = {
        "noise": lambda: rng.random((10, 2)),
        "zeros": lambda: np.zeros(10),
        "missing": lambda: None,
    }

    def cost(x):
        return np.sum((turn @ (x - centre)) ** 2)

    def count(fun, **options):
        runs = [
            search(fun, 10, target=1e-3, max_evaluations=300, seed=s, **options) for s in range(5)
        ]
        return np.median([run.nfev for run in runs])

    assert count(lambda x: (cost(x), fields[kind]()), state=True) <= 1.25 * count(cost)


def test_a_large_design_with_useless_fields_passes_to_a_grid():
    wanted = 0.5 + 0.4 * np.sin(6 * np.indices((80, 80))[0].ravel() / 80)
    result = search(
        lambda x: (np.mean((x - wanted) ** 2), np.zeros(6400)), x0=np.full(6400, 0.5),
        shape=(80, 80), state=True, max_evaluations=160,
    )  # fmt: skip
    assert result.fun < 0.2 * result.history[0].value


@pytest.mark.parametrize(("n", "options"), [(16, {"state": True}), (16, {}), (72, {})])
def test_ask_and_tell_takes_fields(n, options):
    model = layouts.Sink(n)
    volume = LinearConstraint(np.full(n * n, 1 / n**2), -np.inf, 0.3)
    optimizer = Optimizer(
        np.full(n * n, 0.3), bounds=(0, 1), constraints=volume, shape=(n, n), seed=0,
        max_evaluations=40, **options,
    )  # fmt: skip
    while not optimizer.done:
        designs = optimizer.ask()
        values, fields = zip(*map(model, designs), strict=True)
        with pytest.raises(ProblemError, match="one row for each"):
            optimizer.tell(designs, values, state=[f.T for f in fields])
        optimizer.tell(designs, values, state=fields)
    whole = layout(model)
    assert optimizer.result.nfev == 40 and optimizer.result.fun < 1.15 * whole.fun
    assert not options or np.array_equal(optimizer.history.designs, whole.history.designs)


def test_a_large_ask_and_tell_without_fields_is_refused_at_once():
    optimizer = Optimizer(np.ones(6000), bounds=(0, 1))
    with pytest.raises(ProblemError, match="`state`"):
        optimizer.tell(optimizer.ask(), [1.0])
    assert optimizer.result.fun == 1


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (small, {}),
        (small, {"batch_size": 3}),
        (lambda: layouts.Sink(7), {"values": (0, 1)}),
        (lambda: layouts.HotSpot(12), {}),
        (lambda: layouts.Sink(5), {}),
    ],
)
def test_a_resumed_run_is_the_uninterrupted_one(model, options, tmp_path):
    whole, fun = layout(model(), max_evaluations=90, **options), Recorded(model())
    for budget in (1, 2, 11, 30, 47, 71, 90):
        result = layout(
            model(), fun, max_evaluations=budget, run_dir=tmp_path, verify_resume=False, **options
        )
    assert np.array_equal(result.history.designs, whole.history.designs) and len(fun.designs) == 90


def test_the_journal_is_at_most_twice_the_designs(tmp_path):
    result = layout(layouts.Beam(), run_dir=tmp_path)
    assert (
        sum(path.stat().st_size for path in tmp_path.iterdir()) < 2 * result.history.designs.nbytes
    )
    assert all(e.fields is None for e in result.history)


def test_workers_and_warm_starts():
    first = layout(small(), batch_size=2, max_evaluations=20)
    again = layout(small(), batch_size=2, max_evaluations=20, workers=2)
    assert np.array_equal(first.history.designs, again.history.designs)
    warm = layout(small(), initial_evaluations=first.history, max_evaluations=30)
    assert warm.history[0].value < 1.1 * first.fun and warm.fun < 0.95 * first.fun


def test_with_no_budget_it_converges():
    result = layout(small(), max_evaluations=None)
    assert result.message == "Converged." and result.nfev < 1000


def test_a_large_array_without_fields_is_told_of_them(caplog):
    minimize(np.sum, np.ones(2100), bounds=(0, 1), max_evaluations=1, progress=False)
    assert len(caplog.records) == 1 and "state=True" in caplog.text


@pytest.mark.parametrize("change", ["columns", "coordinates", "none"])
def test_a_run_resumes_with_other_fields(change, tmp_path):
    model = small()
    first = layout(model, run_dir=tmp_path, max_evaluations=12)
    other = {
        "columns": {"fun": lambda x: ((solved := model(x))[0], solved[1][:, :2])},
        "coordinates": {"coordinates": None},
        "none": {"fun": lambda x: model(x)[0], "state": False},
    }[change]
    result = layout(model, run_dir=tmp_path, **other)
    assert result.nfev == 40 and result.fun < first.fun


@pytest.mark.parametrize("values", [None, (0, 0.3, 1)])
@pytest.mark.parametrize("size", [1, 2, 30])
@pytest.mark.parametrize(
    "fun",
    [
        lambda x: 1.0,
        lambda x: 1e308 if x[0] < 0.7 else bowl(x),
        lambda x: 1e-300 * bowl(x),
        lambda x: np.floor(9 * bowl(x)),
    ],
    ids=["flat", "cliff", "tiny", "steps"],
)
def test_awkward_objectives_and_places_break_nothing(fun, size, values):
    places = np.arange(size) // 2 * 1.0  # in coinciding pairs
    options = {"state": True, "coordinates": places, "values": values, "max_evaluations": 24}
    result = search(lambda x: (fun(x), np.column_stack([x, 1e90 * x, 0 * x])), size, **options)
    assert result.fun == fun(result.x) <= result.history[0].value
    assert np.isfinite(result.history.designs).all()


def test_an_empty_column_beside_a_large_objective_is_harmless():
    model = small()
    result = layout(model, lambda x: (1e12 * (solved := model(x))[0], np.c_[solved[1], 0 * x]))
    assert result.fun < 1.05e12 * layout(model).fun
