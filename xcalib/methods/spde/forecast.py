"""Conditioning a fit on the values of some days, and reading the result at other places."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from xcalib.data.presets import Preset, enforce_physics
from xcalib.methods.spde.families import LOGIT_SPREAD, Reduced
from xcalib.methods.spde.geography import Geography
from xcalib.methods.spde.latent import posteriors
from xcalib.methods.spde.model import Likelihood, Model
from xcalib.methods.spde.parts import Layout, Part, reduce_block
from xcalib.methods.spde.predictive import Marginal, summarize
from xcalib.methods.spde.readout import Readout
from xcalib.methods.spde.regression import seasonal_design
from xcalib.methods.spde.trend import Places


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
        self._family = part.response.family
        self._likelihood = Likelihood(self._family, part.propagated)
        model = Model(geography, part.variant, order, self._family)
        thetas, self._weights = part.estimate.mixture()
        self._priors = [model.assemble(theta).prior for theta in thetas]
        self._layout = Layout.of(part.trend, sites, mesh)
        self._cells, self._readout = places.cells, Readout(mesh, sites, places)
        self._coefficients, self._spread, self._offset_variance = part.trend.at(sites, places)
        self._sigma = (self._weights @ [prior.sigma for prior in self._priors])[self._cells]
        self._dispersion = (self._weights @ [prior.dispersion for prior in self._priors])[self._cells]

    def _reduced(self, values: np.ndarray, position: np.ndarray) -> Reduced:
        return reduce_block(self._part.response, values, position, self._layout)

    def latent(self, values: np.ndarray, position: np.ndarray) -> np.ndarray:
        """(day, 2, cell): the mean and variance of the field, mixed over the hyperparameters."""
        block, starts, moments = (
            self._reduced(values, position),
            None,
            np.zeros((len(values), 2, self._pattern.size)),
        )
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

    def marginal(self, latent: Sequence[np.ndarray] | np.ndarray, position: float) -> Marginal:
        """At the places, from one day's mean and variance by cell."""
        scale, sigma = self._spread, self._sigma
        offset = self._coefficients @ seasonal_design(np.array([position]), self._part.trend.harmonics)[0]
        gain = np.sqrt(1 + LOGIT_SPREAD * sigma**2) if self._family == "bernoulli" else 1.0
        shift = sigma**2 / 2 if self._family == "gamma" else 0.0
        mean = gain * offset - shift + scale * self._readout(latent[0])
        variance = gain**2 * self._offset_variance + scale**2 * latent[1][self._cells]
        return Marginal(self._family, mean, variance, scale * self._dispersion)

    def simulate(self, values: np.ndarray, steps: Steps, count: int, key: tuple[int, ...]) -> np.ndarray:
        """(realization, day, place). A realization keeps its hyperparameters and its offsets' errors."""
        block, result = (
            self._reduced(values, steps.position),
            np.empty((count, len(values), len(self._cells)), np.float32),
        )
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
                    at = self.marginal([x, np.zeros_like(x)], steps.position[day])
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
        self.conditioners = [
            [Conditioner(geography, order, part, sites, places) for part in own] for own in parts
        ]

    def marginals(self, block: np.ndarray, steps: Steps) -> Iterator[list[list[Marginal]]]:
        """For each day, those of each variable's parts."""
        latents = [
            [(part, part.latent(values, steps.position)) for part in own]
            for values, own in zip(block, self.conditioners, strict=True)
        ]
        for day, position in enumerate(steps.position):
            yield [[part.marginal(latent[day], position) for part, latent in own] for own in latents]


def physical(statistics: Sequence[list[np.ndarray]], presets: Sequence[Preset]) -> np.ndarray:
    """All variables' statistics in one array, with means and intervals in physical bounds and order."""
    for index in (0, 2, 3):
        bounded = enforce_physics(np.array([own[index] for own in statistics]), presets)
        for own, values in zip(statistics, bounded, strict=True):
            own[index] = values
    return np.array([values for own in statistics for values in own], np.float32)


def statistics_of_block(forecaster: Forecaster, block: np.ndarray, steps: Steps) -> np.ndarray:
    days = forecaster.marginals(block, steps)
    return np.stack([physical([summarize(own) for own in day], forecaster.presets) for day in days], axis=1)


def realizations_of_block(
    forecaster: Forecaster, block: np.ndarray, steps: Steps, count: int, seed: int
) -> np.ndarray:
    """Precipitation is the product of its two parts."""
    drawn = [
        np.prod([part.simulate(values, steps, count, (seed, i, j)) for j, part in enumerate(own)], axis=0)
        for i, (values, own) in enumerate(zip(block, forecaster.conditioners, strict=True))
    ]
    return np.concatenate(list(enforce_physics(np.array(drawn), forecaster.presets)))
