"""The log posterior of the hyperparameters. Each evaluation runs one Dask task for each block of days."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import dask
import numpy as np

from xcalib.methods.spde.families import FAMILIES, Reduced
from xcalib.methods.spde.latent import Probe, evaluate_block
from xcalib.methods.spde.model import Adjoint, Assembly, Model
from xcalib.numerics.cholesky import Pattern
from xcalib.parallel.threads import one_blas_thread

BLOCK_DAYS = 16
_PROBES, _SAMPLE_BLOCKS, _DIFFERENCE = 12, 4, 1e-4


def later(function: Callable[..., Any], *args: Any) -> Any:
    """A delayed call on one BLAS thread."""
    held = [
        arg if dask.is_dask_collection(arg) else dask.delayed(Sealed(arg), traverse=False) for arg in args
    ]
    return dask.delayed(_call)(function, *held)


class Sealed:
    """Keeps Dask from taking a value apart."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _call(function: Callable[..., Any], *args: Any) -> Any:
    with one_blas_thread():
        return function(*(arg.value if isinstance(arg, Sealed) else arg for arg in args))


@dataclass(frozen=True)
class Runner:
    """Computes on the active scheduler, or in this process for input that is in memory."""

    lazy: bool = False

    def compute(self, tasks: Sequence[Any]) -> list[Any]:
        return self._run(dask.compute, tasks)

    def persist(self, tasks: Sequence[Any]) -> list[Any]:
        return self._run(dask.persist, tasks)

    def _run(self, how: Callable[..., Any], tasks: Sequence[Any]) -> list[Any]:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # the states, which change every time
            return list(how(*tasks, scheduler=None if self.lazy else "threads"))


@dataclass(frozen=True, eq=False)
class Days:
    """Reduced blocks of days, held wherever Dask computes."""

    runner: Runner
    pattern: Any
    blocks: list[Any]
    counts: np.ndarray  # (block, cell): observations
    states: list[np.ndarray | None]  # of the latent fields: the latest, to start from

    @classmethod
    def of(cls, runner: Runner, pattern: Pattern, blocks: Sequence[Any]) -> "Days":
        held, *kept = runner.persist([later(_same, pattern), *blocks])
        counts = np.array(runner.compute([later(_count, block) for block in kept]))
        used = np.flatnonzero(counts.any(axis=1))
        return cls(runner, held, [kept[i] for i in used], counts[used], [None] * len(used))

    def sample(self, size: int = _SAMPLE_BLOCKS) -> "Days":
        """A few blocks, spread evenly over the observations."""
        if len(self.blocks) < 1.5 * size:
            return self
        total = np.cumsum(self.counts.sum(axis=1))
        used = np.unique(np.searchsorted(total, (np.arange(size) + 0.5) / size * total[-1]))
        blocks, states = [self.blocks[i] for i in used], [self.states[i] for i in used]
        return replace(self, blocks=blocks, counts=self.counts[used], states=states)


def _same(value: Any) -> Any:
    return value


def _count(block: Reduced) -> np.ndarray:
    return block["count"].sum(axis=0)


class Point(NamedTuple):
    theta: np.ndarray
    value: float
    gradient: np.ndarray
    assembly: Assembly
    adjoints: list[Adjoint]
    probes: list[Probe]

    @property
    def adjoint(self) -> Adjoint:
        return _total(self.adjoints)


def _total(adjoints: Sequence[Adjoint]) -> Adjoint:
    return Adjoint._make(map(sum, zip(*adjoints, strict=True)))


@dataclass(frozen=True, eq=False)
class Objective:
    model: Model
    days: Days

    def value(self, theta: np.ndarray) -> float:
        try:
            return self._run(theta, None)[0]
        except np.linalg.LinAlgError:
            return -np.inf

    def at(self, theta: np.ndarray) -> Point | None:
        """With the gradient. None where the arithmetic breaks down."""
        model = self.model
        try:
            value, assembly, outcomes = self._run(theta, -(-_PROBES // len(self.days.blocks)))
            adjoints = [outcome.adjoint for outcome in outcomes]
            gradient = model.gradient(assembly, _total(adjoints))
        except np.linalg.LinAlgError:
            return None
        probes = [probe for outcome in outcomes for probe in outcome.probes]
        gradient -= (theta - model.prior_mean) / model.prior_sd**2
        return Point(theta, value, gradient, assembly, adjoints, probes[:: max(len(probes) // _PROBES, 1)])

    def _run(self, theta: np.ndarray, probes: int | None) -> tuple[float, Assembly, list[Any]]:
        days, assembly = self.days, self.model.assemble(theta)
        prior = later(_same, assembly.prior)
        outcomes = days.runner.compute(
            [
                later(evaluate_block, days.pattern, self.model.likelihood, prior, block, start, probes)
                for block, start in zip(days.blocks, days.states, strict=True)
            ]
        )
        value = sum(outcome.value for outcome in outcomes) + self.model.log_prior(theta)
        if not np.isfinite(value):
            raise np.linalg.LinAlgError("The likelihood is not finite")
        days.states[:] = [outcome.states for outcome in outcomes]
        return value, assembly, outcomes

    def information(self, point: Point, free: np.ndarray) -> np.ndarray:
        """The average of the observed and expected information of the free parameters, from a few days.

        It is positive definite and near the Hessian, even with a single day.
        """
        model, pattern, prior = self.model, self.model.geography.pattern, point.assembly.prior
        pulls = np.zeros((len(point.probes), len(point.theta), pattern.size))
        for index in free[free < model.dispersion.start]:
            moved = point.theta + _DIFFERENCE * (np.arange(len(point.theta)) == index)
            change = (model.assemble(moved).prior.values - prior.values) / _DIFFERENCE
            pulls[:, index] = [pattern.multiply(change, probe.mode) for probe in point.probes]
        factor = pattern.factorize(prior.values)
        total = sum(
            self._of_day(point, probe, factor.solve(pull))
            for probe, pull in zip(point.probes, pulls, strict=True)
        )
        total = total * point.adjoint.days / len(point.probes) + np.diag(model.prior_sd**-2)
        return total[np.ix_(free, free)]

    def _of_day(self, point: Point, probe: Probe, changes: np.ndarray) -> np.ndarray:
        """With V the covariance of the working observations y, `changes` are −dV V⁻¹ y."""
        model, pattern, values = self.model, self.model.geography.pattern, point.assembly.prior.values
        inverse = np.divide(1, probe.weight, out=np.zeros(pattern.size), where=probe.weight > 1e-8)
        surfaces = model.surfaces.T[: len(changes) - model.dispersion.start]
        by_weight = probe.sensitivity.log_dispersion[2] * inverse**2
        changes[model.dispersion] = surfaces * by_weight * pattern.multiply(values, probe.mode)
        shifts = model.surfaces.T * probe.sensitivity.log_sigma[1] * inverse
        both = np.vstack([changes, shifts])
        weighted = both * probe.weight
        products = weighted @ (both - pattern.factorize(values, probe.weight).solve(weighted)).T
        count = len(changes)
        result = products[:count, :count] / 2
        result[model.sigma, model.sigma] += products[count:, count:]
        within = (
            FAMILIES[model.family].dispersion_information * surfaces @ np.maximum(probe.observations - 1, 0)
        )
        result[model.dispersion, model.dispersion] += np.diag(within)
        return (result + result.T) / 2
