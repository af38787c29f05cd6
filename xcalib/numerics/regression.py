"""Ridge regression of a Gaussian response that may be censored from below (Tobin, 1958)."""

import math

import numpy as np

from xcalib.numerics.compiling import kernel, vector_kernel

_RIDGE = 0.003  # for each row
_LEAST_ROWS = 10
_LEAST_SD = 0.02
_NEWTON_STEPS = 4


@vector_kernel
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    total = np.float32(0)
    for t in range(len(a)):
        total += a[t] * b[t]
    return float(total)


@vector_kernel
def cross_products(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """rows · diag(weights) · rows', for float32 rows of shape (terms, steps)."""
    count = len(rows)
    result = np.empty((count, count))
    weighted = np.empty(rows.shape[1], np.float32)
    for i in range(count):
        for t in range(len(weighted)):
            weighted[t] = rows[i, t] * weights[t]
        for j in range(i + 1):
            result[i, j] = result[j, i] = _dot(weighted, rows[j])
    return result


@vector_kernel
def combine(coefficients: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """coefficients · rows, over as many rows as there are coefficients."""
    result = np.zeros(rows.shape[1], np.float32)
    for i in range(len(coefficients)):
        coefficient = np.float32(coefficients[i])
        if coefficient != 0:
            for t in range(len(result)):
                result[t] += coefficient * rows[i, t]
    return result


@kernel
def regress(rows: np.ndarray, response: np.ndarray, censored: np.ndarray, limit: np.ndarray) -> np.ndarray:
    """The coefficients, then the residual standard deviation. The last of `rows` is scratch space.

    Where `censored`, the response is only known to be below `limit`, and `response` holds a rough guess.
    Steps with a NaN response are left out. With too few exact values the result is a standard normal.
    """
    terms = len(rows) - 1
    present = (~np.isnan(response)).astype(np.float32)
    total = present.sum()
    exact = total - censored.sum()
    result = np.zeros(terms + 1)
    result[-1] = 1
    if exact < _LEAST_ROWS:
        return result
    ridge = np.diag(np.full(terms + 1, _RIDGE * total + 0.5))
    ridge[-1, -1] = 0
    for t in range(len(response)):
        rows[-1, t] = response[t] if present[t] else 0
    products = cross_products(rows, present)
    result[:-1] = np.linalg.solve(products[:-1, :-1] + ridge[:-1, :-1], products[-1, :-1])
    result[-1] = -1
    sd = max(math.sqrt(max(result @ products @ result, 0) / total), _LEAST_SD)
    if exact == total:
        result[-1] = sd
        return result
    for t in range(len(response)):
        rows[-1, t] = limit[t] if censored[t] else rows[-1, t]
    # In Olsen's parameters, (-coefficients, 1) / sd, the log likelihood is concave.
    theta = -result / sd
    for _ in range(_NEWTON_STEPS):
        step = _newton_step(theta, rows, present, censored, exact, ridge)
        theta += step * min(1.0, 0.5 * theta[-1] / max(-step[-1], 1e-12))
    result[:-1], result[-1] = -theta[:-1] / theta[-1], max(1 / theta[-1], _LEAST_SD)
    return result


@kernel
def _newton_step(
    theta: np.ndarray,
    rows: np.ndarray,
    present: np.ndarray,
    censored: np.ndarray,
    exact: float,
    ridge: np.ndarray,
) -> np.ndarray:
    residual = combine(theta, rows)
    slope, curvature = -residual * present, present.copy()
    for t in np.flatnonzero(censored):
        slope[t] = _inverse_mills(residual[t])
        curvature[t] = min(max(slope[t] * (residual[t] + slope[t]), 0), 1)
    gradient = -ridge @ theta
    for i in range(len(rows)):
        gradient[i] += _dot(rows[i], slope)
    hessian = cross_products(rows, curvature) + ridge
    gradient[-1] += exact / theta[-1]
    hessian[-1, -1] += exact / theta[-1] ** 2
    return np.linalg.solve(hessian, gradient)


@kernel
def _inverse_mills(x: float) -> float:
    """φ(x) / Φ(x)."""
    if x < -8:
        return -x - 1 / x
    if x > 5:  # also keeps denormal numbers, which are slow, out of the sums
        return 0.0
    return math.sqrt(2 / math.pi) * math.exp(-0.5 * x * x) / math.erfc(-x / math.sqrt(2))
