"""The textbook energies from which the energy rule chooses."""

import meshio
import numpy as np
import pytest

from fenics_solo.fem.cell_features import cell_features
from fenics_solo.fem.grid import Grid
from models.beams import grid

POINTS, CELLS = grid((8, 6), "quad")


def shell_energies(points, motion):
    shell = Grid(meshio.Mesh(points, [("quad", CELLS)]))
    return cell_features(shell, {"u": motion.T[None]})[:, :3]


def test_a_shell_stores_energy_when_it_bends_and_none_when_it_turns():
    x, y, _ = POINTS.T
    vault = np.column_stack([5 * np.sin(x / 5), y, 5 * np.cos(x / 5)])
    assert shell_energies(vault, np.cross([0.3, -1, 0.5], vault) + 2).max() < 1e-20
    thin, _, thick = shell_energies(POINTS, np.outer(x**2, [0, 0, 1])).T
    assert thin.min() > 0 and thick == pytest.approx(100 * thin)


def test_a_ring_that_widens_stores_its_hoop_energy():
    section = Grid((POINTS[:, :2] + [2, 0], CELLS))
    widened = np.array([np.ones(len(POINTS)), np.zeros(len(POINTS))])
    plane, ring = cell_features(section, {"u": widened[None]})[:, :2].T
    assert plane.max() < 1e-20 and ring == pytest.approx(1.6 / section.centres[:, 0])
