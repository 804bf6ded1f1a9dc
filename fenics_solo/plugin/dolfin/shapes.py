"""Meshes that the controls move."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import dolfin
import numpy as np
from pyadjoint import stop_annotating

from ...types import Array


class MovingMeshes:
    def __init__(self, variables: Iterable[Any]) -> None:
        self._versions = [v for v in variables if isinstance(v.output, dolfin.Mesh)]
        self._turns = [_turns(variable.saved_output) for variable in self._versions]

    def check(self) -> None:
        """Fail a design that has turned cells inside out: its value belongs to no real shape."""
        for variable, turns in zip(self._versions, self._turns, strict=True):
            if count := (_turns(variable.saved_output) != turns).any(axis=0).sum():
                raise ValueError(f"the design inverts {count} cells of the mesh")

    def place(self) -> None:
        """Give each mesh the shape that is on the tape."""
        with stop_annotating():
            for variable in self._versions:
                variable.saved_output.bounding_box_tree().build(variable.output)


def is_mesh(thing: object) -> bool:
    return isinstance(thing, dolfin.Mesh)


def positions_of(mesh: Any) -> dolfin.Function:
    """Return its points as a Function in the space in which the tape differentiates by them."""
    positions = dolfin.Function(mesh._ad_function_space())
    dolfin.get_coordinates(positions._cpp_object, mesh.geometry())
    return positions


def move_to(variable: Any, positions: dolfin.Function) -> None:
    """Give a mesh on the tape these points."""
    dolfin.set_coordinates(variable.output.geometry(), positions._cpp_object)
    variable.checkpoint = variable.output._ad_create_checkpoint()


def _turns(mesh: dolfin.Mesh) -> Array:
    """The sign of the Jacobian at each corner that can differ, for each cell."""
    corners, dimension = mesh.coordinates()[mesh.cells()], mesh.topology().dim()
    if dimension < corners.shape[2]:  # a surface in space has no inside
        return np.zeros((1, len(corners)))
    if mesh.ufl_cell().is_simplex():
        return np.sign(np.linalg.det(corners[:, 1:] - corners[:, :1]))[None]
    axes = 1 << np.arange(dimension)
    return np.sign(
        [np.linalg.det(corners[:, i ^ axes] - corners[:, [i]]) for i in range(2**dimension)]
    )
