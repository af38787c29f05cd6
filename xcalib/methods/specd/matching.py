"""The last step of the default form: match a series' Pearson correlations with its conditioning terms.

Those of rain hang on a few joint heavy days, which a fit to normal scores hardly weighs.
"""

import numpy as np

from xcalib.numerics.compiling import kernel
from xcalib.numerics.regression import combine, cross_products

_LEAST_RIDGE = 1e-4
_LEAST_RESIDUAL = 0.7  # of the observed one
_LEAST_PRESENT = 0.8
_LIGHT_RAIN = 0.3  # of the mean wet amount


def usable_terms(terms: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Terms whose series are nearly complete; `present` is each series' share of steps with a value."""
    return (terms[:, 0] >= 0) & (present[terms[:, 0], terms[:, 1]] >= _LEAST_PRESENT)


@kernel
def _moments(rows: np.ndarray, series: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Correlations, means and standard deviations of the terms and then the series, put in the spare row."""
    present = (~np.isnan(series)).astype(np.float32)
    for t in range(len(series)):
        rows[-1, t] = series[t] if present[t] else 0
    products = cross_products(rows, present) / max(present.sum(), 1)
    mean = products[-2].copy()
    covariance = products - np.outer(mean, mean)
    sd = np.sqrt(np.maximum(np.diag(covariance), 0))
    sd[sd < 0.01] = np.nan
    return covariance / np.outer(sd, sd), mean, sd


@kernel
def observed_target(rows: np.ndarray, series: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """A series' correlation with each term (NaN if either is constant), then the variance they leave."""
    correlation = _moments(rows, series)[0]
    target = correlation[-1, :-1].copy()
    target[:-1][~usable] = np.nan
    used = np.flatnonzero(~np.isnan(target))
    if len(used):
        among = correlation[used][:, used] + _LEAST_RIDGE * np.eye(len(used))
        target[-1] = 1 - target[used] @ np.linalg.solve(among, target[used])
    return target


@kernel
def nudged(rows: np.ndarray, series: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The standardised series, with its regression on the terms moved to give the target correlations."""
    correlation, mean, sd = _moments(rows, series)
    used = np.flatnonzero(~np.isnan(target + correlation[-1, :-1]))
    if not len(used):
        return series.copy()
    among, current = correlation[used][:, used], correlation[-1][used]
    before = np.linalg.solve(among + _LEAST_RIDGE * np.eye(len(used)), current)
    after = _feasible(among, target[used].astype(np.float64), _LEAST_RESIDUAL * target[-1])
    residual = max(1 - 2 * before @ current + before @ among @ before, 1e-6)
    scale = np.sqrt(min(max(1 - after @ among @ after, 1e-6) / residual, 4))
    coefficients = np.zeros(len(rows))
    coefficients[used] = (after - scale * before) / sd[used]
    coefficients[-1] = scale / sd[-1]
    coefficients[-2] = -coefficients @ mean
    return combine(coefficients, rows) + 0 * series


@kernel
def _feasible(among: np.ndarray, target: np.ndarray, residual: float) -> np.ndarray:
    """The coefficients that come closest to the target while leaving at least this residual variance.

    The corrected terms are not correlated exactly as the observed ones, so the target may be out of reach.
    Forcing it would amplify the differences between neighbours, and roughen a fine grid.
    """
    slack = 0.003
    while True:
        # A correlation gives way in proportion to its sampling variance, so the nearest cells hold.
        ridge = _LEAST_RIDGE + slack * (1 - target**2) ** 2
        coefficients = np.linalg.solve(among + np.diag(ridge), target)
        if 1 - coefficients @ among @ coefficients >= residual or slack > 100:
            return coefficients
        slack *= 3


@kernel
def spare_light_rain(
    key: np.ndarray, series: np.ndarray, amounts: np.ndarray, latent: np.ndarray
) -> np.ndarray:
    """Move heavy rain fully, light rain a little and dry steps not at all, so that occurrence stays."""
    total = count = 0.0
    for amount in amounts:
        if amount > 0:
            total, count = total + amount, count + 1
    light = _LIGHT_RAIN * total / max(count, 1)
    result = np.empty(len(key), np.float32)
    for t in range(len(key)):
        share = amounts[t] / (amounts[t] + light)
        result[t] = latent[t] - 200 if amounts[t] == 0 else series[t] + share * (key[t] - series[t])
    return result
