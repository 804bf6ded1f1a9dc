"""The twin on its own: fit it to a few solves, read its equation, and use its gradient in SciPy."""

from __future__ import annotations

import json
from typing import Any

import numpy as np
import skfem
from matplotlib.figure import Figure
from scipy.optimize import minimize
from skfem.helpers import dot, grad, mul
from skfem.models.poisson import unit_load

from fenics_solo import Twin
from harness import parse_flags

GRAIN = np.array([[1.0, 0.6], [0.6, 0.7]])  # a conductivity that the twin is not told of
PRICE = 1.0  # of the conductor, beside the mean temperature


class Plate:
    """It is heated all over, and cooled at the middle of its left side."""

    def __init__(self, n: int) -> None:
        self.grid = skfem.MeshQuad.init_tensor(*[np.linspace(0, 1, n + 1)] * 2)
        self.basis = skfem.Basis(self.grid, skfem.ElementQuad1())
        self.sink = self.basis.get_dofs(lambda p: (p[0] == 0) & (abs(p[1] - 0.5) < 0.15))

    def solve(self, x: Any) -> dict[str, Any]:
        @skfem.BilinearForm
        def conduction(u: Any, v: Any, _: Any) -> Any:
            return (0.02 + x**2)[:, None] * dot(mul(GRAIN[..., None, None], grad(u)), grad(v))

        system = conduction.assemble(self.basis), unit_load.assemble(self.basis)
        return {"T": skfem.solve(*skfem.condense(*system, D=self.sink))}


def cost(x: Any, fields: Any) -> Any:
    return fields["T"].mean() + PRICE * x.mean()


if __name__ == "__main__":
    flags = parse_flags(__doc__, {30: 5, 60: 5}, ["twin"])
    plate, rng = Plate(flags.size), np.random.default_rng(flags.seed)
    count, solves = plate.grid.nelements, np.clip(flags.parameters["max_evaluations"], 5, 8)

    twin = Twin((plate.grid.p.T, plate.grid.t.T), objective=cost)
    for design in rng.uniform(0.1, 1, (solves - 1, count)):
        twin.learn(design, plate.solve(design))
    print(twin.explain())
    twin.save(flags.out / "twin.npz")

    settings = {"jac": True, "bounds": [(0, 1)] * count, "options": {"maxfun": 100, "gtol": 0}}
    found = minimize(twin.value_and_gradient, np.full(count, 0.5), method="L-BFGS-B", **settings)
    true = plate.solve(found.x)
    print(
        f"The twin expects a cost of {found.fun:.6g}, and a solve gives {cost(found.x, true):.6g}."
    )

    figure = Figure(figsize=(13, 4), layout="constrained")
    shown = {"design": found.x, "predicted T": twin.predict(found.x)["T"]}
    shown["error of T"] = shown["predicted T"] - true["T"]
    for axes, (title, values) in zip(figure.subplots(1, 3), shown.items(), strict=True):
        image = values.reshape(int(np.sqrt(values.size)), -1).T
        figure.colorbar(axes.imshow(image, origin="lower", extent=(0, 1, 0, 1)))
        axes.set(title=title, xlabel="x", ylabel="y")
    figure.savefig(flags.out / "twin.png", dpi=90)
    summary = {"objective": cost(found.x, true), "evaluations": int(solves), "feasible": True}
    (flags.out / "result.json").write_text(json.dumps(summary | {"design": found.x.tolist()}))
    print(f"The picture, the twin and result.json are in {flags.out}")
