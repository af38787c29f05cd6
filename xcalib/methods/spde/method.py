"""The options of the SPDE model."""

from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xcalib.errors import InputError
from xcalib.methods.options import check_choice
from xcalib.numerics.problems import check_count

if TYPE_CHECKING:
    from xcalib.methods.spde.fit import FittedSPDE

VARIANTS = ("S", "S-LS", "NS", "NS-LS")
MOST_DRAWS = 1000  # each holds a precision matrix
MOST_CELLS, MOST_COEFFICIENTS, MOST_REALIZATIONS = 200_000, 20_000_000, 1000


@dataclass(frozen=True, kw_only=True)
class SPDE:
    """A non-stationary Matérn field on the sphere, after Zhang et al., to interpolate with.

    Each site gets a seasonal mean. The departures from it are a Gaussian field, independent between time
    steps, whose range and anisotropy vary in spherical harmonics and may differ between land and sea.

    Parameters
    ----------
    variant
        ``"S"`` is stationary, ``"NS"`` is not, and ``"-LS"`` separates land from sea. ``"auto"`` fits all
        four and keeps the one with the highest marginal likelihood.
    order
        The highest degree of the spherical harmonics.
    family
        ``"gaussian"``, ``"bernoulli"`` or ``"gamma"``. By default precipitation gets Bernoulli occurrence and
        Gamma intensity, and all else is Gaussian.
    cells
        The number of triangles. By default three for each site, from 1,000 to 2,420.
    region
        ``(lat, lon, radius_km)`` to grade the mesh towards, or ``"globe"`` for a uniform mesh. By default the
        region of the data.
    harmonics
        The number of annual harmonics. By default the Bayesian information criterion chooses from 0 to 4.
    covariates
        Names of maps, such as elevation, that the data and the places to predict at both have.
    wet_threshold
        The least precipitation of a wet step, in mm/day.
    training_steps, training_cells
        Estimate the hyperparameters from about this many time steps, or on a mesh of this many triangles.
        Predictions still use every step and all `cells`.
    starts, iterations
        How many starting points the search has, and the most steps that it takes from each.
    draws
        Importance draws of the hyperparameters. With 0, predictions use the mode alone.
    seed
        Fixes every random choice.
    """

    variant: str = "NS-LS"
    order: int = 1
    family: str | None = None
    cells: int | None = None
    region: tuple[float, ...] | str | None = None
    harmonics: int | None = None
    covariates: tuple[str, ...] = ()
    wet_threshold: float = 0.1
    training_steps: int | None = None
    training_cells: int | None = None
    starts: int = 1
    iterations: int = 100
    draws: int = 16
    seed: int = 0

    def __post_init__(self) -> None:
        check_choice("variant", self.variant, (*VARIANTS, "auto"))
        check_choice("family", self.family, (None, "gaussian", "bernoulli", "gamma"))
        for name, least in (("order", 1), ("starts", 1), ("iterations", 1), ("seed", 0)):
            check_count(name, getattr(self, name), least)
        check_count("draws", self.draws, 0, MOST_DRAWS)
        for name, least, most in (
            ("cells", 80, MOST_CELLS),
            ("training_cells", 80, MOST_CELLS),
            ("harmonics", 0, 12),
            ("training_steps", 1, np.inf),
        ):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), least, most)
        if (
            6 * (self.order + 1) ** 2 * max(self.cells or 0, self.training_cells or 0, 2420)
            > MOST_COEFFICIENTS
            or self.order > 16
        ):
            raise InputError(
                f"order is {self.order}. The limit is 16, and {MOST_COEFFICIENTS:,} for "
                "6 (order + 1)² × cells. Lower the order or the number of cells."
            )
        if not (isinstance(self.wet_threshold, Real) and 0 < self.wet_threshold < np.inf):
            raise InputError(f"wet_threshold is {self.wet_threshold!r}. Give a positive amount in mm/day.")
        names: Any = [self.covariates] if isinstance(self.covariates, str) else self.covariates
        if not (np.iterable(names) and all(isinstance(name, str) for name in names)):
            raise InputError("covariates must be names. Add the maps to the Dataset, and give their names.")
        object.__setattr__(self, "covariates", tuple(names))
        object.__setattr__(self, "region", _checked_region(self.region))

    def fit(self, data: xr.Dataset | xr.DataArray) -> "FittedSPDE":
        """Fit every variable. This is iterative, so it computes now, on the cluster if `data` is lazy."""
        from xcalib.data.field import read_field
        from xcalib.methods.spde.fit import FittedSPDE

        return FittedSPDE._train(self, read_field(data, role="the data"))


def _checked_region(region: Any) -> tuple[float, ...] | str | None:
    if region is None or (isinstance(region, str) and region == "globe"):
        return region
    if (
        isinstance(region, tuple | list | np.ndarray)
        and len(region) == 3
        and all(isinstance(number, Real) for number in region)
    ):
        lat, lon, radius = map(float, region)
        if abs(lat) <= 90 and abs(lon) <= 720 and 0.1 <= radius <= 20_000:
            return lat, (lon + 180) % 360 - 180, radius
    raise InputError(f"region is {region!r}. Give (lat, lon, radius_km) or 'globe'.")
