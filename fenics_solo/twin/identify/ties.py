"""Find linear constraints among boundary nodes: rigid bodies, ties, equal values and rollers.

Each is guessed from the motion, where the inner equation leaves a force. It is kept if that force
does no work on any motion that it allows, as is so of a constraint's force and not of a spring's.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse
from scipy.linalg import null_space
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ...fem.layout import Field
from ...fem.mesh import shape_functions
from ...fem.multigrid import rigid_motions
from ...fem.ties import allowed, groups
from ...types import Array
from .. import constants as c
from ..library.terms import is_vector
from .digits import rounding_of
from .equation import Equation
from .residuals import Differences

_SAME = 2e-6  # of a node's motion, beside its rounding: the nodes' places have few digits too
_DISTINCT = 30  # times that tolerance: a motion below it shows nothing
_NEAR_CELLS, _OUTSIDE = 8, 0.05  # in which a tied node is sought, and how far outside it may lie
_WORKLESS = 0.05  # of the gross work of the forces
_MOST_RIGID = 3000  # entries of one body, whose rows are dense


def found_ties(equation: Equation, rows: Differences, threshold: float) -> sparse.csr_matrix | None:
    """`rows` are those of the boundary, and one whose error exceeds `threshold` bears a force."""
    field, balance = rows.field, rows.balance(equation)
    loaded = np.unique(
        rows.rows[balance.excess.max(axis=0, initial=0) > threshold] % field.space.size
    )
    if not (loaded.size and field.space.degree and field.space.is_nodal) or equation.is_modal:
        return None
    motion = _Motion(field, [samples.solution for samples in rows.samples])
    forces, noise = np.zeros((2, len(balance.flux), field.components * field.space.size))
    forces[:, rows.rows] = balance.errors * balance.flux
    noise[:, rows.rows] = (balance.noise + equation.misfit) * balance.flux
    free = sparse.diags(1.0 * np.isin(np.arange(forces.shape[1]), rows.rows))

    def workless(guesses: Sequence[sparse.csr_matrix]) -> Iterator[sparse.csr_matrix]:
        ties = sparse.vstack(guesses, "csr") @ free
        for own, entries in groups(ties):
            basis, force = allowed(ties[own][:, entries].toarray()), forces[:, entries]
            gross = np.abs(force) @ np.abs(basis)
            excess = np.abs(force @ basis) - noise[:, entries] @ np.abs(basis)
            if np.linalg.norm(excess.clip(0)) <= _WORKLESS * np.linalg.norm(gross):
                yield ties[own]

    outer = np.unique(rows.rows % field.space.size)
    found = [rows for body in motion.rigid_bodies(outer, loaded) for rows in workless([body])]
    left = np.setdiff1d(
        loaded, [entry % field.space.size for own in found for entry in own.indices]
    )
    if left.size:
        found += workless([motion.equal(left), motion.interpolated(left), motion.rollers(left)])
    return sparse.vstack(found, "csr") if found else None


class _Motion:
    """`changes` from the newest solve to the others are (difference, component, node)."""

    def __init__(self, field: Field, solutions: Sequence[Array]) -> None:
        self._field, self._space = field, field.space
        self._values = values = np.array([field.of(solution) for solution in solutions])
        self.changes = values[0] - values[1:]
        roundings = [0 * own if (r := rounding_of(own)) is None else r for own in values]
        noise = np.max(roundings, axis=(0, 1)) + c.ROUNDING * np.abs(values).max()
        self._tolerance = 8 * noise + _SAME * np.abs(self.changes).max(axis=(0, 1))

    def _rows(self, entries: Array, weights: Array) -> sparse.csr_matrix:
        """Build a row from each row of `entries` and their `weights`."""
        starts = np.arange(len(entries) + 1) * entries.shape[1]
        data = np.broadcast_to(weights, entries.shape).ravel(), entries.ravel(), starts
        return sparse.csr_matrix(data, (len(entries), self.changes[0].size))

    def rigid_bodies(self, outer: Array, loaded: Array) -> Iterator[sparse.csr_matrix]:
        """Yield the rows of each set of nodes between which nothing stretches."""
        space, count = self._space, self._field.components
        if not is_vector(self._field):
            return
        cells = space.nodes[:, space.cells_around(np.isin(np.arange(space.size), loaded))]
        a, b = np.hstack(list(itertools.combinations(cells, 2)))
        lines = space.places[a] - space.places[b]
        stretch = np.einsum("dxp,px->dp", self.changes[..., a] - self.changes[..., b], lines)
        stiff = np.abs(stretch).max(axis=0) < self._tolerance[a] * np.linalg.norm(lines, axis=1)
        stiff &= np.isin(a, outer) & np.isin(b, outer)
        graph = sparse.csr_matrix((np.ones(stiff.sum()), (a[stiff], b[stiff])), (space.size,) * 2)
        labels = connected_components(graph, directed=False)[1]
        for label in np.flatnonzero(np.bincount(labels) > count):
            nodes = np.flatnonzero(labels == label)
            if (
                nodes.size * count <= _MOST_RIGID
                and (modes := self._rigid_modes(nodes)) is not None
            ):
                rows = null_space(modes.T).T
                entries = (np.arange(count)[:, None] * space.size + nodes).ravel()
                yield self._rows(np.tile(entries, (len(rows), 1)), rows)

    def _rigid_modes(self, nodes: Array) -> Array | None:
        """Return those that the nodes have been seen to take, if they have taken no other
        motion."""
        each = rigid_motions(self._space.places[nodes]).swapaxes(1, 2)
        modes = np.reshape(each, (len(each), -1)).T
        changes, tolerance = self.changes[..., nodes], self._tolerance[nodes].max()
        shares = np.linalg.lstsq(modes, changes.reshape(len(changes), -1).T, rcond=None)[0]
        if np.abs(modes @ shares - changes.reshape(len(changes), -1).T).max() > tolerance:
            return None
        return modes[:, np.abs(shares).max(axis=1) > tolerance]

    def equal(self, nodes: Array) -> sparse.csr_matrix:
        """Tie the entries that always change alike, as across a seam or a periodic boundary."""
        pairs = [np.empty((0, 2), dtype=int)]
        for component, changes in enumerate(self.changes.swapaxes(0, 1)):
            own = nodes[np.abs(changes[:, nodes]).max(axis=0) > _DISTINCT * self._tolerance[nodes]]
            own = own[np.argsort(np.cos(np.arange(len(changes))) @ changes[:, own])]
            same = np.abs(np.diff(changes[:, own])).max(axis=0) < self._tolerance[own[1:]]
            pairs.append(component * self._space.size + np.column_stack([own[:-1], own[1:]])[same])
        return self._rows(np.vstack(pairs), np.array([1.0, -1.0]))

    def interpolated(self, nodes: Array) -> sparse.csr_matrix:
        """Tie each node that lies on a cell of another part, and moves with that."""
        space, mesh = self._space, self._space.mesh
        outer = np.unique(mesh.boundary[0])
        centres = space.places[space.nodes[:, outer]].mean(axis=0)
        ranks = range(1, 1 + min(2 * _NEAR_CELLS * mesh.dimension, outer.size))
        near = outer[KDTree(centres).query(space.places[nodes], ranks)[1]]
        foreign = ~(space.nodes[:, near] == nodes[:, None]).any(axis=0)
        foreign &= np.cumsum(foreign, axis=1) <= _NEAR_CELLS
        nodes, cells = nodes[np.nonzero(foreign)[0]], near[foreign]
        local = mesh.reference_points(space.places[nodes], cells)
        inside = shape_functions(mesh.geometry, local.T)[0].min(axis=0) > -_OUTSIDE
        weights, masters = shape_functions(space.element, local.T)[0], space.nodes[:, cells]
        weights = weights * (np.abs(weights) > _SAME)
        errors = (self.changes[..., masters] * weights).sum(axis=2) - self.changes[..., nodes]
        fits = inside & (np.abs(errors).max(axis=(0, 1)) < self._tolerance[nodes])
        kept = np.flatnonzero(fits)[np.unique(nodes[fits], return_index=True)[1]]
        entries, weights = (
            np.vstack([nodes, masters]).T[kept],
            np.vstack([0 * nodes - 1, weights]).T,
        )
        each = [self._rows(k * space.size + entries, weights[kept]) for k in range(len(errors[0]))]
        return sparse.vstack(each, "csr")

    def rollers(self, nodes: Array) -> sparse.csr_matrix:
        """Hold each node along the one direction in which it has never moved."""
        count = self._field.components
        normals, held = np.zeros((nodes.size, count)), np.zeros(nodes.size, dtype=bool)
        # Where nothing is prescribed, the solves themselves show it sooner than their changes.
        for samples in (self.changes, self._values) if is_vector(self._field) else ():
            if len(samples) >= count:
                _, sizes, directions = np.linalg.svd(samples[..., nodes].transpose(2, 0, 1))
                flat = sizes[:, -1] < self._tolerance[nodes]
                flat &= sizes[:, -2] > _DISTINCT * self._tolerance[nodes]
                normals[flat], held = directions[flat, -1], held | flat
        held &= np.abs(normals).max(axis=1) < 1 - _SAME  # along an axis it is a plain support
        return self._rows(nodes[held, None] + self._space.size * np.arange(count), normals[held])
