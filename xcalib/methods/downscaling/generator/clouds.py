"""Gaussian fields with an exponential variogram on the sphere, for regions that no flat lattice fits.

Distances are chords. From coarse to fine, each point is drawn given its nearest earlier ones (Vecchia, 1988).
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from xcalib.geometry.sphere import EARTH_RADIUS_KM

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_NEIGHBORS, _CANDIDATES, _BATCH, _LEVELS = 24, 40, 512, 32
_RANGE_STEP = 0.05  # days whose ranges are this close, as a ratio, share one factor


class Cloud(NamedTuple):
    """Distinct points, in the order of drawing. The cells of a row at a pole are one point."""

    points: np.ndarray  # in km
    neighbors: np.ndarray  # padded with -1
    of_cell: np.ndarray

    @classmethod
    def of(cls, vectors: np.ndarray) -> "Cloud":
        _, first, same = np.unique(vectors.round(10) + 0.0, return_index=True, return_inverse=True, axis=0)
        # By the cells' order and not by their coordinates, which rounding could reorder.
        order = np.random.default_rng(0).permutation(np.argsort(first))
        order = order[np.argsort(_levels(vectors[first[order]]), kind="stable")]
        points = EARTH_RADIUS_KM * vectors[first[order]]
        return cls(points, _nearest_earlier(points), np.argsort(order)[same.ravel()])

    @property
    def places(self) -> np.ndarray:
        return self.points[self.of_cell]

    def sampler(self, longest: float) -> "CloudSampler":
        return CloudSampler(self)


def _levels(vectors: np.ndarray) -> np.ndarray:
    """Ever smaller cubes each give a point its turn, so the early points are even where cells crowd."""
    levels = np.full(len(vectors), _LEVELS)
    for level in range(_LEVELS):
        cubes = np.floor((vectors + np.pi / 3) * 2 ** (level / 2)).astype(np.int64) @ 2 ** np.array(
            [0, 20, 40]
        )
        order = np.argsort(levels, kind="stable")
        chosen = order[np.unique(cubes[order], return_index=True)[1]]
        levels[chosen] = np.minimum(levels[chosen], level)
        if len(chosen) == len(vectors):
            break
    return levels


def _nearest_earlier(points: np.ndarray) -> np.ndarray:
    """A tree is built each time the points have grown by a quarter, so most that it finds are earlier."""
    from scipy.spatial import KDTree

    neighbors, start = np.empty((len(points), _NEIGHBORS), np.int32), 0
    while start < len(points):
        stop = min(max(_CANDIDATES, start * 5 // 4), len(points))
        near = KDTree(points[:stop]).query(points[start:stop], _CANDIDATES)[1]
        is_late = near >= np.arange(start, stop)[:, None]
        kept = np.argsort(is_late, axis=1, kind="stable")[:, :_NEIGHBORS]
        neighbors[start:stop] = np.take_along_axis(np.where(is_late, -1, near), kept, axis=1)
        start = stop
    return neighbors


@dataclass(eq=False)
class CloudSampler:
    cloud: Cloud
    _last: "tuple[float, csr_array, np.ndarray] | None" = None

    def draw(self, nugget: float, sill: float, reach: float, rng: np.random.Generator) -> np.ndarray:
        """A field with this variogram, and with mean zero over the cells."""
        from scipy.sparse.linalg import spsolve_triangular

        rounded = float(np.exp(_RANGE_STEP * np.round(np.log(reach) / _RANGE_STEP)))
        if self._last is None or self._last[0] != rounded:
            self._last = rounded, *self.factor(rounded)
        _, matrix, spread = self._last
        smooth, rough = rng.standard_normal((2, len(spread)))
        field = np.sqrt(sill) * spsolve_triangular(matrix, spread * smooth, unit_diagonal=True)
        field = (field + np.sqrt(nugget) * rough)[self.cloud.of_cell]
        return field - field.mean()

    def factor(self, reach: float) -> "tuple[csr_array, np.ndarray]":
        """A triangular matrix that makes the field white, and the standard deviations that it leaves."""
        from scipy.sparse import csr_array, eye_array

        points, neighbors, _ = self.cloud
        weights, variance = np.empty(neighbors.shape), np.empty(len(points))
        for start in range(0, len(points), _BATCH):
            rows = slice(start, start + _BATCH)
            apart, known = points[neighbors[rows]] - points[rows, None], neighbors[rows] >= 0
            squares = (apart**2).sum(axis=2)
            between = squares[:, :, None] + squares[:, None] - 2 * apart @ apart.swapaxes(1, 2)
            among = np.exp(-np.sqrt(np.maximum(between, 0)) / reach) * (known[:, :, None] & known[:, None])
            among[:, range(_NEIGHBORS), range(_NEIGHBORS)] = 1
            with_own = known * np.exp(-np.sqrt(squares) / reach)
            weights[rows] = np.linalg.solve(among, with_own[..., None])[..., 0]
            variance[rows] = 1 - (weights[rows] * with_own).sum(axis=1)
        known = neighbors >= 0
        starts = np.append(0, np.cumsum(known.sum(axis=1))).astype(np.int32)
        earlier = csr_array((weights[known], neighbors[known], starts), (len(points), len(points)))
        return eye_array(len(points), format="csr") - earlier, np.sqrt(np.maximum(variance, 0))
