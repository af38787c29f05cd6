"""The split normal distribution (Wallis, 2014), with a mode and two scales that follow the seasons.

Coefficients have shape (3, 5): the mode and the logs of the lower and upper scales, each on a constant
and two annual harmonics.
"""

import numpy as np
from scipy.special import ndtr, ndtri

SHAPE = (3, 5)
_RIDGE = 1.0  # on the harmonics, which one season alone does not determine
_EDGE = 1e-9


def _basis(position: np.ndarray) -> np.ndarray:
    waves = [wave(2 * np.pi * k * position) for k in (1, 2) for wave in (np.cos, np.sin)]
    return np.array([np.ones(len(position)), *waves])


def parameters(coefficients: np.ndarray, position: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mode, lower scale and upper scale at these fractions of the year."""
    mode, lower, upper = coefficients @ _basis(position)
    return mode, np.exp(lower), np.exp(upper)


def fit(values: np.ndarray, position: np.ndarray) -> np.ndarray:
    """By maximum likelihood."""
    from scipy.optimize import minimize

    basis, size = _basis(position), max(values.std(), 1e-6)
    standard, ridge = (values - values.mean()) / size, _RIDGE * (np.arange(SHAPE[1]) > 0)

    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        coefficients = flat.reshape(SHAPE)
        mode, lower, upper = coefficients @ basis
        lower, upper, is_low = np.exp(lower), np.exp(upper), standard < mode
        scale = np.where(is_low, lower, upper)
        z, width = (standard - mode) / scale, lower + upper
        slopes = np.array([-z / scale, lower / width - is_low * z**2, upper / width - ~is_low * z**2])
        total = np.sum(np.log(width) + z**2 / 2) + np.sum(ridge * coefficients**2) / 2
        return total / len(z), (slopes @ basis.T + ridge * coefficients).ravel() / len(z)

    start = np.zeros(np.prod(SHAPE))
    result = minimize(loss, start, jac=True, method="L-BFGS-B", bounds=[(-3, 3)] * len(start)).x.reshape(
        SHAPE
    )
    result[0] *= size
    result[:, 0] += [values.mean(), np.log(size), np.log(size)]
    return result


def to_normal(values: np.ndarray, coefficients: np.ndarray, position: np.ndarray) -> np.ndarray:
    mode, lower, upper = parameters(coefficients, position)
    scale = np.where(values < mode, lower, upper)
    tail = 2 * scale / (lower + upper) * ndtr(-np.abs(values - mode) / scale)
    return np.where(values < mode, 1, -1) * ndtri(np.clip(tail, _EDGE, 1 - _EDGE))


def from_normal(scores: np.ndarray, coefficients: np.ndarray, position: np.ndarray) -> np.ndarray:
    mode, lower, upper = parameters(coefficients, position)
    is_low = ndtr(scores) < lower / (lower + upper)
    sign, scale = np.where(is_low, 1, -1), np.where(is_low, lower, upper)
    return mode + sign * scale * ndtri(ndtr(sign * scores) * (lower + upper) / (2 * scale))
