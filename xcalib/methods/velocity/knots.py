"""Knots, and the Matérn 3/2 process that they carry. Distances are chords, on which it is valid."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import lapack
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from xcalib.geometry.sphere import EARTH_RADIUS_KM
from xcalib.geometry.tangents import normalized
from xcalib.methods.velocity.sites import spread_out

_JITTER = 1e-9  # lets the knots' correlations be factorised at any range
_ROUNDS = 20


def correlation(km: np.ndarray, decay: float) -> np.ndarray:
    """(1 + φd)·exp(−φd)."""
    exponent = -decay * km
    result = np.exp(exponent)
    result *= np.subtract(1, exponent, out=exponent)
    return result


@dataclass(frozen=True, eq=False)
class Knots:
    points: np.ndarray

    @classmethod
    def among(cls, sites: np.ndarray, count: int) -> Self:
        """The centres of k-means clusters of sites, which leave no knot where there are no data."""
        points = sites[spread_out(sites, count)]
        for _ in range(_ROUNDS):
            sums = 1e-9 * points  # a knot that loses all its sites stays put
            np.add.at(sums, np.argmax(sites @ points.T, axis=1), sites)
            points = normalized(sums)
        return cls(points)

    def __len__(self) -> int:
        return len(self.points)

    @cached_property
    def spacing(self) -> float:
        """The mean distance to the nearest other knot, in km."""
        return float(EARTH_RADIUS_KM * KDTree(self.points).query(self.points, [2])[0].mean())

    @cached_property
    def _between(self) -> np.ndarray:
        return self.km_from(self.points)

    def km_from(self, places: np.ndarray) -> np.ndarray:
        return EARTH_RADIUS_KM * cdist(places, self.points)

    def whitening(self, decay: float) -> np.ndarray:
        """The map from independent normal numbers to the weights C⁻¹W of the knots' correlations."""
        lower = np.linalg.cholesky(correlation(self._between, decay) + _JITTER * np.eye(len(self)))
        return lapack.dtrtri(lower, lower=1)[0].T

    def process(self, km: np.ndarray, decay: float, weights: np.ndarray) -> np.ndarray:
        """(place, 4): the value, and a vector whose part along the surface is the gradient per km."""
        fading = np.exp(-decay * km)
        # The correlation's gradient is −φ²·exp(−φd)·(place − knot), and `place` itself points straight up.
        result = fading @ np.column_stack(
            [weights, decay**2 * EARTH_RADIUS_KM * weights[:, None] * self.points]
        )
        fading *= km
        result[:, 0] += decay * (fading @ weights)
        return result
