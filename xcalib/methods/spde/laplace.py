"""The latent field of a day, by an expansion about its mode. That is exact for Gaussian values."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xcalib.methods.spde.families import Day, Sensitivity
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


class Expansion(NamedTuple):
    day: Day
    mode: np.ndarray
    curvature: Curvature
    log_joint: float

    @property
    def state(self) -> np.ndarray:
        """What to start from at nearby hyperparameters."""
        return self.mode

    def derivatives(self, sensitivity: Sensitivity) -> tuple[np.ndarray, np.ndarray]:
        """The drift, and the derivatives of the value in each cell's log sigma and log dispersion."""
        drift, variance = self._drift(sensitivity.skew), self.curvature.variance
        return drift, np.array(
            [direct - (drift * slope + variance * weight) / 2 for direct, slope, weight in sensitivity[1:]]
        )

    def _drift(self, skew: np.ndarray) -> np.ndarray:
        """The derivative of the log determinant in the likelihood's slope. The mean is mode − drift / 2."""
        return skew if self.day.is_quadratic else self.curvature.factor.solve(self.curvature.variance * skew)

    def mean(self) -> np.ndarray:
        # The expansion overshoots where a dry region leaves the field almost unbounded below.
        sd = np.sqrt(self.curvature.variance)
        return self.mode - np.clip(self._drift(self.day.sensitivity(self.mode).skew) / 2, -sd, sd)


def newton(pattern: Pattern, precision: np.ndarray, day: Day, start: np.ndarray | None) -> Expansion:
    """Newton's method that keeps a factor for as long as it serves."""
    x = np.zeros(pattern.size) if start is None else start.astype(np.float64)
    terms, pull = day.terms(x), pattern.multiply(precision, x)
    curvature, last = None, np.inf
    for _ in range(_MOST_STEPS):
        is_fresh = curvature is None
        curvature = curvature or Curvature(terms.weight, pattern.factorize(precision, terms.weight))
        step = curvature.factor.solve(terms.slope - pull)
        size = np.abs(step).max()
        if is_fresh and size < 10 * _TOLERANCE:
            return Expansion(day, x, curvature, terms.value - x @ pull / 2)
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
