"""The latent fields of a block of days at given hyperparameters, and the likelihood that is left."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xcalib.methods.spde.families import FAMILIES, Bernoulli, Reduced, Sensitivity
from xcalib.methods.spde.laplace import Curvature, Expansion, newton
from xcalib.methods.spde.model import Adjoint, Likelihood, Prior
from xcalib.methods.spde.propagation import Propagated, propagate
from xcalib.numerics.cholesky import Pattern


class Probe(NamedTuple):
    """What the average information needs of a day."""

    mode: np.ndarray
    weight: np.ndarray
    observations: np.ndarray
    sensitivity: Sensitivity


@dataclass(frozen=True, eq=False)
class Outcome:
    value: float
    states: np.ndarray | None
    adjoint: Adjoint | None
    probes: list[Probe]


def posteriors(
    pattern: Pattern, likelihood: Likelihood, prior: Prior, block: Reduced, states: np.ndarray | None = None
) -> Iterator[Expansion | Propagated]:
    curvature = None
    for index in range(len(block["count"])):
        day = FAMILIES[likelihood.family](block, index, prior.sigma, prior.dispersion)
        start = None if states is None else states[index]
        if likelihood.propagated and isinstance(day, Bernoulli):
            yield propagate(pattern, prior.values, day, start)
        elif not day.is_quadratic:
            yield newton(pattern, prior.values, day, start)
        else:
            value, slope, weight = day.terms(np.zeros(pattern.size))
            if curvature is None or not np.array_equal(weight, curvature.weight):
                curvature = Curvature(weight, pattern.factorize(prior.values, weight))
            x = curvature.factor.solve(slope)
            yield Expansion(day, x, curvature, value + slope @ x / 2)


def evaluate_block(
    pattern: Pattern,
    likelihood: Likelihood,
    prior: Prior,
    block: Reduced,
    starts: np.ndarray | None,
    probes: int | None,
) -> Outcome:
    """The log-likelihood of a block. Unless `probes` is None, also its adjoint and that many probes."""
    days, value, states, found = len(block["count"]), 0.0, [], []
    by_values, by_parameters = np.zeros(len(pattern.row)), np.zeros((2, pattern.size))
    try:
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            for posterior in posteriors(pattern, likelihood, prior, block, starts):
                day, x, curvature, log_joint = posterior[:4]
                value += log_joint + (prior.log_determinant - curvature.factor.log_determinant) / 2
                states.append(posterior.state)
                if probes is None:
                    continue
                sensitivity = day.sensitivity(x)
                drift, own = posterior.derivatives(sensitivity)
                by_values += curvature.covariance
                pattern.add_outer(by_values, x, x - drift)
                by_parameters += own
                found.append(Probe(x, curvature.weight, day.count, sensitivity))
    except np.linalg.LinAlgError:
        return Outcome(-np.inf, None, None, [])
    kept = None if FAMILIES[likelihood.family].is_quadratic else np.array(states, np.float32)
    adjoint = None if probes is None else Adjoint(days, -by_values / 2, *by_parameters)
    return Outcome(value, kept, adjoint, found[:: -(-days // probes)] if probes else [])
