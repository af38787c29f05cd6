"""ARMA processes of unit variance, with the order chosen by AIC.

Coefficients have shape (2, 3): x[t] = Σ ar[k] x[t - 1 - k] + e[t] + Σ ma[k] e[t - 1 - k], padded with zeros.
They are fitted by conditional least squares, which costs milliseconds and steps over gaps in the dates.
"""

from itertools import product

import numpy as np

MOST_ORDER = 3
_MEMORY = 2000  # steps after which a process has forgotten its start
_WIDEST_GAP = 60
_MOST_PARTIAL, _MOST_MOVING = 0.99, 0.95


def fit(values: np.ndarray, step: np.ndarray) -> np.ndarray:
    """From values with mean zero, where rows are consecutive if their `step` differs by 1."""
    gaps = np.diff(step, prepend=step[0])
    at = np.cumsum(np.minimum(gaps, _WIDEST_GAP))
    series = np.zeros(at[-1] + 1)
    series[at] = values
    # The first steps after a gap lack their past, so they are not scored.
    scored = at[MOST_ORDER:][step[MOST_ORDER:] - step[:-MOST_ORDER] == MOST_ORDER]
    if len(scored) <= 10 * MOST_ORDER or not values.any():
        return np.zeros((2, MOST_ORDER))
    candidates = [_fit_order(series, scored, p, q) for p, q in product(range(MOST_ORDER + 1), repeat=2)]
    return min(candidates, key=lambda candidate: candidate[0])[1]


def _fit_order(series: np.ndarray, scored: np.ndarray, p: int, q: int) -> tuple[float, np.ndarray]:
    """The AIC and the coefficients."""
    from scipy.optimize import least_squares
    from scipy.signal import lfilter

    def coefficients(free: np.ndarray) -> np.ndarray:
        return np.array([_stationary(free[:p]), -_stationary(free[p:])])

    def innovations(free: np.ndarray) -> np.ndarray:
        moving, autoregressive = _polynomials(coefficients(free))
        return lfilter(autoregressive, moving, series)[scored]

    free = np.zeros(p + q)
    if p + q:
        # Unscaled steps, the default before SciPy 1.16, run into unit roots.
        free = least_squares(innovations, free, method="lm", x_scale="jac", ftol=1e-6, max_nfev=200).x
    # Near a unit root the innovations never forget their start, and the fit is an artefact of rounding.
    if (np.abs(np.tanh(free[p:])) > _MOST_MOVING).any():
        return np.inf, coefficients(free)
    return len(scored) * np.log(np.mean(innovations(free) ** 2)) + 2 * (p + q), coefficients(free)


def _stationary(free: np.ndarray) -> np.ndarray:
    """Any numbers give a stationary process, as partial autocorrelations (Durbin–Levinson)."""
    result = np.zeros(MOST_ORDER)
    for k, partial in enumerate(_MOST_PARTIAL * np.tanh(free)):
        result[:k] -= partial * result[:k][::-1]
        result[k] = partial
    return result


def _polynomials(coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.append(1, coefficients[1]), np.append(1, -coefficients[0])


def simulate(coefficients: np.ndarray, steps: int, rng: np.random.Generator) -> np.ndarray:
    from scipy.signal import lfilter

    response = lfilter(*_polynomials(coefficients), np.arange(_MEMORY) == 0)
    series = lfilter(*_polynomials(coefficients), rng.standard_normal(_MEMORY + steps))
    return series[_MEMORY:] / np.linalg.norm(response)
