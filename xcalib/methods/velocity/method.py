"""The options of the velocity field."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xcalib.errors import InputError
from xcalib.methods.options import check_choice
from xcalib.numerics.problems import check_count

if TYPE_CHECKING:
    from xcalib.methods.velocity.fit import FittedVelocity

_LEAST_KNOTS, _MOST_KNOTS, _MOST_SITES, _MOST_DRAWS = 3, 512, 50_000, 20_000


@dataclass(frozen=True, kw_only=True)
class Velocity:
    """How fast, and which way, a climate is moving: the random velocity field of Li and Hu (2024).

    Annual values are a linear trend in space and time plus two Matérn 3/2 predictive processes, one for
    the level and one for the slope. The velocity is the trend over the length of the spatial gradient.

    Parameters
    ----------
    knots
        Their number, or their places as (latitude, longitude) pairs. By default the data choose 8 to 128.
    order
        1 has trends. 0 is a level alone, which stands still. ``"aic"`` or ``"bic"`` takes the lower scorer.
    elevation
        The name of a variable or coordinate with heights, which adds a linear term in them.
    errors
        ``"shared"`` lets sites share each year's weather and have levels and slopes of their own.
        ``"independent"`` is the published model, whose intervals are too narrow on real data.
    statistic
        ``"total"`` or ``"mean"`` of each year. ``"auto"`` totals precipitation and other sums only.
    completeness
        The share of its days that a year needs. With fewer it counts as missing.
    max_sites
        Of more sites than this, so many are fitted, spread evenly over the sphere.
    chains, warmup, draws
        The number of chains, and the iterations that each discards and then keeps.
    seed
        Fixes every random choice.

    Examples
    --------
    Warming by 0.02 K a year, where it is 0.01 K cooler with each km to the north:

    >>> import xcalib
    >>> axes = xr.Dataset(coords={"year": range(1991, 2021), "lat": range(45, 50), "lon": range(5)})
    >>> tas = 0.02 * (axes.year - 1991) - 0.01 * 111.2 * (axes.lat - 45) + 0 * axes.lon
    >>> tas = tas + np.random.default_rng(0).normal(0, 0.02, tas.shape)
    >>> fit = xcalib.Velocity(knots=4, draws=200).fit(tas.rename("tas").assign_attrs(units="degC"))
    >>> round(fit.apply().tas_velocity.median().item(), 1)
    2.0
    """

    knots: int | tuple[tuple[float, float], ...] | None = None
    order: int | str = 1
    elevation: str | None = None
    errors: str = "shared"
    statistic: str = "auto"
    completeness: float = 0.9
    max_sites: int = 2000
    chains: int = 4
    warmup: int = 100
    draws: int = 250
    seed: int = 0

    def __post_init__(self) -> None:
        check_choice("order", self.order, (0, 1, "aic", "bic"))
        if not isinstance(self.order, str):
            object.__setattr__(self, "order", int(self.order))
        check_choice("errors", self.errors, ("shared", "independent"))
        check_choice("statistic", self.statistic, ("auto", "total", "mean"))
        if not isinstance(self.elevation, str | None):
            raise InputError(f"elevation is a {type(self.elevation).__name__}. Give the name of a variable.")
        if not isinstance(self.completeness, Real) or not 0 < self.completeness <= 1:
            raise InputError(f"completeness is {self.completeness!r}. Give a share above 0 and at most 1.")
        if np.iterable(self.knots):
            object.__setattr__(self, "knots", _as_places(self.knots))
        elif self.knots is not None:
            check_count("knots", self.knots, _LEAST_KNOTS, _MOST_KNOTS)
        check_count("max_sites", self.max_sites, 10, _MOST_SITES)
        check_count("chains", self.chains, 2, 64)
        check_count("warmup", self.warmup, 0)
        check_count("draws", self.draws, 20, _MOST_DRAWS // self.chains)
        check_count("seed", self.seed, 0)

    def fit(
        self, data: xr.Dataset | xr.DataArray, *, variables: str | Sequence[str] | None = None
    ) -> "FittedVelocity":
        """Fit each variable, or those named. It computes when called: on the cluster, if `data` is lazy."""
        from xcalib.methods.velocity.fit import FittedVelocity

        return FittedVelocity._train(self, data, variables)


def _as_places(knots: Any) -> tuple[tuple[float, float], ...]:
    try:
        places = tuple((float(lat), float(lon)) for lat, lon in knots)
    except (TypeError, ValueError):
        places = ()
    are_degrees = all(abs(lat) <= 90 and abs(lon) <= 720 for lat, lon in places)
    if not (are_degrees and _LEAST_KNOTS <= len(set(places)) == len(places) <= _MOST_KNOTS):
        raise InputError(
            f"knots is neither a number nor a list of places. Give {_LEAST_KNOTS} to {_MOST_KNOTS} distinct "
            "(latitude, longitude) pairs, in degrees."
        )
    return places
