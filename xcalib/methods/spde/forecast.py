"""Conditioning a fit on the values of some days, and reading the result at other places."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from scipy.special import expit

from xcalib.data.presets import Preset
from xcalib.methods.spde.families import LOGIT_SPREAD, Reduced
from xcalib.methods.spde.geography import Geography
from xcalib.methods.spde.latent import posteriors
from xcalib.methods.spde.model import Likelihood, Model
from xcalib.methods.spde.parts import Layout, Part, reduce_block
from xcalib.methods.spde.predictive import Marginal
from xcalib.methods.spde.readout import Readout
from xcalib.methods.spde.regression import seasonal_design
from xcalib.methods.spde.trend import Places

Item = TypeVar("Item")


@dataclass(frozen=True, eq=False)
class Steps:
    """The time steps of a block."""

    member: int
    position: np.ndarray  # in the year
    date: np.ndarray  # as the digits of year, month, day, hour and minute

    @property
    def year(self) -> np.ndarray:
        return self.date // 10**8

    @property
    def month(self) -> np.ndarray:
        """From 1, which yearly steps all have."""
        return np.maximum(self.date // 10**6 % 100, 1)


class Conditioner:
    """One part, ready for given sites and places."""

    def __init__(self, geography: Geography, order: int, part: Part, sites: Places, places: Places) -> None:
        mesh, self._part, self._pattern = geography.mesh, part, geography.pattern
        self.family = part.response.family
        self._likelihood = Likelihood(self.family, part.propagated)
        model = Model(geography, part.variant, order, self.family)
        thetas, self._weights = part.estimate.mixture()
        self._priors = [model.assemble(theta).prior for theta in thetas]
        self._layout = Layout.of(part.trend, sites, mesh)
        self._cells, self._readout = places.cells, Readout(mesh, sites, places)
        self._coefficients, self._spread, self._offset_variance = part.trend.at(sites, places)
        self._sigma = (self._weights @ [prior.sigma for prior in self._priors])[self._cells]
        self._dispersion = (self._weights @ [prior.dispersion for prior in self._priors])[self._cells]

    @property
    def typical_spread(self) -> float:
        return float(np.nanmean(self._layout.local.spread))

    def totals(self, values: np.ndarray, position: np.ndarray) -> np.ndarray:
        """(3, day): the number of values, their sum, and the sum of their seasonal means."""
        observed, usual = self._part.response.observe(values), self._layout.offsets(position)
        usual = {"bernoulli": expit, "gamma": np.exp}.get(self.family, np.asarray)(usual)
        present = ~np.isnan(observed + usual)
        return np.array([np.sum(part, 1, float, where=present) for part in (present, observed, usual)])

    def _reduced(self, values: np.ndarray, position: np.ndarray, shift: np.ndarray) -> Reduced:
        return reduce_block(self._part.response, values, position, self._layout, shift)

    def latent(self, values: np.ndarray, position: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """(day, 2, cell): the mean and variance of the field, mixed over the hyperparameters."""
        block, starts = self._reduced(values, position, shift), None
        moments = np.zeros((len(values), 2, self._pattern.size))
        for prior, weight in zip(self._priors, self._weights, strict=True):
            states = []
            for day, posterior in zip(
                moments, posteriors(self._pattern, self._likelihood, prior, block, starts), strict=True
            ):
                mean = posterior.mean()
                day += weight * np.stack([mean, posterior.curvature.variance + mean**2])
                states.append(posterior.state)
            starts = np.array(states)
        moments[:, 1] -= moments[:, 0] ** 2
        return moments

    def marginal(self, latent: Sequence[np.ndarray] | np.ndarray, position: float, shift: float) -> Marginal:
        """At the places, from one day's mean and variance by cell."""
        scale, sigma = self._spread, self._sigma
        offset = self._coefficients @ seasonal_design(np.array([position]), self._part.trend.harmonics)[0]
        gain = np.sqrt(1 + LOGIT_SPREAD * sigma**2) if self.family == "bernoulli" else 1.0
        skew = sigma**2 / 2 if self.family == "gamma" else 0.0
        mean = gain * (offset + shift) - skew + scale * self._readout(latent[0])
        variance = gain**2 * self._offset_variance + scale**2 * latent[1][self._cells]
        return Marginal(self.family, mean, variance, scale * self._dispersion)

    def simulate(
        self, values: np.ndarray, steps: Steps, shift: np.ndarray, count: int, key: tuple[int, ...]
    ) -> np.ndarray:
        """(realization, day, place). A realization keeps its hyperparameters and its offsets' errors."""
        block = self._reduced(values, steps.position, shift)
        result = np.empty((count, len(values), len(self._cells)), np.float32)
        lasting = [np.random.default_rng([*key, index]) for index in range(count)]
        chosen = np.array([rng.choice(len(self._priors), p=self._weights) for rng in lasting])
        errors = [rng.normal(size=len(self._cells)) for rng in lasting]
        for draw in np.unique(chosen):
            for day, posterior in enumerate(
                posteriors(self._pattern, self._likelihood, self._priors[draw], block)
            ):
                mean = posterior.mean()
                for index in np.flatnonzero(chosen == draw):
                    rng = np.random.default_rng(
                        [*key, int(index), steps.member + 1, int(steps.date[day]) % 2**62]
                    )
                    x = mean + posterior.curvature.factor.sample(rng.normal(size=len(mean)))
                    at = self.marginal([x, np.zeros_like(x)], steps.position[day], shift[day])
                    result[index, day] = at._replace(
                        mean=at.mean + np.sqrt(at.variance) * errors[index]
                    ).draw(rng)
        return result


class Forecaster:
    """All parts of a fit. A block of values is (variable, day, site)."""

    def __init__(
        self,
        geography: Geography,
        order: int,
        parts: Sequence[Sequence[Part]],
        presets: Sequence[Preset],
        sites: Places,
        places: Places,
    ) -> None:
        self.presets = presets
        self.parts = [
            (variable, Conditioner(geography, order, part, sites, places))
            for variable, own in enumerate(parts)
            for part in own
        ]

    def marginals(
        self, block: np.ndarray, steps: Steps, taken: np.ndarray, given: np.ndarray
    ) -> Iterator[list[Marginal]]:
        """For each day, those of each part. One (part, day) shift is taken out, and one is given back."""
        latents = [
            part.latent(block[variable], steps.position, shift)
            for (variable, part), shift in zip(self.parts, taken, strict=True)
        ]
        for day, position in enumerate(steps.position):
            yield [
                part.marginal(latent[day], position, shift)
                for (_, part), latent, shift in zip(self.parts, latents, given[:, day], strict=True)
            ]

    def by_variable(self, items: Sequence[Item]) -> list[list[Item]]:
        """From an item for each part."""
        return [
            [item for (owner, _), item in zip(self.parts, items, strict=True) if owner == variable]
            for variable in range(len(self.presets))
        ]
