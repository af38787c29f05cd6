"""The latent field of a day of binary values, by expectation propagation.

With few values in a cell, Laplace's method overstates the range however many days there are. Here each cell's
likelihood is replaced by the normal factor, or *site*, that gives the right posterior mean and variance.
"""

from typing import NamedTuple

import numpy as np

from xcalib.methods.spde.families import Bernoulli, Sensitivity
from xcalib.methods.spde.laplace import Curvature, newton
from xcalib.numerics.cholesky import Pattern

_MOST_PASSES, _MOST_WARM_PASSES, _MEMORY = 300, 25, 5
# The tolerance is a share of the first misfit, within these bounds: differences need small moves followed.
_LEFT_OVER, _TOLERANCES = 0.03, (1e-4, 5e-3)
_ENOUGH_FOR_LAPLACE = 20  # which is about three times as fast


def needs_propagation(family: str, values_in_a_cell: float) -> bool:
    return bool(family == "bernoulli" and values_in_a_cell < _ENOUGH_FOR_LAPLACE)


class Propagated(NamedTuple):
    """As `laplace.Expansion`. `mode` is the mean too."""

    day: Bernoulli
    mode: np.ndarray
    curvature: Curvature
    log_joint: float
    state: np.ndarray  # the precision and the shift of each site

    def mean(self) -> np.ndarray:
        return self.mode

    def derivatives(self, sensitivity: Sensitivity) -> tuple[np.ndarray, np.ndarray]:
        """At a fixed point the value is stationary in the sites, so nothing drifts."""
        moments = np.stack([self.mode, self.curvature.variance])
        by_log_sigma = self.day.tilted_by_log_sigma(_natural(moments) - self.state, moments)
        return np.zeros_like(self.mode), np.stack([by_log_sigma, np.zeros_like(self.mode)])


class _Pass(NamedTuple):
    sites: np.ndarray
    change: np.ndarray  # of the sites, if each were to move alone
    misfit: np.ndarray  # of the means and variances

    @property
    def size(self) -> float:
        return float(np.linalg.norm(self.misfit))


def propagate(
    pattern: Pattern, precision: np.ndarray, day: Bernoulli, start: np.ndarray | None
) -> Propagated:
    """All sites move at once, with Anderson's acceleration, from `start` or else from Laplace's method."""
    sites = _from_laplace(pattern, precision, day) if start is None else start.astype(np.float64)
    history: list[_Pass] = []
    share, tolerance = 1.0, 0.0
    for _ in range(_MOST_PASSES if start is None else _MOST_WARM_PASSES):
        posterior, found = _pass(pattern, precision, day, sites)
        worst = np.abs(found.misfit).max()
        tolerance = tolerance or np.clip(_LEFT_OVER * worst, *_TOLERANCES)
        if worst < tolerance:
            return posterior
        if not history and not np.isfinite(found.size):
            break
        if not history or found.size < 2 * history[-1].size:
            history = [*history, found][-_MEMORY:]
        else:  # many cells that say the same thing have overshot together
            history, share = history[-1:], share / 2 if len(history) == 1 else share
        sites = _extrapolated(history, share)
    if start is not None:
        return propagate(pattern, precision, day, None)
    raise np.linalg.LinAlgError("The posterior of the latent field was not found")


def _pass(
    pattern: Pattern, precision: np.ndarray, day: Bernoulli, sites: np.ndarray
) -> tuple[Propagated, _Pass]:
    curvature, seen = Curvature(sites[0], pattern.factorize(precision, sites[0])), day.count > 0
    mean, variance = moments = np.stack([curvature.factor.solve(sites[1]), curvature.variance])
    log_mass, tilted = day.tilted(_natural(moments) - sites, moments)
    tilted = np.where(seen, tilted, moments)
    with np.errstate(divide="ignore", invalid="ignore"):
        misfit = np.concatenate([(tilted[0] - mean) / np.sqrt(variance), np.log(tilted[1] / variance)])
        found = _Pass(sites, _natural(tilted) - _natural(moments), misfit)
    own = log_mass - (mean**2 / variance + np.log(2 * np.pi * variance)) / 2
    return Propagated(day, mean, curvature, own[seen].sum() + sites[1] @ mean / 2, sites), found


def _from_laplace(pattern: Pattern, precision: np.ndarray, day: Bernoulli) -> np.ndarray:
    mode = newton(pattern, precision, day, None).mode
    _, slope, weight = day.terms(mode)
    return np.stack([weight, slope + weight * mode])


def _natural(moments: np.ndarray) -> np.ndarray:
    mean, variance = moments
    return np.stack([1 / variance, mean / variance])


def _extrapolated(history: list[_Pass], share: float) -> np.ndarray:
    """The mixture of the last passes' proposals whose misfits best cancel."""
    proposals = np.array([past.sites + share * past.change for past in history])
    misfits = np.diff([past.misfit for past in history], axis=0)
    mixture = np.linalg.lstsq(misfits @ misfits.T, misfits @ history[-1].misfit, rcond=None)[0]
    precision, shift = proposals[-1] - np.tensordot(mixture, np.diff(proposals, axis=0), 1)
    return np.stack([np.maximum(precision, 0), shift])
