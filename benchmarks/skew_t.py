"""The skew-t design of the numerical study in Majumder et al.'s SPECD paper (section 3.1)."""

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist

SIDE, YEARS, DAYS = 5, 64, 30
DEGREES_OF_FREEDOM = 20
# The four responses: observed temperature, observed rain, model temperature, model rain.
SKEWNESS = (0.0, 100.0, 0.0, 10.0)
TREND = (2.0, 0.0, 1.0, 0.0)
CORRELATION = np.array(
    [
        [1.0, -0.8, 0.5, -0.5],
        [-0.8, 1.0, -0.5, 0.5],
        [0.5, -0.5, 1.0, -0.4],
        [-0.5, 0.5, -0.4, 1.0],
    ]
)


def simulate(seed):
    """One data set as ``(obs, model)``: tasmax (K) and pr (mm/d) on 5 × 5 cells, for 64 Junes.

    Stated in the paper: the sizes, the degrees of freedom, the skewness, the magnitude 0.5 of the
    correlations between observations and model, and the order of the steps.

    Inferred from the statistics of the authors' sample data set (github.com/reetamm/SPECD):

    - the spatial correlation exp(-d / 2), and trends that are linear in the cell's number;
    - the temperature-rain correlations, -0.8 observed and -0.4 in the model, and the signs of the others;
    - the model's smoother, exp(-d) with weights that are not normalised. The paper names a Gaussian kernel
      of bandwidth 2, which gives smoother fields than the sample has;
    - the temperature ranges, 255-285 K observed and 250-280 K in the model;
    - each cell's dry share, 0.6 observed and 0.3 in the model. The paper's text has 0.5 for the model.
    """
    cells = np.indices((SIDE, SIDE)).reshape(2, -1).T
    distance = cdist(cells, cells)
    scale = np.kron(CORRELATION, np.exp(-distance / 2))
    draws = _skew_t(np.random.default_rng(seed), scale, np.repeat(SKEWNESS, len(cells)))
    draws += np.outer(TREND, np.arange(1, len(cells) + 1).reshape(SIDE, SIDE).T / len(cells)).ravel()
    obs_tasmax, obs_pr, model_tasmax, model_pr = np.split(draws, 4, axis=1)
    smoother = np.exp(-distance)
    return (
        _label(_stretch(obs_tasmax, 255, 285), _censor(obs_pr, 0.6)),
        _label(_stretch(model_tasmax @ smoother, 250, 280), _censor(model_pr @ smoother, 0.3)),
    )


def _skew_t(random, scale, skewness):
    """Azzalini and Capitanio's skew-t: normal draws, flipped by a skewing rule, over a chi scale."""
    days = YEARS * DAYS
    normal = random.multivariate_normal(np.zeros(len(scale)), scale, days, method="cholesky")
    sign = np.where(normal @ skewness > random.standard_normal(days), 1, -1)
    chi = np.sqrt(random.chisquare(DEGREES_OF_FREEDOM, days) / DEGREES_OF_FREEDOM)
    return normal * (sign / chi)[:, None]


def _stretch(values, low, high):
    return low + (high - low) * (values - values.min()) / np.ptp(values)


def _censor(values, dry_share):
    return np.maximum(values - np.quantile(values, dry_share, axis=0), 0)


def _label(tasmax, pr):
    junes = [np.datetime64(f"{1951 + year}-06-01") + np.arange(DAYS) for year in range(YEARS)]
    dims, shape, axis = ("time", "lat", "lon"), (-1, SIDE, SIDE), np.arange(1.0, SIDE + 1)
    return xr.Dataset(
        {
            "tasmax": (dims, tasmax.reshape(shape), {"standard_name": "air_temperature", "units": "K"}),
            "pr": (dims, pr.reshape(shape), {"standard_name": "lwe_precipitation_rate", "units": "mm/d"}),
        },
        coords={
            "time": np.concatenate(junes).astype("datetime64[ns]"),
            "lat": ("lat", axis, {"standard_name": "latitude", "units": "degrees_north"}),
            "lon": ("lon", axis, {"standard_name": "longitude", "units": "degrees_east"}),
        },
        attrs={"source": "synthetic: the skew-t design of the SPECD paper"},
    )
