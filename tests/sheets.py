"""Small models in scikit-fem, for the twin on arrays."""

import numpy as np
import skfem
from skfem.helpers import ddot, div, dot, grad, sym_grad


class Sheet:
    """The unit square, held on the left and loaded all over, with `width` unknowns at each point.

    `integrand(u, v, w)` is its bilinear form, in which `w.design` has a value for each cell.
    """

    def __init__(self, integrand, width=1, n=10, quadrilaterals=False, **settings):
        kind = skfem.MeshQuad if quadrilaterals else skfem.MeshTri
        grid = kind.init_tensor(*[np.linspace(0, 1, n + 1)] * 2)
        element = grid.elem() if width == 1 else skfem.ElementVector(grid.elem(), width)
        self.basis, self.mesh = skfem.Basis(grid, element, intorder=3), (grid.p.T, grid.t.T)
        self.size, self.form, self.calls = grid.nelements, skfem.BilinearForm(integrand), 0
        self.held, self.settings = self.basis.get_dofs(lambda p: p[0] == 0), settings
        self.load = skfem.LinearForm(lambda v, _: v if width == 1 else sum(v)).assemble(self.basis)

    def matrix(self, x):
        ones = np.ones(self.basis.dx.shape)
        design = np.reshape(x, (-1, self.size, 1)).squeeze(0 if np.size(x) == self.size else ())
        given = {name: values[:, None] * ones for name, values in self.settings.items()}
        return self.form.assemble(self.basis, design=design * ones, **given)

    def __call__(self, x):
        self.calls += 1
        u = skfem.solve(*skfem.condense(self.matrix(x), self.load, D=self.held))
        return {"u": u[self.basis.nodal_dofs].T.squeeze()}

    def designs(self, count, seed=0, fields=1):
        return np.random.default_rng(seed).uniform(0.2, 1, (count, fields * self.size))


def conduction(u, v, w):
    return (0.05 + w.design**3) * dot(grad(u), grad(v))


def elasticity(u, v, w):
    """In plane stress, with a Poisson's ratio of 0.3."""
    return (0.05 + w.design**3) * (0.7 * ddot(sym_grad(u), grad(v)) + 0.3 * div(u) * div(v))


def cost(x, fields):
    """A ratio and a root, which no sum of integrals gives."""
    return ((fields["u"] ** 4).mean()) ** 0.25 / (1 + x.mean())


def derivative_along(fun, x, direction, step=1e-5):
    return (fun(x + step * direction) - fun(x - step * direction)) / (2 * step)


def assert_true_gradient(gradient, fun, x, tolerance=1e-4):
    """Compare it with central differences, along itself and along a random direction."""
    size = np.linalg.norm(gradient)
    for direction in gradient / size, np.random.default_rng(0).normal(size=np.shape(x)):
        error = derivative_along(fun, x, direction) - np.vdot(gradient, direction)
        assert abs(error) < tolerance * size


def taylor_rate(fun, x, direction, derivative, step=1e-3):
    """The order of what is left of `fun` once its `derivative` along `direction` is taken off."""
    left = [
        np.linalg.norm(fun(x + h * direction) - fun(x) - h * derivative) for h in (step, step / 2)
    ]
    is_linear = left[0] < 1e-9 * step * np.linalg.norm(derivative)
    return np.inf if is_linear else np.log2(left[0] / left[1])
