"""What is settled before sampling: the knots, the order, and where the posterior lies."""

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from xcalib.geometry.sphere import unit_vectors
from xcalib.methods.velocity.knots import Knots
from xcalib.methods.velocity.method import Velocity
from xcalib.methods.velocity.model import Model
from xcalib.methods.velocity.sites import Sites

CRITERIA = ("aic", "bic", "log_likelihood", "parameter_count")
REACH = 6.0  # priors are cut off at this many standard deviations, which keeps the algebra sound
_KNOT_COUNTS = (8, 16, 32, 64, 128)
_WORTHWHILE = 3.0  # a gain in log evidence that justifies more knots
_STEP = 0.02


class Plan(NamedTuple):
    model: Model
    mode: np.ndarray
    covariance: np.ndarray  # of the normal approximation there
    comparison: np.ndarray  # (order, CRITERIA)


def make_plan(sites: Sites, method: Velocity) -> Plan:
    model, mode = _choose_knots(sites, method)
    level_only = Model(sites, model.knots, 0, model.site_effects)
    candidates = [(level_only, _mode(level_only)), (model, mode)]
    comparison = np.array([_criteria(*candidate) for candidate in candidates])
    order = method.order
    model, mode = candidates[
        np.argmin(comparison[:, CRITERIA.index(order)]) if isinstance(order, str) else order
    ]
    return Plan(model, mode, _covariance(model, mode), comparison)


def _choose_knots(sites: Sites, method: Velocity) -> tuple[Model, np.ndarray]:
    """The fewest knots whose evidence is near the best. It can stay level for a doubling and then rise."""
    models = [Model(sites, knots, 1, method.errors == "shared") for knots in _candidate_knots(sites, method)]
    modes = [_mode(model) for model in models]
    evidence = np.array([model.at(mode).log_density for model, mode in zip(models, modes, strict=True)])
    chosen = np.argmax(evidence >= evidence.max() - _WORTHWHILE)
    return models[chosen], modes[chosen]


def _candidate_knots(sites: Sites, method: Velocity) -> list[Knots]:
    if isinstance(method.knots, tuple):
        return [Knots(unit_vectors(*np.transpose(method.knots)))]
    counts = [count for count in _KNOT_COUNTS if count <= max(len(sites.points), _KNOT_COUNTS[0])]
    return [Knots.among(sites.points, count) for count in ([method.knots] if method.knots else counts)]


def _maximum(function: Callable[[np.ndarray], float], model: Model, start: np.ndarray) -> np.ndarray:
    bounds = model.prior_mean[:, None] + np.outer(model.prior_sd, [-REACH + 0.1, REACH - 0.1])
    start = np.clip(start, *bounds.T)
    offset = function(start)  # the tolerance is relative, so a large constant would loosen it

    def loss(logs: np.ndarray) -> float:
        try:
            return offset - function(logs)
        except np.linalg.LinAlgError:
            return 1e12

    options = {"eps": 1e-4, "ftol": 1e-5, "gtol": 0.02, "maxiter": 40}
    return minimize(loss, start, method="L-BFGS-B", bounds=bounds, options=options).x


def _mode(model: Model) -> np.ndarray:
    return _maximum(lambda logs: model.at(logs).log_density, model, model.prior_mean)


def _criteria(model: Model, mode: np.ndarray) -> list[float]:
    def likelihood(logs: np.ndarray) -> float:
        return model.log_likelihood(model.at(logs))

    best, k = likelihood(_maximum(likelihood, model, mode)), model.parameter_count
    return [2 * k - 2 * best, k * np.log(model.count) - 2 * best, best, k]


def _covariance(model: Model, mode: np.ndarray) -> np.ndarray:
    """By central differences. No direction may be much wider than the prior."""
    steps, centre = _STEP * np.eye(len(mode)), model.at(mode).log_density

    def bend(step: np.ndarray) -> float:
        return (2 * centre - model.at(mode + step).log_density - model.at(mode - step).log_density) / _STEP**2

    hessian = np.diag([bend(step) for step in steps])
    for i, j in combinations(range(len(mode)), 2):
        hessian[i, j] = hessian[j, i] = (bend(steps[i] + steps[j]) - hessian[i, i] - hessian[j, j]) / 2
    values, vectors = np.linalg.eigh(hessian)
    return vectors / np.maximum(values, model.prior_sd.max() ** -2) @ vectors.T
