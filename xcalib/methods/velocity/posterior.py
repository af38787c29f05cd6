"""The draws of one variable's surface, and their values and derivatives at any places."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtri

from xcalib.geometry.sphere import EARTH_RADIUS_KM
from xcalib.geometry.tangents import tangent_axes
from xcalib.methods.velocity.knots import Knots
from xcalib.methods.velocity.plane import TERMS, Plane
from xcalib.methods.velocity.sampler import SCALARS
from xcalib.methods.velocity.sites import Lines
from xcalib.parallel.workflow import Record

_SAME_SITE_KM = 0.02
_POOLING = 6.0  # how many years the common σ² is worth beside a site's own residuals


class Surface(NamedTuple):
    """Each is (draw, place)."""

    value: np.ndarray
    trend: np.ndarray
    east: np.ndarray
    north: np.ndarray


@dataclass(frozen=True, eq=False)
class Posterior:
    """Everything is in the stated units, km, and years since `centre`."""

    knots: Knots
    plane: Plane
    scalars: np.ndarray  # (draw, SCALARS)
    weights: np.ndarray  # (draw, 2, knot)
    sites: KDTree
    lines: Lines
    centre: float

    @classmethod
    def of(cls, record: Record) -> Self:
        """From a record that may be padded with NaN."""
        knots, sites = (record[name][np.isfinite(record[name][:, 0])] for name in ("knots", "sites"))
        weights = record["weights"][: len(knots)].reshape(len(knots), -1, 2)
        return cls(
            Knots(knots),
            Plane(record["axes"]),
            record["draws"].reshape(-1, len(SCALARS)),
            np.ascontiguousarray(weights.transpose(1, 2, 0)),
            KDTree(sites),
            Lines(*record["lines"][: len(sites)].T),
            float(record["record_years"].mean()),
        )

    def __getitem__(self, name: str) -> np.ndarray:
        """A scalar's draws, as a column."""
        return self.scalars[:, SCALARS.index(name), None]

    def surface(self, points: np.ndarray, heights: np.ndarray | None, time: float) -> Surface:
        km, decays = self.knots.km_from(points), np.hstack([self["phi_level"], self["phi_slope"]])
        level, slope = np.empty((2, len(self.scalars), len(points), 4))
        for draw, (decay, weights) in enumerate(zip(decays, self.weights, strict=True)):
            level[draw] = self.knots.process(km, decay[0], weights[0])
            slope[draw] = self.knots.process(km, decay[1], weights[1])
        coefficients, trend = self.scalars[:, : len(TERMS)], self["trend"] + slope[..., 0]
        value = coefficients @ self.plane.columns(points, heights).T + level[..., 0] + time * trend
        gradient = self.plane.gradient(coefficients)[:, None] + level[..., 1:] + time * slope[..., 1:]
        east, north = (np.einsum("dpk,pk->dp", gradient, axis) for axis in tangent_axes(points))
        return Surface(value, trend, east, north)

    def km_to_data(self, points: np.ndarray) -> np.ndarray:
        return EARTH_RADIUS_KM * self.sites.query(points)[0]

    def forecast(
        self, points: np.ndarray, value: np.ndarray, trend: np.ndarray, time: float, seed: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draws of the expected value and of one year's, from the surface's `value` at that time.

        A place that is a fitted site has learnt that site's own level and slope. Any other has new ones.
        """
        chords, nearest = self.sites.query(points, 2)
        is_site = (EARTH_RADIUS_KM * chords < _SAME_SITE_KM).sum(axis=1) == 1
        near = Lines(*(column[nearest[:, 0]] for column in self.lines))
        own = Lines(*(column * is_site for column in near))
        noise, since = self["sigma"] ** 2, time - own.time
        level, slope = self["site_sd_level"] ** 2, self["site_sd_slope"] ** 2
        if level.any():  # the noise is then that of the nearest site
            noise = (_POOLING * noise + near.squares) / (_POOLING + np.maximum(near.years - 2, 0))
        unknown_level, unknown_slope = (
            self["sigma"] ** 2 / (self["sigma"] ** 2 + information * variance)
            for information, variance in ((own.years, level), (own.spread, slope))
        )
        learnt = (1 - unknown_level) * (own.mean - value + since * trend)
        learnt += (1 - unknown_slope) * (own.slope - trend) * since
        doubt = unknown_level * level + unknown_slope * slope * since**2
        # Evenly spaced normal numbers add little Monte Carlo error, and are the same in every block.
        even = ndtri((np.arange(len(value)) + 0.5) / len(value))
        normal = np.random.default_rng(seed).permutation(even)[:, None]
        return value + learnt + normal * np.sqrt(doubt), value + learnt + normal * np.sqrt(doubt + noise)
