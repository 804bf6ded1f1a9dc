"""Other optimisers on the user's adjoint, counted and judged by `MMASolver`'s own ledger."""

from __future__ import annotations

import itertools
from typing import Any
from unittest import mock

import numpy as np
from scipy.optimize import Bounds, minimize

from fenics_solo.baselines import moving_asymptotes

MOVE_LIMIT = 0.2  # the usual one for a layout
FIRST_GAIN = 10  # of each function, if every variable crossed its range: Svanberg advises 1 to 100


class Svanberg(moving_asymptotes._Mma):
    """Svanberg's MMA of 1987, from mmapy. After a failed solve it goes half the way back."""

    def descend(self, _: Any) -> str:
        from mmapy import mmasub

        rows, (values, gradients) = self.space.rows, self.linearise(self.start)
        slacks = len(values) - len(rows) - 1
        limits = np.r_[0, np.zeros(slacks), rows.lower, rows.upper]
        places = np.r_[: len(values), 1 + slacks : len(values)]
        signs = np.repeat([1, -1, 1], [1, slacks + len(rows), len(rows)])
        places, limits, signs = (a[np.isfinite(limits)] for a in (places, limits, signs))
        scales = signs * FIRST_GAIN / np.maximum(np.abs(gradients[places]).sum(axis=1), 1e-300)
        x = older = oldest = self.start[:, None]
        low, high, count = 0 * x, 0 * x + 1, max(places.size - 1, 1)
        for step in itertools.count(1):
            f, df = scales * (values[places] - limits), scales[:, None] * gradients[places]
            g, dg = (f[1:, None], df[1:]) if f[1:].size else (-np.ones((1, 1)), 0 * df)
            a, c = np.zeros((count, 1)), np.full((count, 1), 1e3)
            new, *_, low, high = mmasub(
                count, x.size, step, x, 0 * x, 0 * x + 1, older, oldest, f[0], df[:1].T, g, dg,
                low, high, 1, a, c, a + 1, MOVE_LIMIT,
            )  # fmt: skip
            values, gradients = self.linearise(new.ravel())
            while self.history[-1].failed:
                values, gradients = self.linearise((new := (new + x) / 2).ravel())
            if np.abs(new - x).max() < 1e-9:
                break
            x, older, oldest = new, x, older
        return "It has converged."


class QuasiNewton(moving_asymptotes._Mma):
    """SciPy's L-BFGS-B, whose first step moves no variable by more than the move limit."""

    def descend(self, _: Any) -> str:
        scale = MOVE_LIMIT / np.abs(self.linearise(self.start)[1][0]).max()

        def cost(point: Any) -> tuple[float, Any]:
            values, gradients = self.linearise(point)
            return scale * values[0], scale * gradients[0]

        settings = {"ftol": 0, "gtol": 0, "maxcor": 20}
        found = minimize(
            cost, self.start, jac=True, method="L-BFGS-B", bounds=Bounds(0, 1), options=settings
        )
        return str(found.message)


ADJOINTS = {"mma": moving_asymptotes._Mma, "mmapy": Svanberg, "L-BFGS-B": QuasiNewton}


def in_place_of_nlopt(method: str) -> Any:
    return mock.patch.object(moving_asymptotes, "_Mma", ADJOINTS[method])
