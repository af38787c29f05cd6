"""Speed and memory of downscaling, in CPU time on one thread.

python benchmarks/downscale_speed.py whole | dense | growth
"""

import argparse
import resource
import tempfile
import time
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import xarray as xr
from scipy.linalg import cholesky
from threadpoolctl import threadpool_limits

import xcalib

FACTOR = 12  # fine cells of 1 km along a coarse one, as in the paper
WAVES = 200


def weather(rows, columns, years, seed, step=0.009):
    """Lazy temperatures: a persistent mean, random waves with a range of about 30 km, and a nugget."""
    rng, days = np.random.default_rng(seed), 365 * years
    places = np.column_stack(np.divmod(np.arange(rows * columns), columns)) * step / 0.009
    numbers = rng.standard_normal((WAVES, 2)) / np.abs(rng.standard_normal((WAVES, 1))) / 30
    phases = rng.uniform(0, 2 * np.pi, (WAVES, 1))
    mean = np.convolve(rng.standard_normal(days), 0.7 ** np.arange(20))[:days]
    mean = 5 + 2 * mean - 9 * np.cos(2 * np.pi * np.arange(days) / 365)

    def maps(level, block_id):
        rng, waves = np.random.default_rng([seed, *block_id]), np.cos(numbers @ places.T + phases, dtype="f4")
        field = rng.standard_normal((len(level), WAVES), "f4") @ waves * (2 / WAVES) ** 0.5
        field += 0.1 * rng.standard_normal(field.shape, "f4") + level[:, None]
        return field.reshape(-1, rows, columns)

    chunks = da.from_array(mean, 73)
    values = da.map_blocks(
        maps, chunks, new_axis=(1, 2), chunks=(73, rows, columns), meta=np.empty((0, 0, 0), "f4")
    )
    coords = {"lat": step * (np.arange(rows) + 0.5), "lon": step * (np.arange(columns) + 0.5)}
    dates = xr.date_range("1987", periods=days, calendar="noleap")
    return xr.DataArray(values, {"time": dates, **coords}, name="tas", attrs={"units": "degC"})


def inputs(rows, columns, years, train_years=2):
    coarse = -(-rows // FACTOR), -(-columns // FACTOR)
    hist, sim = (
        weather(*coarse, n, seed, 0.009 * FACTOR).compute() for seed, n in ((1, train_years), (2, years))
    )
    return weather(rows, columns, train_years, 0), hist, sim


def timed(function, *arguments, **options):
    start = time.process_time()
    result = function(*arguments, **options)
    return result, time.process_time() - start


def whole():
    ref, hist, sim = inputs(332, 332, 19)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        fitting = timed(
            xcalib.Downscaler(method="generator").fit(ref=ref, hist=hist).save, folder / "fit.zarr"
        )[1]
        drawing = timed(xcalib.load(folder / "fit.zarr").apply(sim.chunk()).calib.write, folder / "out.zarr")[
            1
        ]
        out = xr.open_zarr(folder / "out.zarr").tas
        assert out[-1].notnull().all()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"{out.shape}: fit {fitting:.0f} s, simulate and write {drawing:.0f} s, peak {peak:.2f} GiB")


def dense(days=3):
    ref, hist, sim = inputs(55, 100, 2)
    fit = xcalib.Downscaler(method="generator").fit(ref=ref.compute(), hist=hist)
    ours = timed(fit.apply, sim)[1] / sim.sizes["time"]
    row, column = np.divmod(np.arange(5500), 100)
    distance, rng = (
        np.hypot(row[:, None] - row, column[:, None] - column).astype("f4"),
        np.random.default_rng(0),
    )

    def draw(reach):  # Cholesky in single precision is far quicker than the paper's eigendecomposition
        covariance = np.exp(distance / np.float32(-reach))
        covariance[np.diag_indices(5500)] += 0.01
        factor = cholesky(covariance.T, lower=True, overwrite_a=True, check_finite=False)
        return factor @ rng.standard_normal(5500, "f4")

    theirs = min(timed(draw, 30 + day)[1] for day in range(days))
    print(
        f"A day at 5,500 cells: {1e3 * ours:.2f} ms, dense {1e3 * theirs:.0f} ms, ratio {theirs / ours:.0f}"
    )


def growth(sizes=((48, 60), (120, 240))):
    cells = [rows * columns for rows, columns in sizes]
    print(f"{cells} cells: n log n grows {10 * np.log(cells[1]) / np.log(cells[0]):.1f} times")
    for method in ("generator", "vecchia"):
        times = []
        for size in ((24, 24), *sizes):  # the first compiles
            ref, hist, sim = inputs(*size, 1)
            fit, fitting = timed(xcalib.Downscaler(method=method).fit, ref=ref.compute(), hist=hist)
            times.append((fitting, timed(fit.apply, sim)[1]))
        for label, (_, small, large) in zip(("fit", "apply"), np.transpose(times), strict=True):
            print(f"{method} {label}: {small:.2f} s to {large:.2f} s, {large / small:.1f} times", flush=True)


if __name__ == "__main__":
    parser, cases = (
        argparse.ArgumentParser(description=__doc__),
        {"whole": whole, "dense": dense, "growth": growth},
    )
    parser.add_argument("case", choices=cases)
    with threadpool_limits(1), dask.config.set(num_workers=2):
        cases[parser.parse_args().case]()
