"""Step one: a generalised linear model for each site, with an intercept and annual harmonics."""

import numpy as np
from scipy.special import expit

MOST_HARMONICS = 4
# Ridge penalties on the intercept and on other terms. Without them an always-dry site would diverge.
_PENALTIES = {"gaussian": (1e-9, 1e-2), "bernoulli": (0.1, 1.0), "gamma": (1e-9, 2.0)}


def seasonal_design(position: np.ndarray, harmonics: int) -> np.ndarray:
    angles = 2 * np.pi * np.outer(position, np.arange(1, harmonics + 1))
    return np.column_stack([np.ones(len(position)), np.sin(angles), np.cos(angles)])


def fit_sites(values: np.ndarray, design: np.ndarray, family: str) -> np.ndarray:
    """From (step, site) values: each site's coefficients, then its number of values and its deviance."""
    present = (~np.isnan(values)).astype(float)
    y, count, terms = np.nan_to_num(values.astype(float)), present.sum(axis=0), design.shape[1]
    penalty = np.where(np.arange(terms) == 0, *_PENALTIES[family])
    products = (design[:, :, None] * design[:, None, :]).reshape(len(design), -1)
    coefficients = np.zeros((y.shape[1], terms))
    if family == "gamma":
        coefficients[:, 0] = np.log(np.where(count > 0, y.sum(axis=0), 1) / np.maximum(count, 1))
    elif family == "bernoulli":
        coefficients[:, 0] = np.log((y.sum(axis=0) + 0.5) / (count - y.sum(axis=0) + 0.5))
    for _ in range(1 if family == "gaussian" else 40):
        slope, weight = _working(y, present, design @ coefficients.T, family)
        hessian = (weight.T @ products).reshape(-1, terms, terms) + np.diag(penalty)
        step = np.linalg.solve(hessian, (slope.T @ design - penalty * coefficients)[..., None])[..., 0]
        size = np.abs(step).max(axis=1, keepdims=True)
        coefficients += step if family == "gaussian" else step / np.maximum(size, 1)
        if size.max() < 1e-3:  # Newton's next step would be its square
            break
    return np.column_stack([coefficients, count, _deviance(y, present, design @ coefficients.T, family)])


def _working(
    y: np.ndarray, present: np.ndarray, eta: np.ndarray, family: str
) -> tuple[np.ndarray, np.ndarray]:
    if family == "gaussian":
        return y - present * eta, present
    if family == "gamma":
        ratio = y * np.exp(-eta)
        return ratio - present, ratio
    chance = present * expit(eta)
    return y - chance, chance * (1 - chance)


def _deviance(y: np.ndarray, present: np.ndarray, eta: np.ndarray, family: str) -> np.ndarray:
    if family == "gaussian":
        return (present * (y - eta) ** 2).sum(axis=0)
    if family == "gamma":
        ratio = np.where(present > 0, y * np.exp(-eta), 1)
        return 2 * (ratio - 1 - np.log(ratio)).sum(axis=0)
    return 2 * (present * np.log1p(np.exp(eta)) - y * eta).sum(axis=0)


def choose_harmonics(values: np.ndarray, position: np.ndarray, family: str) -> int:
    """By the Bayesian information criterion, summed over the sites that have values enough."""
    count = (~np.isnan(values)).sum(axis=0)
    values, count = values[:, count >= 10], count[count >= 10]
    if not count.size:
        return 0
    # A harmonic needs its period sampled, and is only noise over a few weeks.
    months = len(np.unique((12 * position).astype(int)))
    most = int(min(MOST_HARMONICS, months // 3, (np.median(count) // 3 - 1) // 2))
    criteria = []
    for harmonics in range(most + 1):
        deviance = fit_sites(values, seasonal_design(position, harmonics), family)[:, -1]
        misfit = deviance if family == "bernoulli" else count * np.log(deviance + 1e-30)
        criteria.append((misfit + 2 * harmonics * np.log(count)).sum())
    return int(np.argmin(criteria))
