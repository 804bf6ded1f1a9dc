"""Taylor tests of every library of terms, of the laws, and of every stage's adjoint."""

import numpy as np
import pytest
from skfem.helpers import dot, grad

from fenics_solo import Twin
from fenics_solo.fem.integrals import Samples, gradient, jacobian, residual, total
from fenics_solo.fem.layout import Kind
from fenics_solo.twin.library import laws
from fenics_solo.twin.library.catalogue import Library
from fenics_solo.twin.library.terms import Use
from models import layouts, outside
from sheets import Sheet, conduction, taylor_rate


def saturating(u, v, w):
    return np.exp(-u * w.design) * dot(grad(u), grad(v))


@pytest.fixture(scope="module")
def libraries():
    """Of a vector and a scalar that may act on one another."""
    points, _ = (model := Sheet(conduction, n=2, quadrilaterals=True)).mesh
    twin = Twin(model.mesh)
    twin.learn(np.ones(4), {"u": points, "T": points[:, 0]})
    layout = twin._learner.layout
    return [Library(layout, field, [saturating]) for field in layout.each(Kind.SOLVED)]


@pytest.mark.parametrize("use", Use, ids=lambda use: use.name.lower())
def test_each_library_has_true_derivatives(libraries, use):
    rng, layout = np.random.default_rng(0), libraries[0].layout
    here, direction, tests = rng.uniform(0.01, 0.05, (3, layout.size))
    offered = [(own, term) for own in libraries for term in own.terms if term.use is use]
    assert offered
    for library, term in offered[:: 1 + len(offered) // 60]:
        form, u = [library.integral(term, layout.cells)], library.field
        if term.is_load:
            continue
        found = gradient(form, Samples(here, tests), lambda factor: not factor.test)
        along = sum(np.vdot(values, field.of(direction)) for field, values in found.items())
        work = lambda z, form=form: total(form, Samples(z, tests))  # noqa: E731
        assert taylor_rate(work, here, direction, along, 0.1) > 1.9, term.name

        own, change = np.zeros((2, layout.size))
        own[u.where] = direction[u.where]
        for rows, columns, entries in jacobian(form, Samples(here), [u]):
            np.add.at(change, rows, (entries * own[columns][None]).sum(axis=1))
        forces = lambda z, form=form, u=u: residual(form, Samples(z), [u])  # noqa: E731
        assert u not in term.fields or taylor_rate(forces, here, own, change[u.where], 0.1) > 1.9, (
            term.name
        )


@pytest.mark.parametrize("part", range(1, len(laws.WIDTHS)))
def test_each_part_of_a_law_has_its_true_derivative(part):
    rng, weights = np.random.default_rng(part), np.zeros(sum(laws.WIDTHS))
    weights[laws.PARTS[part]] = rng.normal(size=laws.WIDTHS[part])
    curve, at = laws.Curve(weights, np.array([0.2, 2.0])), rng.uniform(0.3, 1.9, 20)
    assert taylor_rate(curve, at, 1, curve.derivative(at), 1e-5) > 1.9


def heated_by_itself(model):
    def solve(x):
        u = model(x)["u"]  # Kirchhoff's transform of a conductivity 1 + T
        return 0.0, {"T": np.sqrt(1 + 2 * u) - 1}

    return model.mesh, model.size, solve


def of(model):
    return model.mesh, model.size, model


@pytest.mark.parametrize(
    ("build", "stage"),
    [
        (lambda: of(outside.Nodal(layouts.Sink(10))), "Equilibrium"),
        (lambda: heated_by_itself(Sheet(conduction)), "Equilibrium"),
        (lambda: of(outside.Nodal(layouts.Sink(10), shows_density=True)), "FilterStage"),
        (lambda: of(outside.Membrane(10, 10)), "Vibration"),
    ],
    ids=["linear, under a hidden filter", "Newton", "filter", "eigenvalue"],
)
def test_each_stage_has_its_true_adjoint(build, stage):
    (mesh, size, solve), rng = build(), np.random.default_rng(0)
    modal = stage == "Vibration"
    twin = Twin(
        mesh, None if modal else lambda x, fields: sum((f**2).sum() for f in fields.values())
    )
    for x in rng.uniform(0.3, 1, (6 if modal else 3, size)):
        value, fields = solve(x)
        twin.learn(x, fields, value)
    learner = twin._learner
    assert stage in [type(own).__name__ for own in learner.model.stages(learner.needed)]
    x, direction = rng.uniform(0.4, 0.9, (2, size))
    along = twin.value_and_gradient(x)[1] @ direction
    assert taylor_rate(lambda x: twin.value_and_gradient(x)[0], x, direction, along, 1e-2) > 1.9
