"""One cell's regressions in one season. A design is (term, step), and its last term is the intercept.

Rain has two: whether it falls, and how much if it does. A single censored regression ties the two together,
and made too few dry patches where rain is showery and too rough a field where it is not.
"""

from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from xcalib.numerics.regression import regress

WET_RIDGE = 0.03  # for each step; a few heavy days would otherwise set the coefficients of rain
_LEAST_STEPS, _STEPS_PER_TERM, _FEW_TERMS = 10, 2, 3
_MOST_SHIFT = 4.0


def is_few(steps: Any, terms: int) -> Any:
    """Whether only the nearest neighbours and the intercept can be used."""
    return steps < _STEPS_PER_TERM * terms


def _unit_terms(design: np.ndarray, steps: np.ndarray, least: float, exact: int) -> tuple[np.ndarray, ...]:
    """The terms to use, their sizes, and their rows at unit size. Those under `least` are rounding."""
    last = len(design) - 1
    used = np.array([*range(_FEW_TERMS if is_few(exact, len(design)) else last), last])
    rows = design[used][:, steps]
    size = np.sqrt(np.mean(rows**2, axis=1))
    size[:-1][size[:-1] <= least] = np.inf
    return used, size, rows / size[:, None]


def fit_values(design: np.ndarray, response: np.ndarray, ridge: float) -> np.ndarray:
    """The coefficients, then the residual sd. With almost no values they are 0, and the cell is its base."""
    steps, result = np.flatnonzero(~np.isnan(response)), np.zeros(len(design) + 1, np.float32)
    if len(steps) < _LEAST_STEPS or not response[steps].any():
        return result
    spread = np.sqrt(np.mean(response[steps] ** 2))
    used, size, rows = _unit_terms(design, steps, 1e-5 * spread, len(steps))
    # The ridge is further steps, each of which says that one coefficient is 0.
    prior = np.sqrt(ridge * len(steps)) * np.eye(len(used) + 1, len(used) - 1 if ridge else 0)
    rows = np.hstack([np.vstack([rows, response[steps] / spread]), prior]).astype(np.float32, order="C")
    uncensored = np.zeros(rows.shape[1], bool), np.zeros(rows.shape[1], np.float32)
    result[used] = regress(rows, rows[-1].copy(), *uncensored)[:-1] * spread / size
    result[-1] = np.sqrt(np.mean((response - result[:-1] @ design)[steps] ** 2))
    return result


def fit_occurrence(
    design: np.ndarray, response: np.ndarray, dry: np.ndarray, limit: np.ndarray
) -> np.ndarray:
    """The coefficients of a latent response that is below `limit` when it is dry, then its residual sd.

    A censored regression learns from the amounts too, which makes it far steadier than a probit. Its
    intercept is then moved to give the observed share of dry steps.
    """
    steps, result = np.flatnonzero(~np.isnan(response)), np.zeros(len(design) + 1, np.float32)
    if not steps.size or np.isinf(limit).any():
        return result
    spread = max(np.sqrt(np.mean(response[steps] ** 2)), 0.01)
    used, size, rows = _unit_terms(design, steps, 1e-5 * spread, (~dry[steps]).sum())
    scaled = np.vstack([rows, response[steps] / spread]).astype(np.float32, order="C")
    limit = (limit[steps] / spread).astype(np.float32)
    fitted = regress(scaled, scaled[-1].copy(), dry[steps], limit)
    result[used], result[-1] = fitted[:-1] / size, fitted[-1]
    result[-2] += fitted[-1] * _shift((fitted[:-1] @ rows - limit) / fitted[-1], 1 - dry[steps].mean())
    return result * spread


def _shift(index: np.ndarray, share: float) -> float:
    """What to add to standard normal means, so that this share of draws is above 0."""
    share = np.clip(share, ndtr(index - _MOST_SHIFT).mean(), ndtr(index + _MOST_SHIFT).mean())
    return brentq(lambda shift: ndtr(index + shift).mean() - share, -_MOST_SHIFT, _MOST_SHIFT, xtol=1e-3)
