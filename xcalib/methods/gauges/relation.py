"""One part of a variable at the gauges: the scale that it is regressed on, and the way back."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from xcalib.errors import InputError
from xcalib.methods.gauges.regressions import Design, Moments, Plain, Spatial
from xcalib.methods.gauges.seasons import monthly_offsets
from xcalib.methods.spde.parts import Response
from xcalib.methods.spde.regression import choose_harmonics, fit_sites, seasonal_design

_POWERS = (0.0, 0.25, 0.5)
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(12)
_FEWEST_VALUES, _WORK, _FEWEST_DAYS, _MOST_DAYS = 20, 2e8, 20, 1000


class Sites(NamedTuple):
    points: np.ndarray
    elevation: np.ndarray  # (site, 0 or 1), in metres; where it is NaN, the site's results are masked


class Scales(NamedTuple):
    """The response and the regressors are standardised, so that priors do not depend on units."""

    power: float  # of the Box-Cox transform of intensities
    centres: np.ndarray  # of the response, the field and perhaps elevation
    spreads: np.ndarray
    seasons: np.ndarray  # (gauge, term): each gauge's log odds of a wet day, in the published form


class Forecast(NamedTuple):
    """A normal variable, and what turns it into an observation."""

    mean: np.ndarray
    variance: np.ndarray
    link: str  # "identity", "probit", "logit" or "power"
    power: float
    least: float

    def _observed(self, z: np.ndarray) -> np.ndarray:
        if self.link != "power":
            return special.expit(z) if self.link == "logit" else z
        return np.maximum(
            special.inv_boxcox(np.maximum(z, special.boxcox(self.least, self.power)), self.power), 0
        )

    def moments(self) -> Moments:
        if self.link == "identity":
            return self.mean, self.variance
        sd = np.sqrt(self.variance)
        if self.link == "probit":
            chance = special.ndtr(self.mean / sd)
            return chance, chance * (1 - chance)
        first, second = np.zeros((2, *sd.shape))
        for node, weight in zip(_NODES, _WEIGHTS / _WEIGHTS.sum(), strict=True):
            value = self._observed(self.mean + node * sd)
            first, second = first + weight * value, second + weight * value**2
        return first, np.maximum(second - first**2, 0)

    def quantile(self, level: np.ndarray | float) -> np.ndarray:
        return self._observed(self.mean + np.sqrt(self.variance) * special.ndtri(level))


class Relation(NamedTuple):
    """`field` is always (day, place): the link of the SPDE's expectation. `values` are the gauges' own."""

    response: Response
    scales: Scales
    regression: Any
    monthly: np.ndarray = np.zeros(12)  # added to a forecast's mean on dates outside the gauges' record

    @classmethod
    def fit(
        cls,
        response: Response,
        published: bool,
        gauges: Sites,
        field: np.ndarray,
        values: np.ndarray,
        position: np.ndarray,
    ) -> "Relation":
        observed = response.observe(values)
        if (count := np.count_nonzero(~np.isnan(observed))) < _FEWEST_VALUES:
            raise InputError(
                f"The gauges have {count} values of {response} on the dates of hist, and at least "
                f"{_FEWEST_VALUES} are needed. Give a longer shared period or more gauges."
            )
        seasons = np.zeros((0, 0))
        if published and response.role == "occurrence":
            design = seasonal_design(position, choose_harmonics(observed, position, "bernoulli"))
            seasons = fit_sites(observed, design, "bernoulli")[:, :-2]
        days = np.flatnonzero(~np.isnan(observed).all(axis=1))
        if not published:
            days = days[
                :: -(-len(days) // int(np.clip(_WORK / values.shape[1] ** 3, _FEWEST_DAYS, _MOST_DAYS)))
            ]
        powers = _POWERS if response.role == "intensity" and not published else (0.0,)
        blanks = [
            cls(response, Scales(power, np.zeros(3), np.ones(3), seasons), Plain if published else Spatial)
            for power in powers
        ]
        fits = [blank._fitted(gauges, field[days], values[days], position[days]) for blank in blanks]
        return max(fits, key=lambda pair: pair[1])[0]

    def _fitted(
        self, gauges: Sites, field: np.ndarray, values: np.ndarray, position: np.ndarray
    ) -> tuple["Relation", float]:
        """With the log-likelihood of the untransformed values."""
        raw = self._response(values, position)
        present, is_binary = ~np.isnan(raw), self._link == "probit"
        columns = [
            np.array([-1, 1]) if is_binary else raw[present],
            self._transformed(field)[present],
            *gauges.elevation[present.any(axis=0)].T,
        ]
        spreads = np.array(
            [column.std() if np.ptp(column) > 1e-9 * np.abs(column).max() else 1 for column in columns]
        )
        scaled = self._replace(
            scales=self.scales._replace(centres=np.array([c.mean() for c in columns]), spreads=spreads)
        )
        regression, value = self.regression.fit(
            scaled._design(gauges, field, field), scaled._response(values, position), is_binary
        )
        if self._link == "power":
            value += ((self.scales.power - 1) * np.log(values[present]) - np.log(spreads[0])).sum()
        return scaled._replace(regression=regression), value

    def with_seasons(
        self, gauges: Sites, field: np.ndarray, values: np.ndarray, position: np.ndarray, month: np.ndarray
    ) -> "Relation":
        mean, variance = self.regression.unaided(self._design(gauges, field, field))
        offsets = monthly_offsets(
            mean, variance, self._response(values, position), month, self._link == "probit"
        )
        return self._replace(monthly=self.scales.spreads[0] * offsets)

    @property
    def _link(self) -> str:
        if self.response.role == "occurrence":
            return "logit" if self.scales.seasons.size else "probit"
        return "power" if self.response.role == "intensity" else "identity"

    def _transformed(self, field: np.ndarray) -> np.ndarray:
        return special.boxcox(np.exp(field), self.scales.power) if self._link == "power" else field

    def _response(self, values: np.ndarray, position: np.ndarray) -> np.ndarray:
        observed, (power, centres, spreads, seasons) = (
            self.response.observe(values).astype(float),
            self.scales,
        )
        if self._link == "logit":
            observed = 0 * observed + seasonal_design(position, seasons.shape[1] // 2) @ seasons.T
        return (
            (special.boxcox(observed, power) if self._link == "power" else observed) - centres[0]
        ) / spreads[0]

    def _design(self, sites: Sites, field: np.ndarray, at_gauges: np.ndarray) -> Design:
        _, centres, spreads, _ = self.scales
        x, level = ((self._transformed(array) - centres[1]) / spreads[1] for array in (field, at_gauges))
        level, heights = level.mean(axis=1), (sites.elevation - centres[2:]) / spreads[2:]
        terms = np.broadcast_arrays(1.0, x - level[:, None], *np.nan_to_num(heights.T))
        return Design(sites.points, np.stack(terms, axis=-1), level)

    def _forecast(self, moments: Moments) -> Forecast:
        power, centres, spreads, _ = self.scales
        return Forecast(
            centres[0] + spreads[0] * moments[0],
            spreads[0] ** 2 * moments[1],
            self._link,
            power,
            self.response.threshold,
        )

    def predict(
        self, gauges: Sites, places: Sites, field: np.ndarray, values: np.ndarray, position: np.ndarray
    ) -> Forecast:
        """`field` has the gauges first and then the places."""
        here, there = np.split(field, [len(gauges.points)], axis=1)
        designs = self._design(gauges, here, here), self._design(places, there, here)
        return self._forecast(
            self.regression.predict(designs[0], self._response(values, position), designs[1])
        )

    def leave_out(
        self, gauges: Sites, field: np.ndarray, values: np.ndarray, position: np.ndarray
    ) -> Forecast:
        return self._forecast(
            self.regression.leave_out(self._design(gauges, field, field), self._response(values, position))
        )
