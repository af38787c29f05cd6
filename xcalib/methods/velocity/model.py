"""The posterior of the covariance parameters, with the linear terms and σ² integrated out.

value = plane(s) + β·t + level(s) + slope(s)·t + noise. Level and slope are predictive processes on knots.
A site may add a level and a slope of its own. Standard deviations are held as ratios to σ, which makes
the linear terms and σ² jointly conjugate.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve

from xcalib.geometry.sphere import EARTH_RADIUS_KM
from xcalib.methods.velocity.knots import Knots, correlation
from xcalib.methods.velocity.plane import Plane
from xcalib.methods.velocity.sites import Sites

# The sampler moves the logarithms of those that a model has.
COVARIANCE = ("phi_level", "phi_slope", "tau_level", "tau_slope", "site_sd_level", "site_sd_slope")
_PRIOR_SD = np.array([1.0, 1.0, 1.5, 1.5, 2.0, 2.0])
_MOST_DECAY, _GIVE = 3.0, 0.2  # where the prior of φ times the spacing falls away, and how fast
_SHAPE, _SCALE = 2.0, 1.0  # of σ²'s inverse gamma prior, whose mean is then the sites' residual variance
_VAGUE = 100.0  # a linear term's prior allows it this many times the data's spread


class State(NamedTuple):
    """All that follows from one value of the covariance parameters."""

    logs: np.ndarray
    covariance: np.ndarray  # all of COVARIANCE, with 0 for those that the model lacks
    log_density: float
    log_determinant: float  # of the data's covariance over σ², given the plane and β
    squares: float
    mean: np.ndarray  # of the linear terms: whitened level, whitened slope, β, plane
    factor: np.ndarray  # the Cholesky factor of their precision times σ²
    rows: tuple[np.ndarray, np.ndarray]  # the weighted design of the sites' means, and of their slopes
    roots: np.ndarray  # (2, site): the square roots of those weights
    whitenings: tuple[np.ndarray, ...]


class Model:
    def __init__(self, sites: Sites, knots: Knots, order: int, site_effects: bool) -> None:
        self.sites, self.knots, self.order, self.site_effects = sites, knots, order, site_effects
        lines, m = sites.lines, len(knots)
        self.plane = Plane.through(sites.points)
        self.terms = self.plane.terms(sites.points, order, sites.heights is not None)
        self.free = np.flatnonzero([1, order, 1, order, site_effects, order and site_effects])
        self.deviations = slice(1 + order, None)  # those of them that are standard deviations
        self.count = float(lines.years.sum())
        self.shape = _SHAPE + self.count / 2
        self.latent = m * (1 + order)
        self.sloped = slice(m, self.latent + order)
        self._km = knots.km_from(sites.points)
        self._information = np.stack([lines.years, lines.spread])
        plane = self.plane.columns(sites.points, sites.heights)[:, self.terms]
        self._fixed = np.column_stack([lines.time, plane]) if order else plane
        self.precision = np.concatenate([np.ones(self.latent), self._fixed_precision(plane)])
        self.prior_mean, self.prior_sd = np.log(self._typical(plane))[self.free], _PRIOR_SD[self.free]

    def _fixed_precision(self, plane: np.ndarray) -> np.ndarray:
        lines = self.sites.lines
        times = (lines.spread + lines.years * lines.time**2).sum() / self.count
        variance = (lines.years @ lines.mean**2 + lines.spread @ lines.slope**2) / self.count + 1
        sizes = np.concatenate([[times] * self.order, np.square(plane).mean(axis=0)])
        return sizes / (_VAGUE**2 * variance)

    def _typical(self, plane: np.ndarray) -> np.ndarray:
        """The priors' medians: a range between the knots' spacing and the domain, and the data's spreads."""
        lines, points = self.sites.lines, self.sites.points
        radius = EARTH_RADIUS_KM * np.sqrt(points.var(axis=0).sum())
        decay = 1 / np.sqrt(self.knots.spacing * radius)
        relief = lines.mean - plane @ np.linalg.lstsq(plane, lines.mean)[0]
        level = np.sqrt(relief.var() + 1 / lines.years.mean())
        contrast = lines.slope - np.average(lines.slope, weights=lines.spread)
        slope = np.sqrt(np.average(contrast**2, weights=lines.spread) + 1 / lines.spread.mean())
        return np.array([decay, decay, level, slope, level / 4, slope / 4])

    def log_prior(self, logs: np.ndarray) -> float:
        # A range far below the knots' spacing makes a bump at each knot, whose gradients mean nothing.
        too_short = np.maximum(logs[: 1 + self.order] - np.log(_MOST_DECAY / self.knots.spacing), 0)
        return (
            -(np.square((logs - self.prior_mean) / self.prior_sd).sum() + np.square(too_short / _GIVE).sum())
            / 2
        )

    def at(self, logs: np.ndarray) -> State:
        lines, covariance = self.sites.lines, np.zeros(len(COVARIANCE))
        covariance[self.free] = np.exp(logs)
        inflation = 1 + covariance[4:, None] ** 2 * self._information
        roots = np.sqrt(self._information / inflation)
        whitenings = tuple(
            covariance[2 + i] * self.knots.whitening(covariance[i]) for i in range(1 + self.order)
        )
        means, slopes = self._rows(covariance, whitenings, roots)
        precision = means.T @ means
        precision[self.sloped, self.sloped] += slopes.T @ slopes
        precision.flat[:: len(precision) + 1] += self.precision
        factor = np.linalg.cholesky(precision)
        data = roots * (lines.mean, lines.slope)
        mean = cho_solve((factor, True), self.project((means, slopes), data), check_finite=False)
        misfit = np.square(data - (means @ mean, slopes @ mean[self.sloped])).sum()
        squares = lines.squares.sum() + misfit + self.precision @ mean**2
        pivots = 2 * np.log(factor.diagonal())
        determinant = np.log(inflation).sum() + pivots[: self.latent].sum()
        density = self.log_prior(logs) - (determinant + pivots[self.latent :].sum()) / 2
        density -= self.shape * np.log(self.scale(squares) / self.shape)
        return State(
            logs, covariance, density, determinant, squares, mean, factor, (means, slopes), roots, whitenings
        )

    def _rows(
        self, covariance: np.ndarray, whitenings: tuple[np.ndarray, ...], roots: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        level, *slope = (correlation(self._km, covariance[i]) @ w for i, w in enumerate(whitenings))
        means = np.hstack([level, *(basis * self.sites.lines.time[:, None] for basis in slope), self._fixed])
        slopes = np.hstack([*slope, np.ones((len(level), self.order))])
        means *= roots[0, :, None]
        slopes *= roots[1, :, None]
        return means, slopes

    def project(self, rows: tuple[np.ndarray, np.ndarray], weighted: np.ndarray) -> np.ndarray:
        """The design's transpose times weighted means and slopes, (2, site)."""
        result = weighted[0] @ rows[0]
        result[self.sloped] += weighted[1] @ rows[1]
        return result

    @staticmethod
    def scale(squares: float) -> float:
        """σ² is inverse gamma with this scale and `shape`."""
        return _SCALE + squares / 2

    def log_likelihood(self, state: State) -> float:
        """In the stated units, with the processes integrated out and the plane, β and σ² at their best."""
        squares = state.squares - self.precision[self.latent :] @ state.mean[self.latent :] ** 2
        variance = self.sites.unit**2 * max(squares / self.count, 1e-12)
        return float(-(self.count * (np.log(2 * np.pi * variance) + 1) + state.log_determinant) / 2)

    @property
    def parameter_count(self) -> int:
        return self._fixed.shape[1] + len(self.free) + 1
