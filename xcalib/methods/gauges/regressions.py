"""The daily regression of gauges on the interpolated field: with spatial residuals, or as published."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from xcalib.methods.gauges.propagation import Conditioned, condition

_BATCH, _FEWEST_SPARE, _PRIOR_SD = 4096, 3, 3.0
Moments = tuple[np.ndarray, np.ndarray]


class Design(NamedTuple):
    """Standardised regressors at some places. Leading axes are days."""

    points: np.ndarray
    daily: np.ndarray  # (..., place, term): 1, the field less its mean over the gauges, and perhaps elevation
    level: np.ndarray  # (...): that mean, which only a pooled slope can use

    def days(self, rows: np.ndarray | slice) -> "Design":
        return Design(self.points, self.daily[rows], self.level[rows])

    def pooled(self) -> np.ndarray:
        level = np.broadcast_to(self.level[..., None, None], (*self.daily.shape[:-1], 1))
        return np.concatenate([self.daily, level], axis=-1)


class Spatial(NamedTuple):
    """Each day's coefficients scatter about pooled ones, and its residuals have an exponential covariance."""

    pooled: np.ndarray
    scatter: np.ndarray  # the variance of each daily coefficient
    sill: float
    reach: float  # in radians
    nugget: float  # 1 for a probit
    is_binary: bool
    converged: bool = True

    @classmethod
    def fit(cls, design: Design, values: np.ndarray, is_binary: bool) -> tuple["Spatial", float]:
        """By the marginal likelihood, which is returned too, with a weak prior."""
        terms, distance = design.daily.shape[-1], cdist(design.points, design.points)
        columns, sites = design.pooled(), np.zeros((2, *values.shape))
        typical = np.median(distance[distance > 0]) if distance.any() else 0.01
        start = np.concatenate([np.zeros(terms + 1), np.log([1, *[0.1] * (terms - 1), 0.5, typical, 0.2])])
        count = np.count_nonzero(~np.isnan(values))

        def unpack(theta: np.ndarray) -> Spatial:
            *scatter, sill, reach, nugget = np.exp(theta[terms + 1 :])
            return cls(
                theta[: terms + 1], np.array(scatter), sill, reach, 1.0 if is_binary else nugget, is_binary
            )

        def cost(theta: np.ndarray) -> tuple[float, np.ndarray]:
            model = unpack(theta)
            (pull, gain, *_), value = model._condition(design, values, sites)
            by_covariance = (pull[:, :, None] * pull[:, None, :] - gain) / 2
            total = by_covariance.sum(axis=0)
            residual = total * model._residual(distance)
            by_scatter = model.scatter * ((by_covariance @ design.daily) * design.daily).sum(axis=(0, 1))
            by_nugget = 0 if is_binary else model.nugget * np.trace(total)
            others = [residual.sum(), (residual * distance).sum() / model.reach, by_nugget]
            gradient = np.concatenate([np.einsum("ti,tik->k", pull, columns), by_scatter, others])
            z = (theta - start) / _PRIOR_SD
            return (z @ z / 2 - value) / np.sqrt(count), (z / _PRIOR_SD - gradient) / np.sqrt(count)

        bounds = np.column_stack([start - 10, start + 10])
        found = minimize(
            cost,
            start,
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options={"ftol": 1e-6, "maxiter": 200, "maxcor": 30},
        )
        is_flat = np.abs(found.jac).max() * np.sqrt(count) < 1
        return unpack(found.x)._replace(converged=bool(found.success or is_flat)), -found.fun * np.sqrt(count)

    def _residual(self, distance: np.ndarray) -> np.ndarray:
        return self.sill * np.exp(-distance / self.reach)

    def _covariance(self, a: Design, b: Design) -> np.ndarray:
        return (a.daily * self.scatter) @ b.daily.swapaxes(-1, -2) + self._residual(cdist(a.points, b.points))

    def _condition(
        self, gauges: Design, values: np.ndarray, sites: np.ndarray | None = None
    ) -> tuple[Conditioned, float]:
        noise = None if self.is_binary else self.nugget
        return condition(
            gauges.pooled() @ self.pooled, self._covariance(gauges, gauges), values, noise, sites
        )

    def unaided(self, places: Design) -> Moments:
        """The pooled relation alone."""
        return places.pooled() @ self.pooled, places.daily**2 @ self.scatter + self.sill + self.nugget

    def predict(self, gauges: Design, values: np.ndarray, places: Design) -> Moments:
        """Of a new gauge at each place, on each day. A day without values gets the pooled relation."""
        found, _ = self._condition(gauges, values)
        mean, variance = self.unaided(places)
        for start in range(0, len(places.points), _BATCH):
            rows = slice(start, start + _BATCH)
            between = self._covariance(
                Design(places.points[rows], places.daily[:, rows], places.level), gauges
            )
            mean[:, rows] += np.einsum("tpi,ti->tp", between, found.pull)
            variance[:, rows] -= ((between @ found.gain) * between).sum(axis=2)
        return mean, variance

    def leave_out(self, gauges: Design, values: np.ndarray) -> Moments:
        found, _ = self._condition(gauges, values)
        return found.alone_mean, found.alone_variance + self.nugget


class Plain(NamedTuple):
    """Least squares on each day. A day with too few gauges takes the regression on all days."""

    pooled: np.ndarray
    variance: float
    converged: bool = True

    @classmethod
    def fit(cls, design: Design, values: np.ndarray, is_binary: bool) -> tuple["Plain", float]:
        present = ~np.isnan(values)
        columns = design.pooled()[present]
        pooled = np.linalg.lstsq(columns, values[present], rcond=None)[0]
        return cls(pooled, float(np.mean((values[present] - columns @ pooled) ** 2))), 0.0

    def unaided(self, places: Design) -> Moments:
        return places.pooled() @ self.pooled, np.full(places.daily.shape[:-1], self.variance)

    def predict(self, gauges: Design, values: np.ndarray, places: Design) -> Moments:
        mean, variance = self.unaided(places)
        present = ~np.isnan(values)
        spare = present.sum(axis=1) - gauges.daily.shape[-1]
        days = spare >= _FEWEST_SPARE
        x, y, at = (
            (gauges.daily * present[..., None])[days],
            np.nan_to_num(values[days, :, None]),
            places.daily[days],
        )
        # A line through a few gauges, on a log scale, runs wild beyond their range.
        used = np.where(present[..., None], gauges.daily, np.nan)[days]
        at = np.clip(at, np.nanmin(used, axis=1, keepdims=True), np.nanmax(used, axis=1, keepdims=True))
        inverse = np.linalg.pinv(x.swapaxes(1, 2) @ x, 1e-10, hermitian=True)
        slopes = inverse @ (x.swapaxes(1, 2) @ y)
        mean[days] = (at @ slopes)[..., 0]
        variance[days] = (
            ((y - x @ slopes) ** 2).sum(axis=1) / spare[days, None] * (1 + (at @ inverse * at).sum(axis=2))
        )
        return mean, variance

    def leave_out(self, gauges: Design, values: np.ndarray) -> Moments:
        count = values.shape[1]
        each = [
            self.predict(
                gauges,
                np.where(np.arange(count) == i, np.nan, values),
                gauges._replace(daily=gauges.daily[:, [i]]),
            )
            for i in range(count)
        ]
        mean, variance = np.concatenate(each, axis=2)
        return mean, variance
