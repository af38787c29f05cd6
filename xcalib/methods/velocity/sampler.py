"""One Markov chain: Metropolis steps for the covariance parameters, then Gibbs draws of the rest."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import cho_solve

from xcalib.methods.velocity.model import COVARIANCE, Model, State
from xcalib.methods.velocity.plane import TERMS
from xcalib.methods.velocity.selection import REACH, Plan
from xcalib.methods.velocity.sites import LEAST_YEARS

SCALARS = (*TERMS, "trend", "sigma", *COVARIANCE)
_TAILS = 5.0  # degrees of freedom of the proposal
_JUMPS = (1.0, 1.0, 1.6)  # the widths of an iteration's independent proposals; the wide one frees a far chain
_ROOT = 3.0
_TRUST = 20.0  # how many draws the normal approximation is worth when the proposal adapts


@dataclass(frozen=True)
class _Proposal:
    """A multivariate t distribution of the logarithms of decays and the cube roots of standard deviations.

    A standard deviation that may be zero has a long tail in logarithms, where a chain would stick.
    """

    plan: Plan
    centre: np.ndarray
    root: np.ndarray

    @classmethod
    def of(cls, plan: Plan, seen: list[np.ndarray]) -> Self:
        draws = _warped(plan, np.reshape(seen, (-1, len(plan.mode))))
        centre = draws.sum(axis=0) / (_TRUST + len(draws))
        scatter = _TRUST * plan.covariance + (draws - centre).T @ (draws - centre)
        return cls(plan, centre, np.linalg.cholesky(scatter / (_TRUST + len(draws))))

    def step(self, rng: np.random.Generator) -> np.ndarray:
        return self.root @ rng.standard_normal(len(self.centre)) * np.sqrt(_TAILS / rng.chisquare(_TAILS))

    def draw(self, width: float, rng: np.random.Generator) -> np.ndarray:
        offset, sds = self.centre + width * self.step(rng), self.plan.model.deviations
        offset[sds] = _ROOT * np.log(np.maximum(1 + offset[sds] / _ROOT, 1e-30))  # beyond the prior's reach
        return self.plan.mode + offset

    def log_density(self, logs: np.ndarray, width: float) -> float:
        distance = np.square(np.linalg.solve(self.root, _warped(self.plan, logs) - self.centre)).sum()
        stretch = logs[self.plan.model.deviations].sum() / _ROOT
        return stretch - (_TAILS + len(logs)) / 2 * np.log1p(distance / width**2 / _TAILS)


def _warped(plan: Plan, logs: np.ndarray) -> np.ndarray:
    offset, sds = logs - plan.mode, plan.model.deviations
    offset[..., sds] = _ROOT * np.expm1(offset[..., sds] / _ROOT)
    return offset


def run_chain(plan: Plan, warmup: int, draws: int, seed: tuple[int, ...]) -> dict[str, np.ndarray]:
    """SCALARS as (draw, scalar) and the knots' weights as (draw, 2, knot), in the stated units."""
    model, rng = plan.model, np.random.default_rng(seed)
    proposal, seen = _Proposal.of(plan, []), []
    # Chains start wider apart than the posterior, so that R-hat can tell if they fail to mix.
    state = _state_at(model, proposal.draw(1.5, rng)) or model.at(plan.mode)
    for iteration in range(warmup):
        state = _metropolis(model, state, proposal, rng)
        if iteration >= warmup // 10:
            seen.append(state.logs)
            proposal = _Proposal.of(plan, seen)
    kept = []
    for weather in _weather(model, draws, rng):
        state = _metropolis(model, state, proposal, rng)
        kept.append(_stated(model, state, *_gibbs(model, state, weather, rng)))
    return dict(zip(("scalars", "weights"), map(np.array, zip(*kept, strict=True)), strict=True))


def _state_at(model: Model, logs: np.ndarray) -> State | None:
    if (np.abs(logs - model.prior_mean) > REACH * model.prior_sd).any():
        return None
    try:
        return model.at(logs)
    except np.linalg.LinAlgError:
        return None


def _metropolis(model: Model, state: State, proposal: _Proposal, rng: np.random.Generator) -> State:
    for width in (*_JUMPS, None):
        threshold = -rng.exponential()
        if width:
            logs = proposal.draw(width, rng)
            threshold += proposal.log_density(logs, width) - proposal.log_density(state.logs, width)
        else:  # a random walk
            logs = state.logs + 1.5 / np.sqrt(len(state.logs)) * proposal.step(rng)
        other = _state_at(model, logs)
        if other and other.log_density - state.log_density > threshold:
            state = other
    return state


def _weather(model: Model, draws: int, rng: np.random.Generator) -> np.ndarray:
    """(draw, 2, site): errors in the sites' means and slopes, by a wild bootstrap of whole years.

    One multiplier for each year keeps the correlation between sites. They are Student's t, with
    Satterthwaite's degrees of freedom for a slope, since few years tell little about their own spread.
    """
    shares = model.sites.weather
    if not model.site_effects:
        return np.zeros((draws, 2, 1))
    years = shares.shape[-1]
    freedom = max(5 / 9 * (years - 2), 1)
    multipliers = rng.standard_normal((years, draws)) * np.sqrt(freedom / rng.chisquare(freedom, draws))
    return np.moveaxis(shares @ multipliers, -1, 0)


def _gibbs(
    model: Model, state: State, weather: np.ndarray, rng: np.random.Generator
) -> tuple[float, np.ndarray]:
    """σ, then all linear terms at once: the fit to data and a prior that are perturbed by their errors."""
    lines = model.sites.lines
    sigma = np.sqrt(model.scale(state.squares) / rng.gamma(model.shape))
    # Where `weather` stands for the noise, only the site's own effect is left of a unit weighted error.
    has_weather = model.site_effects & (lines.years >= LEAST_YEARS)
    own = np.where(has_weather, state.covariance[4:, None] * state.roots, 1)
    errors = sigma * own * rng.standard_normal(own.shape) + has_weather * state.roots * weather
    prior = sigma * np.sqrt(model.precision) * rng.standard_normal(len(state.mean))
    shift = cho_solve((state.factor, True), model.project(state.rows, errors) + prior, check_finite=False)
    return sigma, state.mean + shift


def _stated(model: Model, state: State, sigma: float, linear: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    sites, count = model.sites, len(model.knots)
    linear, sigma = sites.unit * linear, sites.unit * sigma
    weights, plane = np.zeros((2, count)), np.zeros(len(TERMS))
    for i, whitening in enumerate(state.whitenings):
        weights[i] = whitening @ linear[i * count : (i + 1) * count]
    plane[model.terms] = linear[model.latent + model.order :]
    plane[0] += sites.origin
    trend = linear[model.latent] if model.order else 0.0
    return np.array([*plane, trend, sigma, *state.covariance[:2], *sigma * state.covariance[2:]]), weights
