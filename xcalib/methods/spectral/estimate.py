"""The point estimate of a shape: the mode of its Vecchia posterior, given the sample moments."""

import math

import numpy as np
from scipy.optimize import minimize

from xcalib.methods.spectral.conditionals import NEIGHBORS, Neighborhoods
from xcalib.methods.spectral.layouts import Layout, extent_km
from xcalib.methods.spectral.process import Maps, Prior, Shape

MOST_CELLS, MOST_STEPS = 512, 600
_CLUSTERS = 16
_BOUNDS = ((-9, 6), (-3, 2.5), (-12, 6), (-4, 4), (-6, 6), (0.3, 3))


def sampled(points: np.ndarray) -> np.ndarray:
    """Enough of the places to fit a few parameters, in clusters that thin out so that all distances occur."""
    if len(points) <= MOST_CELLS:
        return np.arange(len(points))
    rng = np.random.default_rng(0)
    centres = points[rng.choice(len(points), _CLUSTERS, replace=False)]
    squared_distance = 1 - (points @ centres.T).max(axis=1)
    return np.sort(np.argsort(squared_distance * rng.random(len(points)))[:MOST_CELLS])


def evenly(steps: int) -> np.ndarray:
    """Enough of the time steps for the same."""
    return np.unique(np.linspace(0, steps - 1, MOST_STEPS).round().astype(int))


def neighborhoods(points: np.ndarray, gap_share: float) -> Neighborhoods:
    """With fewer neighbours where gaps are common, so that a third of the conditionals stay complete."""
    affordable = math.log(3) / -math.log1p(-min(max(gap_share, 1e-6), 0.99)) - 1
    return Neighborhoods.of(points, int(min(max(affordable, 1), NEIGHBORS)))


def estimate_shape(
    scores: np.ndarray, sd: np.ndarray, layout: Layout, cells: np.ndarray, skewed: bool
) -> Shape:
    """From (time, cell) values with mean 0 and variance 1, and the standard deviations that they had."""
    points = layout.grid.points[cells]
    prior, chosen = Prior(extent_km(points), float(np.median(sd))), sampled(points)
    sd = sd[chosen].astype(np.float64)
    anomalies = np.ascontiguousarray((scores[np.ix_(evenly(len(scores)), chosen)] * sd).T)
    hoods = neighborhoods(points[chosen], np.isnan(anomalies).mean())
    correlation = layout.between(cells[chosen][hoods.high], cells[chosen][hoods.low])

    def loss(free: np.ndarray) -> float:
        shape = prior.shape(free[:5])
        whitener = hoods.whitener(hoods.rows(correlation(shape)))
        maps = Maps.of(whitener, anomalies + shape.mean_lift, _scale(shape, sd, *free[5:]))
        # Of order 1, which suits the optimiser's first step.
        return -(maps.log_likelihood(shape) + prior.log_density(free[:5])) / anomalies.size

    def mode(start: np.ndarray) -> np.ndarray:
        options = {"ftol": 1e-10, "gtol": 1e-6, "eps": 1e-6, "maxiter": 60}
        return minimize(loss, start, method="L-BFGS-B", bounds=_BOUNDS[: len(start)], options=options).x

    starts = [np.array([reach, 0.0, -4.0]) for reach in (-5, -3, -1, 1)]
    if skewed:  # no skew is always a stationary point, so start on the side that the data favour
        side = math.copysign(0.5, np.sum(np.nansum(anomalies, axis=0) ** 3))
        starts = [np.append(start, [side, -2.0, 1.0]) for start in starts]
    return prior.shape(mode(min(starts, key=loss))[:5])


def _scale(shape: Shape, sd: np.ndarray, contrast: float = 1.0) -> np.ndarray:
    """Taking the skew's variance out of sample variances magnifies their noise, which would count against
    any skew. So the contrast between cells is fitted apart from it."""
    if not shape.skew:
        return shape.scale(sd)
    typical = np.exp(np.log(sd).mean())
    return shape.scale(typical) * (sd / typical) ** contrast
