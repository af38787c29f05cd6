"""The outer approximation: a Gaussian at the mode of the hyperparameters, corrected by importance draws."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from xcalib.methods.spde.families import FAMILIES
from xcalib.methods.spde.objective import Objective, Point
from xcalib.methods.spde.search import Peak, find_mode, signs
from xcalib.parallel.threads import one_blas_thread

_STEP = 0.1  # of differences, in standard deviations
_LEAST_BLOCKS, _MIXED_PAIRS = 8, 4
_FLATTEST = 0.5  # curvature, relative to the prior's


class Estimate(NamedTuple):
    mode: np.ndarray
    covariance: np.ndarray
    sandwich_sd: np.ndarray  # NaN with too few blocks of days
    draws: np.ndarray  # in antithetic pairs, or the mode alone
    weights: np.ndarray
    effective_draws: float  # of the importance weights, before any fall back to equal ones
    log_evidence: float
    converged: bool

    @property
    def mean(self) -> np.ndarray:
        return self.weights @ self.draws

    def mixture(self) -> tuple[np.ndarray, np.ndarray]:
        """The draws that predictions are mixed over, and their weights."""
        used = np.flatnonzero(self.weights > 0)[: 2 * _MIXED_PAIRS]
        return self.draws[used], self.weights[used] / self.weights[used].sum()


def estimate(
    objective: Objective, *, starts: int = 1, iterations: int = 100, draws: int = 0, seed: int = 0
) -> Estimate:
    """Without draws, the optimiser's curvature stands in for the Hessian."""
    model = objective.model
    with one_blas_thread():
        peak = find_mode(objective, starts, iterations, seed)
        mode, covariance = (
            peak.point.theta,
            np.linalg.inv(_hessian(objective, peak) if draws else peak.information),
        )
        root = np.linalg.cholesky(covariance)
        thetas, log_ratios = _importance(objective, peak.point, root, draws, seed)
        sandwich = _sandwich(objective, peak.point, covariance)
    weights = softmax(log_ratios)
    effective = float(1 / (weights @ weights))
    if effective < len(weights) / 4:  # so few draws would be a worse guide than the Gaussian
        log_ratios = np.where(np.isfinite(log_ratios), 0.0, -np.inf)
        weights = softmax(log_ratios)
    volume = np.log(np.diag(root) * np.sqrt(2 * np.pi)).sum() + len(model.vector_slices()) * np.log(2)
    evidence = peak.point.value + volume + logsumexp(log_ratios) - np.log(len(weights))
    turn = signs(model, mode)
    covariance = covariance * np.outer(turn, turn)
    return Estimate(
        mode * turn, covariance, sandwich, thetas * turn, weights, effective, evidence, peak.converged
    )


def _hessian(objective: Objective, peak: Peak) -> np.ndarray:
    """Of minus the log posterior, from differences of the gradient. Costly families use a sample of days."""
    model, centre = objective.model, peak.point.theta
    sample = objective if FAMILIES[model.family].is_quadratic else Objective(model, objective.days.sample())
    steps = _STEP * np.linalg.inv(np.linalg.cholesky(peak.information))
    gradients = []
    for step in (0, *steps):
        point = sample.at(centre + step)
        if point is None:
            return peak.information
        gradients.append(point.gradient)
    products = (gradients[0] - np.array(gradients[1:])) @ steps.T  # symmetric but for errors of equal size
    back = model.prior_sd[:, None] * np.linalg.inv(steps)
    relative, vectors = np.linalg.eigh(back @ (products + products.T) @ back.T / 2)
    relative = 1 + (relative - 1) * objective.days.counts.sum() / sample.days.counts.sum()
    return (vectors * np.maximum(relative, _FLATTEST)) @ vectors.T / np.outer(model.prior_sd, model.prior_sd)


def _importance(
    objective: Objective, peak: Point, root: np.ndarray, draws: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Draws from the Gaussian, and the log ratio of the posterior to it, which is 0 at the mode."""
    half = np.random.default_rng(seed).normal(size=(-(-draws // 2), len(root)))
    normals = np.stack([half, -half], axis=1).reshape(-1, len(root))
    thetas = peak.theta + normals @ root.T
    log_ratios = (
        np.array([objective.value(theta) for theta in thetas]) - peak.value + (normals**2).sum(axis=1) / 2
    )
    return (thetas, log_ratios) if np.isfinite(log_ratios).any() else (peak.theta[None], np.zeros(1))


def _sandwich(objective: Objective, point: Point, covariance: np.ndarray) -> np.ndarray:
    """Standard errors from the scatter of the blocks' scores, which allows for dependence between days."""
    count = len(point.adjoints)
    if count < _LEAST_BLOCKS:
        return np.full(len(covariance), np.nan)
    scores = np.array([objective.model.gradient(point.assembly, adjoint) for adjoint in point.adjoints])
    scatter = count * np.cov(scores.T) + np.diag(objective.model.prior_sd**-2)
    return np.sqrt(np.diag(covariance @ scatter @ covariance))
