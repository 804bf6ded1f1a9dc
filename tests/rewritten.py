"""One problem, and the other ways in which people write it."""

import meshio
import numpy as np
from scipy.optimize import LinearConstraint

from fenics_solo import minimize
from sheets import Sheet, conduction, elasticity


def convection(u, v, w):
    return conduction(u, v, w) + 0.3 * u.grad[0] * v


class Problem:
    """`solve(x)` gives the value and the fields. Each way of rewriting changes that, or the
    mesh."""

    def __init__(self, kind):
        self.is_vector = kind == "elastic"
        form = {"elastic": elasticity, "peak": conduction, "flow": convection}[kind]
        sheet = Sheet(form, 1 + self.is_vector, n=12, quadrilaterals=self.is_vector)
        self.points, self.cells = sheet.mesh
        self.unit, self.offset, self.size = 1.0, 0.0, sheet.size

        def solve(x):
            u = sheet(x)["u"]
            return u.max() if kind == "peak" else sheet.load @ u.ravel(), {"u": u}

        self.solve = solve

    def run(self, **options):
        return minimize(
            self.solve, np.full(self.size, 0.4), mesh=(self.points, self.cells), bounds=(0, 1),
            constraints=LinearConstraint(np.ones(self.size), ub=0.4 * self.size),
            **{"seed": 0, "progress": False} | options,
        )  # fmt: skip

    def best(self, seed=0):
        result = self.run(max_evaluations=12, seed=seed)
        self.explanation = result.explanation
        return result.fun / self.unit - self.offset

    def then(self, change):
        solve = self.solve
        self.solve = lambda x: change(*solve(x))

    def with_field(self, change):
        self.then(lambda value, fields: (value, {"u": change(fields["u"])}))

    def shift(self, rng):
        self.points = self.points + rng.uniform(-1e4, 1e4, 2)

    def rotate(self, rng):
        angle = rng.uniform(0, 2 * np.pi)
        turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        self.points = self.points @ turn
        self.with_field(lambda u: u @ turn if self.is_vector else u)

    def rescale(self, rng):
        length, field, self.unit = 10 ** rng.uniform(-8, 8, 3)
        self.points = self.points * length
        self.then(lambda value, fields: (self.unit * value, {"u": field * fields["u"]}))

    def raise_zero(self, rng):
        self.offset = offset = rng.uniform(200, 2000)
        self.then(lambda value, fields: (value + offset, {"u": fields["u"] + offset}))

    def rename(self, rng):
        name = str(rng.choice(["x", "NT11", "Verschiebung [µm]", "U, Magnitude", "h"]))
        self.then(lambda value, fields: (value, {name: fields["u"]}))

    def split(self, rng):
        choices = [("U1", "U2"), ("UX", "UY"), ("u", "v"), ("DISP:0", "DISP:1"), ("d[0]", "d[1]")]
        names = choices[rng.integers(len(choices))]
        if self.is_vector:
            self.then(lambda value, fields: (value, dict(zip(names, fields["u"].T, strict=True))))

    def renumber(self, rng):
        points, cells = rng.permutation(len(self.points)), rng.permutation(self.size)
        kind = "quad" if self.is_vector else "triangle"
        places, blocks = self.points[points], [(kind, np.argsort(points)[self.cells[cells]])]
        self.then(lambda v, fields: (v, meshio.Mesh(places, blocks, {"u": fields["u"][points]})))

    def round(self, rng):
        digits = rng.integers(5, 9)
        printed = np.vectorize(lambda number: float(f"{number:.{digits - 1}e}"))
        self.then(lambda value, fields: (float(printed(value)), {"u": printed(fields["u"])}))

    def add_others(self, rng):
        def others(value, fields):
            nodal = np.abs(fields["u"]).reshape(len(self.points), -1).sum(axis=1)
            spread = nodal[self.cells].std(axis=1)
            with np.errstate(all="ignore"):
                return value, fields | {"size": nodal, "spread": spread, "safety": 1 / nodal}

        self.then(others)

    def spoil(self, rng, how=None, number=None):
        """One solve fails, gives NaN or noise, or stops before it has converged."""
        how = how or rng.choice(["fails", "NaN", "noise", "unconverged"])
        number, calls = number or rng.integers(1, 7), []

        def spoiled(value, fields):
            calls.append(u := fields["u"])
            if len(calls) != number:
                return value, fields
            if how == "fails":
                raise RuntimeError("no licence is free")
            errors = {
                "NaN": np.where(rng.random(u.shape) < 0.02, np.nan, 0),
                "noise": rng.normal(size=u.shape),
                "unconverged": 0.02 * np.sin(9 * u / np.ptp(u)),
            }
            return value, {"u": u + np.ptp(u) * errors[how]}

        self.then(spoiled)
