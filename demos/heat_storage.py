"""Shape copper fins so that a wax store charges fastest. The objective is the time of an event."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from dolfin import vertex_to_dof_map
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from fenics_solo import minimize
from fenics_solo.paper import Architecture, Bats, PaperSettings
from harness import draw_against, parse_flags, report
from heat.direct import restarted_mma
from heat.melting import State, Store, Wax
from heat.mesh import CENTRES, ON_WALL, FittedMesher
from heat.outline import Outline
from heat.steady import continued_mma

HEAT = 632_080.0  # J/m
PAPER = PaperSettings(
    initial=500,
    increment=200,
    network=Architecture((512, 256, 256, 128), 0.2),
    later_network=(101, Architecture((256, 512, 512, 512, 256, 256, 128), 0.1)),
    bats=Bats(),
    convolution=True,
)


class HeatStorage:
    """The charging time over that without copper, on an `n` by `n` grid."""

    def __init__(self, n: int = 27, steps: int = 12) -> None:
        self.mesher, self.steps = FittedMesher(n), steps
        self.time_without_copper = self.charge(np.zeros(len(self.mesher.points)))[1].time

    def charge(self, field: Any) -> tuple[Store, State]:
        store = Store(*self.mesher.mesh(field), ON_WALL, Wax())
        return store, store.charge(HEAT, self.steps)

    def objective(self, design: Any) -> float:
        """`design` holds the field's values at the 10 by 10 centres of its Gaussians."""
        return self.charge(self.mesher.field(design))[1].time / self.time_without_copper

    def solve(self, design: Any) -> tuple[float, Any]:
        """The objective, and the fields."""
        store, state = self.charge(field := self.mesher.field(design))
        return state.time / self.time_without_copper, self.outline.fields(field, store, state)

    @functools.cached_property
    def outline(self) -> Outline:
        return Outline(self.mesher)


@functools.cache
def fine_model() -> HeatStorage:
    return HeatStorage(n=160, steps=30)


def stripes() -> list[Any]:
    """Fins and rings of every width. Pieces gain only once they join, so no slope leads there."""
    places = np.indices((10, 10)).reshape(2, -1) / 9
    return [
        0.5 + 0.4 * np.cos(np.pi * halves * along + phase)
        for along in places
        for halves in range(1, 10)
        for phase in (0.2, np.pi + 0.2)
    ]


def optimise(method: str, parameters: dict[str, Any]) -> Any:
    """Run `method`, and rescore its design on the fine mesh: only that value counts."""
    fine = fine_model()
    if method == "approximated":
        steady, result = continued_mma(min(160, parameters["max_evaluations"]))
        design, field = steady.field(CENTRES), steady.field(fine.mesher.points)
    else:
        model, start = HeatStorage(), np.full(100, 0.5)
        if method == "direct":
            result = restarted_mma(model.objective, start.size, parameters)
        else:
            strategy = PAPER if method == "paper" else "auto"
            options = {
                "shape": (10, 10),
                "strategy": strategy,
                "state": method == "solo",
            } | parameters
            function = model.objective
            if options["state"]:
                function, options["initial_designs"] = model.solve, stripes()
            result = minimize(function, start, bounds=(0, 1), **options)
        design = result.x
        field = fine.mesher.field(design)
    store, state = fine.charge(field)
    result.update(design=design, store=store, state=state, search_value=result.fun)
    result.fun = state.time / fine.time_without_copper
    return result


def draw(results: dict[str, Any]) -> Figure:
    figure = Figure(figsize=(4.8 * (len(results) + 1), 3.6), layout="constrained")
    *panels, last = figure.subplots(1, len(results) + 1)
    for axes, (name, result) in zip(panels, results.items(), strict=True):
        store = result.store
        points, cells = store.space.mesh().coordinates(), store.space.mesh().cells()
        melted = store.wax.melted(result.state.temperature)[vertex_to_dof_map(store.space)]
        wax = axes.tripcolor(*points.T, cells, melted, shading="gouraud", cmap="Blues_r", vmin=0)
        copper = cells[store.copper]
        axes.tripcolor(*points.T, copper, np.ones(len(copper)), cmap=ListedColormap(["#b8662e"]))
        axes.set(xlabel="x, m", ylabel="y, m")
        axes.set(aspect="equal", title=f"{name}: {result.fun:.4f}", facecolor="0.9")
        figure.colorbar(wax, shrink=0.7, label="melted share when charged")
    draw_against(last, results, "approximated", "approximated")
    return figure


if __name__ == "__main__":
    flags = parse_flags(
        __doc__, {100: 1000}, ["solo", "approximated", "direct", "paper"], {100: 20_860}
    )
    results = {method: optimise(method, flags.parameters) for method in flags.methods}
    draw(results).savefig(flags.out / "heat_storage.png", dpi=110)
    first = results[flags.methods[0]]
    report(results, flags.out, search_objective=first.search_value)
    if flags.methods[0] != "approximated":
        print(f"In the search, on the coarse mesh, it scored {first.search_value:.5f}.")
