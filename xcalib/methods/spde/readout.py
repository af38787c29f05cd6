"""From a value for each triangle to values at points."""

import numpy as np

from xcalib.geometry.mesh import Mesh
from xcalib.geometry.tangents import normalized
from xcalib.methods.spde.trend import Places
from xcalib.methods.spde.volumes import vertex_values


class Readout:
    """Each triangle is tilted by the slope between its vertices, so that maps do not show the mesh.

    It pivots on the mean position of its sites, which is where the data have fixed its value.
    """

    def __init__(self, mesh: Mesh, sites: Places, places: Places) -> None:
        corners = mesh.vertices[mesh.triangles]
        opposite = np.roll(corners, 1, axis=1) - np.roll(corners, -1, axis=1)
        normals = normalized(np.cross(opposite[:, 0], opposite[:, 1]))
        gradients = np.cross(normals[:, None], opposite) / (2 * mesh.areas[:, None, None])
        pivots = 1e-9 * mesh.centres
        np.add.at(pivots, sites.cells, sites.points)
        away = places.points - normalized(pivots)[places.cells]
        self._weights = np.einsum("pkx,px->kp", gradients[places.cells], away)
        self._cells, self._corners = places.cells, mesh.triangles[places.cells].T
        self._to_vertices = vertex_values(mesh)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return values[self._cells] + (self._weights * (self._to_vertices @ values)[self._corners]).sum(axis=0)
