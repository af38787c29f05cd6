"""The offsets of step one, and how they are carried from the sites to other places."""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

_NEIGHBORS, _BATCH, _SAME_PLACE, _SAMPLE = 16, 4096, 1e-7, 1500
_EXPONENTS, _BARRIERS = (0.5, 1.0, 1.5), (0.0, 0.25, 0.5)


class Places(NamedTuple):
    points: np.ndarray
    covariates: np.ndarray  # (place, covariate)
    cells: np.ndarray

    def take(self, rows: np.ndarray) -> "Places":
        return Places(*(array[rows] for array in self))


class Variogram(NamedTuple):
    """A power of the distance, which each cell shortens along one axis and a coast lengthens."""

    exponent: float
    squeeze: np.ndarray  # (cell, 3): a separation d becomes d − (d · squeeze) squeeze
    barrier: np.ndarray  # by cell: a fourth coordinate, in typical distances to the neighbours


class Local(NamedTuple):
    """Step one at some places."""

    coefficients: np.ndarray
    spread: np.ndarray  # of Gaussian values about their offsets, and 1 in other families
    variance: np.ndarray  # of the offsets


class Trend(NamedTuple):
    """Coefficients are spread by local kriging, whose variogram and local error are cross-validated."""

    coefficients: np.ndarray  # (site, term), net of covariates; NaN where a site has too few values
    log_spread: np.ndarray
    slopes: np.ndarray  # of the covariates
    roughness: np.ndarray  # (site, 2): the squared error of leaving a site out, and its kriging variance
    exponent: float
    squeeze: np.ndarray
    barrier: np.ndarray

    @property
    def harmonics(self) -> int:
        return self.coefficients.shape[1] // 2

    def at(self, sites: Places, places: Places) -> Local:
        known = np.flatnonzero(~np.isnan(self.coefficients[:, 0]))
        tree, own = KDTree(sites.points[known]), np.column_stack([self.coefficients, self.log_spread])[known]
        distance, nearest = tree.query(places.points)
        if places is sites:  # two stations at one place each keep their own
            nearest[known] = np.arange(len(known))
        columns, variance = own[nearest], np.zeros(len(nearest))
        if (new := np.flatnonzero(distance > _SAME_PLACE)).size:
            near = tree.query(places.points[new], range(1, min(_NEIGHBORS, tree.n) + 1))[1]
            variogram = Variogram(self.exponent, self.squeeze, self.barrier)
            columns[new], unit = _krige(variogram, sites.take(known), own, places.take(new), near)
            squares, expected = (column[near].sum(axis=1) for column in self.roughness[known].T)
            variance[new] = unit * squares / np.maximum(expected, 1e-300)
        columns[:, 0] += places.covariates @ self.slopes
        return Local(columns[:, :-1], np.exp(columns[:, -1]), variance)


def cross_validated(
    coefficients: np.ndarray,
    log_spread: np.ndarray,
    sites: Places,
    design: np.ndarray,
    squeeze: np.ndarray,
    land: np.ndarray,
) -> Trend:
    """The fitted field's anisotropy and coasts are used if they help to predict sites that are left out."""
    rows = np.flatnonzero(~np.isnan(coefficients[:, 0]))
    known, terms, moments = sites.take(rows), coefficients.shape[1], design.T @ design / len(design)
    columns, every = np.hstack([coefficients[rows], known.covariates]), np.arange(len(rows))
    near = KDTree(known.points).query(known.points, min(_NEIGHBORS + 1, len(rows)))[1]
    near = np.take_along_axis(near, np.argsort(near == every[:, None], axis=1, kind="stable"), 1)[:, :-1]

    def leave_out(some: np.ndarray, variogram: Variogram) -> tuple[np.ndarray, np.ndarray]:
        guess, variance = _krige(variogram, known, columns, known.take(some), near[some])
        errors = columns[some] - guess
        # Slopes from local contrasts, which a large-scale pattern such as latitude cannot confound.
        contrasts = errors[:, terms:] * (np.ptp(known.covariates, axis=0) > 0)
        slopes = np.linalg.lstsq(contrasts, errors[:, 0], rcond=None)[0]
        errors[:, 0] -= contrasts @ slopes
        return slopes, np.column_stack(
            [((errors[:, :terms] @ moments) * errors[:, :terms]).sum(axis=1), variance]
        )

    squeezes = [0 * squeeze, squeeze][: 1 + squeeze.any()]
    barriers = [height * land for height in _BARRIERS][: None if land.any() else 1]
    sample = every[:: -(-len(rows) // _SAMPLE)]
    candidates = map(Variogram._make, product(_EXPONENTS, squeezes, barriers))
    best = min(candidates, key=lambda variogram: leave_out(sample, variogram)[1][:, 0].sum())
    roughness, net = np.zeros((len(coefficients), 2)), coefficients.copy()
    slopes, roughness[rows] = leave_out(every, best)
    net[:, 0] -= sites.covariates @ slopes
    return Trend(net, log_spread, slopes, roughness, *best)


def _krige(
    variogram: Variogram, sites: Places, columns: np.ndarray, places: Places, neighbors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Ordinary kriging of the sites' columns from each place's neighbours, and its variance."""
    guess, variance = np.empty((len(neighbors), columns.shape[1])), np.empty(len(neighbors))
    count, power = neighbors.shape[1], variogram.exponent / 2
    for start in range(0, len(neighbors), _BATCH):
        rows = slice(start, start + _BATCH)
        near, cells = neighbors[rows], places.cells[rows, None]
        apart, squeeze = sites.points[near] - places.points[rows, None], variogram.squeeze[cells]
        typical = np.linalg.norm(apart, axis=2).mean(axis=1, keepdims=True)
        coast = typical * (variogram.barrier[sites.cells[near]] - variogram.barrier[cells])
        apart = np.dstack([apart - (apart * squeeze).sum(axis=2, keepdims=True) * squeeze, coast])
        squares = (apart**2).sum(axis=2)
        between = squares[:, :, None] + squares[:, None, :] - 2 * apart @ apart.transpose(0, 2, 1)
        reach = squares**power
        # Covariances of the neighbours' differences from the place. The ridge serves repeated sites.
        system = reach[:, :, None] + reach[:, None, :] - np.maximum(between, 0) ** power
        system[:, range(count), range(count)] = 2 * reach + 1e-3 * reach.mean(axis=1, keepdims=True) + 1e-30
        weights = np.linalg.solve(system, np.ones((len(near), count, 1)))[..., 0]
        variance[rows] = 1 / weights.sum(axis=1)
        guess[rows] = np.einsum("pk,pkc->pc", weights * variance[rows, None], columns[near])
    return guess, variance
