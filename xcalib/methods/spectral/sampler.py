"""A Markov chain for one source, on the Vecchia likelihood.

Means and log scales have Gaussian priors with exponential correlation. An iteration makes

- Metropolis moves of the shape, together with the level of the scales and with the effects integrated out;
- exact draws of the effects, of the means (by sparse Cholesky), of gaps, and of the priors' parameters;
- a Hamiltonian move of all log scales, preconditioned by their Fisher information.
"""

import math
from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from xcalib.methods.spectral.conditionals import Neighborhoods
from xcalib.methods.spectral.layouts import Layout, Places, extent_km
from xcalib.methods.spectral.process import Maps, Prior, Shape, Source
from xcalib.numerics.cholesky import Pattern

_SHAPE_MOVES, _LEAPFROG_STEPS = 2, 4
_SHAPE_ACCEPTANCE, _SCALE_ACCEPTANCE = 0.28, 0.75


class _FieldPrior:
    """Fields with a flat prior on their levels and an inverse gamma one on their variance."""

    def __init__(self, pattern: Pattern, precision: np.ndarray, unit: float) -> None:
        self._pattern, self._precision, self._rate = pattern, precision, 0.01 * unit**2
        self._ones = pattern.multiply(precision, np.ones(pattern.size))
        self.level, self._variance = np.zeros(1), 1.0

    @property
    def precision(self) -> np.ndarray:
        return self._precision / self._variance

    def pull(self, field: int) -> np.ndarray:
        """The precision times the mean."""
        return self._ones * self.level[field] / self._variance

    def update(self, fields: np.ndarray, rng: np.random.Generator) -> None:
        total = self._ones.sum()
        centre = fields @ self._ones / total
        squares = sum(x @ self._pattern.multiply(self._precision, x) for x in fields - centre[:, None])
        self._variance = (self._rate + squares / 2) / rng.gamma(1 + (fields.size - len(fields)) / 2)
        self.level = centre + rng.standard_normal(len(fields)) * math.sqrt(self._variance / total)


class _Candidate(NamedTuple):
    free: np.ndarray
    correlation: np.ndarray
    rows: np.ndarray
    growth: float = 0.0  # of all log scales
    shift: float = 0.0  # of all locations


class Chain:
    """`values` is (time, cell), and `month` indexes the rows of `start.mean`, each of which must occur."""

    def __init__(
        self,
        values: np.ndarray,
        month: np.ndarray,
        start: Source,
        layout: Layout,
        cells: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        points = layout.grid.points[cells]
        self._rng, self._month, self._is_skewed = rng, month, math.isfinite(start.shape.dof)
        self._prior = Prior(extent_km(points), float(np.median(start.sd)))
        self._hoods = hoods = Neighborhoods.of(points)
        self._pattern = Pattern.of(hoods.high, hoods.low, points)
        self._correlation = layout.between(cells[hoods.high], cells[hoods.low])
        exponential = Places(layout.grid).between(cells[hoods.high], cells[hoods.low])
        field_precision = hoods.precision(hoods.rows(exponential(Shape(self._prior.extent / 3, 1.0, 1e-4))))
        self._location_prior = _FieldPrior(self._pattern, field_precision, self._prior.unit)
        self._scale_prior = _FieldPrior(self._pattern, field_precision, 1.0)

        mean = np.where(np.isnan(start.mean), np.nanmean(start.mean, axis=0), start.mean).astype(np.float64)
        self._gaps = np.isnan(values.T)
        self._values = np.ascontiguousarray(np.where(self._gaps, mean[month].T, values.T))
        self._lift, self._size = np.zeros(len(month)), np.ones(len(month))
        self._is_fixed = not (self._is_skewed or self._gaps.any())
        self._summarise()
        free = self._prior.free(start.shape)
        self._state = self._candidate(free)
        self._location = mean - start.shape.mean_lift
        self._log_scale = np.log(start.shape.scale(start.sd.astype(np.float64)))
        self._directions = 0.02 * np.eye(len(free) + 1 + self._is_skewed)
        self._stride, self._leap = 1.0, 0.3

    @property
    def source(self) -> Source:
        shape = self._prior.shape(self._state.free)
        return Source(self._location + shape.mean_lift, shape.sd(np.exp(self._log_scale)), shape)

    def warm_up(self, iterations: int) -> None:
        """Tune the proposals, which stay fixed afterwards."""
        for iteration in range(iterations):
            if iteration in (5, iterations // 4, iterations // 2):
                self._directions = _proposal(self._curved_density(), len(self._directions))
                self._stride = 2.4 / math.sqrt(len(self._directions))
            if iteration == 5:  # chains start further apart than draws lie, or R-hat would tell nothing
                move = 2.5 * self._directions @ self._rng.standard_normal(len(self._directions))
                self._settle(self._moved(self._state, move))
            shape_rate, scale_rate = self.step()
            gain = min(0.3, 8 / (iteration + 1))
            self._stride *= math.exp(gain * (shape_rate - _SHAPE_ACCEPTANCE))
            self._leap = min(self._leap * math.exp(gain * (scale_rate - _SCALE_ACCEPTANCE)), 0.45)

    def step(self) -> tuple[float, float]:
        """One iteration. Returns the acceptance probabilities of the shape and of the scales."""
        self._location_prior.update(self._location, self._rng)
        self._scale_prior.update(self._log_scale[None], self._rng)
        precision = self._hoods.precision(self._state.rows)
        if self._is_skewed:
            uniforms = self._rng.random((2, len(self._month)))
            self._lift, self._size = self._maps(self._state).draw_effects(self._shape, uniforms)
        if not self._is_fixed:
            self._draw_gaps(precision)
            self._summarise()
        self._draw_locations(precision)
        scale_rate = self._move_scales(precision)
        return self._move_shape(), scale_rate

    @property
    def _shape(self) -> Shape:
        return self._prior.shape(self._state.free)

    def _summarise(self) -> None:
        """Weighted monthly means and the scatter about them, which are sufficient given the effects."""
        values = self._values - self._shape.skew * self._lift if self._lift.any() else self._values
        weights = (self._month == np.arange(self._month.max() + 1)[:, None]) / self._size**2
        self._weight = weights.sum(axis=1)
        self._mean = weights @ values.T / self._weight[:, None]
        self._within = self._hoods.products((values - self._mean.T[:, self._month]) / self._size)

    def _scatter(self) -> np.ndarray:
        return self._within + self._hoods.products((self._mean - self._location).T * np.sqrt(self._weight))

    def _scaled(self, matrix: np.ndarray) -> np.ndarray:
        inverse = np.exp(-self._log_scale)
        return matrix * inverse[self._hoods.high] * inverse[self._hoods.low]

    def _draw_gaps(self, precision: np.ndarray) -> None:
        if not self._gaps.any():
            return
        matrix = self._pattern.to_sparse(self._scaled(precision))
        centre = self._location.T[:, self._month] + self._shape.skew * self._lift
        residuals, diagonal = self._values - centre, matrix.diagonal()
        for cell in np.flatnonzero(self._gaps.any(axis=1)):
            steps, row = np.flatnonzero(self._gaps[cell]), slice(*matrix.indptr[cell : cell + 2])
            pull = matrix.data[row] @ residuals[matrix.indices[row, None], steps] / diagonal[cell]
            noise = self._rng.standard_normal(len(steps)) * self._size[steps] / math.sqrt(diagonal[cell])
            residuals[cell, steps] += noise - pull
        self._values[self._gaps] = (residuals + centre)[self._gaps]

    def _draw_locations(self, precision: np.ndarray) -> None:
        pattern, prior, precision = self._pattern, self._location_prior, self._scaled(precision)
        factors = {w: pattern.factorize(w * precision + prior.precision) for w in set(self._weight)}
        ones = pattern.multiply(precision, np.ones(pattern.size))
        for month, (weight, mean) in enumerate(zip(self._weight, self._mean, strict=True)):
            factor, normals = factors[weight], self._rng.standard_normal(pattern.size)
            pull = weight * pattern.multiply(precision, mean) + prior.pull(month)
            location = factor.solve(pull) + factor.sample(normals)
            # A tight prior would hold the field and its level in place, so they also move as one.
            shift = self._rng.normal(ones @ (mean - location) / ones.sum(), (weight * ones.sum()) ** -0.5)
            self._location[month] = location + shift
            prior.level[month] += shift

    def _move_scales(self, precision: np.ndarray) -> float:
        pattern, steps, prior = self._pattern, len(self._month), self._scale_prior.precision
        coupling, pull = precision * self._scatter(), self._scale_prior.pull(0)
        mass = steps * precision * self._state.correlation + prior
        mass[: pattern.size] += steps
        factor = pattern.factorize(mass)

        def potential(x: np.ndarray) -> tuple[float, np.ndarray]:
            inverse = np.exp(-np.clip(x, -100, 100))
            fit, smooth = inverse * pattern.multiply(coupling, inverse), pattern.multiply(prior, x)
            energy = steps * x.sum() + fit.sum() / 2 + x @ (smooth / 2 - pull)
            return energy, factor.solve(steps - fit + smooth - pull)

        x, velocity = self._log_scale, factor.sample(self._rng.standard_normal(pattern.size))
        leap, (energy, force) = self._leap * self._rng.uniform(0.7, 1.2), potential(x)
        before = energy + velocity @ pattern.multiply(mass, velocity) / 2
        for _ in range(_LEAPFROG_STEPS):
            velocity = velocity - leap / 2 * force
            x = x + leap * velocity
            energy, force = potential(x)
            velocity = velocity - leap / 2 * force
        rate = _acceptance(before - energy - velocity @ pattern.multiply(mass, velocity) / 2)
        if self._rng.random() < rate:
            self._log_scale = x
        return rate

    def _candidate(self, free: np.ndarray) -> _Candidate:
        correlation = self._correlation(self._prior.shape(free))
        return _Candidate(free, correlation, self._hoods.rows(correlation))

    def _moved(self, state: _Candidate, move: np.ndarray) -> _Candidate:
        """Conditional variances and means are what the data fix, so scales and locations make up for a move.

        That is a shear, whose Jacobian is 1.
        """
        count = len(state.free)
        new = self._candidate(state.free + move[:count])
        growth = move[count] + np.log(new.rows[:, -1] / state.rows[:, -1]).mean()
        lifts = [self._prior.shape(each.free).mean_lift for each in (state, new)]
        shift = self._prior.unit * move[count + 1 :].sum() + lifts[0] - lifts[1]
        return new._replace(growth=state.growth + growth, shift=state.shift + shift)

    def _maps(self, state: _Candidate) -> Maps:
        residuals = self._values - (self._location + state.shift).T[:, self._month]
        return Maps.of(self._hoods.whitener(state.rows), residuals, np.exp(self._log_scale + state.growth))

    def _density(self) -> Callable[[_Candidate], float]:
        """The log posterior of candidates, given the patterns of locations and scales."""
        prior = self._prior
        if self._is_skewed:
            return lambda c: self._maps(c).log_likelihood(prior.shape(c.free)) + prior.log_density(c.free)
        scatter = self._scaled(self._scatter())
        scatter[self._pattern.size :] *= 2

        def gaussian(c: _Candidate) -> float:
            squares = self._hoods.precision(c.rows) @ scatter * math.exp(-2 * c.growth)
            determinant = len(self._month) * np.sum(np.log(c.rows[:, -1]) - c.growth)
            return determinant - squares / 2 + prior.log_density(c.free)

        return gaussian

    def _curved_density(self) -> Callable[[np.ndarray], float]:
        density = self._density()
        return lambda move: density(self._moved(self._state, move))

    def _move_shape(self) -> float:
        density, state, rates = self._density(), self._state, []
        current = density(state)
        for _ in range(_SHAPE_MOVES):
            move = self._stride * self._directions @ self._rng.standard_normal(len(self._directions))
            candidate = self._moved(state, move)
            proposed = density(candidate)
            rates.append(_acceptance(proposed - current))
            if self._rng.random() < rates[-1]:
                state, current = candidate, proposed
        self._settle(state)
        return float(np.mean(rates))

    def _settle(self, state: _Candidate) -> None:
        self._log_scale = self._log_scale + state.growth
        self._location += state.shift
        self._state = state._replace(growth=0.0, shift=0.0)


def _acceptance(log_ratio: float) -> float:
    return math.exp(min(log_ratio, 0)) if math.isfinite(log_ratio) else 0.0


def _proposal(density: Callable[[np.ndarray], float], size: int) -> np.ndarray:
    """The square root of the covariance that the curvature at 0 implies, but no wider than 1.5."""
    steps, curvature = 0.003 * np.eye(size), np.empty((size, size))
    for i, j in combinations_with_replacement(range(size), 2):
        corners = [a * b * density(a * steps[i] + b * steps[j]) for a in (1, -1) for b in (1, -1)]
        curvature[i, j] = curvature[j, i] = sum(corners) / (2 * 0.003) ** 2
    values, vectors = np.linalg.eigh(curvature)
    return vectors / np.sqrt(np.maximum(np.abs(values), 1.5**-2))
