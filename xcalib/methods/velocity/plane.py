"""The part of the model that is linear in space."""

from typing import NamedTuple

import numpy as np

from xcalib.geometry.sphere import EARTH_RADIUS_KM
from xcalib.geometry.tangents import normalized, tangent_axes

TERMS = ("intercept", "east", "north", "outward", "up")
_WIDE = np.cos(np.radians(30))


class Plane(NamedTuple):
    """Cartesian axes at the middle of the sites, so that no meridian or pole is special."""

    axes: np.ndarray  # (3, 3): east, north and outward

    @classmethod
    def through(cls, points: np.ndarray) -> "Plane":
        mean = points.mean(axis=0)
        middle = normalized(mean) if np.linalg.norm(mean) > 1e-6 else np.array([1.0, 0, 0])
        return cls(np.stack([*tangent_axes(middle), middle]))

    def columns(self, points: np.ndarray, heights: np.ndarray | None) -> np.ndarray:
        """(place, TERMS), in km."""
        offsets = EARTH_RADIUS_KM * (points - self.axes[2]) @ self.axes.T
        return np.column_stack(
            [np.ones(len(points)), offsets, np.zeros(len(points)) if heights is None else heights]
        )

    def terms(self, points: np.ndarray, order: int, has_heights: bool) -> np.ndarray:
        """Which TERMS are fitted. Only a domain that curves round the globe needs the third axis."""
        is_wide = (points @ self.axes[2]).min() < _WIDE
        return np.flatnonzero([True, order, order, order and is_wide, order and has_heights])

    def gradient(self, coefficients: np.ndarray) -> np.ndarray:
        return coefficients[..., 1:4] @ self.axes
