"""From a design to its density, its materials and its solution."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from ..errors import OptionError
from ..memory import Memory
from ..types import Array
from .deck import Deck
from .running import Runner, SolverError
from .steps import Procedure, Step
from .writing import Shares

VOID = 1e-4  # its share of the modulus
_LIGHT = 0.1  # below it mass falls faster than stiffness, lest void sag or vibrate on its own
_MOST_MATERIALS, _LEVELS = 20_000, 4000  # CalculiX's time grows with the square of their number
_RADIUS = 1.5  # by default, in distances between neighbours
_MOST_PAIRS = 10**8
_RIGID = 1e6  # times what its strains allow: a motion that shows a missing support
_ZERO_FREQUENCY = 1e-11  # of the eigenvalue of a wave along the model


def modulus(density: Array) -> tuple[Array, Array]:
    """Return SIMP's share of the stiffness, and its derivative."""
    return np.where(density < 1, VOID + (1 - VOID) * density**3, 1), 3 * (1 - VOID) * density**2


def mass(density: Array) -> tuple[Array, Array]:
    """Return the share of the mass (Du and Olhoff 2007), and its derivative."""
    light = (np.minimum(density, _LIGHT) / _LIGHT) ** 5
    return np.maximum(density * light, 1e-9), light * np.where(density < _LIGHT, 6, 1)


class Solver(Protocol):
    def run(self, role: str, shares: Shares, steps: Sequence[Step]) -> Memory: ...


@dataclass
class Solution:
    """`density` is each cell's, and the `solver`'s `results` are as `read_results` names them."""

    density: Array
    results: Memory
    solver: Solver

    @property
    def shares(self) -> Shares:
        return shares_of(self.density)

    def of(self, step: int, name: str) -> Array:
        """Return a result at the end of a step."""
        return self.results[f"{step}/{name}"][-1]


def shares_of(density: Array) -> Shares:
    return Shares(modulus(density)[0], mass(density)[0])


class Analysis:
    """The design has a variable for each of the cells `free`, and `filter` smooths those."""

    def __init__(self, runner: Runner, free: Array, radius: float | None) -> None:
        self.runner, self.deck, self.free = runner, runner.deck, free
        deck = runner.deck
        centres, self.volumes = deck.centres[free], deck.volumes[free]
        self.radius = _usual_radius(centres) if radius is None else radius
        self.filter = _cone(centres, self.volumes, self.radius)
        known = [k for k, step in enumerate(deck.steps) if step.procedure is not Procedure.OTHER]
        self.steps = deck.steps[: max(known) + 1]
        self._latest: dict[bytes, Solution] = {}

    @property
    def is_binned(self) -> bool:
        return self.free.size > _MOST_MATERIALS

    def density(self, design: Array) -> Array:
        found, smooth = np.ones(self.deck.numbers.size), np.clip(self.filter @ design, 0, 1)
        found[self.free] = np.round(smooth * _LEVELS) / _LEVELS if self.is_binned else smooth
        return found

    def solved(self, density: Array, role: str = "design") -> Solution:
        if (known := density.tobytes()) not in self._latest:
            results = self.runner.run(role, shares_of(density), self.steps)
            self._latest = {known: Solution(density, results, self.runner)}
        return self._latest[known]

    def original(self) -> Solution:
        """Solve the deck as it is. Raises `SolverError` if it is singular."""
        deck, solution = self.deck, self.solved(np.ones(self.deck.numbers.size), "original")
        size = np.ptp(deck.centres, axis=0).max() + deck.volumes.max() ** (1 / 3)
        for k in deck.steps_of(Procedure.STATIC):
            motion = np.abs(solution.of(k, "displacements")).max()
            forces = solution.of(k, "stresses") @ deck.volumes
            if motion * forces > _RIGID * size * abs(solution.of(k, "total")):
                raise _singular(deck, k, f"it moves by {motion:.3g} with next to no strain")
        for number, k in enumerate(deck.steps_of(Procedure.FREQUENCY)):
            values = solution.results[f"eigenvalues {number}"]
            densest = deck.of_material("DENSITY").max() + 1e-300
            axial = deck.of_material("ELASTIC").max() / densest / size**2
            if values[0] < _ZERO_FREQUENCY * axial:
                raise _singular(deck, k, "its first frequency is zero")
        for k in deck.steps_of(Procedure.HEAT):
            heat = solution.of(k, "temperatures")
            if np.ptp(heat[deck.blocks[0].nodes]) * _RIGID < np.abs(heat).max() > _RIGID:
                raise _singular(deck, k, "its temperature has no bound")
        return solution


def _singular(deck: Deck, step: int, sign: str) -> SolverError:
    cause = deck.steps[step].cards[0].fault(f"the model is singular, as {sign}. Add a *BOUNDARY")
    return SolverError(str(cause))


def _usual_radius(centres: Array) -> float:
    neighbours = min(
        2 * np.linalg.matrix_rank(centres - centres[0], 1e-9 * np.ptp(centres)), len(centres) - 1
    )
    return _RADIUS * float(np.median(KDTree(centres).query(centres, [neighbours + 1])[0]))


def _cone(centres: Array, volumes: Array, radius: float) -> sparse.csr_matrix:
    """Weigh each neighbour by its volume, and by how far it is within the radius."""
    if not radius:
        return sparse.identity(len(centres), format="csr")
    tree, some = KDTree(centres), centres[:: 1 + len(centres) // 200]
    if len(centres) * tree.query_ball_point(some, radius, return_length=True).mean() > _MOST_PAIRS:
        raise OptionError(f"A radius of {radius:g} joins over {_MOST_PAIRS:,} pairs of elements.")
    pairs = tree.sparse_distance_matrix(tree, radius, output_type="ndarray")
    weights = (radius - pairs["v"]) * volumes[pairs["j"]]
    cone = sparse.csr_matrix((weights, (pairs["i"], pairs["j"])), (len(centres),) * 2)
    return (sparse.diags(1 / np.ravel(cone.sum(axis=1))) @ cone).tocsr()
