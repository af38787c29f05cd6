"""Li and Hu's simulation: do 95% intervals hold the true values in 95% of data sets?

1,500 sites, 16 knots on a grid, 60 years. The paper gives no domain, so it is a square of 4 units of
100 km on the equator. Time is centred. With --weather, sites also share most of each year's noise.
Usage: python benchmarks/velocity_simulation.py [--replicates N] [--errors independent] [--weather]
"""

import argparse
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist

import xcalib

DEGREES = np.degrees(100 / 6371)  # in a unit of distance
KNOTS = np.stack(np.meshgrid(*[np.linspace(-2, 2, 4)] * 2), axis=-1).reshape(-1, 2)
KNOT_PLACES = DEGREES * KNOTS[:, ::-1]
BETA, PHI_LEVEL, PHI_SLOPE, VARIANCE = np.array([1.01, -0.71, 0.72, -0.22]), 2.0, 0.5, 0.05


class Simulation(NamedTuple):
    data: xr.DataArray
    places: np.ndarray  # in units of distance
    truth: dict[str, float]
    fields: dict[str, np.ndarray]


def matern(distance: np.ndarray, phi: float) -> np.ndarray:
    return (1 + phi * distance) * np.exp(-phi * distance)


def simulate(seed: int, sites: int = 1500, years: int = 60, weather: bool = False) -> Simulation:
    rng = np.random.default_rng(seed)
    places, times = rng.uniform(-2, 2, (sites, 2)), np.arange(years) - (years - 1) / 2

    def process(phi: float, count: int = 1):
        among = matern(cdist(KNOTS, KNOTS), phi)
        weights = np.linalg.solve(among, np.linalg.cholesky(among) @ rng.standard_normal((len(KNOTS), count)))
        return lambda at: np.squeeze(matern(cdist(at, KNOTS), phi) @ weights)

    bumps, trend = process(PHI_LEVEL), BETA[3] + process(PHI_SLOPE)(places)

    def level(at: np.ndarray) -> np.ndarray:
        return BETA[0] + at @ BETA[1:3] + bumps(at)

    noise = rng.standard_normal((years, sites))
    if weather:
        noise = 0.6 * noise + 0.8 * process(1.0, years)(places).T
    values = level(places) + times[:, None] * trend + np.sqrt(VARIANCE) * noise
    coords = {"lon": ("site", DEGREES * places[:, 0]), "lat": ("site", DEGREES * places[:, 1])}
    data = xr.DataArray(
        values, {"year": 1961 + np.arange(years), **coords}, ("year", "site"), "v", {"units": "1"}
    )
    truth = {
        "intercept": BETA[0] + places.mean(axis=0) @ BETA[1:3],
        **{"east": BETA[1] / 100, "north": BETA[2] / 100, "trend": BETA[3], "sigma": np.sqrt(VARIANCE)},
        **{"phi_level": PHI_LEVEL / 100, "phi_slope": PHI_SLOPE / 100, "tau_level": 1.0, "tau_slope": 1.0},
    }
    east, north = ((level(places + step) - level(places - step)) / 0.02 for step in 1e-4 * np.eye(2))
    fields = {"trend": trend, "gradient_east": east, "gradient_north": north}
    return Simulation(data, places, truth, fields | {"velocity": trend / np.hypot(east, north)})


def covered(seed: int, method: xcalib.Velocity, weather: bool) -> dict[str, float]:
    data, _, truth, fields = simulate(seed, weather=weather)
    if weather:
        del truth["sigma"]  # the weather's variance differs from site to site
    fit = method.fit(data)
    table, result = fit.summary.sel(variable="v"), fit.apply(data.isel(site=slice(100)))
    hits = {name: table.lower.loc[name] <= value <= table.upper.loc[name] for name, value in truth.items()}
    for name, true in fields.items():
        inside = (result[f"v_{name}_lower"] <= true[:100]) & (true[:100] <= result[f"v_{name}_upper"])
        hits[f"{name} at sites"] = inside.mean()
    return {name: float(hit) for name, hit in hits.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=40)
    parser.add_argument("--errors", default="shared")
    parser.add_argument("--weather", action="store_true")
    args = parser.parse_args()
    short = {"knots": KNOT_PLACES, "errors": args.errors, "chains": 2, "warmup": 30, "draws": 150}
    runs = [
        covered(seed, xcalib.Velocity(seed=seed, **short), args.weather) for seed in range(args.replicates)
    ]
    rates = {name: np.mean([run[name] for run in runs]) for name in runs[0]}
    for name, rate in rates.items():
        print(f"{name:24}{rate:7.1%}")
    print(f"{'all parameters':24}{np.mean([rate for name, rate in rates.items() if ' ' not in name]):7.1%}")


if __name__ == "__main__":
    main()
