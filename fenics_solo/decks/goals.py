"""What may be the objective or a limit, and how each changes with the cells' densities.

The solver's own energies give every gradient, so no element, tie or contact needs to be known here.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from ..errors import MeshError, OptionError
from ..types import Array
from . import GOALS
from .analysis import Analysis, Solution, mass, modulus
from .steps import TEMPERATURE, Procedure

_NORM = 12  # the power of the p-norm whose gradient stands for a peak's
_PULL = 0.1  # of the loads: an adjoint load, which must leave a nonlinear model near its state
_STIFFENING, _STIFFENINGS = 0.04, 64  # the most by which a stress's adjoint run does so; its levels
_LEAST_SHARE = 0.15  # of a peak: a step that has less of it gets no adjoint run


class Goal:
    """Less is better, unless its `sense` is -1. Some gradients cost an `adjoint` run."""

    sense, adjoint = 1, False
    procedure: Procedure | None = Procedure.STATIC

    def __init__(self, analysis: Analysis, name: str) -> None:
        self.name, self.analysis, self.deck = name, analysis, analysis.deck
        self.steps = self.deck.steps_of(self.procedure) if self.procedure else []
        if self.procedure and not self.steps:
            raise OptionError(f"The goal {name} needs a {self.procedure.value} step.")

    def value(self, solution: Solution) -> float:
        raise NotImplementedError

    def reported(self, solution: Solution) -> float:
        return self.value(solution)

    def gradient(self, solution: Solution) -> Array:
        raise NotImplementedError

    def _body_work(self, step: int, motion: Array) -> Array:
        """Return the work of each solid cell's weight, and of its centrifugal force, on a
        motion."""
        deck, work = self.deck, np.zeros(self.deck.numbers.size)
        for cells, pull in deck.accelerations(deck.steps[step], deck.centres):
            work += cells * (pull * deck.cell_means(motion)).sum(axis=1)
        return work * deck.volumes * deck.of_material("DENSITY")

    def _by_adjoint(
        self, solution: Solution, step: int, pull: dict[tuple[int, int], float]
    ) -> Array:
        """Differentiate pull · u. In a cell, λ·Ku is a quarter of the difference between the
        energies u·Ku under the loads f + pull and f - pull."""
        own, writer = self.deck.steps[step], self.analysis.runner.writer
        thermal, shares = own.procedure is Procedure.HEAT, solution.shares
        state = solution.of(step, "temperatures" if thermal else "displacements")
        reach = np.ptp(state[self.deck.blocks[0].nodes]) if thermal else np.abs(state).max()
        per_energy = 1 / shares.moduli if thermal else np.ones(1)
        load = np.sum(per_energy * solution.of(step, "energies")) / (reach + 1e-300)
        scale = _PULL * load / sum(map(abs, pull.values()))
        cases = (
            own.forces | {at: own.forces.get(at, 0) + side * scale * g for at, g in pull.items()}
            for side in (1, -1)
        )
        steps = [*self.deck.steps[:step], *(writer.under(own, forces) for forces in cases)]
        both = replace(solution, results=solution.solver.run("adjoint", shares, steps))

        def difference(name: str) -> Array:
            return (both.of(step, name) - both.of(step + 1, name)) / (2 * scale)

        found = -_rate(solution) * per_energy * difference("energies") / 2
        if thermal or not own.body_loads:
            return found
        return found + mass(solution.density)[1] * self._body_work(
            step, difference("displacements")
        )

    def _refuse(self, keyword: str, cause: str) -> None:
        for card in (card for card in self.deck.cards if card.keyword == keyword):
            raise card.fault(f"the goal {self.name} {cause}")

    def _require_plain_loads(self, keyword: str) -> None:
        self._refuse("TRANSFORM", "needs loads along the global axes")
        for card in self.deck.cards:
            if card.keyword == keyword and card.parameters.keys() - {"OP"}:
                raise card.fault(f"the goal {self.name} needs point loads with no parameter but OP")


def _rate(solution: Solution) -> Array:
    """Return the derivative of the modulus's logarithm."""
    share, derivative = modulus(solution.density)
    return derivative / share


def _emphasis(heights: Array) -> Array:
    """Return each height's share in the change of their p-norm's logarithm."""
    powers = (heights / (heights.max() + 1e-300)) ** _NORM
    return powers / (powers.sum() + 1e-300)


class Compliance(Goal):
    """Twice the strain energy, summed over the static steps.

    A stiffer part stores more under a prescribed displacement. So what is minimised is 2 f·u -
    u·Ku: the energy under loads, and minus the energy if there are none.
    """

    def __init__(self, analysis: Analysis, name: str) -> None:
        super().__init__(analysis, name)
        steps = [self.deck.steps[k] for k in self.steps]
        if any(step.driven for step in steps) and not any(step.is_loaded for step in steps):
            self.sense = -1
        # CalculiX prints no moments, and its radial forces lack the hoop stress's.
        unknown = dict.fromkeys((4, 5, 6), "rotation")
        unknown |= {1: "radial motion"} if self.deck.is_axisymmetric else {}
        for step in (step for step in steps if step.is_loaded):
            for kind in (unknown[dof] for _, dof in step.driven if dof in unknown):
                raise step.cards[0].fault(f"a prescribed {kind} and a load cannot share a step")

    def reported(self, solution: Solution) -> float:
        return float(sum(solution.of(k, "total") for k in self.steps))

    def value(self, solution: Solution) -> float:
        return self.sense * float(sum(self._of_step(solution, k) for k in self.steps))

    def _of_step(self, solution: Solution, k: int) -> Array:
        step, energy = self.deck.steps[k], solution.of(k, "total")
        if not (step.driven and step.is_loaded):
            return -energy if step.driven else energy
        nodes = sorted({node for node, _ in step.driven})
        return energy - 2 * np.sum(
            (solution.of(k, "forces") * solution.of(k, "displacements"))[nodes]
        )

    def gradient(self, solution: Solution) -> Array:
        found = -_rate(solution) * sum(solution.of(k, "energies") for k in self.steps)
        for k in (k for k in self.steps if self.deck.steps[k].body_loads):
            found += (
                2 * mass(solution.density)[1] * self._body_work(k, solution.of(k, "displacements"))
            )
        return self.sense * found


class Displacement(Goal):
    """The mean of a node set, in the step where that is greatest: its length, or one component."""

    adjoint = True

    def __init__(self, analysis: Analysis, name: str, nodes: str, axis: str = "") -> None:
        super().__init__(analysis, name)
        self._require_plain_loads("CLOAD")
        self.nodes, self._direction = self.deck.model.nodes(nodes), None
        if axis:
            sign = -1 if axis.startswith("-") else 1
            self._direction = sign * np.eye(3)[{"x": 0, "y": 1, "z": 2}[axis.lstrip("+-").lower()]]
        if not self.nodes.size:
            raise KeyError(nodes)

    def _worst(self, solution: Solution) -> tuple[float, int, Array]:
        return self.worst_of({k: solution.of(k, "displacements") for k in self.steps})

    def worst_of(self, motions: Mapping[int, Array]) -> tuple[float, int, Array]:
        """Return the value, its step, and the direction along which it is measured."""

        def measured(k: int) -> tuple[float, int, Array]:
            mean = motions[k][self.nodes].mean(axis=0)
            along = (
                mean / (np.linalg.norm(mean) + 1e-300)
                if self._direction is None
                else self._direction
            )
            return float(mean @ along), k, along

        return max(map(measured, self.steps), key=lambda found: found[0])

    def value(self, solution: Solution) -> float:
        return self._worst(solution)[0]

    def gradient(self, solution: Solution) -> Array:
        _, step, along = self._worst(solution)
        each = {int(axis) + 1: along[axis] / self.nodes.size for axis in np.flatnonzero(along)}
        pull = {(node, dof): share for node in self.nodes.tolist() for dof, share in each.items()}
        return self._by_adjoint(solution, step, pull) if pull else 0 * solution.density


class Stress(Goal):
    """The peak von Mises stress of the solid material, times the root of the density (Le, Norato,
    Bruns, Ha and Tortorelli 2010)."""

    adjoint = True

    def __init__(self, analysis: Analysis, name: str, elements: str = "") -> None:
        super().__init__(analysis, name)
        deck = self.deck
        self._counted = deck.cells_in(elements) if elements else np.ones(deck.numbers.size, bool)
        scalable = [deck.is_scalable(k) for k in range(len(deck.section_cards))]
        self._scalable = np.array(scalable)[deck.sections]
        if not self._counted.any():
            raise KeyError(elements)

    def heights(self, solution: Solution) -> Array:
        relaxed = self._counted * np.sqrt(solution.density) / solution.shares.moduli
        return relaxed * [solution.of(k, "stresses") for k in self.steps]

    def value(self, solution: Solution) -> float:
        return float(self.heights(solution).max())

    def gradient(self, solution: Solution) -> Array:
        """Take each cell's stress to change as the root of its strain's energy w does."""
        emphasis = _emphasis(self.heights(solution) * self._scalable)
        totals = emphasis.sum(axis=1)
        emphasis *= (totals >= min(_LEAST_SHARE, totals.max()))[:, None]
        emphasis /= emphasis.sum() + 1e-300
        found = emphasis.sum(axis=0) / (2 * solution.density + 1e-300)
        found += modulus(solution.density)[1] * sum(self._responses(solution, emphasis))
        return self.value(solution) * found

    def _responses(self, solution: Solution, emphasis: Array) -> Iterator[Array]:
        """∂w_i/∂E_j = ∂w_j/∂E_i, so stiffening the stressed cells shows what every cell does to
        them."""
        shares, steps = solution.shares, self.analysis.steps
        for k, own in zip(self.steps, emphasis, strict=True):
            if own.any():
                before = solution.of(k, "energies")
                wanted = own / (2 * before + 1e-300)
                levels = np.round(_STIFFENINGS * wanted / wanted.max()) / _STIFFENINGS
                stiffer = shares._replace(moduli=shares.moduli * (1 + _STIFFENING * levels))
                after = solution.solver.run("adjoint", stiffer, steps[: k + 1])[f"{k}/energies"]
                yield (
                    (after[-1] / stiffer.moduli - before / shares.moduli)
                    * wanted.max()
                    / _STIFFENING
                )


class Frequency(Goal):
    """The first natural frequency of the first such step, in cycles."""

    sense, procedure = -1, Procedure.FREQUENCY

    def value(self, solution: Solution) -> float:
        return float(np.sqrt(max(solution.results["eigenvalues 0"][0], 0)) / (2 * np.pi))

    def gradient(self, solution: Solution) -> Array:
        """By Rayleigh's quotient. Modes that are about to cross share it."""
        deck, k, found = self.deck, self.steps[0], 0 * solution.density
        shares, rates = mass(solution.density)
        weights = _emphasis(1 / solution.results["eigenvalues 0"].clip(1e-300))
        modes = (solution.results[f"{k}/{name}"] for name in ("energies", "total", "displacements"))
        for weight, energies, total, motion in zip(weights, *modes, strict=False):
            inertia = (
                deck.volumes * deck.of_material("DENSITY") * deck.cell_means((motion**2).sum(1))
            )
            # Modes have a modal mass of 1, some of which may be in point masses.
            found += weight * (
                _rate(solution) * energies / total
                - rates * inertia / max(float(inertia @ shares), 1)
            )
        return self.value(solution) * found / 2


class Temperature(Goal):
    """The highest of any node of the cells, in any steady step."""

    adjoint, procedure = True, Procedure.HEAT

    def __init__(self, analysis: Analysis, name: str) -> None:
        super().__init__(analysis, name)
        self._require_plain_loads("CFLUX")
        self._nodes = self.deck.nodes

    def _heights(self, solution: Solution) -> Array:
        return np.array([solution.of(k, "temperatures")[self._nodes, 0] for k in self.steps])

    def value(self, solution: Solution) -> float:
        return float(self._heights(solution).max())

    def gradient(self, solution: Solution) -> Array:
        heights = self._heights(solution)
        worst = int(heights.max(axis=1).argmax())
        weights = _emphasis(heights[worst] - heights[worst].min())
        kept = np.flatnonzero(weights > 1e-6 * weights.max())
        pull = {(int(self._nodes[k]), TEMPERATURE): weights[k] for k in kept}
        return self._by_adjoint(solution, self.steps[worst], pull) if pull else 0 * solution.density


class Mass(Goal):
    """Of the solids and the shells. If no material has a density, it is their volume."""

    procedure = None

    def __init__(self, analysis: Analysis, name: str) -> None:
        super().__init__(analysis, name)
        densities = self.deck.of_material("DENSITY")
        self.is_known = bool(densities[analysis.free].all())
        self.solid = self.deck.volumes * (densities if self.is_known else 1)

    def value(self, solution: Solution) -> float:
        return float(self.solid @ solution.density)

    def gradient(self, solution: Solution) -> Array:
        return self.solid


_KINDS = Compliance, Displacement, Stress, Frequency, Temperature, Mass


def read_goal(analysis: Analysis, text: str) -> Goal:
    name, *details = (word.strip() for word in str(text).split(":"))
    kind = {kind.__name__.lower(): kind for kind in _KINDS}.get(name.lower())
    counts = {Displacement: (1, 2), Stress: (0, 1)}.get(kind, (0,))  # type: ignore[arg-type]
    if kind is None or len(details) not in counts:
        raise OptionError(f"A goal is one of {GOALS}, not {text!r}.")
    try:
        return kind(analysis, text, *details)
    except KeyError as error:
        raise MeshError(f"the goal {text} names {error}, which is no such set or axis") from None
