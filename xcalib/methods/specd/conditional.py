"""One series' conditional distribution in one group: a censored Gaussian regression, reshaped by a network.

The regression takes what is linear. SPQR models its standardised residual, squashed onto [0, 1] so that
an untrained network leaves the Gaussian nearly as it is.
"""

import math
from typing import NamedTuple

import numpy as np

from xcalib.methods.specd.scores import Dry, censoring
from xcalib.methods.specd.terms import OWN_LAG
from xcalib.numerics import network
from xcalib.numerics.compiling import kernel
from xcalib.numerics.regression import combine, regress
from xcalib.numerics.streams import mix, uniform
from xcalib.numerics.timeline import Timeline

INPUTS = 9
MODEL, OBSERVED = 1.0, 0.0
_SQUASH = 1.7  # the logistic function of this slope is close to Φ
_EDGE = 1e-6
_NEAR = 4


class Network(NamedTuple):
    weights: np.ndarray
    sizes: np.ndarray


class Response(NamedTuple):
    """A series' scores in one group, with its design."""

    rows: np.ndarray
    scores: np.ndarray
    is_dry: np.ndarray
    limit: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray, scores: np.ndarray, dry: Dry, month: np.ndarray) -> "Response":
        return cls(rows, scores, *censoring(scores, dry, month))

    def regress(self) -> np.ndarray:
        return regress(*self).astype(np.float32)


@kernel
def _inputs(
    rows: np.ndarray, terms: np.ndarray, mean: np.ndarray, sd: float, limit: np.ndarray, source: float
) -> np.ndarray:
    """What the network sees. Its inputs mean the same at every cell, so one network serves a whole block."""
    today = (terms[:, 0] >= 0) & (terms[:, 2] == 0)
    near = np.flatnonzero(today & (terms[:, 1] == terms[-1, 1]))[:_NEAR]
    across = np.flatnonzero(today & (terms[:, 1] != terms[-1, 1]))
    x = np.zeros((len(mean), INPUTS), np.float32)
    log_sd = math.log(sd) + 1
    for t in range(len(mean)):
        x[t, 0], x[t, 1], x[t, 2] = mean[t], log_sd, source
        x[t, 3] = max(limit[t], -3)
        x[t, 4] = min(max((limit[t] - mean[t]) / sd, -4), 4) / 2
        if len(across):
            x[t, 5] = rows[across[-1], t]
        if len(near):
            total, squares, highest = 0.0, 0.0, -np.inf
            for k in near:
                total, squares, highest = (
                    total + rows[k, t],
                    squares + rows[k, t] ** 2,
                    max(highest, rows[k, t]),
                )
            spread = math.sqrt(max(squares / len(near) - (total / len(near)) ** 2, 0))
            x[t, 6], x[t, 7], x[t, 8] = rows[near[0], t], highest, spread / (sd + 0.1)
    return x


@kernel
def residuals(
    response: Response, terms: np.ndarray, coefficients: np.ndarray, source: float
) -> tuple[np.ndarray, np.ndarray]:
    """The network's inputs, and the standardised residuals. A dry step gives that of its limit.

    The series' own lag stays out of the inputs, so that correction can run the network on all steps at once.
    """
    linear, sd = coefficients[:-1], coefficients[-1]
    rows = response.rows
    mean = combine(linear, rows)
    residual = (np.where(response.is_dry, response.limit, response.scores) - mean) / sd
    mean -= linear[OWN_LAG] * rows[len(linear) + OWN_LAG]
    return _inputs(rows, terms, mean, sd, response.limit, source), residual


def squash(residual: np.ndarray) -> np.ndarray:
    return 0.5 + 0.5 * np.tanh(np.float32(_SQUASH / 2) * residual.astype(np.float32)).astype(np.float64)


def levels(response: Response, terms: np.ndarray, coefficients: np.ndarray, net: Network) -> np.ndarray:
    """The model's conditional probability of each step, or of its dry limit."""
    x, residual = residuals(response, terms, coefficients, MODEL)
    return network.cdf(net.weights, net.sizes, x, squash(residual))


@kernel
def spread_dry_levels(levels: np.ndarray, is_dry: np.ndarray, previous: np.ndarray, key: int) -> None:
    """Give each dry step a random level below that of its limit.

    A draw is keyed by the length of the dry spell too, so ensemble members do not share their draws.
    """
    spell = 0
    for t in range(len(levels)):
        spell = (spell * (previous[t] == t - 1) + 1) * is_dry[t]
        if spell:
            levels[t] *= uniform(mix(key, spell), t)


def observed_shocks(
    rows: np.ndarray,
    terms: np.ndarray,
    coefficients: np.ndarray,
    limit: np.ndarray,
    net: Network,
    u: np.ndarray,
) -> np.ndarray:
    """The observed conditional quantile at `u`, all but the part that comes from the series' own lag."""
    linear, sd = coefficients[:-1].copy(), coefficients[-1]
    linear[OWN_LAG] = 0
    mean = combine(linear, rows)
    y = network.quantile(net.weights, net.sizes, _inputs(rows, terms, mean, sd, limit, OBSERVED), u)
    y = np.clip(y, _EDGE, 1 - _EDGE)
    return mean + sd / _SQUASH * np.log(y / (1 - y))


@kernel
def carry_forward(shocks: np.ndarray, persistence: np.ndarray, dry: Dry, timeline: Timeline) -> np.ndarray:
    """Add each step's share of the corrected step before. `persistence` is by month."""
    latent = np.empty(len(shocks), np.float32)
    before = 0.0
    for t in timeline.column:
        month = timeline.month[t]
        latent[t] = shocks[t] + (persistence[month] * before if timeline.previous[t] >= 0 else 0.0)
        before = dry.score[month] if latent[t] < dry.limit[month] else min(max(float(latent[t]), -6.0), 6.0)
    return latent
