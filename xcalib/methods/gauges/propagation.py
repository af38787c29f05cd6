"""Conditioning Gaussian processes on gauges, many days at once, by expectation propagation.

Arrays are (day, gauge). Gaussian values need no approximation. Wet or dry is a probit observation.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

_TOLERANCE, _DAMPING, _MOST_PASSES = 1e-4, 0.6, 300


class Conditioned(NamedTuple):
    """A place with covariances k to the gauges gains k·pull in mean and loses k·gain·k in variance."""

    pull: np.ndarray
    gain: np.ndarray
    alone_mean: np.ndarray  # of the process at each gauge, given only the others
    alone_variance: np.ndarray


def condition(
    mean: np.ndarray,
    covariance: np.ndarray,
    values: np.ndarray,
    noise: float | None,
    sites: np.ndarray | None = None,
) -> tuple[Conditioned, float]:
    """Also gives the log marginal likelihood. `noise` is a variance, or None for values of 0 and 1.

    `sites` (precision and shift of each pseudo-observation) is a start, and is updated in place.
    """
    if noise is not None:
        return _exact(mean, covariance, values, noise)
    sites = np.zeros((2, *values.shape)) if sites is None else sites
    _propagate(mean, covariance, values, sites)
    found = _given_sites(mean, covariance, sites)
    precision, shift = sites[0], sites[1] - sites[0] * mean
    centred, variance = found.alone_mean - mean, found.alone_variance
    tilted = log_ndtr((2 * values - 1) * found.alone_mean / np.sqrt(1 + variance))
    widening = 1 + precision * variance
    own = (2 * centred * shift + shift**2 * variance - precision * centred**2) / widening - np.log(widening)
    joint = (shift * np.einsum("tij,tj->ti", covariance, found.pull)).sum() - np.linalg.slogdet(
        _balanced(covariance, precision)
    )[1].sum()
    return found, float(tilted[~np.isnan(values)].sum() + (joint - own.sum()) / 2)


def _exact(
    mean: np.ndarray, covariance: np.ndarray, values: np.ndarray, noise: float
) -> tuple[Conditioned, float]:
    """Without the differences of the general form, which cancel when the noise is small."""
    present, residual = ~np.isnan(values), np.nan_to_num(values - mean)
    balanced = _balanced(covariance, present / noise)
    gain = np.linalg.inv(balanced) * (present[:, :, None] & present[:, None, :]) / noise
    pull, own = np.einsum("tij,tj->ti", gain, residual), np.where(present, np.einsum("tii->ti", gain), 1)
    centre = mean + np.einsum("tij,tj->ti", covariance, pull)
    variance = np.einsum("tii->ti", covariance) - np.einsum("tji,tji->ti", covariance, gain @ covariance)
    alone = np.where(present, [values - pull / own, 1 / own - noise], [centre, variance])
    misfit = (pull * residual).sum() + np.linalg.slogdet(balanced)[1].sum()
    return Conditioned(pull, gain, *alone), -float(misfit + present.sum() * np.log(2 * np.pi * noise)) / 2


def _balanced(covariance: np.ndarray, precision: np.ndarray) -> np.ndarray:
    root = np.sqrt(precision)
    return root[:, :, None] * covariance * root[:, None, :] + np.eye(precision.shape[1])


def _given_sites(mean: np.ndarray, covariance: np.ndarray, sites: np.ndarray) -> Conditioned:
    precision, shift, root = sites[0], sites[1] - sites[0] * mean, np.sqrt(sites[0])
    gain = root[:, :, None] * np.linalg.inv(_balanced(covariance, precision)) * root[:, None, :]
    product = gain @ covariance
    pull = shift - np.einsum("tij,tj->ti", product, shift)
    variance = np.einsum("tii->ti", covariance) - np.einsum("tji,tji->ti", covariance, product)
    alone = variance / (1 - precision * variance)
    return Conditioned(pull, gain, mean + np.einsum("tij,tj->ti", covariance, pull) - alone * pull, alone)


def _propagate(mean: np.ndarray, covariance: np.ndarray, values: np.ndarray, sites: np.ndarray) -> None:
    """Each day stops on its own, so that it does not matter which days go together."""
    active, sign = np.arange(len(values)), np.nan_to_num(2 * values - 1)
    damping, last = np.full(len(values), _DAMPING), np.full(len(values), np.inf)
    for _ in range(_MOST_PASSES):
        *_, centre, variance = _given_sites(mean[active], covariance[active], sites[:, active])
        spread = np.sqrt(1 + variance)
        z = sign[active] * centre / spread
        hazard = np.exp(-(z**2) / 2 - log_ndtr(z)) / np.sqrt(2 * np.pi) * np.abs(sign[active])
        slope, curve = sign[active] * hazard / spread, hazard * (z + hazard) / spread**2
        change = np.stack([curve, slope + curve * centre]) / (1 - curve * variance) - sites[:, active]
        size = np.abs(change).max(axis=(0, 2))
        # Many gauges that say the same thing make simultaneous updates overshoot.
        damping[active] = np.clip(damping[active] * np.where(size > last[active], 0.6, 1.05), 0.05, 0.8)
        sites[:, active] += damping[active, None] * change
        last[active] = size
        if not (active := active[size > _TOLERANCE]).size:
            break
