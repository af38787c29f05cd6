"""Finding the posterior mode of the hyperparameters."""

from typing import NamedTuple

import numpy as np

from xcalib.errors import InputError
from xcalib.methods.spde.model import Model
from xcalib.methods.spde.objective import Objective, Point

# In log units that a Newton step would still gain. 0.02 is a fifth of a standard deviation.
_ROUGH, _FINE, _STALLED, _FAR = 1.0, 0.02, 0.25, 10.0
_REFRESH, _LONGEST_STEP, _STARTING_V = 4, 1.0, 0.7


class Peak(NamedTuple):
    point: Point
    information: np.ndarray
    converged: bool


def find_mode(objective: Objective, starts: int, iterations: int, seed: int) -> Peak:
    """Fit without anisotropy, start v along the directions in which the likelihood rises fastest, and climb.

    All but the last climb use a sample of the days.
    """
    model = objective.model
    rough, every = Objective(model, objective.days.sample()), np.arange(len(model.names))
    isotropic = climb(rough, model.prior_mean, np.delete(every, model.vector), _ROUGH, iterations).point
    best = isotropic.theta
    if model.order and (starts > 1 or rough.days is not objective.days):
        thetas = _starts(rough, isotropic, starts, seed)
        peaks = [climb(rough, theta, every, _ROUGH, iterations).point for theta in thetas]
        best = max(peaks, key=lambda point: point.value).theta
    elif model.order:
        (best,) = _starts(rough, isotropic, 1, seed)
    return climb(objective, best, every, _FINE, iterations)


def signs(model: Model, theta: np.ndarray) -> np.ndarray:
    """Factors that make the largest coefficient of v positive on each surface."""
    result = np.ones(len(theta))
    for part in model.vector_slices():
        result[part] = np.copysign(1, theta[part][np.argmax(np.abs(theta[part]))])
    return result


def _starts(objective: Objective, point: Point, count: int, seed: int) -> list[np.ndarray]:
    """The score is zero at v = 0. The first start is the leading eigenvector there, the others mix three."""
    model, rng = objective.model, np.random.default_rng(seed)
    curvature = np.zeros((len(point.theta),) * 2)
    curvature[model.vector, model.vector] = model.curvature_at_isotropy(point.assembly, point.adjoint)
    thetas = [point.theta.copy() for _ in range(count)]
    for part in model.vector_slices():
        sd = model.prior_sd[part]
        leading = np.linalg.eigh(curvature[part, part] * np.outer(sd, sd))[1][:, :-4:-1]
        leading = leading * np.sign(leading[np.abs(leading).argmax(axis=0), range(3)])
        for index, theta in enumerate(thetas):
            direction = leading @ rng.normal(size=3) if index else leading[:, 0]
            # A unit vector of scaled coefficients gives a root mean square |v| of about 0.4.
            theta[part] = sd * direction / np.linalg.norm(direction) * _STARTING_V / 0.4
    return thetas


def climb(objective: Objective, theta: np.ndarray, free: np.ndarray, goal: float, iterations: int) -> Peak:
    """BFGS from the average information, which is renewed every few steps while the peak is far."""
    point = objective.at(theta)
    if point is None:
        raise InputError(
            "The likelihood cannot be evaluated at the start. Check the values for outliers and the family, "
            "or use fewer cells."
        )
    information = objective.information(point, free)
    for iteration in range(1, iterations + 1):
        gain = _gain(information, point.gradient[free])
        if gain < goal:
            break
        higher = _backtrack(objective, point, free, _bounded_step(information, point.gradient[free]))
        if higher is None:
            return Peak(point, information, gain < _STALLED)
        if iteration % _REFRESH == 0 and gain > _FAR:
            information = objective.information(higher, free)
        step, change = (higher.theta - point.theta)[free], (point.gradient - higher.gradient)[free]
        point, information = higher, _updated(information, step, change)
    return Peak(point, information, _gain(information, point.gradient[free]) < goal)


def _gain(information: np.ndarray, gradient: np.ndarray) -> float:
    return float(gradient @ np.linalg.solve(information, gradient) / 2)


def _bounded_step(information: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    damping = 0.0
    while True:
        step = np.linalg.solve(information + damping * np.eye(len(gradient)), gradient)
        if not np.abs(step).max() > _LONGEST_STEP:
            return step
        damping = max(2 * damping, 0.5)


def _backtrack(objective: Objective, point: Point, free: np.ndarray, step: np.ndarray) -> Point | None:
    for _ in range(7):
        theta = point.theta.copy()
        theta[free] += step
        trial, rise = objective.at(theta), point.gradient[free] @ step
        if trial is not None and trial.value > point.value + 1e-4 * rise:
            return trial
        step = step * (0.2 if trial is None else max(rise / (2 * (rise + point.value - trial.value)), 0.1))
    return None


def _updated(information: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """With Powell's damping, which keeps the matrix positive definite."""
    expected = information @ step
    curve, found = step @ expected, step @ change
    if found < 0.2 * curve:
        share = 0.8 * curve / (curve - found)
        change = share * change + (1 - share) * expected
    return information - np.outer(expected, expected) / curve + np.outer(change, change) / (step @ change)
