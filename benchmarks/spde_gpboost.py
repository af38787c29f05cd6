"""CPU time and accuracy against gpboost, on one Matérn field observed at 20,000 points.

    python benchmarks/spde_gpboost.py [--family bernoulli]

The truth is exact Matérn with smoothness 1, from random waves, so that it comes from neither approximation.
Both fit their parameters and predict the field at 2,000 other points, on one thread. gpboost gets Vecchia
approximations of several sizes, with the smoothness 1.5 for which it has a fast closed form. Each
estimates with a coarser approximation than it predicts with.
"""

import argparse
import time

import gpboost
import numpy as np
import xarray as xr
from scipy.special import expit
from threadpoolctl import threadpool_limits

import xcalib

POINTS, TESTS, WIDTH, RHO, WAVES = 20_000, 2000, 10.0, 1.0, 4000  # degrees, about the equator
PREDICTION_NEIGHBORS = 100  # far above its default, which costs little and gains much


def sample(family, rng):
    xy = rng.uniform(-WIDTH / 2, WIDTH / 2, (POINTS + TESTS, 2))
    frequencies = rng.normal(size=(2, WAVES)) / np.sqrt(rng.chisquare(2, WAVES)) / RHO
    phases = rng.uniform(0, 2 * np.pi, WAVES)
    field = np.concatenate(
        [np.cos(part @ frequencies + phases).sum(axis=1) for part in np.array_split(xy, 40)]
    ) * np.sqrt(2 / WAVES)
    if family == "gaussian":
        return xy, field, field[:POINTS] + rng.normal(size=POINTS)
    return xy, expit(field), (rng.random(POINTS) < expit(field[:POINTS])).astype(float)


def ours(xy, y, family, cells):
    places = xr.Dataset(coords={"lon": ("site", xy[:, 0]), "lat": ("site", xy[:, 1])})
    data = places.isel(site=slice(len(y))).assign(y=(("time", "site"), y[None], {"units": "1"}))
    data = data.assign_coords(time=xr.date_range("2000-01-01", periods=1))
    method = xcalib.SPDE(variant="S", family=family, cells=cells, training_cells=min(cells, 2420), draws=0)
    return method.fit(data).apply(data, places.isel(site=slice(-TESTS, None))).y.values[0]


def peer(xy, y, family, neighbors):
    model = gpboost.GPModel(
        gp_coords=xy[: len(y)],
        cov_function="matern",
        cov_fct_shape=1.5,
        likelihood="gaussian" if family == "gaussian" else "bernoulli_logit",
        gp_approx="vecchia",
        num_neighbors=neighbors or None,
        num_parallel_threads=1,
    )
    model.fit(y=y, X=np.ones((len(y), 1)))
    if neighbors:
        model.set_prediction_data(num_neighbors_pred=PREDICTION_NEIGHBORS)
    return model.predict(gp_coords_pred=xy[-TESTS:], X_pred=np.ones((TESTS, 1)), predict_var=True)["mu"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--family", choices=["gaussian", "bernoulli"], default="gaussian")
    parser.add_argument("--cells", type=int, nargs="*", default=[5000, 20_000])
    parser.add_argument("--neighbors", type=int, nargs="*", default=[3, 0], help="0 is its defaults.")
    arguments = parser.parse_args()
    xy, truth, y = sample(arguments.family, np.random.default_rng(0))
    ours(xy, y[:200], arguments.family, 2000)  # compiles, or loads the compiled kernels
    runs = [(f"xcalib, {n} cells", ours, n) for n in arguments.cells] + [
        (f"gpboost, {n or 'default'} neighbours", peer, n) for n in arguments.neighbors
    ]
    for name, method, size in runs:
        with threadpool_limits(1):
            start = time.process_time()
            error = method(xy, y, arguments.family, size) - truth[-TESTS:]
        print(
            f"{name:24} RMSE {np.sqrt(np.mean(error**2)):.4f}, {time.process_time() - start:.1f} s of CPU",
            flush=True,
        )
