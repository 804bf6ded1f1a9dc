"""The solution's fields for each of the design's values: sums along the outline that it moves."""

from __future__ import annotations

import numpy as np
from dolfin import vertex_to_dof_map
from scipy.spatial import KDTree

from .melting import State, Store
from .mesh import CENTRES, Array, FittedMesher, areas


class Outline:
    def __init__(self, mesher: FittedMesher) -> None:
        self.mesher, ends = mesher, mesher.vertices[mesher.edges]
        self.edges, self.sizes = (
            KDTree(ends.mean(axis=1)),
            np.sum(np.diff(ends, axis=1)[:, 0] ** 2, axis=1),
        )
        self.weights = (mesher.interpolation @ np.eye(len(CENTRES)))[-len(ends) :]

    def fields(self, field: Array, store: Store, state: State) -> Array | None:
        """The squared gradient of the mean and the last temperature, in copper and in wax."""
        mesh, count = store.space.mesh(), len(self.mesher.vertices)
        points, cells = mesh.coordinates(), mesh.cells()
        if len(points) == count:
            return None
        temperatures = np.column_stack([state.exposure / state.time, state.temperature])
        corners = temperatures[vertex_to_dof_map(store.space)][cells]
        slopes = np.linalg.solve(
            points[cells[:, 1:]] - points[cells[:, :1]], corners[:, 1:] - corners[:, :1]
        )
        columns = []
        for phase in (store.copper, ~store.copper):
            measure = areas(points, cells) * phase
            total, *sums = (
                np.bincount(cells.ravel(), np.repeat(measure * each, 3))[count:]
                for each in (1, *np.sum(slopes**2, axis=1).T)
            )
            columns += [each / (total + 1e-300) for each in sums]
        local = np.column_stack(columns)

        # The outline moves most where the field is flat, and what copper gains it loses elsewhere.
        edge = self.edges.query(points[count:])[1]
        heights = field[len(self.mesher.sample_areas) + self.mesher.edges[edge]]
        swept = self.sizes[edge] / (np.ptp(heights, axis=1) + 0.02 * np.ptp(field))
        return self.weights[edge].T * swept @ (local - swept @ local / swept.sum())
