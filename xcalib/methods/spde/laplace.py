"""The inner Laplace approximation: the latent field of each day of a block, at given hyperparameters."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xcalib.methods.spde.families import FAMILIES, Day, Reduced, Sensitivity
from xcalib.methods.spde.model import Adjoint, Prior
from xcalib.numerics.cholesky import Factor, Pattern

_TOLERANCE, _MOST_STEPS, _LONGEST_STEP = 1e-5, 400, 8.0
_SLOW = 0.6  # steps that shrink less than this call for a new factor, which costs about ten steps


@dataclass(frozen=True, eq=False)
class Curvature:
    """Q + diag(weight). Gaussian days with the same missing values share one."""

    weight: np.ndarray
    factor: Factor

    @cached_property
    def covariance(self) -> np.ndarray:
        return self.factor.selected_inverse()

    @property
    def variance(self) -> np.ndarray:
        return self.covariance[: len(self.weight)]


class Posterior(NamedTuple):
    day: Day
    mode: np.ndarray
    curvature: Curvature
    log_joint: float

    def drift(self, skew: np.ndarray) -> np.ndarray:
        """The derivative of the log determinant in the likelihood's slope. The mean is mode − drift / 2."""
        return skew if self.day.is_quadratic else self.curvature.factor.solve(self.curvature.variance * skew)

    def mean(self) -> np.ndarray:
        # The expansion overshoots where a dry region leaves the field almost unbounded below.
        sd = np.sqrt(self.curvature.variance)
        return self.mode - np.clip(self.drift(self.day.sensitivity(self.mode).skew) / 2, -sd, sd)


class Probe(NamedTuple):
    """What the average information needs of a day."""

    mode: np.ndarray
    weight: np.ndarray
    observations: np.ndarray
    sensitivity: Sensitivity


@dataclass(frozen=True, eq=False)
class Outcome:
    value: float
    modes: np.ndarray | None
    adjoint: Adjoint | None
    probes: list[Probe]


def posteriors(
    pattern: Pattern, family: str, prior: Prior, block: Reduced, starts: np.ndarray | None = None
) -> Iterator[Posterior]:
    curvature = None
    for index in range(len(block["count"])):
        day = FAMILIES[family](block, index, prior.sigma, prior.dispersion)
        x = np.zeros(pattern.size) if starts is None else starts[index].astype(np.float64)
        if not day.is_quadratic:
            yield _newton(pattern, prior.values, day, x)
            continue
        value, slope, weight = day.terms(np.zeros(pattern.size))
        if curvature is None or not np.array_equal(weight, curvature.weight):
            curvature = Curvature(weight, pattern.factorize(prior.values, weight))
        x = curvature.factor.solve(slope)
        yield Posterior(day, x, curvature, value + slope @ x / 2)


def _newton(pattern: Pattern, precision: np.ndarray, day: Day, x: np.ndarray) -> Posterior:
    """Newton's method that keeps a factor for as long as it serves."""
    terms, pull = day.terms(x), pattern.multiply(precision, x)
    curvature, last = None, np.inf
    for _ in range(_MOST_STEPS):
        is_fresh = curvature is None
        curvature = curvature or Curvature(terms.weight, pattern.factorize(precision, terms.weight))
        step = curvature.factor.solve(terms.slope - pull)
        size = np.abs(step).max()
        if is_fresh and size < 10 * _TOLERANCE:
            return Posterior(day, x, curvature, terms.value - x @ pull / 2)
        pull_step, share = pattern.multiply(precision, step), _LONGEST_STEP / max(size, _LONGEST_STEP)
        for _ in range(40):
            trial = day.terms(x + share * step)
            gain = trial.value - terms.value - share * step @ (pull + share * pull_step / 2)
            if gain >= 0 or size * share < 1e-3:  # a shorter step's gain is lost in rounding
                break
            share /= 2
        x, pull, terms = x + share * step, pull + share * pull_step, trial
        if size < _TOLERANCE or (not is_fresh and (share < 1 or size > _SLOW * last)):
            curvature = None
        last = size
    raise np.linalg.LinAlgError("The mode of the latent field was not found")


def evaluate_block(
    pattern: Pattern, family: str, prior: Prior, block: Reduced, starts: np.ndarray | None, probes: int | None
) -> Outcome:
    """The log-likelihood of a block. Unless `probes` is None, also its adjoint and that many probes."""
    days, value, modes, found = len(block["count"]), 0.0, [], []
    by_values, by_parameters = np.zeros(len(pattern.row)), np.zeros((2, pattern.size))
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            for posterior in posteriors(pattern, family, prior, block, starts):
                day, x, curvature, log_joint = posterior
                value += log_joint + (prior.log_determinant - curvature.factor.log_determinant) / 2
                modes.append(x)
                if probes is None:
                    continue
                sensitivity = day.sensitivity(x)
                drift = posterior.drift(sensitivity.skew)
                by_values += curvature.covariance
                pattern.add_outer(by_values, x, x - drift)
                for total, (direct, slope, weight) in zip(by_parameters, sensitivity[1:], strict=True):
                    total += direct - (drift * slope + curvature.variance * weight) / 2
                found.append(Probe(x, curvature.weight, day.count, sensitivity))
    except np.linalg.LinAlgError:
        return Outcome(-np.inf, None, None, [])
    kept = None if FAMILIES[family].is_quadratic else np.array(modes, np.float32)
    adjoint = None if probes is None else Adjoint(days, -by_values / 2, *by_parameters)
    return Outcome(value, kept, adjoint, found[:: -(-days // probes)] if probes else [])
